"""MINRES: its iterates, the nearest solution, its products beside SciPy's, and who chooses it."""

import inspect

import numpy as np
import problems
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from helpers import DTYPES, assert_close, assert_solves, nearest, random
from hidden import Counted, hidden

from kzlinop import Solver, Status, Tikhonov, ark, compare, differences, solve


def hermitian(values, n, dtype=np.float64, seed=0):
    """With these nonzero eigenvalues. Returns it, and a basis of its null space."""
    Q = np.linalg.qr(random((n, n), np.promote_types(dtype, float), seed))[0]
    A = Q[:, : len(values)] * values @ Q[:, : len(values)].conj().T
    return ((A + A.conj().T) / 2).astype(dtype), Q[:, len(values) :]


def indefinite(count):
    return np.linspace(1, 6, count) * (-1) ** np.arange(count)


def methods(result):
    return {stage.method for stage in result.stages if stage.iterations}


def best_in_krylov_space(A, first, size, b, damp=0.0):
    basis = np.empty((len(b), 0), A.dtype)
    for _ in range(size):
        basis = np.linalg.qr(np.c_[basis, A @ basis[:, -1] if basis.size else first])[0]
    return basis @ np.linalg.lstsq(np.r_[A @ basis, damp * basis], np.r_[b, 0 * b], rcond=None)[0]


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("damp", [0.0, 0.7])
def test_an_iterate_is_the_best_in_the_range_of_A(form, dtype, damp):
    A, b = hermitian(indefinite(45), 53, dtype)[0], random(53, dtype, 1)
    seen = []
    solve(form(A), b, method="minres", damp=damp, rtol=1e-12, callback=seen.append)
    for size, x in enumerate(seen[not damp : 12], 1):  # the first product only finds A b
        assert_close(x, best_in_krylov_space(A, A @ b, size, b, damp), 1e-10)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("columns", [(), (2,), (11,)])
@pytest.mark.parametrize("noise", [0, 1e-3, 1])
def test_a_singular_system_gets_the_nearest_minimum(as_if_large, form, dtype, columns, noise):
    A, null = hermitian(indefinite(40), 77, dtype)
    b = A @ random((77, *columns), dtype, 1) + noise * null @ random((37, *columns), dtype, 2)
    b, x0 = b.astype(dtype), random((77, *columns), dtype, 3)
    single = np.finfo(dtype).eps > 1e-10
    result = solve(
        form(A), b, x0=x0, method="minres", rtol=1e-4 * (1 + 50 * noise) if single else 1e-9
    )
    assert np.all(result.success)
    assert (result.x.dtype, methods(result)) == (dtype, {"minres"})
    assert_close(result.x, nearest(A, b, x0), 5e-3 if single else 1e-7)


def test_noise_just_within_the_tolerance_leaves_no_null_part():
    """MINRES's own iterate has 9 for its last entry."""
    result = solve(np.diag([1, 1e-6, 0]), [1, 2e-5, 9e-6], method="minres", rtol=1e-5)
    assert result.status is Status.CONVERGED
    assert abs(result.x[2]) < 1e-6


def test_the_null_part_is_within_its_bound_on_random_systems():
    for seed in range(150):
        rng, dtype = np.random.default_rng(seed), DTYPES[1 + 2 * (seed % 2)]
        n, rtol = rng.integers(2, 90), 10 ** rng.uniform(-9, -4)
        values = 10 ** rng.uniform(-3, 0, rng.integers(1, n))
        values = rng.choice(values[:3], len(values)) if seed % 5 == 0 else values
        A, null = hermitian(values * rng.choice([1, -1 if seed % 3 else 1], len(values)), n, dtype)
        b = A @ random(n, dtype, seed)
        noise = null @ random(null.shape[1], dtype, 1)
        share = rtol * rng.random() if seed % 4 == 0 else 10 ** rng.uniform(-4, 0.5)
        b += noise * (share * np.linalg.norm(b) / np.linalg.norm(noise))
        result = solve(hidden(A) if seed % 7 < 3 else A, b, method="minres", rtol=rtol)
        allowed = rtol if result.status is Status.CONVERGED else 1e-7
        assert result.success, seed
        assert np.linalg.norm(null.conj().T @ result.x) <= allowed * np.linalg.norm(result.x), seed


