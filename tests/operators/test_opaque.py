"""What is learnt of an operator from its products: precision, norms and a faulty adjoint."""

import functools

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse
from helpers import assert_close, assert_solves, random
from scipy.sparse.linalg import LinearOperator

from kzlinop import _kernels, solve
from kzlinop._communicators import SERIAL
from kzlinop._source import Source

SINGLE, DOUBLE = np.finfo(np.float32).eps, np.finfo(np.float64).eps
G = random((40, 40))
F = G.astype(np.float32)


def prepared(forward, backward, shape=G.shape, declared=float, working=float, rows=False):
    """The operator in the library's hands, and a list that grows with each product."""
    calls = []

    def counted(product):
        return lambda v: (calls.append(v.dtype), product(v))[1]

    operator = LinearOperator(shape, counted(forward), counted(backward), dtype=declared)
    out = Source(operator).prepare(np.dtype(working), rows, _kernels.active, SERIAL, 1)
    out.measure()
    return out, calls


def opaque(A, working=None):
    return prepared(A.dot, A.conj().T.dot, A.shape, A.dtype, working or A.dtype)[0]


def in_single(A, x):
    return A @ x.astype(np.float32)


IN_SINGLE = {
    "returned as it is": in_single,
    "returned as float64": lambda A, x: in_single(A, x).astype(float),
    "times a float64": lambda A, x: 0.1 * in_single(A, x).astype(float),
    "plus a float64": lambda A, x: in_single(A, x) + 0.3 * x,
    "only the input": lambda A, x: A.astype(float) @ x.astype(np.float32),
}
IN_DOUBLE = {
    "float32 entries": lambda A, x: A @ x,
    "small integers": lambda A, x: np.sign(A) @ x,
    "a selection": lambda A, x: x * (np.arange(len(x)) > 0),
    "tiny": lambda A, x: 1e-200 * (A @ x),
    "huge": lambda A, x: 1e200 * (A @ x),
    "zero": lambda A, x: 0 * x,
}


@pytest.mark.parametrize("declared", [np.float32, np.float64])
@pytest.mark.parametrize("name", [*IN_SINGLE, *IN_DOUBLE])
def test_the_precision_is_that_of_the_arithmetic(name, declared):
    product, eps = (IN_SINGLE[name], SINGLE) if name in IN_SINGLE else (IN_DOUBLE[name], DOUBLE)
    both = (lambda x: product(F, x), lambda y: product(F.T, y))
    operator, calls = prepared(*both, declared=declared)
    operator.precise_product(np.r_[0.1, np.ones(39)])
    assert operator.measure_precision() == operator.measure_precision() == operator.eps == eps
    assert len(calls) <= 1 + 4
    assert prepared(*both, declared=declared, rows=True)[0].eps == eps


@pytest.mark.parametrize(("name", "cost"), [("returned as it is", 1), ("returned as float64", 3)])
def test_float32_results_are_noticed_unasked(name, cost):
    operator, calls = prepared(G.dot, lambda y: IN_SINGLE[name](F.T, y))
    operator.adjoint(random(40))
    assert operator.eps == SINGLE
    assert len(calls) <= cost + 2


def test_a_small_float32_term_costs_only_its_share():
    operator, _ = prepared(lambda x: G @ x + 1e-5 * in_single(F, x).astype(float), G.T.dot)
    assert 1e-6 * SINGLE < operator.measure_precision() < 1e-4 * SINGLE


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("defect", [0, 0.01, 0.3])
def test_adjoint_mismatch(dtype, defect):
    A = random((200, 50), dtype)
    back = (A + defect * random(A.shape, dtype, seed=1)).conj().T
    operator, calls = prepared(A.dot, back.dot, A.shape, dtype, dtype)
    mismatch = operator.adjoint_mismatch()
    assert defect / 10 <= mismatch <= 4 * defect + 20 * np.finfo(dtype).eps
    assert (operator.adjoint_mismatch(), len(calls)) == (mismatch, 3)


@pytest.mark.parametrize("name", ["float32 entries", "times a float64", "only the input"])
def test_one_set_of_probes_gives_the_norms_the_adjoint_and_the_precision(name):
    product = {**IN_SINGLE, **IN_DOUBLE}[name]
    operator, calls = prepared(lambda x: product(F, x), lambda y: product(F.T, y))
    operator.row_norms()
    mismatch = operator.adjoint_mismatch()
    assert operator.measure_precision() == (SINGLE if name in IN_SINGLE else DOUBLE)
    assert mismatch < 20 * operator.eps
    assert len(calls) == (5 if name in IN_SINGLE else 3)
    operator.column_norms()
    assert len(calls) == (12 if name in IN_SINGLE else 10)


def blur(shape, dtype=float):
    taps = functools.reduce(np.multiply.outer, [np.array([0.25, 0.5, 0.25], dtype)] * len(shape))
    return lambda x: scipy.signal.fftconvolve(x.astype(dtype).reshape(shape), taps, "same").ravel()


@pytest.mark.parametrize("as_weights", [False, True])
@pytest.mark.parametrize(("inside", "working"), ["dd", "ff", "fd"])
@pytest.mark.parametrize("shape", [(200,), (100_000,), (64, 50)])
def test_columns_that_a_mask_hides_behind_an_fft_are_zero(shape, inside, working, as_weights):
    n, smooth = np.prod(shape), blur(shape, inside)
    keep = (np.arange(n) % 50 < 35).astype(inside)
    units = np.where(np.arange(n) % 50 == 7, 1e-14, 1).astype(working)  # tiny, but true
    mask, weights = (1, keep.astype(float)) if as_weights else (keep, None)
    products = lambda x: mask * smooth(units * x), lambda y: units * smooth(mask * y)
    operator, _ = prepared(*products, (n, n), working, working)
    seen = blur(shape)(keep) > 1e-3
    assert not seen.all()
    assert np.array_equal(operator.column_norms(weights) > 0, seen)


