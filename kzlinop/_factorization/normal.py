"""The normal matrix of B with unit columns, and its Cholesky factor less the dependent columns."""

from collections.abc import Hashable

import numpy as np

from .._typing import Array
from . import compiled, costs
from .analyses import NONE_KEPT, Analyses
from .arrays import Compressed, adjoint_times, by_row, largest_eigenvalue, offsets, probe
from .gram import form_gram
from .limits import FactorizationFailed, Limits
from .supernodes import Supernodes, Triangle

# A row longer than this many times √n would add more entries to G than a dense vector costs.
DENSE_ROW = 4
# The clique of a shorter row takes about as long as Python's part of the low-rank update.
SHORTEST_DENSE_ROW = 200
# The update costs n times the square of the number of rows, so it takes only so many.
MAX_DENSE_ROWS = 128
# Up to this length a clique takes milliseconds, and is worth avoiding only by leaving out very few
# rows: the others may have a null space that differs from B's, and is slow to correct.
CHEAP_CLIQUE = 1000
MAX_CHEAP_ROWS = 4
# Powers of two that, like their inverses, are normal numbers.
MAX_EXPONENT = 1020


def dense_rows(lengths: Array, n: int) -> Array:
    """The few rows, far longer than the rest, that are better left out of the Gram matrix."""
    dense = (lengths > max(DENSE_ROW * n**0.5, SHORTEST_DENSE_ROW)).nonzero()[0]
    most = MAX_DENSE_ROWS if lengths[dense].max(initial=0) > CHEAP_CLIQUE else MAX_CHEAP_ROWS
    most = min(most, lengths.size // 4)
    if dense.size > most:
        dense = dense[lengths[dense] > 2 * np.sort(lengths[dense])[-most - 1]]
    return dense


def gram_label(indptr: Array, n: int) -> Hashable:
    """For `Analyses`. Rows with one entry, such as those of damping, leave it unchanged."""
    lengths = indptr[1:] - indptr[:-1]
    return "Gram", n, float(lengths @ (lengths - 1.0))


class NormalMatrix:
    """BᴴB, formed and analysed; FactorizationFailed if its factor would exceed the limits.

    The zero columns are dropped and the others are put in the factor's order: variable j is
    column `columns[j]` of B, and `norms[j]` is its norm. All vectors are in these variables.
    """

    def __init__(
        self, B: Compressed, n: int, dense: Array, limits: Limits, analyses: Analyses = NONE_KEPT
    ) -> None:
        self.dtype, label = B.data.dtype, gram_label(B.indptr, n)
        counts, largest = np.zeros(n, np.int64), np.zeros(n)
        compiled.survey_columns(B.indices, B.data, counts, largest)
        live = counts.nonzero()[0]
        if live.size < n:
            renumbered = (counts > 0).cumsum(dtype=np.int32) - np.int32(1)
            B = B._replace(indices=renumbered[B.indices])
            counts, largest, n = counts[live], largest[live], live.size
        # Powers of two keep the squares in range, and the sums of small integers exact.
        exponents = np.frexp(largest)[1]
        scale = np.ldexp(1.0, -np.minimum(np.maximum(exponents, -MAX_EXPONENT), MAX_EXPONENT))

        left_out = np.zeros((0, n), self.dtype)
        if dense.size:
            limits.require_dense("the dense rows", n, dense.size, self.dtype.itemsize)
            B, left_out = _split_rows(B, dense, n)
            left_out *= scale
            counts = np.bincount(B.indices, minlength=n).astype(np.int64)
        held = B.nbytes + 4 * B.data.size + 5 * left_out.nbytes + 100 * n
        formed = form_gram(B, scale, counts, limits.less(held))
        if formed is None:
            raise FactorizationFailed("the Gram matrix would exceed a limit")
        self._gram, squares = formed
        held += self._gram.nbytes
        supernodes = analyses.of(label, *self._gram[:2], self.dtype, limits.less(held))
        if supernodes is None:
            raise FactorizationFailed("the factor would exceed a limit")
        self.supernodes = supernodes
        self.factor_bytes = supernodes.value_bytes + supernodes.index_bytes + left_out.nbytes
        self.held = held  # before it is factored
        self.bytes = held + max(self.factor_bytes, self._gram.nbytes / 2)

        if dense.size:
            squares = squares + (abs(left_out) ** 2).sum(axis=0)
        lengths = np.sqrt(squares)
        lengths[lengths == 0] = 1  # a column of stored zeros, which its pivot will give away
        order = supernodes.order
        self._sparse_rows = B
        self._to_unit = 1 / lengths
        self.dense_rows = (left_out / lengths)[:, order]
        self.columns = live[order]
        self.counts = counts[order]
        self.norms = (lengths / scale)[order]

    @property
    def size(self) -> int:
        return self.columns.size

    @property
    def cost(self) -> float:
        """Of one factorization."""
        rows = len(self.dense_rows)
        update = rows * (self.supernodes.solve_cost / 2 + costs.QR_ENTRY * self.size * rows)
        return costs.CALL + costs.COLUMN * self.size + self.supernodes.cost + update

    @property
    def solve_cost(self) -> float:
        return self.supernodes.solve_cost + 2 * costs.SOLVE_ENTRY * self.dense_rows.size

    def products(self) -> "UnitColumnProducts":
        return UnitColumnProducts(self._sparse_rows, self.supernodes, self.norms, self.dense_rows)

    def largest_eigenvalue(self, weights: Array) -> float:
        """A rough estimate, for the columns of unit norm times the weights."""
        G = self._gram.as_csr(self.size)
        scale = self._to_unit * weights[self.supernodes.position]
        sparse = largest_eigenvalue(lambda x: scale * (G @ (scale * x)), 1 + probe(self.size), 3)
        dense = float((abs(self.dense_rows * weights) ** 2).sum(axis=1).max(initial=0))
        return max(sparse, dense, 1.0)

    def factor(
        self,
        noise: Array,
        budget: float = np.inf,
        weights: Array | None = None,
        shift: Array | None = None,
    ) -> "NormalFactor":
        """Factor W G W + diag(shift), where G has a unit diagonal with errors of `noise`.

        A variable is removed if its pivot's relative error exceeds 1, or their sum `budget`.
        """
        scale = self._to_unit
        dense = self.dense_rows
        if weights is not None:
            scale, dense = scale * weights[self.supernodes.position], dense * weights
        L = Triangle(self.supernodes, self.dtype)
        removed = np.zeros(self.size, bool)
        shift = np.zeros(self.size) if shift is None else shift
        compiled.cholesky(L.layout, self._gram, scale, shift, noise, budget, L.values, removed)
        return NormalFactor(L, removed.nonzero()[0], dense)


def _split_rows(B: Compressed, rows: Array, n: int) -> tuple[Compressed, Array]:
    """B with these rows emptied, and the rows as a dense matrix."""
    dense = np.zeros((rows.size, n), B.data.dtype)
    kept = np.ones(B.data.size, bool)
    for row, i in zip(dense, rows, strict=True):
        entries = slice(B.indptr[i], B.indptr[i + 1])
        row[B.indices[entries]] = B.data[entries]
        kept[entries] = False
    lengths = np.diff(B.indptr)
    lengths[rows] = 0
    return Compressed(offsets(lengths), B.indices[kept], B.data[kept]), dense


class UnitColumnProducts:
    """Products with B in the factor's variables, with unit columns: its sparse and dense rows."""

    def __init__(self, B: Compressed, supernodes: Supernodes, norms: Array, dense: Array) -> None:
        self._matrix = B.as_csr(norms.size)
        self._order, self._position = supernodes.order, supernodes.position
        self._scale = 1 / norms[:, None]
        self.dense = dense
        self.count = self._matrix.shape[0] + len(dense)
        self.entries = B.data.size + dense.size

    def sparse_times(self, X: Array) -> Array:
        return self._matrix @ (X * self._scale).take(self._position, axis=0)

    def sparse_normal(self, X: Array) -> Array:
        """The normal matrix of the sparse rows times X, far more accurately than G gives it."""
        product = adjoint_times(self._matrix, self.sparse_times(X))
        return product.take(self._order, axis=0) * self._scale

    def times(self, X: Array) -> Array:
        product = self.sparse_times(X)
        return np.vstack([product, self.dense @ X]) if len(self.dense) else product

    def normal(self, X: Array) -> Array:
        return self.sparse_normal(X) + adjoint_times(self.dense, self.dense @ X)


class NormalFactor:
    """The inverse of a normal matrix without its `removed` variables, padded with zeros.

    With L from the sparse rows and U = L⁻¹Rᴴ from the dense ones, the matrix is L(I + UUᴴ)Lᴴ.
    """

    def __init__(self, L: Triangle, removed: Array, dense_rows: Array) -> None:
        self.L = L
        self.removed = removed
        self._update: tuple[Array, Array] | None = None
        if len(dense_rows):
            U = L.forward(dense_rows.conj().T.copy())
            U[removed] = 0
            Q, sigma, _ = np.linalg.svd(U, full_matrices=False)
            self._update = Q, 1 - 1 / np.hypot(1, sigma)

    def solve_sparse_rows(self, X: Array) -> Array:
        """As `solve`, for the normal matrix of the sparse rows alone."""
        X = self.L.forward(X)
        X[self.removed] = 0
        return self.L.backward(X)

    def solve(self, X: Array) -> Array:
        """The solution, in the place of X if its layout allows."""
        X = self.L.forward(X)
        X[self.removed] = 0
        if self._update is not None:
            Q, shrink = self._update
            # The inverse square root twice: the inverse itself could round to indefinite.
            for _ in range(2):
                X -= Q @ (by_row(shrink, X) * adjoint_times(Q, X))
            X[self.removed] = 0
        return self.L.backward(X)