@pytest.mark.parametrize("method", ["minres", "auto"])
def test_an_operator_that_rounds_to_single_precision_does_not_stray(method):
    A, null = hermitian(indefinite(60), 100, np.float32)
    operator = Counted(A.shape, lambda x: (A @ x.astype(A.dtype)).astype(float))
    result = solve(operator, b := random(100), method=method, rtol=1e-3, M=None)
    assert result.success
    assert np.linalg.norm(null.T @ result.x) <= 1e-4 * np.linalg.norm(result.x)
    assert_close(result.x, nearest(A, b), 1e-2)


def products_of_scipy(A, b, rtol):
    """Of the better of cg and minres, stopped as soon as the true residual allows."""

    def count(solver):
        operator = hidden(A)

        def look(x):
            if np.linalg.norm(b - A @ x) <= rtol * np.linalg.norm(b):
                raise StopIteration

        name = "rtol" if "rtol" in inspect.signature(solver).parameters else "tol"
        try:
            solver(operator, b, callback=look, maxiter=3000, **{name: 1e-30})
        except StopIteration:
            return operator.products
        return np.inf

    return min(count(scipy.sparse.linalg.cg), count(scipy.sparse.linalg.minres))


SYSTEMS = {
    "kernel": lambda: problems.kernel_matrix(400),
    "kernel with little noise": lambda: problems.kernel_matrix(400, 1e-4),
    "laplacian": lambda: problems.laplacian(16),
    "saddle point": lambda: problems.saddle_point(10),
}


@pytest.mark.parametrize("options", [{"method": "minres"}, {"M": None}], ids=["named", "auto"])
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("kind", SYSTEMS)
def test_it_takes_few_more_products_than_scipy(kind, smooth, options):
    A = SYSTEMS[kind]()
    b, operator = np.ones(A.shape[0]) if smooth else random(A.shape[0]), hidden(A, adjoint=False)
    result = solve(operator, b, rtol=1e-6, **options)
    assert result.method == "minres"
    assert_solves(A, b, result.x, 1e-6)
    assert operator.products <= 1.3 * products_of_scipy(A, b, 1e-6)


def test_orthogonalizing_saves_products_on_a_kernel():
    A, b = problems.kernel_matrix(400), random(400)
    few, some, many = (
        solve(hidden(A), b, method="minres", reorthogonalize=kept).iterations
        for kept in (True, "auto", False)
    )
    assert few < 0.8 * some < 0.6 * many


def test_a_neumann_problem_with_sources_does_not_square_the_condition():
    A, b = problems.laplacian(16, neumann=True), random(4096) + 1
    result, operator = solve(A, b, method="cgnr", rtol=1e-8), hidden(A, adjoint=False)
    ours = solve(operator, b, M=None, rtol=1e-8)
    assert (ours.status, methods(ours)) == (Status.LEAST_SQUARES, {"minres"})
    assert_close(ours.x, result.x, 1e-7)
    assert operator.products < 2 * result.iterations / 3
    assert solve(A, b, method="minres", lstsq=False).status is Status.INCONSISTENT


@pytest.mark.parametrize("dtype", DTYPES)
def test_damping_with_a_prior(as_if_large, dtype):
    A, b = hermitian(indefinite(40), 60, dtype)[0], random((60, 3), dtype, 1)
    x0, prior = random(60, dtype, 2), random((60, 3), dtype, 3)
    rtol = 10 * np.finfo(dtype).eps ** 0.7
    result = solve(A, b, damp=0.5, x0=x0, prior=prior, method="minres", rtol=rtol)
    assert methods(result) == {"minres"}
    assert_close(result.x, nearest(A, b, prior, 0.5), 10 * rtol)


@pytest.mark.parametrize(("of_A", "of_b"), [(1e-200, 1), (1e200, 1e200), (1, 1e-250)])
def test_extreme_scales(form, of_A, of_b):
    A, b = hermitian(indefinite(30), 40)[0], random(40)
    result = solve(form(A * of_A), b * of_b, method="minres", rtol=1e-9)
    assert result.success
    assert_close(result.x * (of_A / of_b), nearest(A, b), 1e-7)


