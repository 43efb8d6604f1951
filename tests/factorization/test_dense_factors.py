"""The dense factorizations: their memory, their null spaces, and the QR behind those."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import assert_close, random, with_spectrum

from kzlinop._precondition import DenseGram, DenseQr, Unsuitable, lapack
from kzlinop._precondition.dense_gram import DenseRowGram
from kzlinop._precondition.dense_lu import DenseLu
from kzlinop._solve import System


def factor_of(kind, A, damp=0.0):
    return kind(System(A).operator(A.dtype, True, 1), damp)


def dependent(m, n, rank, dtype=float):
    """Sparse, with columns of many sizes that are combinations of the first."""
    independent = random((m, rank), dtype, density=0.02) + 3 * np.eye(m, rank)
    mix = np.hstack([np.eye(rank), random((rank, n - rank), dtype, 1, density=4 / rank)])
    return independent @ mix * np.logspace(0, 2, n)


def traced(action):
    """The peak of the memory, and what is still held afterwards."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[::-1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("kind", "shape", "damp"),
    [
        *[(DenseGram, (900, 900, rank), 0) for rank in (100, 440, 520, 850, 899, 900)],
        (DenseLu, (900, 900, 900), 0),
        *[(DenseQr, (m, 400, 400), 0) for m in (800, 2500)],
        *[(DenseQr, shape, 0.1) for shape in ((800, 400, 390), (200, 900, 200), (380, 400, 380))],
    ],
)
def test_the_announced_memory_is_the_peak(kind, shape, damp):
    factor = factor_of(kind, scipy.sparse.csr_array(dependent(*shape)), damp)
    with np.errstate(all="ignore"):
        peak, _ = traced(factor.setup)
    assert factor.rank == shape[2]
    # A piece of the rows is on top of it, and does not grow with the factor.
    assert 0.3 * factor.price.bytes < peak < factor.price.bytes + 5e5


@pytest.mark.parametrize("kind", [DenseGram, DenseLu])
def test_a_factorization_that_fails_keeps_no_memory(kind):
    factor = factor_of(kind, with_spectrum(300, 300, np.logspace(0, -18, 300)))

    def fail():
        with pytest.raises(Unsuitable):
            factor.setup()

    assert traced(fail)[1] < factor.price.bytes / 20


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rank", [20, 280, 320, 580])
@pytest.mark.parametrize("kind", [DenseGram, DenseRowGram])
def test_the_smaller_of_the_null_space_and_the_rest_is_kept(kind, rank, dtype):
    A = dependent(610, 600, rank, dtype)
    factor = factor_of(kind, A if kind is DenseGram else A.conj().T.copy())
    with np.errstate(all="ignore"):
        factor.setup()
    assert factor.null.span.basis.shape[1] <= min(rank, 600 - rank)
    rest = np.linalg.qr(A[:rank].conj().T)[0]
    V = random((2, 600), dtype, 2)
    assert_close(factor.without_null(V), (rest @ (rest.conj().T @ V.T)).T, 1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("decades", [0, 12, 250])
def test_a_large_graded_qr_is_accurate_in_each_row(monkeypatch, dtype, decades):
    # That call cannot be interrupted, and runs at the speed of memory.
    monkeypatch.setattr(lapack, "_pivoted_qr", None)
    sizes = 10.0 ** np.random.default_rng(0).uniform(-decades, 0, (330, 1))
    A = random((330, 300), dtype, density=0.1) * sizes
    Q, R, order = lapack.graded_qr(A.copy())
    assert abs(Q.conj().T @ Q - np.eye(300)).max() < 1e-14
    assert abs((Q @ R - A[:, order]) / sizes).max() < 1e-12
    by_size = np.argsort(-abs(A).max(axis=1))
    pivots = scipy.linalg.qr(A[by_size], mode="r", pivoting=True)[0].diagonal()
    np.testing.assert_allclose(abs(R.diagonal()), abs(pivots), rtol=1e-3)
