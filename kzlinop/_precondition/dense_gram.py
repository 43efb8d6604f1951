"""Dense Cholesky factorizations of AᴴA and AAᴴ, through LAPACK."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.sparse

from .._factorization import dense_gram, require_room
from .._floats import inverses, widened
from .._gradient import Gradient
from .._heavy_rows import rank_tolerance
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .base import UNLIMITED, Budget, Price, Unsuitable
from .dense import scaled_dense
from .dense_null import NullSpace
from .factor import (
    MATRIX_FLOPS,
    OVERHEAD,
    Judge,
    Side,
    complex_factor,
)
from .lapack import BLOCK_ENTRIES, pieces_of

# The Gram matrix squares the condition number. Past this one, too few digits are left.
GRAM_CONDITION = 1e6
# Columns that are this near the span of the others are tested for being in it.
NULL_CANDIDATE = 1e-4
# In one combination of null vectors, their errors may cancel by chance.
COMBINATIONS = 3
# A null vector with errors below this needs no refinement.
ACCURATE_NULL = 1e-11
# If the columns' norms differ by more than the first factor, the shortest is scaled to the second.
EVEN_COLUMNS, LEAST_PREFERENCE = 1e4, 0.25
# The factor is copied out of the Gram matrix in strips of this many columns.
STRIP = 64


def pivot_preference(scale: Array) -> Array | float:
    """Factors for the unit columns, so that of several that point the same way, the longest is
    the pivot. A far shorter one costs the null vectors as many digits as the lengths differ by."""
    logs = np.log(scale[scale > 0])
    if not len(logs) or (spread := np.ptp(logs)) < math.log(EVEN_COLUMNS):
        return 1.0
    preference = np.ones(len(scale), scale.dtype)
    preference[scale > 0] = LEAST_PREFERENCE ** ((logs - logs.min()) / spread)
    return preference


class Trapezoid:
    """The rows that Cholesky with pivoting has finished, in at most half the Gram matrix's room."""

    def __init__(self, gram: Array) -> None:
        R, self.order, self.rank = lapack.pivoted_cholesky(gram, GRAM_CONDITION**-2)
        self.clear = int(np.count_nonzero(R.diagonal()[: self.rank].real > NULL_CANDIDATE))
        self.whole = R if self.clear == len(R) else None  # which is then used where it lies
        self.strips = [
            R[: min(start + STRIP, self.rank), start : start + STRIP].copy("F")
            for start in range(0, len(R) if self.whole is None else 0, STRIP)
        ]

    def part(self, height: int, columns: Array) -> Array:
        """The first rows of the columns that a mask marks."""
        out = np.zeros((height, np.count_nonzero(columns)), self.strips[0].dtype, order="F")
        start = 0
        for strip, marked in zip(self.strips, pieces_of(columns, STRIP), strict=True):
            piece = strip[:height, marked]
            out[: len(piece), start : (start := start + piece.shape[1])] = piece
        return out


