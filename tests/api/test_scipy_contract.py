"""What users of `scipy.sparse.linalg` rely on, with the default maxiter."""

import numpy as np
import pytest
from helpers import assert_solves, poisson, random

from kzlinop import ark


def shifted(A, by):
    return A + by * np.eye(len(A))


CASES = {
    "poisson": poisson(40),
    "negative poisson": -poisson(20),
    "indefinite diagonal": np.diag([1.0, 6, -5, 2, 7, -1, 10, 4, -3, -8, 9]),
    "symmetric": random((6, 6)) + random((6, 6)).T,
    "positive definite": shifted(random((6, 6)) @ random((6, 6)).T, 0.1),
    "nonsymmetric": np.triu(poisson(10)),
    "complex": random((6, 6), complex),
    "hermitian": shifted(random((6, 6), complex) + random((6, 6), complex).conj().T, 8),
    "positive entries": np.random.default_rng(0).random((4, 4)),
}
cases = pytest.mark.parametrize("A", CASES.values(), ids=CASES)


@cases
def test_convergence(method, layout, A):
    b, x0 = np.arange(len(A), dtype=float), np.zeros(len(A))
    x, info = ark(layout(A), b, x0=x0, rtol=1e-8, method=method, rng=0)
    assert info == 0
    assert_solves(A, b, x, 1e-8)
    assert not x0.any()
    assert np.array_equal(b, np.arange(len(A)))


@cases
def test_convergence_in_single_precision(method, A):
    A = A.astype("F" if A.dtype.kind == "c" else "f")
    b = np.arange(len(A), dtype="f")
    x, info = ark(A, b, rtol=1e-2, method=method, rng=0)
    assert info == 0
    assert_solves(A, b, x, 1e-2)


@cases
def test_one_iteration_means_one_callback(method, A):
    seen = []
    x, info = ark(A, np.arange(len(A)), 1e-12, seen.append, maxiter=1, method=method, rng=0)
    assert len(seen) == 1
    b = np.arange(len(A))
    has_risen = np.linalg.norm(b - A @ seen[0]) > np.linalg.norm(b)  # then the start is returned
    assert np.array_equal(x, 0 * x if has_risen else seen[0])
    assert info == (0 if np.allclose(A @ x, np.arange(len(A)), 0, 1e-12) else 1)


def test_tolerance_grid(method):
    A, b = shifted(random((10, 10)), 10), 1e3 * random(10, seed=1)
    grid = [0, *np.logspace(-9, 2, 7)]
    for rtol in grid:
        for atol in grid if rtol else grid[1:]:
            x, info = ark(A, b, rtol=rtol, atol=atol, method=method, rng=0)
            assert info == 0
            assert_solves(A, b, x, rtol, atol)
