"""The answers agree with LAPACK: exact, least-squares and damped, for any shape and rank."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, assert_close, assert_solves, nearest, of_rank, random, with_spectrum
from problems import least_eigenvalue, paper_problems, power_law, right_side, tomography
from scipy.sparse.linalg import lsqr

from kzlinop import Status, ark, solve

SHAPES = {
    "tall": (50, 20, 20),
    "wide": (20, 50, 20),
    "square": (30, 30, 30),
    "tall, deficient": (50, 30, 12),
    "wide, deficient": (30, 50, 12),
}
shapes = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def uneven(shape, dtype):
    A = of_rank(*shape, dtype)
    return A * np.linspace(0.5, 3, len(A), dtype="f")[:, None]


def tolerances(dtype):
    return (1e-5, 1e-3) if np.finfo(dtype).bits == 32 else (1e-11, 1e-8)


@shapes
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_solution_nearest_x0(method, layout, shape, dtype):
    A, (rtol, accuracy) = uneven(shape, dtype), tolerances(dtype)
    b, x0 = A @ random(shape[1], dtype, 1), random(shape[1], dtype, 2)
    x, info = ark(layout(A), b, rtol, x0=x0, method=method, rng=0)
    assert (info, x.dtype) == (0, dtype)
    assert_solves(A, b, x, rtol)
    assert_close(x, nearest(A, b, x0), accuracy)


@shapes
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("lstsq", [True, "auto"])
def test_least_squares_nearest_x0(method, layout, shape, dtype, lstsq):
    A, (rtol, accuracy) = uneven(shape, dtype), tolerances(dtype)
    b, x0 = random(shape[0], dtype, 1), random(shape[1], dtype, 2)
    result = solve(layout(A), b, x0=x0, rtol=rtol, method=method, lstsq=lstsq, rng=0)
    assert result.status is (Status.CONVERGED if shape[0] == shape[2] else Status.LEAST_SQUARES)
    assert_close(result.x, nearest(A, b, x0), accuracy)
    assert method in (result.method, "auto")


@shapes
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("damp", [0.3, 20])
def test_damping(method, layout, shape, dtype, damp):
    A = uneven(shape, dtype)
    b, x0 = random(shape[0], dtype, 1), random(shape[1], dtype, 2)
    x, info = ark(layout(A), b, 1e-11, x0=x0, method=method, damp=damp, rng=0)
    assert info == 0
    assert_close(x, nearest(A, b, x0, damp), 1e-7)


def test_damping_means_what_it_does_in_lsqr(method):
    A, b, x0 = random((30, 20)), random(30, seed=1), random(20, seed=2)
    expected = lsqr(A, b, damp=2, x0=x0, atol=1e-14, btol=1e-14, iter_lim=200)[0]
    assert_close(solve(A, b, x0=x0, damp=2, rtol=1e-11, method=method, rng=0).x, expected, 1e-8)


def test_damping_with_zero_b_still_minimizes(method):
    result = solve([[1.0]], [0.0], x0=[5.0], damp=2, rtol=1e-12, method=method, rng=0)
    assert_close(result.x, np.array([4.0]), 1e-10)


def test_small_noise_is_found_out(method):
    A = of_rank(60, 20, 20)
    b = right_side(A) + 1e-7 * random(60)
    result = solve(A, b, rtol=1e-8, method=method, rng=0)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, nearest(A, b), 1e-10)


@pytest.mark.parametrize("name", ["auto", "cgnr", "cgmn"])
def test_a_loose_tolerance_does_not_pass_off_a_solvable_system_as_least_squares(name):
    A = with_spectrum(20, 20, [*np.linspace(1, 2, 19), 1e-6])
    assert solve(A, random(20), method=name).status is Status.CONVERGED
    assert solve(np.diag([1, 1e-14]), [1, 1], method=name).status is Status.CONVERGED


def test_ark_finds_lam_on_the_papers_problems():
    for A in paper_problems().values():
        b = right_side(A)
        adapted, exact = (
            solve(A, b, rtol=1e-8, method="ark", lam=lam, rng=0)
            for lam in ("auto", least_eigenvalue(A))
        )
        assert_solves(A, b, adapted.x, 1e-8)
        assert exact.success
        assert adapted.iterations <= 1.4 * exact.iterations


@pytest.mark.parametrize("sampling", ["shuffle", "uniform"])
def test_ark_recovers_where_a_tall_matrix_has_rows_of_full_leverage(sampling):
    blocks = power_law(2000, 30, 1), power_law(20, 20, 1)
    A = scipy.sparse.block_diag([scipy.sparse.coo_array(block) for block in blocks], format="csr")
    b = right_side(A)
    result = solve(A, b, rtol=1e-10, method="ark", sampling=sampling, rng=0)
    assert_solves(A, b, result.x, 1e-10)
    assert result.iterations < 100 / np.sqrt(least_eigenvalue(A))


def test_the_automatic_choice_among_iterations():
    def chosen(A, **options):
        result = solve(A, right_side(A), rtol=1e-8, rng=0, M=None, **options)
        assert result.status is Status.CONVERGED
        return result

    three = chosen(with_spectrum(900, 400, np.repeat([1, 0.1, 0.01], 100)))
    assert (three.method, three.iterations) == ("cgnr", 3)
    assert chosen(tomography(16, 40)).method == "cgmn"
    assert chosen(random((300, 500)) * np.logspace(0, 2, 300)[:, None]).stages[-1][:2] == (
        "cgnr",
        "rows",
    )
    assert chosen(np.random.default_rng(0).random((300, 600))).method == "cgnr"
    A = of_rank(40, 20, 20)
    for options, name in [
        ({"lam": 0.1}, "ark"),
        ({"cycle": 3}, "sark"),
        ({"sampling": "cyclic"}, "rk"),
        ({"relax": 1.2}, "cgmn"),
        ({"bounds": (-9, 9)}, "rk"),
    ]:
        assert chosen(A, **options).method == name


def test_auto_factors_a_very_tall_sparse_matrix():
    A = random((4000, 150), density=0.05) * np.logspace(0, -2, 150)
    A = np.hstack([A, A[:, :3]])
    b, x0 = random(4000, seed=1), random(153, seed=2)
    for lstsq in (True, "auto"):
        result = solve(scipy.sparse.csr_array(A), b, x0=x0, rtol=1e-11, lstsq=lstsq)
        assert (result.status, result.stages[-1].preconditioner) == (Status.LEAST_SQUARES, "factor")
        assert_close(result.x, nearest(A, b, x0), 1e-10)
