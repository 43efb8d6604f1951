"""Orthogonal projection off a subspace, whose basis is mostly sparse and may be badly scaled."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._typing import Array
from . import costs
from .arrays import Compressed, adjoint_times
from .limits import FactorizationFailed, Limits
from .normal import NormalMatrix, dense_rows

# The normal equations serve for the sparse vectors as long as their eigenvalues stay above this:
# one projection is then right to eight digits, and two to all.
LEAST_EIGENVALUE = 1e-7
# A basis is made dense if orthogonalizing it takes no more multiplications than this for each
# nonzero entry, plus the second number: about what a sparse factorization would take.
DENSE_WORK_PER_ENTRY = 500
DENSE_WORK = 1e6
# Vectors whose Gram matrix is this near the identity are orthonormal after one more pass.
SETTLED = 0.1
# A generous bound on the rounding of a product of unit vectors, over the root of their length.
ROUNDING = 1e-15
# Each pass gains five digits or more, and the columns' units differ by fewer than 320.
MAX_PASSES = 64


class Projector:
    """X less its projection on the columns of diag(scale) · [sparse, dense].

    Sparse vectors are applied through their own normal equations. Those that are nearly dependent
    on the others join the dense ones, which are made orthonormal, and orthogonal to the rest.
    """

    def __init__(self, sparse: Any, dense: Array, scale: Array, limits: Limits) -> None:
        n, k = sparse.shape
        self._basis: Any = None
        self._orthonormal: Array | None = None
        self.bytes = self.cost = 0.0
        dense = dense * scale[:, None]
        if k:
            data = sparse.data * scale[sparse.indices]
            data /= np.maximum.reduceat(abs(data), sparse.indptr[:-1]).repeat(
                np.diff(sparse.indptr)
            )
            sparse = sp.csc_array((data, sparse.indices, sparse.indptr), shape=(n, k))
            if n * k * k > DENSE_WORK + DENSE_WORK_PER_ENTRY * data.size:
                sparse = sparse[:, self._factor(sparse.tocsr(), limits)]
        k = sparse.shape[1] + dense.shape[1]
        if k:
            limits.less(self.bytes).require_dense("the null space", n, k, dense.itemsize)
            self._orthonormal = self._orthonormalize(np.hstack([sparse.toarray(), dense]))
            self.bytes += self._orthonormal.nbytes
            self.cost += costs.SOLVE_CALL + costs.SOLVE_ENTRY * n * k

    def __call__(self, X: Array) -> Array:
        """The projection, in the place of X."""
        Q = self._orthonormal
        # The second pass removes the rounding of the first, which matters if little is left.
        for _ in range(2):
            if self._basis is not None:
                X -= self._sparse_part(X)
            if Q is not None:
                X -= Q @ adjoint_times(Q, X)
        return X

    def _factor(self, Z: Any, limits: Limits) -> Array:
        """Factor the normal equations of Z, and return the columns that they leave out."""
        n, k = Z.shape
        normal = NormalMatrix(Compressed.of(Z), k, dense_rows(np.diff(Z.indptr), k), limits)
        self._normal = normal.factor(np.full(k, LEAST_EIGENVALUE))
        data = Z.data / normal.norms[normal.supernodes.position][Z.indices]
        Z = sp.csr_array((data, normal.supernodes.position[Z.indices], Z.indptr), shape=(n, k))
        self._basis = Z.tocsc()
        self._adjoint = self._basis.conj().T
        self.bytes = normal.factor_bytes + 2 * (data.itemsize + 4) * data.size
        self.cost = 2 * normal.solve_cost + 4 * data.size
        return normal.columns[self._normal.removed]

    def _sparse_part(self, X: Array) -> Array:
        return self._basis @ self._normal.solve(self._adjoint @ X)

    def _orthonormalize(self, N: Array) -> Array:
        """Shifted Cholesky QR, repeated. Unlike Householder's, it keeps small entries accurate."""
        identity = np.eye(N.shape[1])
        for _ in range(MAX_PASSES):
            sizes = abs(N).max(axis=0)
            if not sizes.all():
                break
            N = N / sizes
            N /= np.linalg.norm(N, axis=0)
            if self._basis is not None:
                N -= self._sparse_part(N)
            gram = adjoint_times(N, N)
            settled = np.linalg.norm(gram - identity) <= SETTLED
            shift = 0 if settled else ROUNDING * len(gram) * (len(N) + len(gram)) ** 0.5
            N = N @ np.linalg.inv(np.linalg.cholesky(gram + shift * identity).conj().T)
            if settled:
                return N
        raise FactorizationFailed("the null space cannot be resolved in the columns' units")