@pytest.mark.parametrize("A", [np.zeros((3, 3)), np.eye(3), np.diag([0.0, 0, 2]), np.ones((1, 1))])
def test_a_krylov_space_that_ends_at_once(A):
    for given in A, hidden(A, adjoint=False):
        result = solve(given, np.ones(len(A)), method="minres")
        assert result.success
        assert np.allclose(result.x, nearest(A, np.ones(len(A))), rtol=0, atol=1e-14)


def test_watching_and_threads_change_nothing_that_they_should_not():
    A, b = problems.kernel_matrix(300), random((300, 9))
    plain = solve(A, b, method="minres")
    assert np.array_equal(solve(A, b, method="minres", history=True).x, plain.x)
    assert_close(solve(A, b, method="minres", workers=2).x, plain.x, 1e-4)


def test_auto_iterates_on_a_cube_and_factors_a_line():
    A, b = problems.laplacian(30), random(27_000)
    result = solve(A, b, rtol=1e-10)
    assert methods(result) == {"minres"}
    assert_solves(A, b, result.x, 1e-10)
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (27_000, 27_000))
    result = solve(line, b)
    assert (result.success, result.stages[-1].preconditioner) == (True, "factor")
    assert result.iterations < 300


@pytest.mark.parametrize("options", [{"maxiter": 50}, {"atol": 0.02}])
def test_auto_leaves_early_stopping_to_cg(options):
    A = problems.gaussian_blur(300)
    b = A @ np.sin(np.arange(300) / 10) + 1e-3 * random(300)
    assert methods(solve(hidden(A), b, M=None, **options)) == {"cgnr"}


def spoiled(A, change):
    A = A.copy()
    A[3, 5] += change
    return A


NOT_HERMITIAN = {
    "one entry": lambda A: spoiled(A, 0.01),
    "complex symmetric": lambda A: A * (1 + 1j),
    "an imaginary diagonal": lambda A: A + 1e-2j * np.eye(len(A)),
    "skew on a constant b": lambda A: A + np.roll(np.eye(64), 1, 0) - np.roll(np.eye(64), -1, 0),
}


@pytest.mark.parametrize("kind", NOT_HERMITIAN)
def test_a_matrix_that_is_not_hermitian_is_found_out(form, kind):
    A = NOT_HERMITIAN[kind](problems.laplacian(4).toarray())
    with pytest.raises(ValueError, match="minres' needs a Hermitian A"):
        solve(form(A), np.ones(64), method="minres")
    assert "minres" not in methods(solve(form(A), np.ones(64), M=None))


def test_finding_that_out_costs_an_operator_no_product():
    A, b = problems.convection_diffusion(8), random(64)
    auto, named = hidden(A), hidden(A)
    solve(auto, b, M=None, rtol=0.1)
    solve(named, b, M=None, rtol=0.1, method="cgnr")
    assert auto.products == named.products


def test_only_a_named_minres_takes_the_asymmetry_of_an_inner_solve():
    A, b = spoiled(problems.laplacian(4).toarray(), 1e-8), random(64)
    assert solve(A, b, method="minres").success
    assert "minres" not in methods(solve(A, b, M=None))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": np.arange(1, 9)}, "no weights"),
        ({"M": "columns"}, "no M"),
        ({"M": np.ones((8, 8))}, "needs method 'cgnr'"),
        ({"normal_preconditioner": np.eye(8)}, "normal_preconditioner needs method 'cgnr'"),
        ({"damp": np.arange(8)}, "single number for damp"),
        ({"penalty": Tikhonov(1, differences(8))}, "no penalty"),
        ({"bounds": (0, 1)}, "bounds needs method"),
    ],
)
def test_it_refuses_what_it_cannot_honour(options, words):
    with pytest.raises(ValueError, match=words):
        solve(problems.laplacian(2), np.ones(8), method="minres", **options)


def test_it_refuses_a_matrix_that_is_not_square():
    with pytest.raises(ValueError, match="needs a square A"):
        solve(np.ones((3, 2)), np.ones(3), method="minres")


def test_the_other_calls_take_it():
    A, b = problems.laplacian(8), random(512)
    table = compare(A, b, ["minres", "cgnr"], rtol=1e-8)
    assert table["minres"].success
    assert table["minres"].history.operations[-1] < table["cgnr"].history.operations[-1] / 2
    assert Solver(A, method="minres").solve(b, rtol=1e-8).method == "minres"
    assert_close(ark(A, b, 1e-8, method="minres")[0], table["minres"].x, 1e-14)
