"""Dense Cholesky factorizations of AᴴA and AAᴴ, through LAPACK."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.sparse

from .._factorization import dense_gram
from .._floats import inverses, widened
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .base import Unsuitable
from .dense import BLOCK_ENTRIES, pieces_of, rank_tolerance, scaled_dense
from .factor import (
    MATRIX_FLOPS,
    OVERHEAD,
    Factor,
    Side,
    complex_factor,
)

# The Gram matrix squares the condition number. Past this one, too few digits are left.
GRAM_CONDITION = 1e6
# Columns that are this near the span of the others are tested for being in it.
NULL_CANDIDATE = 1e-4
# A null vector with errors below this needs no refinement.
ACCURATE_NULL = 1e-11


class DenseGram(Factor):
    """Cholesky with pivoting, of the Gram matrix of the unit columns."""

    exact = True

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return isinstance(operator, Rows) and 2 * operator.total_rows >= operator.shape[1]

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        shape = operator.total_rows, operator.shape[1]
        length, n = shape if self.side is Side.COLUMNS else shape[::-1]
        entries, weight = operator.total_entries, complex_factor(operator)
        if operator.all_dense:
            forming = entries * (1 + weight * n / MATRIX_FLOPS)
        else:  # as if all rows had the mean length
            forming = entries * (2 + weight * entries / max(length, 1) / 2)
        self.longest_step = weight * n**3 / 3 / (MATRIX_FLOPS / 2)
        self.cost = OVERHEAD + forming + self.longest_step + 4 * n * n
        self.solve_cost = weight * n * n / 2
        self.bytes = 1.5 * n * n * widened(operator.dtype).itemsize

    def _norms(self) -> Array:
        return self.operator.column_norms()

    def _gram(self, scale: Array) -> Array:
        """The upper triangle."""
        rows, n = self.operator, len(scale)
        gram = np.zeros((n, n), widened(rows.dtype), order="F")

        def accumulate() -> None:
            for _, block in rows.blocks():
                if scipy.sparse.issparse(block):
                    dense_gram(block.tocsr(), scale, gram)
                    continue
                for piece in pieces_of(block, max(BLOCK_ENTRIES // n, min(n // 2, 256))):
                    lapack.add_gram(gram, scaled_dense(piece, scale))

        rows.comm.guard(accumulate)
        rows.comm.add_up(gram)
        return gram

    def setup(self) -> None:
        comm = self.operator.comm
        norms = self._norms()
        self.scale = scale = inverses(np.hypot(norms, self.damp), widened(self.operator.dtype))
        gram = self._gram(scale)
        if self.damp:
            gram[np.diag_indices(len(gram))] += (self.damp * scale) ** 2
        R, order, rank = comm.on_root(lambda: lapack.pivoted_cholesky(gram, GRAM_CONDITION**-2))
        self.null: lapack.Span | None = None
        clear = int(np.count_nonzero(R.diagonal()[:rank].real > NULL_CANDIDATE))
        for guess in dict.fromkeys([clear, rank]):
            self.pivots = order[:guess]
            self.R = np.asfortranarray(R[:guess, :guess])
            self.scaled_condition = comm.on_root(lambda: lapack.triangular_condition(self.R))
            if self.scaled_condition > GRAM_CONDITION * math.sqrt(guess):
                break
            others = order[guess:]
            nonzero = norms[others] > 0
            if not nonzero.any() or self._find_null(R[:guess, guess:][:, nonzero], others[nonzero]):
                self.zeros = others[~nonzero]
                self.nullity, self.ready = len(others), True
                return
        raise Unsuitable("A is too ill-conditioned for its Gram matrix")

    def _find_null(self, coupling: Array, others: Array) -> bool:
        """Express the other columns by the chosen ones. False unless A itself bears that out."""
        comm, n = self.operator.comm, len(self.scale)
        null = np.zeros((len(others), n), self.R.dtype)
        null[np.arange(len(others)), others] = 1
        null[:, self.pivots] = -comm.on_root(lambda: lapack.solve_upper(self.R, coupling)).T
        # One combination of them shows the rank, and how good they all are.
        first = comm.on_root(lambda: np.cos(np.arange(len(null)) ** 1.5)[None] @ null)
        refined = first.copy()
        if not self._refine(refined):
            return False
        error = float(np.abs(refined - first).max())
        if error > ACCURATE_NULL:
            error, longest = 0.0, max(self.operator.total_rows, self.operator.shape[1])
            if not all(map(self._refine, pieces_of(null, max(n * n // (8 * longest), 8)))):
                return False
        # Rounding error in the entry of a short column would dwarf the true entries.
        null[np.abs(null) < 10 * error + rank_tolerance(self.operator) / math.sqrt(n)] = 0
        self.null = comm.on_root(lambda: lapack.Span((null * self.scale).T))
        return True

    def _refine(self, vectors: Array) -> bool:
        """Improve these null vectors in place. False if A does not annihilate them."""
        operator, scale, flip = self.operator, self.scale, self.side is Side.ROWS
        allowed = rank_tolerance(operator) ** 2 * (np.abs(vectors) ** 2).sum(axis=1)
        for steps_left in (2, 1, 0):
            images = self.multiply(vectors * scale, flip, 1)
            squares = np.array([operator.kernels.norm(image) ** 2 for image in images])
            operator.comm.add_up(squares)
            if (squares <= allowed).all():
                return True
            if steps_left:
                gradients = self.multiply(images, not flip, 1) * scale
                vectors -= operator.comm.on_root(partial(self._solve_scaled, gradients))
        return False

    def _solve_scaled(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape, self.R.dtype)
        out[:, self.pivots] = lapack.solve_cholesky(self.R, vectors[:, self.pivots].T).T
        return out

    def solve(self, vectors: Array) -> Array:
        basic = self.operator.comm.on_root(lambda: self._solve_scaled(vectors * self.scale))
        return self.without_null(basic * self.scale)

    def without_null(self, vectors: Array) -> Array:
        if len(self.zeros):
            vectors = vectors.copy()
            vectors[:, self.zeros] = 0
        if (null := self.null) is None:
            return vectors
        return self.operator.comm.on_root(lambda: null.remove_from(vectors.T).T)

    def fit_error(self, gradient: Array) -> float:
        chosen = (gradient * self.scale)[self.pivots, None]
        return self.operator.comm.on_root(
            lambda: self.operator.kernels.norm(lapack.solve_upper(self.R, chosen, True).ravel())
        )


class DenseRowGram(DenseGram):
    """The same for the unit rows of a wide array. Sparse rows have `SparseRowGram`."""

    side = Side.ROWS

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return (
            isinstance(operator, Rows)
            and operator.comm.serial
            and operator.dense
            and not operator.mapped
            and operator.shape[0] < operator.shape[1]
        )

    def _norms(self) -> Array:
        return self.operator.norms

    def _gram(self, scale: Array) -> Array:
        m = len(scale)
        gram = np.zeros((m, m), widened(self.operator.dtype), order="F")
        for piece in pieces_of(self.operator.whole().T, max(BLOCK_ENTRIES // m, 256)):
            lapack.add_gram(gram, piece.conj() * scale)
        return gram
