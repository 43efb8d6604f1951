"""Dense factorizations through LAPACK, for a matrix whose smaller side is not large.

Those on the side of the columns read A a block of rows at a time, so A may be on disk,
streamed, or spread over ranks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._factorization import dense_gram
from .._floats import DOUBLE_EPS, inverses, widened
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .base import Unsuitable
from .factor import (
    MATRIX_FLOPS,
    OVERHEAD,
    PIVOTED_FLOPS,
    QR_FLOPS,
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
# Entries in a block that is scaled at once; it should stay in the cache.
BLOCK_ENTRIES = 1 << 15


def rank_tolerance(operator: Operator) -> float:
    """What rounding, in A's entries and in LAPACK, leaves of a dependent unit column."""
    m, n = sorted((operator.total_rows, operator.shape[1]), reverse=True)
    return operator.eps * (4 + math.sqrt(n)) + DOUBLE_EPS * (n + 2 * math.sqrt(m))


def _pieces(block: Any, rows: int) -> Iterator[Any]:
    if block.shape[0] <= rows:
        yield block
    else:
        yield from (block[start : start + rows] for start in range(0, block.shape[0], rows))


def _scaled_dense(block: Any, scale: Array, out: Array | None = None) -> Array:
    return np.multiply(block if isinstance(block, np.ndarray) else block.toarray(), scale, out=out)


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
        self.price = OVERHEAD + forming + self.longest_step + 4 * n * n
        self.solve_price = weight * n * n / 2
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
                for piece in _pieces(block, max(BLOCK_ENTRIES // n, min(n // 2, 256))):
                    lapack.add_gram(gram, _scaled_dense(piece, scale))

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
            if not all(map(self._refine, _pieces(null, max(n * n // (8 * longest), 8)))):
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
        for piece in _pieces(self.operator.whole().T, max(BLOCK_ENTRIES // m, 256)):
            lapack.add_gram(gram, piece.conj() * scale)
        return gram


class DenseQr(Factor):
    """A complete orthogonal decomposition, from QR with pivoting of the unit columns.

    It serves any shape, rank and condition number. Q is not kept: `solve` is `Z R⁻¹ R⁻ᴴ Zᴴ`,
    where Z is an orthonormal basis of the row space, and CG's iterations mend the rounding.
    """

    exact = True

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return isinstance(operator, Rows)

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        m, n = operator.total_rows, operator.shape[1]
        k, weight = min(m, n), complex_factor(operator)
        self.longest_step = weight * 1.5 * n * k * k / PIVOTED_FLOPS
        reduction = weight * 2 * m * n * n / QR_FLOPS if m > 2 * n else 0
        self.price = (
            OVERHEAD + (4 if operator.all_dense else 16) * m * n + reduction + 2 * self.longest_step
        )
        self.solve_price = weight * n * k
        self.bytes = 6 * n * k * widened(operator.dtype).itemsize

    def _reduced(self, scale: Array) -> Array:
        """A matrix with the Gram matrix of the unit columns, and at most 2n rows on each rank."""
        rows, n = self.operator, len(scale)
        dtype = widened(rows.dtype)
        stack = np.zeros((0, n), dtype)

        def accumulate() -> None:
            nonlocal stack
            for _, block in rows.blocks():
                for piece in _pieces(block, max(BLOCK_ENTRIES // n, 2 * n)):
                    both = np.empty((len(stack) + piece.shape[0], n), dtype, order="F")
                    both[: len(stack)] = stack
                    _scaled_dense(piece, scale, both[len(stack) :])
                    stack = lapack.triangle_of(both) if len(both) > 2 * n else both

        rows.comm.guard(accumulate)
        return stack if rows.comm.serial else np.vstack(rows.comm.gather(stack))

    def setup(self) -> None:
        rows = self.operator
        norms = rows.column_norms()
        reduced = self._reduced(inverses(norms, widened(rows.dtype)))
        self.R, self.basis, self.order, self.scale, self.scaled_condition = rows.comm.on_root(
            lambda: self._decompose(reduced, norms)
        )
        self.nullity, self.ready = len(norms) - len(self.R), True

    def _decompose(
        self, reduced: Array, norms: Array
    ) -> tuple[Array, Array | None, Array, Array, float]:
        """R, Z, the order of the columns, the scale of R's columns, and the condition number."""
        n, tolerance = len(norms), rank_tolerance(self.operator)
        R, order = lapack.pivoted_triangle_of(reduced)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > tolerance))
        if rank == 0:
            raise Unsuitable("A is zero")
        square = np.asfortranarray(R[:rank, :rank])
        condition = lapack.triangular_condition(square)
        lengths, basis = norms[order], None
        if rank < n:
            # The rows of [I, X], in the caller's units, span the row space.
            X = lapack.solve_upper(square, R[:rank, rank:])
            # Rounding error in a long column would pass for a part of a short one.
            X[np.abs(X) < tolerance / math.sqrt(n)] = 0
            spanning = np.vstack([np.eye(rank), X.conj().T]) * lengths[:, None]
            basis, U, chosen = lapack.graded_qr(spanning)
            lengths = np.abs(U.diagonal())
            square = square[:, chosen] @ (U / lengths[:, None]).conj().T
        scale = 1 / np.hypot(lengths, self.damp)
        if self.damp:
            square = np.vstack([square * (lengths * scale), np.diag(self.damp * scale)])
        if self.damp or rank < n:
            square = np.asfortranarray(lapack.triangle_of(square))
        if self.damp:
            condition = lapack.triangular_condition(square)
        return square, basis, order, scale, condition

    def without_null(self, vectors: Array) -> Array:
        if (basis := self.basis) is None:
            return vectors
        out = np.empty(vectors.shape, basis.dtype)
        out[:, self.order] = self.operator.comm.on_root(
            lambda: (basis @ (basis.conj().T @ vectors[:, self.order].T)).T
        )
        return out

    def _half_solve(self, vectors: Array) -> Array:
        columns = vectors[:, self.order].T
        if self.basis is not None:
            columns = self.basis.conj().T @ columns
        return lapack.solve_upper(self.R, columns * self.scale[:, None], adjoint=True)

    def solve(self, vectors: Array) -> Array:
        def solve() -> Array:
            columns = lapack.solve_upper(self.R, self._half_solve(vectors)) * self.scale[:, None]
            out = np.empty(vectors.shape, self.R.dtype)
            out[:, self.order] = (columns if self.basis is None else self.basis @ columns).T
            return out

        return self.operator.comm.on_root(solve)

    def fit_error(self, gradient: Array) -> float:
        return self.operator.comm.on_root(
            lambda: self.operator.kernels.norm(self._half_solve(gradient[None]).ravel())
        )


class DenseLu(Factor):
    """LU of a square matrix of full rank, with its rows and columns scaled."""

    side = Side.BOTH
    exact = True

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return (
            isinstance(operator, Rows)
            and operator.comm.serial
            and not (damp or operator.mapped)
            and operator.shape[0] == operator.shape[1]
        )

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        n, weight = operator.shape[1], complex_factor(operator)
        self.longest_step = weight * 2 * n**3 / 3 / MATRIX_FLOPS
        self.price = OVERHEAD + self.longest_step + 6 * n * n
        self.solve_price = weight * n * n / 2
        self.bytes = n * n * widened(operator.dtype).itemsize

    def setup(self) -> None:
        rows = self.operator
        self.rows = rows.inverse_norms()
        self.columns_scale = inverses(rows.column_norms(self.rows), widened(rows.dtype))
        matrix = _scaled_dense(rows.whole(), self.rows[:, None])
        matrix *= self.columns_scale
        self.lu = lapack.Lu(matrix)
        self.scaled_condition = self.lu.condition
        # That estimate is in the 1-norm, so it errs on the side of caution.
        if not self.scaled_condition * rank_tolerance(rows) < 1:
            raise Unsuitable("A is singular, to working precision")
        self.ready = True

    def solve(self, vectors: Array) -> Array:
        return self.lu.solve((vectors * self.rows).T).T * self.columns_scale
