"""`bounds` on a complex system give a real x, for every form of A."""

import copy
import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import assert_close, nearest, random
from scipy.optimize import Bounds, lsq_linear
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from kzlinop import RowOperator, Solver, Status, ark, compare, solve

A, NOISY = random((30, 12), complex, density=0.7), random(30, complex, 1)
X = np.maximum(random(12, seed=2), 0)
BOX = (-0.05, 0.2)


def stacked(v):
    return np.concatenate([v.real, v.imag])


def best(A, b, bounds=BOX, damp=0):
    n = A.shape[1]
    rows, data = np.r_[stacked(A), damp * np.eye(n)], np.r_[stacked(b), np.zeros(n)]
    return lsq_linear(rows.astype(float), data, bounds, "bvls", tol=1e-14).x


@pytest.mark.parametrize("method", ["auto", "cgnr", "rk"])
@pytest.mark.parametrize("dtype", [np.complex64, complex])
def test_fewer_complex_rows_than_unknowns_determine_a_real_x(form, method, dtype):
    wide, rtol = A[:10].astype(dtype), 1e-10 if dtype is complex else 1e-5
    b, seen = (wide @ X).astype(dtype), []
    options = {"method": method, "rtol": rtol, "rng": 0, "callback": seen.append}
    result = solve(form(wide), b, bounds=(0, None), **options)
    assert (result.status, result.x.dtype) == (Status.CONVERGED, b.real.dtype)
    assert_close(result.x, X, 100 * rtol)
    assert all(x.dtype == result.x.dtype and x.min() >= 0 for x in seen)


@pytest.mark.parametrize(
    ("method", "damp"),
    [
        ("auto", 0),
        ("cgnr", 0),
        *itertools.product(["auto", "cgnr", "rk"], [2.0, np.linspace(1, 3, 12)]),
    ],
)
@pytest.mark.parametrize(
    ("A", "b"), [(A, NOISY), (A.real, NOISY), (A, NOISY.real), (A.real, NOISY.real + 0j)]
)
def test_the_minimum_within_the_bounds(form, method, damp, A, b):
    result = solve(form(A), b, bounds=BOX, damp=damp, lstsq=True, method=method, rtol=1e-9, rng=0)
    assert (result.success, result.x.dtype) == (True, float)
    assert_close(result.x, best(A, b, damp=damp), 1e-7)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize("rows", [4, 30])
def test_open_bounds_give_the_nearest_real_x_by_any_method(form, method, rows):
    x0, b = random(12, seed=3), NOISY[:rows]
    result = solve(form(A[:rows]), b, x0=x0, bounds=(None, None), method=method, rtol=1e-9, rng=0)
    assert (result.success, result.x.dtype) == (True, float)
    assert_close(result.x, nearest(stacked(A[:rows]), stacked(b), x0), 1e-7)


@pytest.mark.parametrize("bounds", [[None, None], (-np.inf, np.inf), Bounds()])
def test_other_spellings_of_open_bounds(bounds):
    result = solve(A, NOISY, bounds=bounds, method="cgnr", M=np.tri(12), rtol=1e-9)
    assert_close(result.x, nearest(stacked(A), stacked(NOISY)), 1e-7)


def mapped(A, folder):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


def with_duplicates(A):
    csr = scipy.sparse.csr_array(A / 2)
    return scipy.sparse.csr_array((csr.data.repeat(2), csr.indices.repeat(2), 2 * csr.indptr))


class OwnProducts(RowOperator):
    pass


@pytest.mark.parametrize("A", [A, A.real], ids=["complex", "real"])
@pytest.mark.parametrize(
    "container",
    [
        *(getattr(scipy.sparse, f"{name}_array") for name in ("csr", "csc", "coo", "bsr", "lil")),
        with_duplicates,
        np.ndarray.tolist,
        np.asfortranarray,
        pd.DataFrame,
        lambda A: 2 * aslinearoperator(A.conj().T / 2).H,
        lambda A: RowOperator(A.shape, lambda i: scipy.sparse.coo_array(A[i]), A.dtype),
        lambda A: OwnProducts(A.shape, A.__getitem__, A.dtype),
        lambda A: LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype),
        mapped,
    ],
)
def test_containers_weights_missing_rows_and_columns(container, A, tmp_path):
    weights = np.linspace(0, 3, 30)
    roots, holed, B = np.sqrt(weights), A.copy(), np.c_[NOISY, A @ X]
    expected = np.transpose([best(roots[:, None] * A, roots * b) for b in B.T])
    for missing in (False, True):
        if missing:
            holed[0], B[0] = np.nan, np.nan
        given = mapped(holed, tmp_path) if container is mapped else container(holed)
        for M in ("auto", "columns", "factor"):
            result = solve(given, B, bounds=BOX, weights=weights, M=M, rtol=1e-9)
            assert result.success
            assert_close(result.x, expected, 1e-7)
        if scipy.sparse.issparse(given):
            assert np.array_equal(given.toarray(), holed, equal_nan=True)


