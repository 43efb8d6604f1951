"""`weights`: every method and form of A minimizes the weighted sum of squares."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import DTYPES, assert_close, consistent, nearest, of_rank, random
from problems import fixed_effects
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from kzlinop import RowOperator, Solver, Status, ark, compare, solve

WEIGHTS = np.random.default_rng(0).uniform(0.2, 5, 50) * (np.arange(50) % 7 > 0)
ROOTS = np.sqrt(WEIGHTS)


@pytest.mark.parametrize("options", [{}, {"lstsq": True}, {"damp": 0.5}, {"M": "columns"}])
@pytest.mark.parametrize("dtype", DTYPES)
def test_against_lapack_on_scaled_rows(method, form, dtype, options):
    rank = 20 if "M" in options else 14
    A, b, x0 = of_rank(50, 20, rank, dtype), random(50, dtype, 1), random(20, dtype, 2)
    rtol = 1e-4 if np.finfo(dtype).bits == 32 else 1e-10
    result = solve(form(A), b, x0=x0, weights=WEIGHTS, rtol=rtol, method=method, rng=0, **options)
    assert (result.status, result.x.dtype) == (Status.LEAST_SQUARES, dtype)
    weighted = (ROOTS[:, None] * A).astype(dtype)
    assert_close(result.x, nearest(weighted, ROOTS * b, x0, options.get("damp", 0)), 100 * rtol)
    assert result.residual_norm == pytest.approx(np.linalg.norm(ROOTS * (b - A @ result.x)), 1e-5)


def test_a_zero_weight_drops_its_row(method, layout):
    A, b = consistent(50, 20)
    spoilt = np.where(WEIGHTS > 0, b, 1e30)
    result = solve(
        layout(A), spoilt, weights=WEIGHTS, rtol=1e-10, method=method, lstsq=False, rng=0
    )
    assert result.status is Status.CONVERGED
    assert_close(result.x, nearest(A, b), 1e-8)
    assert not solve(layout(A), b, weights=0 * b, method=method).x.any()


def test_whole_weights_repeat_rows():
    A, b = fixed_effects(3000, (200, 30))
    counts = np.random.default_rng(0).integers(0, 4, 3000)
    rows = np.repeat(np.arange(3000), counts)
    assert_close(
        solve(A, b, weights=counts, rtol=1e-9).x, solve(A[rows], b[rows], rtol=1e-9).x, 1e-7
    )


@pytest.mark.parametrize("shape", [(50, 80), (50, 50)])
def test_factors_of_wide_and_square_matrices(layout, shape):
    A, b = random(shape, density=0.3), random(50, seed=1)
    for weights in (WEIGHTS, WEIGHTS + 1):
        roots = np.sqrt(weights)
        x = solve(layout(A), b, weights=weights, M="factor", rtol=1e-10).x
        assert_close(x, nearest(roots[:, None] * A, roots * b), 1e-8)


def test_watchers_and_other_calls_see_the_weighted_problem():
    A, B = random((50, 20)), random((50, 9), seed=1)
    expected = nearest(ROOTS[:, None] * A, ROOTS[:, None] * B)
    result = solve(A, B, weights=WEIGHTS, rtol=1e-10, history=True, workers=2)
    assert_close(result.x, expected, 1e-8)
    assert np.allclose(
        result.history.residual_norm[-1], np.linalg.norm(ROOTS * (B - A @ expected).T, axis=1)
    )
    b, options = B[:, 0], {"weights": WEIGHTS, "rtol": 1e-9, "lstsq": True}
    for x in [
        ark(A, b, **options)[0],
        *(r.x for r in compare(A, b, ["cgnr", "lsqr"], **options).values()),
    ]:
        assert_close(x, expected[:, 0], 1e-7)


def test_a_solver_sees_weights_that_change():
    A, b, weights = random((50, 20)), random(50, seed=1), WEIGHTS.copy()
    solver = Solver(A, weights=weights)
    assert_close(solver.solve(b).x, nearest(ROOTS[:, None] * A, ROOTS * b), 1e-10)
    weights[:] = 3
    assert_close(solver.solve(b).x, nearest(A, b), 1e-10)
    assert_close(solver.solve(b, weights=WEIGHTS).x, nearest(ROOTS[:, None] * A, ROOTS * b), 1e-10)


def test_no_copy_of_A(method, layout):
    A, b = layout(random((1000, 1000))), random(1000)
    tracemalloc.start()
    try:
        solve(A, b, method=method, weights=np.linspace(0, 2, 1000), maxiter=5, damp=0.1)
        assert tracemalloc.get_traced_memory()[1] < 8e6 / 10
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([1, -1], "must not be negative"),
        ([1, np.nan], "NaN"),
        ([1, np.inf], "infinity"),
        ([1, 2, 3], "must be 2 real numbers"),
        ([[1], [2]], "must be 2 real numbers"),
        (2.0, "must be 2 real numbers"),
        ([1, 1j], "must be 2 real numbers"),
    ],
)
def test_refusals(weights, words):
    with pytest.raises(ValueError, match=f"^weights.*{words}"):
        solve(np.eye(2), [1, 1], weights=weights)


def with_missing_rows(dtype=float):
    """The weighted fit, and an A and a b with NaN and infinity in rows of weight zero."""
    A, b = random((50, 20), dtype, density=0.7), random(50, dtype, 1)
    holed_A, holed_b = A.copy(), b.copy()
    holed_A[0], holed_A[7, 3], holed_A[14, :2] = np.nan, np.inf, (np.inf, -np.inf)
    holed_b[[0, 21, 28]] = np.nan, np.nan, -np.inf
    return nearest(ROOTS[:, None] * A, ROOTS * b), holed_A, holed_b


def mapped(A, folder):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


@pytest.mark.parametrize("dtype", [float, np.complex64])
def test_missing_rows_are_ignored(method, form, dtype):
    expected, A, b = with_missing_rows(dtype)
    before, rtol = (A.tobytes(), b.tobytes()), 1e-9 if dtype is float else 1e-4
    result = solve(form(A), b, weights=WEIGHTS, rtol=rtol, method=method, rng=0)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, expected, 100 * rtol)
    assert (A.tobytes(), b.tobytes()) == before
    with pytest.raises(ValueError, match=r"^A.* NaN"):
        solve(form(A), np.ones(50), weights=WEIGHTS + np.eye(50)[7], method=method)
    with pytest.raises(ValueError, match=r"^b contains NaN"):
        solve(form(A), b, weights=WEIGHTS + np.eye(50)[21], method=method)


@pytest.mark.parametrize(
    "container",
    [
        *(getattr(scipy.sparse, f"{name}_array") for name in ("csr", "csc", "coo", "bsr", "lil")),
        np.ndarray.tolist,
        np.asfortranarray,
        pd.DataFrame,
        lambda A: 2 * aslinearoperator(A.T / 2).T,
        lambda A: RowOperator(A.shape, lambda i: scipy.sparse.coo_array(A[i])),
        mapped,
    ],
)
def test_missing_rows_in_other_containers(container, tmp_path):
    expected, A, b = with_missing_rows()
    given = mapped(A, tmp_path) if container is mapped else container(A)
    for options in ({}, {"M": "factor"}, {"bounds": (-9, 9)}):
        result = solve(given, np.c_[b, -b], weights=WEIGHTS, rtol=1e-9, **options)
        assert_close(result.x, np.c_[expected, -expected], 1e-7)
    if scipy.sparse.issparse(given):
        assert np.array_equal(given.toarray(), A, equal_nan=True)


def test_an_operator_whose_adjoint_skips_missing_rows_is_not_rebuilt():
    n, calls = 40_000, []
    scales = np.where(np.arange(2 * n) % 2, np.nan, 2.0)

    def adjoint(y):
        calls.append(1)
        return 2 * y[::2]

    A = LinearOperator((2 * n, n), lambda x: scales * np.repeat(x, 2), adjoint, dtype=float)
    result = solve(A, scales, weights=np.isfinite(scales))
    assert_close(result.x, np.ones(n), 1e-10)
    assert len(calls) < 30


def test_missing_rows_in_every_call(form):
    expected, A, b = with_missing_rows()
    A, options = form(A), {"weights": WEIGHTS, "rtol": 1e-9, "lstsq": True, "rng": 0}
    tables = compare(A, b, ["rk", "lsqr"], **options), ark(A, b, compare=True, **options)[2]
    for result in (result for table in tables for result in table.values()):
        assert_close(result.x, expected, 1e-7)

    for method in ("auto", "cgmn"):
        solver = Solver(A, weights=WEIGHTS, method=method)
        assert_close(solver.solve(b, rtol=1e-9).x, expected, 1e-7)
        for weights in (None, WEIGHTS + np.eye(50)[7]):
            with pytest.raises(ValueError, match=r"^A.* NaN"):
                solver.solve(np.ones(50), weights=weights)
        assert_close(copy.copy(solver).solve(b, weights=2 * WEIGHTS, rtol=1e-9).x, expected, 1e-7)
