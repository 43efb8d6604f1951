"""Dense QR with pivoting, through LAPACK, for any shape and rank."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._factorization import require_room
from .._floats import DOUBLE_EPS, inverses, widened
from .._gradient import Gradient
from .._heavy_rows import prepare_rank_tolerance, rank_tolerance
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .base import UNLIMITED, Budget, Price, Unsuitable
from .dense import row_pieces, scaled_dense
from .factor import (
    OVERHEAD,
    PIVOTED_FLOPS,
    QR_FLOPS,
    Judge,
    complex_factor,
)

# Above this condition number, its square magnifies the rounding of a gradient into digits of x.
NOISY_CONDITION = 1e6
# That rounding, for a unit column and a residual of norm 1, with a margin.
GRADIENT_NOISE = 16 * DOUBLE_EPS
# A part of the fit that is this large is never taken for it.
CLEAR_SHARE = 0.1


class RowReducer:
    """Collects `count` rows, or else, if they are over 2n, the R of their QR factorization."""

    def __init__(self, count: int, n: int, dtype: np.dtype[Any]) -> None:
        self.reduces, self.filled = count > 2 * n, 0
        self.matrix = np.zeros((n if self.reduces else count, n), dtype, order="F")

    def add(self, rows: Any, scale: Array | float = 1.0) -> None:
        if self.reduces:
            scaled = scaled_dense(rows, scale, np.empty(rows.shape, self.matrix.dtype, order="F"))
            lapack.add_to_triangle(self.matrix, scaled)
        else:
            scaled_dense(rows, scale, self.matrix[self.filled : self.filled + rows.shape[0]])
            self.filled += rows.shape[0]


class DenseQr(Judge):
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
        pivoting = weight * 1.5 * n * k * k / PIVOTED_FLOPS
        reduction = weight * 2 * m * n * n / QR_FLOPS if m > 2 * n else 0
        cost = OVERHEAD + (4 if operator.all_dense else 16) * m * n + reduction + 2 * pivoting
        self.price = Price(cost, 6 * n * k * widened(operator.dtype).itemsize, pivoting)
        self.solve_cost = weight * n * k

    def _reduced(self, scale: Array) -> Array:
        """On the first rank, at most 2n rows with the Gram matrix of the unit columns."""
        rows, comm, n = self.operator, self.operator.comm, len(scale)
        own = RowReducer(rows.shape[0], n, widened(rows.dtype))

        def accumulate() -> None:
            for piece in row_pieces(rows, min(min(rows.shape) // 2 + 1, lapack.FULL_SPEED)):
                own.add(piece, scale)

        comm.guard(accumulate)
        if comm.serial:
            return own.matrix
        # A piece at a time, so that the memory does not grow with the number of ranks.
        heights, step = comm.gather(len(own.matrix)), max(n // 2, lapack.FULL_SPEED)
        whole = RowReducer(0 if comm.rank else sum(heights), n, own.matrix.dtype)
        for rank, height in enumerate(heights):
            for start in range(0, height, step):
                piece = comm.on_root(partial(np.array, own.matrix[start : start + step]), rank)
                if not comm.rank:
                    whole.add(piece)
        return whole.matrix

    def setup(self, budget: Budget = UNLIMITED) -> None:
        require_room(self.price.bytes)
        rows = self.operator
        norms = rows.column_norms()
        prepare_rank_tolerance(rows)
        # In a list, so that `_decompose` can let go of it.
        reduced = [self._reduced(inverses(norms, widened(rows.dtype)))]
        parts = rows.comm.on_root(lambda: self._decompose(reduced, norms))
        self.R, self.basis, self.order, self.scale, self.scaled_condition, self.tolerance = parts
        self.noise: Array | None = None
        if self.scaled_condition > NOISY_CONDITION:
            self.noise = rows.comm.on_root(self._noise)
        self.nullity, self.needs_refinement = len(norms) - len(self.R), self.noise is not None

    def _noise(self) -> Array:
        """What a gradient's rounding makes of each entry of `half_solve`, beside its norm."""
        k = len(self.R)
        probes = np.cos(np.arange(8 * k) ** 1.5).reshape(k, 8).astype(self.R.dtype)
        images = lapack.solve_upper(self.R, probes, adjoint=True)
        return np.minimum(GRADIENT_NOISE * np.abs(images).max(axis=1, keepdims=True), CLEAR_SHARE)

    def _decompose(
        self, reduced: list[Array], norms: Array
    ) -> tuple[Array, Array | None, Array, Array, float, float]:
        """R, Z, the order and scale of R's columns, the condition number, and the rank's cut."""
        R, order = lapack.pivoted_triangle_of(reduced.pop())
        n, tolerance = len(norms), rank_tolerance(self.operator, R.diagonal())
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > tolerance))
        if rank == 0:
            raise Unsuitable("A is zero")
        square, coupling = np.asfortranarray(R[:rank, :rank]), np.asfortranarray(R[:rank, rank:])
        del R
        condition = lapack.triangular_condition(square)
        lengths, basis = norms[order], None
        if rank < n:
            # The rows of [I, X], in the caller's units, span the row space.
            X = lapack.solve_upper(square, coupling)
            # Rounding error in a long column would pass for a part of a short one.
            X[np.abs(X) < tolerance / math.sqrt(n)] = 0
            spanning = np.eye(n, rank, dtype=X.dtype, order="F")
            np.conjugate(X.T, out=spanning[rank:])
            spanning *= lengths[:, None]
            del X, coupling
            basis, U, chosen = lapack.graded_qr(spanning)
            lengths = np.abs(U.diagonal())
            U /= lengths[:, None]
            square = square[:, chosen] @ np.conjugate(U, out=U).T
            del U
            if condition > NOISY_CONDITION:  # only with pivots is the noise in a few entries of R
                square, chosen = lapack.pivoted_triangle_of(square)
                basis, lengths = basis[:, chosen], lengths[chosen]
            else:
                square = lapack.triangle_of(square)
            square = np.asfortranarray(square)
        scale = 1 / np.hypot(lengths, self.damp)
        if self.damp:
            square *= lengths * scale
            damping = np.diag((self.damp * scale).astype(square.dtype)).T
            lapack.add_to_triangle(square, damping)
        if self.damp:
            condition = lapack.triangular_condition(square)
        return square, basis, order, scale, condition, tolerance

    def without_null(self, vectors: Array) -> Array:
        if (basis := self.basis) is None:
            return vectors
        out = np.empty(vectors.shape, basis.dtype)
        out[:, self.order] = self.operator.comm.on_root(
            lambda: (basis @ (basis.T @ vectors[:, self.order].T.conj()).conj()).T
        )
        return out

    def half_solve(self, vectors: Array) -> Array:
        """As in `DenseGram`."""
        columns = vectors[:, self.order].T
        if self.basis is not None:
            columns = (self.basis.T @ columns.conj()).conj()
        return lapack.solve_upper(self.R, columns * self.scale[:, None], adjoint=True)

    def solve(self, vectors: Array) -> Array:
        return self.operator.comm.on_root(lambda: self.finish_solve(self.half_solve(vectors)))

    def step(self, gradient: Gradient) -> Array:
        vectors = gradient.vector[None]
        return self.operator.comm.on_root(lambda: self._back_solve(self.half_solve(vectors)))[0]

    def finish_solve(self, half: Array) -> Array:
        """It may overwrite `half`."""
        if self.noise is not None:
            # It would throw x far along a direction that hardly shows in the residual.
            # What is real stands out once the residual is smaller.
            sizes = np.abs(half)
            half[sizes < self.noise * sizes.max(axis=0)] = 0
        return self._back_solve(half)

    def _back_solve(self, half: Array) -> Array:
        columns = lapack.solve_upper(self.R, half) * self.scale[:, None]
        out = np.empty((half.shape[1], len(self.order)), self.R.dtype)
        out[:, self.order] = (columns if self.basis is None else self.basis @ columns).T
        return out

    def fit_error(self, gradient: Gradient, limit: float) -> tuple[float, float]:
        error = self.operator.comm.on_root(
            lambda: gradient.norm(self.half_solve(gradient.vector[None]).ravel())
        )
        return math.hypot(error, self.null_space_error(gradient)), self.scaled_condition