def test_an_operator_with_no_adjoint():
    given = LinearOperator(A.shape, A.dot, dtype=complex)
    assert_close(solve(given, A @ X, bounds=(0, None), method="rk", rtol=1e-9, rng=0).x, X, 1e-7)


def test_an_operator_that_conjugates_its_unknowns():
    given = LinearOperator(A.shape, lambda x: A @ x.conj(), lambda y: A.T @ y.conj(), dtype=complex)
    assert_close(solve(given, NOISY, bounds=BOX, rtol=1e-9).x, best(A, NOISY), 1e-7)


def test_every_call(form):
    given, options = form(A), {"rtol": 1e-9, "rng": 0}
    free = nearest(stacked(A), stacked(NOISY))
    assert_close(ark(given, A @ X, bounds=(None, None), **options)[0], X, 1e-7)
    for bounds, names, x in (
        (BOX, ["auto", "cgnr"], best(A, NOISY)),
        ((None, None), ["ark", "lsqr"], free),
    ):
        for result in compare(given, NOISY, names, bounds=bounds, lstsq=True, **options).values():
            assert_close(result.x, x, 1e-7)
    solver = Solver(given, bounds=BOX)
    for each in (solver, solver, copy.copy(solver)):
        assert_close(each.solve(NOISY, rtol=1e-9).x, best(A, NOISY), 1e-7)
    assert_close(solver.solve(NOISY, bounds=None, rtol=1e-9).x, nearest(A, NOISY), 1e-7)


def test_a_solver_sees_a_change_of_A_and_of_the_missing_rows(layout):
    given = layout(A.copy())
    solver = Solver(given, bounds=BOX)
    solver.solve(NOISY)
    given *= 1j
    assert_close(solver.solve(NOISY, rtol=1e-9).x, best(1j * A, NOISY), 1e-7)
    solver = Solver(layout(np.r_[A[:1] * np.nan, A[1:]]), bounds=BOX, weights=np.arange(30) > 0)
    assert_close(solver.solve(NOISY, rtol=1e-9).x, best(A[1:], NOISY[1:]), 1e-7)
    with pytest.raises(ValueError, match=r"^A.* NaN"):
        solver.solve(NOISY, weights=None)


def test_success_is_confirmed_on_the_callers_own_A(layout):
    given = layout(A.copy())

    def spoil(_, given=given):
        given *= 2

    options = {"method": "rk", "maxiter": 200, "rng": 0, "bounds": (0, None)}
    assert solve(given, A @ X, **options).success
    assert not solve(given, A @ X, callback=spoil, **options).success


@pytest.fixture(scope="module")
def large():
    return random((2000, 500), complex)


@pytest.mark.parametrize(
    ("prepare", "options", "copies"),
    [
        (np.asarray, {}, 1),
        (np.asfortranarray, {}, 1),
        (scipy.sparse.csr_array, {}, 1.5),  # each index is needed twice
        (np.asarray, {"M": None}, 0),
        (scipy.sparse.csr_array, {"M": None}, 0),
        (lambda A: RowOperator(A.shape, A.__getitem__, complex), {}, 0),
        (lambda A: scipy.sparse.csr_array(A.real), {}, 0),
        (mapped, {}, 0),
    ],
)
def test_no_needless_copy(large, prepare, options, copies, tmp_path, monkeypatch):
    for module in ("row_operator", "streamed"):
        monkeypatch.setattr(f"kzlinop._operators.{module}.BLOCK_ENTRIES", 20_000)
    given = mapped(large, tmp_path) if prepare is mapped else prepare(large)
    b = large @ np.ones(500)
    tracemalloc.start()
    try:
        Solver(given, bounds=(0, None), method="rk", **options).solve(b, maxiter=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (copies + 0.2) * large.nbytes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": np.full(12, 1j)}, "x0 must be real.*x0.real"),
        ({"bounds": (0, 1j)}, "bounds"),
        ({"outliers": 0.1}, "need a real system"),
        ({"inequalities": True}, "need a real system"),
        ({"weights": np.ones(60)}, "weights.*30"),
    ],
)
def test_refusals(form, options, words):
    with pytest.raises(ValueError, match=words):
        solve(form(A), NOISY, **{"bounds": BOX, **options})


@pytest.mark.parametrize(("name", "value"), [("indices", 10**9), ("indptr", 10**9), ("indptr", -5)])
def test_a_malformed_matrix(name, value):
    given = scipy.sparse.csr_array(A)
    getattr(given, name)[1] = value
    with pytest.raises(ValueError, match="rebuild"):
        solve(given, NOISY, bounds=BOX)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 2)])
def test_empty_and_zero_matrices(layout, shape):
    result = solve(layout(np.zeros(shape, complex)), np.full(shape[0], 1j), bounds=(1, 2))
    assert (result.x.dtype, result.x.tolist()) == (float, [1] * shape[1])
