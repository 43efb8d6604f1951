"""The caller's own A has the last word, and any edit of it is seen."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import assert_close, assert_solves, consistent, random
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from kzlinop import RowOperator, Solver, _kernels, solve
from kzlinop._communicators import SERIAL
from kzlinop._operators import origin
from kzlinop._source import Source

FORMATS = ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "blocks": lambda A: scipy.sparse.bsr_array(A, blocksize=(3, 2)),
    **{name: getattr(scipy.sparse, f"{name}_array") for name in FORMATS},
}


def rows_of(given, dtype=float):
    return Source(given).prepare(np.dtype(dtype), True, _kernels.active, SERIAL, 1)


def fingerprint(given):
    return Source(given).fingerprint()


def peak(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(origin, "BLOCK_ENTRIES", 2000)
    monkeypatch.setattr(origin, "DENSE_BLOCK_ENTRIES", 2000)


@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_products_are_in_double_precision(monkeypatch, form, dtype):
    monkeypatch.setattr(origin, "BLOCK_ENTRIES", 50)
    monkeypatch.setattr(origin, "DENSE_BLOCK_ENTRIES", 50)
    A = (20 * random((24, 18), np.result_type(dtype, float), density=0.6)).astype(dtype)
    A[:3] = A[-3:] = A[:, 0] = 0
    rows, x, y = rows_of(form(A), complex), random(18, complex), random(24, complex)
    assert_close(rows.origin.product(x), A @ x, 1e-14)
    assert_close(rows.origin.product(y, adjoint=True), A.conj().T @ y, 1e-14)
    assert_close(rows.precise_product(np.array([x, 2j * x])), [A @ x, 2j * A @ x], 1e-14)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_array])
def test_products_with_a_wrapped_matrix(form):
    A, x, y = random((9, 6), np.complex64), random(9, complex), random(6, complex)
    rows = rows_of(((0.1 + 0.3j) * aslinearoperator(form(A))).T, complex)
    exact = (0.1 + 0.3j) * A.astype(complex).T
    assert_close(rows.origin.product(x), exact @ x, 1e-14)
    assert_close(rows.origin.product(y, adjoint=True), exact.conj().T @ y, 1e-14)


def test_rebuilt_rows_stand_in_for_a_missing_adjoint():
    A, y = random((9, 6), complex), random(9, complex)
    rows = rows_of(LinearOperator(A.shape, A.dot, dtype=complex), complex)
    assert_close(rows.origin.product(y, adjoint=True), A.conj().T @ y, 1e-14)


def test_there_is_no_origin_where_the_kernels_read_the_callers_memory():
    A = random((6, 4))
    csr = scipy.sparse.csr_array(A)
    wrapped = [aslinearoperator(A), aslinearoperator(csr), aslinearoperator(csr.tocsc()).T]
    for given in (A, csr, RowOperator(A.shape, A.__getitem__), *wrapped):
        assert rows_of(given).origin is None


@pytest.mark.parametrize("name", ["fortran", "strided", "csr", "csc", "coo", "blocks"])
def test_products_and_fingerprints_do_not_copy_the_matrix(small_blocks, name):
    A = random((900, 900), np.float32)
    given = FORMS[name](A)
    held, v = rows_of(given).origin, random(900)
    assert peak(lambda: (held.product(v), held.product(v, True), fingerprint(given))) < A.nbytes / 5


def double_in_place(given):
    if isinstance(given, list):
        given[:] = (2 * np.array(given)).tolist()
    else:
        given *= 2


@pytest.mark.parametrize("name", ["fortran", "list", "csc", "coo", "lil"])
def test_an_edit_during_a_solve_is_no_false_success(method, name):
    A, b = consistent(30, 10)
    given, edits = FORMS[name](A), []

    def edit(_):
        if not edits:
            edits.append(double_in_place(given))

    result = solve(given, b, method=method, callback=edit, maxiter=200, rng=0)
    assert edits
    # The copy that is solved is A as it was, and the caller's own A has the last word.
    true = np.linalg.norm(b - 2 * A @ result.x)
    assert result.success == (true <= 1e-5 * np.linalg.norm(b))
    assert result.residual_norm == pytest.approx(true, 1e-6, 1e-12)
    assert result.success or np.linalg.norm(b - A @ result.x) <= np.linalg.norm(b) * (1 + 1e-9)


def test_a_matrix_that_was_broken_since_is_refused():
    given = scipy.sparse.csc_array(random((6, 4)))
    held = rows_of(given).origin
    given.indices[3] = 10**9
    with pytest.raises(ValueError, match="index outside"):
        held.product(np.ones(4))
    given.indices[3] = 3
    given.resize((6, 5))
    with pytest.raises(ValueError, match="changed its shape"):
        held.product(np.ones(4))


def by_products(A):
    return LinearOperator(A.shape, A.dot, A.T.dot, dtype=A.dtype)


@pytest.mark.parametrize(
    ("form", "wrap"),
    [
        (scipy.sparse.csc_array, lambda A: A),
        (scipy.sparse.lil_array, lambda A: A),
        (scipy.sparse.dok_array, lambda A: A),
        (np.asfortranarray, lambda A: A),
        (np.asarray, lambda A: aslinearoperator(A) * np.float32(1)),
        (np.asarray, lambda A: RowOperator(A.shape, A.__getitem__, A.dtype)),
        (np.asarray, by_products),
    ],
    ids=["csc", "lil", "dok", "fortran", "wrapped", "rows", "products"],
)
def test_a_small_edit_beside_a_large_entry_is_seen(form, wrap):
    A, b = form(np.float32([[1e8, 1], [0, 1]])), np.float32([1, 1])
    given = wrap(A)
    solver, before = Solver(given, method="cgmn"), fingerprint(given)
    solver.solve(b)
    assert fingerprint(given) == before
    A[0, 1] = 2
    assert fingerprint(given) != before
    assert_solves(np.array([[1e8, 2], [0, 1]]), b, solver.solve(b).x, 1e-5)


def negate_two(A):
    A[5, 2:4] *= -1


def negate_four(A):
    A[4:6, 2:4] *= -1


def swap_rows(A):
    A[[0, 128]] = A[[128, 0]]


def nudge_last(A):
    A[-1, -1] = np.nextafter(A[-1, -1], A.dtype.type(9))


@pytest.mark.parametrize("edit", [negate_two, negate_four, swap_rows, nudge_last])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(129, 5), (301, 255), (300, 256)])
@pytest.mark.parametrize("name", ["c", "fortran", "strided"])
def test_edits_that_a_plain_sum_would_miss(name, shape, dtype, edit):
    A = FORMS.get(name, np.asarray)(random(shape, dtype))
    before = fingerprint(A)
    assert fingerprint(A) == before
    edit(A)
    assert fingerprint(A) != before


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_unchanged_matrix_keeps_its_fingerprint(form):
    A = random((6, 4))
    given = form(A)
    assert fingerprint(given) == fingerprint(given) != fingerprint(form(A[::-1]))


def test_a_changed_scaling_is_seen():
    operator = 2 * aslinearoperator(random((6, 4)))
    before = fingerprint(operator)
    operator.args = (operator.args[0], 3)
    assert fingerprint(operator) != before
