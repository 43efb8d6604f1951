"""Dense QR with pivoting, through LAPACK, for any shape and rank."""

from __future__ import annotations

import math

import numpy as np

from .._floats import inverses, widened
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .base import Unsuitable
from .dense import BLOCK_ENTRIES, pieces_of, rank_tolerance, scaled_dense
from .factor import (
    OVERHEAD,
    PIVOTED_FLOPS,
    QR_FLOPS,
    Factor,
    complex_factor,
)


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
        self.cost = (
            OVERHEAD + (4 if operator.all_dense else 16) * m * n + reduction + 2 * self.longest_step
        )
        self.solve_cost = weight * n * k
        self.bytes = 6 * n * k * widened(operator.dtype).itemsize

    def _reduced(self, scale: Array) -> Array:
        """A matrix with the Gram matrix of the unit columns, and at most 2n rows on each rank."""
        rows, n = self.operator, len(scale)
        dtype = widened(rows.dtype)
        stack = np.zeros((0, n), dtype)

        def accumulate() -> None:
            nonlocal stack
            for _, block in rows.blocks():
                for piece in pieces_of(block, max(BLOCK_ENTRIES // n, 2 * n)):
                    both = np.empty((len(stack) + piece.shape[0], n), dtype, order="F")
                    both[: len(stack)] = stack
                    scaled_dense(piece, scale, both[len(stack) :])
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
