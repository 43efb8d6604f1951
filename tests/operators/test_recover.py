"""An operator's matrix from its products: right on each row's scale, or a clear error."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from helpers import assert_solves, random
from hidden import Counted, hidden, scattered, stencil
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from kzlinop import RowOperator, ark, solve, to_sparse
from kzlinop._recovery import recover
from kzlinop._recovery.forecast import OPENING_PRODUCTS
from kzlinop._recovery.recover import Recovery, TooDense

TYPES = [np.float32, np.float64, np.complex64, np.complex128]


def scaled(A, rows=1.0, columns=1.0):
    A = A.tocoo()
    rows, columns = np.broadcast_to(rows, A.shape[0]), np.broadcast_to(columns, A.shape[1])
    values = (A.data * rows[A.row] * columns[A.col]).astype(A.dtype)
    return scipy.sparse.csr_array((values, (A.row, A.col)), shape=A.shape)


def decades(count, span, seed=0):
    return 10 ** np.random.default_rng(seed).uniform(-span / 2, span / 2, count)


def assert_rows_agree(found, A, tolerance=None):
    tolerance = tolerance or (3e-5 if A.dtype.char in "fF" else 3e-12)
    errors, sizes = (abs(B).max(axis=1).toarray() for B in (found - A, A))
    assert (errors <= tolerance * sizes).all()


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.parametrize("shape", [(4000, 3000), (2000, 5000)])
def test_scattered_entries(shape, adjoint, dtype):
    A = scattered(*shape, 6, dtype)
    found = to_sparse(operator := hidden(A, adjoint))
    assert type(found) is scipy.sparse.csr_array
    assert (found.dtype, found.has_canonical_format) == (dtype, True)
    assert_rows_agree(found, A)
    assert A.nnz - 2 <= found.nnz <= A.nnz
    assert operator.products < (500 if dtype in (np.float32, np.complex64) else 250)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("side", [30, 105, 256])
def test_a_stencil_comes_back_exactly_whatever_its_size(side, dtype):
    A = stencil(side).astype(dtype)
    assert (to_sparse(operator := hidden(A, adjoint=False)) != A).nnz == 0
    assert operator.products < 120


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("side", [104, 105, 106, 143])
def test_a_sample_of_rows_finds_the_modulus_of_a_stencil(side, dtype):
    """These widths are 0 or ±1 modulo 3, 5 and 7, or 11 and 13."""
    A = stencil(side).astype(dtype)
    A.data = random(A.nnz, dtype) + 5 * A.data
    assert_rows_agree(to_sparse(operator := hidden(A)), A)
    assert operator.products < (100 if dtype in (np.float32, np.complex64) else 50)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_rows_that_share_no_columns_are_read_together(dtype):
    """One at a time, the long rows would take 200 products."""
    A = scipy.sparse.vstack([scipy.sparse.eye(40_000), scattered(200, 40_000, 50, dtype)], "csr")
    A = scaled(A, decades(A.shape[0], 20))
    assert_rows_agree(to_sparse(operator := hidden(A)), A)
    assert operator.products < 70


@pytest.mark.parametrize("wrong", [2, 1 + 1e-7, 0])
def test_a_wrong_adjoint_does_not_spoil_a_sample(wrong):
    A = stencil(70)
    found = to_sparse(Counted(A.shape, A.dot, (wrong * A.T).dot))
    assert found.nnz == A.nnz
    assert_rows_agree(found, A)


def test_ark_on_a_stencil_takes_few_products_and_memory_in_proportion():
    A = stencil(300, centre=8.0)
    operator, b = hidden(A), random(A.shape[0])
    tracemalloc.start()
    x, info = ark(operator, b, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert info == 0
    assert_solves(A, b, x, 1e-5)
    assert operator.products < 120
    assert peak < 100 * A.nnz


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("shape", [(3000, 2500), (2500, 3000)])
def test_a_few_dense_rows_and_columns_cost_a_product_each(shape, dtype):
    m, n = shape
    A = scipy.sparse.bmat(
        [
            [scattered(m - 3, n - 2, 3, dtype), random((m - 3, 2), dtype, 2)],
            [random((3, n - 2), dtype, 3), None],
        ],
        "csr",
    )
    assert_rows_agree(to_sparse(operator := hidden(A)), A)
    assert operator.products < 400


def test_a_dense_row_without_an_adjoint_takes_unit_vectors():
    A = scipy.sparse.vstack([stencil(20), random((1, 400))], "csr")
    assert (to_sparse(operator := hidden(A, adjoint=False)) != A).nnz == 0
    assert 400 < operator.products < 480


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (1, 50), (50, 1), (9, 7), (60, 90)])
@pytest.mark.parametrize("density", [0, 0.3, 1])
def test_small_operators_come_back_exactly(shape, density):
    A = random(shape, density=density)
    assert np.array_equal(to_sparse(operator := hidden(A)).toarray(), A)
    assert operator.products <= min(shape) + 24


@pytest.mark.parametrize("shape", [(1500, 900), (900, 1500)])
def test_a_dense_operator_goes_through_matmat_into_an_array(shape):
    A, widths = random(shape) * decades(shape[1], 4), []
    operator = LinearOperator(
        shape,
        A.dot,
        A.T.dot,
        matmat=lambda X: (widths.append(X.shape[1]), A @ X)[1],
        rmatmat=lambda Y: (widths.append(Y.shape[1]), A.T @ Y)[1],
        dtype=float,
    )
    matrix = recover.recovered(operator, A.dtype).matrix
    assert isinstance(matrix, np.ndarray)
    assert np.array_equal(matrix, A)
    assert (sum(widths), len(widths)) == (900, 3)


def test_the_zeros_of_a_dense_fft_stay_zeros():
    taps = 2 + np.cos(np.arange(200))
    found = to_sparse(Counted((200, 200), lambda x: scipy.signal.fftconvolve(x, taps)[:200]))
    assert found.nnz == 200 * 201 / 2


@pytest.mark.parametrize(("dtype", "span"), [(np.float64, 200), (np.float32, 12), (complex, 30)])
@pytest.mark.parametrize("shape", [(1500, 1000), (1000, 1500)])
@pytest.mark.parametrize("side", ["rows", "columns"])
def test_lines_of_any_scale(side, shape, dtype, span):
    span = min(span, 30) if (side == "rows") == (shape[0] < shape[1]) or side == "columns" else span
    A = scattered(*shape, 5, dtype)
    A = scaled(A, **{side: decades(shape[side == "columns"], span)})
    found = to_sparse(hidden(A))
    assert_rows_agree(found, A)
    if side == "columns":
        assert_rows_agree(found.T.tocsr(), A.T.tocsr(), 1e-2 if dtype is np.float32 else 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_entries_of_every_size_down_to_rounding(dtype):
    A = scattered(3000, 3000, 8, dtype)
    A.data *= decades(A.nnz, 2 * np.finfo(dtype).precision + 4).astype(dtype)
    assert_rows_agree(to_sparse(hidden(A, adjoint=False)), A)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("adjoint", [True, False])
def test_the_rounding_of_an_fft_is_not_taken_for_entries(dtype, adjoint):
    """The last rows and the first column hold nothing else."""
    n, taps = 3000, np.array([0.3, 1, -0.7, 0.2], dtype)
    operator = Counted(
        (n + 200, n),
        lambda x: scipy.signal.fftconvolve(x, np.pad(taps, (0, 201)))[4:],
        (lambda y: scipy.signal.fftconvolve(y, np.pad(taps[::-1], (4, 0)))[3 : n + 3])
        if adjoint
        else None,
        dtype,
    )
    A = scipy.sparse.diags(taps, [4, 3, 2, 1], operator.shape, "csr", dtype)
    found = to_sparse(operator)
    assert found.nnz == A.nnz
    assert abs(found - A).max() < 20 * np.finfo(dtype).eps
    assert operator.products < 150


def test_an_operator_that_computes_in_less_than_it_declares():
    A = scattered(3000, 2000, 5, np.float32)
    found = to_sparse(Counted(A.shape, lambda x: 1.1 * (A @ x.astype(np.float32)).astype(float)))
    assert found.dtype == np.float64
    assert_rows_agree(found / 1.1, A)


S = scattered(900, 800, 4) + scipy.sparse.eye(900, 800)
S_SIZES = abs(S).sum(axis=1)


def drifting(start):
    calls = itertools.count()
    return lambda x: (S @ x) * (1 + 1e-6 * max(next(calls) - start, 0))


def noisy(level):
    rng = np.random.default_rng(0)
    return lambda x: S @ x + level * S_SIZES * rng.standard_normal(900)


FAULTS = {
    "square": lambda: lambda x: S @ (x + 1e-7 * x**2),
    "modulus": lambda: lambda x: S @ (x + 1e-7 * np.abs(x)),
    "offset": lambda: lambda x: S @ x + 1e-7,
    "clipped": lambda: lambda x: S @ x.clip(-3, 3),
    "median": lambda: lambda x: S @ scipy.signal.medfilt(x),
    "one tiny row": lambda: lambda x: np.r_[1e-30 * x[0] * x[1], (S @ x)[1:]],
    "noisy": lambda: noisy(1e-8),
    "drifting at once": lambda: drifting(0),
    "drifting later": lambda: drifting(20),
}


@pytest.mark.parametrize("adjoint", [S.T.dot, None])
@pytest.mark.parametrize("fault", FAULTS)
def test_what_is_not_one_matrix_is_refused(fault, adjoint):
    with pytest.raises(ValueError, match=r"matvec is linear.*same result"):
        to_sparse(Counted(S.shape, FAULTS[fault](), adjoint))


def test_an_operator_that_is_linear_only_over_the_reals_is_refused():
    with pytest.raises(ValueError, match="linear only over the real numbers"):
        to_sparse(Counted(S.shape, lambda x: S @ x.conj(), dtype=complex))


def test_a_solve_bears_with_faults_that_are_far_below_its_tolerance():
    b = S @ np.ones(800)
    result = solve(Counted(S.shape, noisy(1e-9)), b, method="cgmn")
    assert result.success
    assert_solves(S, b, result.x, 1.01e-5)


@pytest.mark.parametrize("length", [3, 300])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "wrong",
    [
        lambda B: 2 * B,
        lambda B: B.conj(),
        lambda B: B + 1e-7 * scattered(*B.shape, 1, seed=9),
        lambda B: scaled(B, np.r_[0, np.ones(B.shape[0] - 1)]),
    ],
    ids=["doubled", "not conjugated", "nearly right", "one row missing"],
)
def test_a_wrong_adjoint_does_no_harm(wrong, wide, length):
    A = scipy.sparse.vstack([scattered(300, 400 if wide else 250, length, complex)], "lil")
    A[7] = random(A.shape[1], complex)
    A = scipy.sparse.csr_array(A)
    assert_rows_agree(to_sparse(Counted(A.shape, A.dot, wrong(A.conj().T).dot, complex)), A)


def test_an_operator_may_spoil_its_argument_and_reuse_its_result():
    A = scipy.sparse.vstack([S.T, np.ones((1, 900))], "csr")

    def careless(B):
        out = np.empty(B.shape[0])

        def product(v):
            out[:], v[:] = B @ v, np.nan
            return out

        return product

    assert_rows_agree(to_sparse(Counted(A.shape, careless(A), careless(A.T))), A)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, MemoryError])
def test_what_the_operator_raises_halfway_is_passed_on(error):
    def product(x):
        if operator.products == 30:
            raise error("mine")
        return S @ x

    operator = Counted(S.shape, product)
    with pytest.raises(error, match="mine"):
        to_sparse(operator)
    assert_rows_agree(to_sparse(operator), S)


def test_ctrl_c_is_answered_within_a_product(ctrl_c):
    def product(x):
        if operator.products == 30:
            ctrl_c()
        return S @ x

    operator = Counted(S.shape, product)
    with pytest.raises(KeyboardInterrupt):
        ark(operator, np.ones(900))
    assert operator.products == 30


@pytest.mark.parametrize("start", [0, 25])
def test_nan_is_reported_whenever_it_comes(start):
    operator = Counted(S.shape, lambda x: S @ x * (np.nan if operator.products > start else 1))
    with pytest.raises(ValueError, match="A returns NaN"):
        to_sparse(operator)


@pytest.mark.parametrize(
    "product", [np.cumsum, lambda x: np.fft.fft(x).real, lambda x: x - x.mean()]
)
def test_a_dense_operator_is_given_up_after_a_few_products(product):
    operator = Counted((10**5, 10**5), product)
    with pytest.raises(TooDense, match=r'nonzeros would exceed.*method="cgnr".*RowOperator'):
        to_sparse(operator)
    assert operator.products <= 16


def test_a_recovery_that_would_take_hours_is_refused():
    operator = Counted((10**6, 10**6), lambda x: np.r_[x.sum(), x[1:]])
    with pytest.raises(TooDense, match="without an rmatvec"):
        to_sparse(operator)
    assert operator.products < 30


@pytest.mark.parametrize("length", [2, 10, 40])
def test_the_first_round_foretells_the_cost(length):
    A = scattered(4000, 4000, length)
    recovery = Recovery(operator := hidden(A), A.dtype, 1e9)
    recovery.advance()
    first, forecast = recovery.products, recovery.forecast
    assert first <= OPENING_PRODUCTS + 2
    while recovery.matrix is None:
        recovery.advance()
    assert recovery.products == operator.products
    assert 0.5 < forecast.products / (recovery.products - first) < 2
    assert 0.5 < forecast.entries / A.nnz < 2


@pytest.mark.parametrize("share", [0.01, 0.1, 0.3, 0.6, 1.5])
def test_the_memory_limit_is_kept(share):
    A = scattered(10_000, 10_000, 20)
    limit = share * 60 * A.nnz
    recovery = Recovery(hidden(A), A.dtype, limit)
    tracemalloc.start()
    try:
        while recovery.matrix is None:
            recovery.advance()
    except TooDense:
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit
    assert (recovery.matrix is None) == (share < 1)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.ndarray.tolist,
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        lambda A: -aslinearoperator(scipy.sparse.csc_array(-A.T)).T,
        lambda A: RowOperator(A.shape, A.__getitem__),
    ],
)
def test_what_holds_its_entries_is_copied(form):
    A = (10 * random((12, 7), density=0.4)).round()
    for given in (form(A), form(A.astype(int))):
        found = to_sparse(given)
        assert (type(found), found.dtype) == (scipy.sparse.csr_array, np.float64)
        assert np.array_equal(found.toarray(), A)
        found.data[:] = 0
        assert np.array_equal(to_sparse(given).toarray(), A)