@pytest.mark.parametrize("M", ["auto", "columns"])
@pytest.mark.parametrize("as_weights", [False, True])
def test_unseen_unknowns_do_not_blow_up(as_weights, M):
    smooth, keep = blur((200,)), 1.0 * (np.arange(200) % 50 < 35)
    mask, weights = (1, keep) if as_weights else (keep, None)
    operator = LinearOperator(
        (200, 200), lambda x: mask * smooth(x), lambda y: smooth(mask * y), dtype=float
    )
    A = keep[:, None] * scipy.sparse.diags([0.25, 0.5, 0.25], [-1, 0, 1], (200, 200)).toarray()
    b = A @ np.abs(random(200)) + 0.1 * keep * random(200, seed=1)
    result = solve(operator, b, bounds=(0, None), weights=weights, M=M, lstsq=True, rtol=1e-8)
    assert result.success
    assert np.linalg.norm(A @ result.x - b) == pytest.approx(scipy.optimize.nnls(A, b)[1], 1e-6)
    assert result.x.max() < 100


@pytest.mark.parametrize("method", ["auto", "cgnr"])
@pytest.mark.parametrize("option", ["weights", "damp"])
def test_a_float32_operator_with_float64_data_and_bounds(option, method):
    A, b = random((400, 300), np.float32), random(400, seed=1)
    operator = LinearOperator(
        A.shape, lambda x: in_single(A, x), lambda y: in_single(A.T, y), dtype=A.dtype
    )
    values = np.linspace(0.5, 2, A.shape[option == "damp"])
    options = {"bounds": (0, None), "lstsq": True, option: values}
    result = solve(operator, b, method=method, **options)
    assert result.success
    assert_close(result.x, solve(A.astype(float), b, rtol=1e-10, **options).x, 1e-3)


@pytest.mark.parametrize(
    ("dtype", "decades"), [(np.float32, 30), (np.float64, 300), (np.complex128, 300)]
)
def test_column_norms_of_any_scale(dtype, decades):
    unit, scales = random((100, 60), dtype), np.logspace(-decades, decades, 60)
    unit[:, 7], unit[:, 8] = 0, np.r_[1, -1, np.zeros(98)]
    operator, rows = opaque((unit * scales).astype(dtype)), np.logspace(-3, 3, 100)
    for given, matrix in [
        (None, unit),
        (rows, rows[:, None] * unit),
        (2 * rows, 2 * rows[:, None] * unit),
    ]:
        norms, true = operator.column_norms(given), np.linalg.norm(matrix, axis=0) * scales
        assert norms.dtype == np.float64
        assert np.all((true / 4 <= norms) & (norms <= 2.5 * true))
        assert operator.column_norms(given) is norms


@pytest.mark.parametrize("rank", [1, 2, 30])
def test_the_frobenius_norm_is_bracketed(rank):
    for seed in range(100):
        A = random((50, rank), seed=seed + 1) @ random((rank, 30), seed=seed + 200)
        operator = opaque(A)
        operator.column_norms()
        assert 0.15 < operator.frobenius / np.linalg.norm(A) <= 1
        assert 0.6 < operator.frobenius_bound / np.linalg.norm(A) <= 4


def test_column_norms_refuse_nan():
    with pytest.raises(ValueError, match="NaN"):
        opaque(np.array([[1, np.nan]])).column_norms()


@pytest.mark.parametrize("weights", [0.5, np.linspace(0, 2, 30)], ids=["one", "for each row"])
def test_weighted_products_are_those_of_the_kernels(weights):
    A, x, b = random((30, 12), complex), random(12, complex, 1), random(30, complex, 2)
    stored = Source(A).prepare(A.dtype, True, _kernels.active, SERIAL, 1)
    for operator in (opaque(A), stored):
        q, t = np.empty_like(b), np.empty_like(x)
        operator.product(operator.batch(), weights, x, q, t)()
        assert_close(t, A.conj().T @ (weights**2 * (A @ x)), 1e-14)
        operator.product(operator.batch(), weights, x, q, None, b)()
        assert_close(q, b - weights * (A @ x), 1e-14)


@pytest.fixture(scope="module")
def projector():
    """ASTRA's operator for a 12 x 12 image, and its matrix."""
    astra = pytest.importorskip("astra")
    geometry = astra.create_proj_geom("parallel", 1.0, 18, np.linspace(0, np.pi, 30, False))
    handle = astra.create_projector("linear", geometry, astra.create_vol_geom(12, 12))
    matrix = astra.projector.matrix(handle)
    yield astra.OpTomo(handle), scipy.sparse.csr_array(astra.matrix.get(matrix), dtype=float)
    astra.matrix.delete(matrix)
    astra.projector.delete(handle)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_astra(method, projector, dtype):
    operator, A = projector
    b = (A @ np.abs(random(144))).astype(dtype)
    result = solve(operator, b, rtol=1e-4, method=method, rng=0)
    assert (result.success, result.x.dtype) == (True, dtype)
    assert_solves(A, b, result.x, 1.01e-4)


@pytest.mark.parametrize("rows", [False, True])
def test_astra_computes_in_float32(projector, rows):
    operator = Source(projector[0]).prepare(np.dtype(float), rows, _kernels.active, SERIAL, 1)
    y = random(540)
    assert_close(operator.precise_product(y, adjoint=True), projector[1].T @ y, 1e-5)
    assert operator.eps == SINGLE