class DenseGram(Judge):
    """Cholesky with pivoting, of the Gram matrix of the unit columns."""

    exact = prefers_long_pivots = True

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
        cholesky = weight * n**3 / 3 / (MATRIX_FLOPS / 2)
        size = 1.5 * n * (n + STRIP) * widened(operator.dtype).itemsize
        self.price = Price(OVERHEAD + forming + cholesky + 4 * n * n, size, cholesky)
        self.solve_cost = weight * n * n / 2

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
        rows.comm.add_up(gram.T)
        return gram

    def _trapezoid(self) -> Trapezoid:
        gram = self._gram(self.scale)
        if self.damp:
            gram[np.diag_indices(len(gram))] += (self.damp * self.scale) ** 2
        if self.operator.comm.rank:
            gram = gram[:0].copy()  # to make room for the first rank's factor
        return self.operator.comm.on_root(lambda: Trapezoid(gram))

    def setup(self, budget: Budget = UNLIMITED) -> None:
        require_room(self.price.bytes)
        norms = self._norms()
        self.scale = inverses(np.hypot(norms, self.damp), widened(self.operator.dtype))
        if self.prefers_long_pivots:
            self.scale *= pivot_preference(self.scale)
        self.null: NullSpace | None = None
        try:
            others, X = self._split(norms > 0)
            if len(others):
                self.null = self.operator.comm.on_root(
                    lambda: NullSpace(X, self.pivots, others, self.scale)
                )
        except BaseException:
            self.R = np.zeros((0, 0))  # whatever is tried next needs the room
            raise
        self.nullity = len(norms) - len(self.pivots)

    def _split(self, nonzero: Array) -> tuple[Array, Array]:
        """Choose the pivots. Return the other nonzero columns, and their coefficients in those."""
        comm, trapezoid = self.operator.comm, self._trapezoid()
        order = trapezoid.order
        for guess in dict.fromkeys([trapezoid.clear, trapezoid.rank]):
            chosen = np.arange(len(order)) < guess
            self.pivots, self.zeros = order[:guess], order[~chosen & ~nonzero[order]]
            self.R = X = np.zeros((0, 0))  # the last guess's must go first
            self.R = trapezoid.part(guess, chosen) if trapezoid.whole is None else trapezoid.whole
            self.scaled_condition = comm.on_root(lambda: lapack.triangular_condition(self.R))
            if self.scaled_condition > GRAM_CONDITION * math.sqrt(guess):
                break
            dependent = ~chosen & nonzero[order]
            pivots = self.R.diagonal() if self.side is Side.COLUMNS and guess < len(order) else None
            self.tolerance = rank_tolerance(self.operator, pivots)
            if not dependent.any():
                return order[dependent], X
            X = trapezoid.part(guess, dependent)
            if self._find_null(X, order[dependent]):
                return order[dependent], X
        raise Unsuitable("A is too ill-conditioned for its Gram matrix")

    def _find_null(self, X: Array, others: Array) -> bool:
        """Turn the other columns of R into their coefficients. False unless A bears those out."""
        comm, n, k = self.operator.comm, len(self.scale), len(others)
        for piece in pieces_of(X.T, lapack.FULL_SPEED):
            piece[:] = comm.on_root(partial(lapack.solve_upper, self.R, piece.T)).T
        # A few combinations of them show the rank, and how good they all are.
        first = np.zeros((min(k, COMBINATIONS), n), X.dtype)
        first[:, others] = mix = np.cos(np.arange(len(first) * k) ** 1.5).reshape(-1, k)
        first[:, self.pivots] = -comm.on_root(lambda: mix @ X.T)
        refined = first.copy()
        if not self._refine(refined):
            return False
        error = float(np.abs(refined - first).max())
        if error > ACCURATE_NULL:
            error, longest = 0.0, max(self.operator.total_rows, self.operator.shape[1])
            width = max(k * n // (16 * longest), 8)
            for piece, columns in zip(pieces_of(X.T, width), pieces_of(others, width), strict=True):
                null = np.zeros((len(columns), n), X.dtype)
                null[np.arange(len(columns)), columns] = 1
                null[:, self.pivots] = -piece
                if not self._refine(null):
                    return False
                piece[:] = -null[:, self.pivots]
        # Rounding error in the entry of a short column would dwarf the true entries.
        noise = 10 * error + self.tolerance / math.sqrt(n)
        for piece in lapack.small_pieces(X.T):
            piece[np.abs(piece) < noise] = 0
        return True

    def _refine(self, vectors: Array) -> bool:
        """Improve these null vectors in place. False if A does not annihilate them."""
        operator, scale, flip = self.operator, self.scale, self.side is Side.ROWS
        allowed = self.tolerance**2 * (np.abs(vectors) ** 2).sum(axis=1)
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

    def half_solve(self, vectors: Array) -> Array:
        """The first triangular solve, as columns. For a gradient, its norm is the fit's error."""
        return lapack.solve_upper(self.R, (vectors * self.scale)[:, self.pivots].T, adjoint=True)

    def finish_solve(self, half: Array) -> Array:
        basic = np.zeros((half.shape[1], len(self.scale)), self.R.dtype)
        basic[:, self.pivots] = lapack.solve_upper(self.R, half).T
        return self.without_null(basic * self.scale)

    def without_null(self, vectors: Array) -> Array:
        if len(self.zeros):
            vectors = vectors.copy()
            vectors[:, self.zeros] = 0
        if (null := self.null) is None:
            return vectors
        return self.operator.comm.on_root(lambda: null.remove_from(vectors))

    def step(self, gradient: Gradient) -> Array:
        return self.solve(gradient.vector[None])[0]

    def fit_error(self, gradient: Gradient, limit: float) -> tuple[float, float]:
        error = self.operator.comm.on_root(
            lambda: gradient.norm(self.half_solve(gradient.vector[None]).ravel())
        )
        return math.hypot(error, self.null_space_error(gradient)), self.scaled_condition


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
