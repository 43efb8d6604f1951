"""Singular matrices that also have tiny singular values, along which x must not stray."""

import numpy as np
import pytest
import scipy.sparse

from kzlinop import solve
from kzlinop._precondition import DenseQr, SparseGram
from kzlinop._strategy import tables


def scattered(rng, m, n, per_row):
    return rng.standard_normal((m, n)) * (rng.random((m, n)) < per_row / n)


def saddle_point(rng, n=250):
    B, H = scattered(rng, n // 3, n, 2), scattered(rng, n, n, 2)
    return np.block([[H @ H.T, B.T], [B, np.zeros((len(B), len(B)))]])


def product(rng, n=150):
    return scattered(rng, n, n, 3) @ scattered(rng, n, n, 3)


def assert_nearest(K, result):
    _, sigma, Vh = np.linalg.svd(K)
    rows = Vh[sigma > 1e-15 * sigma[0]]
    assert result.success
    assert np.linalg.norm(result.x) <= 1.01 * np.linalg.norm(rows.sum(axis=1))


def test_a_singular_saddle_point_system(layout):
    K = saddle_point(np.random.default_rng(8))
    result = solve(layout(K), K.sum(axis=1), M="factor")
    assert_nearest(K, result)
    assert np.linalg.norm(result.x) == pytest.approx(17.35, abs=0.01)


@pytest.mark.parametrize("kind", [DenseQr, SparseGram])
@pytest.mark.parametrize("make", [saddle_point, product])
def test_rounding_is_not_magnified_into_the_solution(monkeypatch, kind, make):
    only = [row for row in tables.AUTO if row.preconditioner is kind]
    monkeypatch.setattr(tables, "AUTO", only)
    # Some of these have a condition number above 1e12, apart from the null space.
    for seed in (*range(10), 379, 396):
        K = make(np.random.default_rng(seed), 90 if seed == 396 else 250)
        result = solve(scipy.sparse.csr_array(K), K.sum(axis=1), M="factor")
        assert result.stages[-1].preconditioner == "factor"
        assert_nearest(K, result)
