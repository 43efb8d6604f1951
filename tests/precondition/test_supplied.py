"""`M` as a diagonal, and as the caller's own matrix or operator."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import (
    DTYPES,
    METHODS,
    assert_close,
    assert_solves,
    consistent,
    fit_error,
    nearest,
    of_rank,
    preconditioners,
    random,
)
from problems import convection_diffusion, dense_table, right_side
from scipy.sparse.linalg import LinearOperator, spilu

from kzlinop import Solver, Status, ark, compare, solve

UNITS = np.logspace(-6, 6, 30)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("columns", [(), (9,)])
def test_a_diagonal_gives_the_iterates_of_the_scaled_matrix(form, name, dtype, columns):
    A, b = random((21, 30), dtype, density=0.6), random((21, *columns), dtype, 1)
    raw, x0 = (A / UNITS).astype(dtype), random(30, dtype, 2)
    options = {"method": name, "maxiter": 4, "rtol": 0, "lstsq": False, "rng": 0}
    result = solve(form(raw), b, x0=(x0 * UNITS).astype(dtype), M=-UNITS, **options)
    assert [stage.preconditioner for stage in result.stages if stage.iterations] == ["diagonal"]
    expected = solve(A, b, x0=x0, **options).x
    assert_close((result.x.T / UNITS).T, expected, 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("M", ["columns", UNITS])
@pytest.mark.parametrize("options", [{}, {"lstsq": True}, {"damp": 1e-3}, {"damp": 1e-14}])
@pytest.mark.parametrize("large", [False, True])
def test_noisy_data_in_raw_units(request, method, form, M, options, large):
    if large:
        request.getfixturevalue("as_if_large")
    A, b = random((90, 30)) / UNITS, random(90, seed=1)
    result = solve(form(A), b, rtol=1e-8, method=method, M=M, rng=0, **options)
    assert result.status is Status.LEAST_SQUARES
    assert fit_error(A, b, result.x, options.get("damp", 0)) <= 1e-8


@pytest.mark.parametrize("noise", [0, 1])
def test_nearest_is_measured_in_the_variables_of_M(method, layout, noise):
    A, x0, d = of_rank(40, 30, 18), random(30, seed=2), np.linspace(1, 5, 30)
    b = right_side(A) + noise * random(40, seed=3)
    for M, scale in [(d, d), ("columns", 1 / np.linalg.norm(A, axis=0))]:
        result = solve(layout(A), b, x0=x0, rtol=1e-11, method=method, M=M, rng=0)
        assert_close(result.x, scale * nearest(A * scale, b, x0 / scale), 1e-8)


@pytest.mark.parametrize("name", ["cgnr", "cgmn", "auto"])
def test_a_diagonal_with_threads(layout, name):
    A, b = consistent(200, 30)
    result = solve(layout(A / UNITS), b, rtol=1e-10, method=name, M="columns", workers=3)
    assert_close(result.x / UNITS, nearest(A, b), 1e-8)


def test_a_diagonal_with_bounds_and_a_zero_column(layout):
    A, seen = np.c_[random((60, 30)) / UNITS, np.zeros(60)], []
    b = A @ np.r_[np.abs(random(30)) * UNITS, 0]
    options = {"M": "columns", "bounds": (0, None), "callback": seen.append, "rng": 0}
    result = solve(layout(A), b, x0=np.eye(31)[30], method="rk", **options)
    assert (result.status, result.x[30]) == (Status.CONVERGED, 1)
    assert np.min(seen) >= 0


@pytest.mark.parametrize("name", METHODS)
def test_a_diagonal_makes_no_copy_of_A(layout, name):
    A, b = layout(random((1000, 1000))), random(1000)
    tracemalloc.start()
    try:
        solve(A, b, method=name, M="columns", maxiter=5, lstsq=False)
        assert tracemalloc.get_traced_memory()[1] < 8e6 / 10
    finally:
        tracemalloc.stop()


def test_a_named_method_has_no_preconditioner(method):
    A, b = consistent()
    if method != "auto":
        assert preconditioners(solve(A, b, method=method, rng=0)) == [None]
    result = solve(*dense_table(400, 6), method=method, M=None, maxiter=300, lstsq=True, rng=0)
    noisy = solve(A, random(60), method=method, M=None, rng=0)
    assert noisy.success
    assert {stage.preconditioner for stage in result.stages if stage.iterations} == {None}
    factors = [stage for stage in noisy.stages if stage.preconditioner == "factor"]
    assert [(stage.iterations, "judge" in stage.reason) for stage in factors] == [(0, True)]


MESH = convection_diffusion(40)


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_incomplete_lu(dtype):
    A = MESH.astype(dtype) * (1 + 1j if dtype is complex else 1)
    b, ilu, seen = right_side(A), spilu(A.tocsc()), []
    M = LinearOperator(A.shape, ilu.solve, lambda y: ilu.solve(y, "H"), dtype=dtype)
    result = solve(A, b, rtol=1e-10, M=M, callback=seen.append)
    assert (result.method, preconditioners(result)) == ("cgnr", ["operator"])
    assert result.iterations < 30
    assert_solves(A, b, result.x, 1e-10)
    assert np.array_equal(seen[-1], result.x)
    with pytest.raises(ValueError, match="M has no rmatvec, and is not Hermitian"):
        solve(A, b, M=LinearOperator(A.shape, ilu.solve, dtype=dtype))


def test_a_multigrid_hierarchy_needs_no_rmatvec():
    pyamg = pytest.importorskip("pyamg")
    A = pyamg.gallery.poisson((40, 40), format="csr")
    b, M = right_side(A), pyamg.smoothed_aggregation_solver(A).aspreconditioner()
    result = solve(A, b, rtol=1e-9, M=M)
    assert_solves(A, b, result.x, 1e-9)
    assert 5 * result.iterations < solve(A, b, rtol=1e-9, method="cgnr").iterations


@pytest.mark.parametrize("damp", [0, 0.1])
@pytest.mark.parametrize("kind", ["matrix", "sparse", "operator"])
def test_an_R_from_a_sketch(as_if_large, form, damp, kind):
    A, b = dense_table(3000, 40)
    sketch = scipy.linalg.clarkson_woodruff_transform(A, 400, 0)
    inverse = np.linalg.inv(np.linalg.qr(sketch, "r"))
    M = {
        "matrix": inverse,
        "sparse": scipy.sparse.csc_array(inverse),
        "operator": LinearOperator(inverse.shape, inverse.dot, inverse.T.dot, dtype=float),
    }[kind]
    result = solve(form(A), np.c_[b, 2 * b], rtol=1e-8, M=M, damp=damp)
    assert list(result.status) == [Status.LEAST_SQUARES] * 2
    assert result.iterations < 100
    assert fit_error(A, b, result.x[:, 0], damp) <= 1e-8


def test_cg_with_M_is_cg_on_A_times_M():
    (A, b), M = consistent(30, 50, complex), random((50, 50), complex, 5)
    expected = M @ solve(A @ M, b, method="cgnr", maxiter=6).x
    assert_close(solve(A, b, M=M, maxiter=6).x, expected, 1e-10)


@pytest.mark.parametrize("lstsq", [False, "auto", True])
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_singular_M_never_succeeds(request, lstsq, large, noise):
    if large:
        request.getfixturevalue("as_if_large")
    A, b = consistent()
    b = b + noise * random(60, seed=5)
    for M in (np.diag(np.r_[np.ones(39), 0]), np.zeros((40, 40)), of_rank(40, 40, 20)):
        result = solve(A, b, M=M, lstsq=lstsq)
        assert not result.success
        assert noise or result.status is not Status.INCONSISTENT
        assert result.iterations < 2000


@pytest.mark.parametrize(
    ("error", "words", "options"),
    [
        (ValueError, "M must be None, an array", {"M": "jacobi"}),
        (ValueError, "diagonal M must hold 40", {"M": np.ones(60)}),
        (ValueError, "diagonal M must hold 40", {"M": 2.0}),
        (ValueError, "finite and have no zero", {"M": np.arange(40)}),
        (ValueError, "finite and have no zero", {"M": np.full(40, np.nan)}),
        (ValueError, r"M must have shape \(40, 40\)", {"M": np.eye(60)}),
        (ValueError, "^M contains NaN", {"M": np.full((40, 40), np.nan)}),
        (ValueError, "^M must be a rectangular", {"M": [[1, 2], [3]]}),
        (
            ValueError,
            "^M returns NaN",
            {"M": LinearOperator((40, 40), *[lambda v: v * np.nan] * 2)},
        ),
        (TypeError, "M is complex", {"M": 1j * np.tri(40)}),
        (ValueError, "M='factor' needs method 'cgnr'", {"M": "factor", "method": "ark"}),
        (ValueError, "not diagonal needs method 'cgnr'", {"M": np.tri(40), "method": "cgmn"}),
    ],
)
def test_refusals(error, words, options):
    with pytest.raises(error, match=words):
        solve(*consistent(), **options)


def test_every_call_takes_M():
    A, b = consistent(90, 30)
    A = A / UNITS
    assert ark(A, b, 1e-8, M="columns", rng=0)[1] == 0
    assert Solver(A, method="cgmn", M=UNITS).solve(b).success
    assert Solver(A, method="cgmn").solve(b, M="columns").success
    table = compare(A, b, ["ark", "cgnr"], M="columns", rng=0)
    assert [preconditioners(result) for result in table.values()] == [["columns"]] * 2
    table = compare(*consistent(), ["ark", "cgnr"], M="factor", rng=0)
    assert [preconditioners(result) for result in table.values()] == [[None], ["factor"]]


@pytest.mark.parametrize(
    "container",
    [
        np.asarray,
        np.ndarray.tolist,
        *(
            getattr(scipy.sparse, f"{name}_array")
            for name in ["dia", "csr", "csc", "coo", "bsr", "lil", "dok"]
        ),
        scipy.sparse.csr_matrix,
    ],
)
def test_a_diagonal_matrix_is_a_diagonal(method, container):
    A, b = consistent(20, 30)
    d = np.linspace(-5, 4.9, 30)
    result = solve(A, b, M=container(np.diag(d)), method=method, rng=0)
    assert np.array_equal(result.x, solve(A, b, M=d, method=method, rng=0).x)
    assert result.success


def test_stored_zeros_and_duplicates_leave_a_matrix_diagonal():
    M = scipy.sparse.csr_array(([0.0, 1, 1, 3], [1, 0, 0, 1], [0, 3, 4]))
    result = solve([[1.0, 1]], [13], M=M, bounds=(0, None), method="rk", rtol=1e-12)
    assert_close(result.x, [4, 9], 1e-10)
    assert M.indices.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("M", [[[1, 1e-300], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, 0]]])
def test_other_matrices_are_not(layout, M):
    with pytest.raises(ValueError, match="singular or not diagonal needs method 'cgnr'"):
        solve(np.eye(2), [1, 0], M=layout(M), method="rk")


@pytest.mark.parametrize(("name", "value"), [("indices", 10**9), ("indptr", 10**9), ("indptr", -5)])
def test_a_malformed_diagonal_matrix(name, value):
    M = scipy.sparse.csr_array(np.eye(3))
    getattr(M, name)[1] = value
    with pytest.raises(ValueError, match=r"^M.*rebuild"):
        solve(np.eye(3), np.ones(3), M=M)


@pytest.mark.parametrize("name", ["auto", "cgnr"])
def test_a_last_stage_keeps_to_the_norm_of_a_diagonal_M(as_if_large, name):
    A = random((200, 12)) * np.logspace(0, 12, 12)
    A, b = np.c_[A, A[:, 0]], random(200, seed=1)
    result = solve(A, b, M=np.r_[np.ones(12), 2], method=name, lstsq=True)
    # The shortest x / M gives the repeated column four times the other's share.
    assert result.success == (result.x[-1] == pytest.approx(4 * result.x[0], 1e-2) != 0)
    assert result.success or result.status is Status.STAGNATED
