"""The kernels below the public calls."""

import math

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, STORAGES, assert_close, random, stored_as
from scipy.stats import chisquare

from kzlinop import _kernels
from kzlinop._operators.stored import StoredRows


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("columns", "workers"), [(1, 1), (1, 3), (2, 1), (8, 2), (11, 1)])
def test_products_at_every_row_length(build, dtype, storage, columns, workers):
    for n in (1, 2, 7, 8, 17, 33, 70):
        A = np.tril(random((n + 6, n), dtype), -2)
        rows = StoredRows(stored_as(A, storage), np.dtype(dtype), build)
        tolerance = 50 * np.finfo(dtype).eps
        assert_close(rows.norms, np.linalg.norm(A, axis=1), tolerance)
        batch, weights = rows.batch(columns, workers), np.linspace(1, 2, len(A))
        x, q, t = batch.zeros(n), batch.zeros(len(A)), batch.zeros(n)
        x[...] = random(x.shape, dtype, 1)
        rows.product(batch, weights, x, q, t)()
        C = weights[:, None] * A
        assert_close(q, C @ x, tolerance)
        assert_close(t, C.conj().T @ C @ x, tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
def test_norm_at_any_scale(build, dtype):
    info = np.finfo(dtype)
    for size in (1, 5, 100, 10_000):
        v = random(size, dtype)
        for scale in (float(info.tiny) * 1e6, 1, float(info.max) / 1e6):
            expected = np.linalg.norm(v.astype(complex)) * scale
            assert build.norm(v * v.real.dtype.type(scale)) == pytest.approx(expected, 1e-5, 0)
        for bad in (np.nan, np.inf):
            v[size // 2] = bad
            assert math.isnan(build.norm(v))


@pytest.mark.parametrize("storage", ["csr32", "csr64"])
def test_scan_finds_a_fault_at_any_place(build, storage):
    A = stored_as(random((700, 20), density=0.2), storage)
    row_of = np.repeat(np.arange(700), np.diff(A.indptr))
    for k in [*range(40), *range(40, A.nnz, 37), A.nnz - 1]:
        for column in (-1, 20, np.iinfo(A.indices.dtype).min):
            broken = A.copy()
            broken.indices = A.indices.copy()
            broken.indices[k] = column
            with pytest.raises(ValueError, match="index outside"):
                StoredRows(broken, A.dtype, build)
        if k and row_of[k] == row_of[k - 1]:
            broken.indices[k] = broken.indices[k - 1]
            assert not StoredRows(broken, A.dtype, build).canonical
    assert StoredRows(A, A.dtype, build).canonical


def draws(rows, passes, *settings):
    sampler = _kernels.active.Sampler(np.array(rows), np.random.SFC64(0), *settings)
    return np.array([(sampler(), sampler.order.copy())[1] for _ in range(passes)])


def test_shuffles_are_uniform_permutations():
    orders, counts = np.unique(draws([2, 3, 5, 7], 12_000, False, 0), axis=0, return_counts=True)
    assert len(orders) == 24
    assert np.all(np.sort(orders) == [2, 3, 5, 7])
    assert chisquare(counts).pvalue > 1e-3


def test_tiled_shuffles_keep_neighbours_together():
    orders = draws(range(103), 5, False, 8)
    assert np.all(np.sort(orders) == np.arange(103))
    assert np.all(np.count_nonzero(np.diff(orders // 8), axis=1) == 12)
    assert len(np.unique(orders[:, 0] // 8)) > 1


@pytest.mark.parametrize("odds", [None, np.array([9, 0.1, 1, 30, 2, 0.5, 1])])
def test_draws_follow_their_odds(odds):
    counts = np.bincount(draws(range(0, 14, 2), 8000, True, 0, odds).ravel())[::2]
    expected = None if odds is None else odds / odds.sum() * 56_000
    assert chisquare(counts, expected).pvalue > 1e-3


def test_arrays_that_do_not_fit_are_refused(build):
    batch = build.Batch(np.dtype(float), 3, 2)
    for x in (np.zeros(3), np.zeros(2, "f"), np.zeros(4)[::2]):
        with pytest.raises(ValueError, match="contiguous values"):
            build.Product(batch, 1.0, x, np.zeros(3), None)
    product = build.Product(batch, 1.0, np.zeros(2), np.zeros(3), None)
    with pytest.raises(ValueError, match="does not fit"):
        product.aim(build.Matrix(2, 3, np.zeros(6)), None, [0, 2])
    with pytest.raises(ValueError, match="do not fit"):
        product.aim(build.Matrix(3, 2, np.zeros(6)), None, [0, 4])


@pytest.mark.skipif(not _kernels.active.BOUNDS_CHECKS, reason="needs -Dbounds_checks=true")
def test_a_checked_build_catches_a_bad_index(build):
    A = scipy.sparse.csr_array(np.eye(3))
    rows = StoredRows(A, A.dtype, build)
    A.indices[1] = 3
    with pytest.raises(IndexError, match="bounds check"):
        rows.residual(np.ones(3), None)
