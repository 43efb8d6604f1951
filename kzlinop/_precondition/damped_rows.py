"""A damped problem as row methods take it: the rows of `[A, damp * I]`, for a single `damp`."""

from __future__ import annotations

import numpy as np

from .._floats import DOUBLE_EPS, hypot, widened
from .._operators import Operator, Rows, scaled
from .._typing import Array
from .base import UNLIMITED, Budget, Preconditioner, Price, Start, build

# Each free column takes eight operations in each step, and vectors of length m at the peak.
MOST_FREE, VECTORS = 8, 17
# Free columns cancel in the steps. If they are this many times as large as the others, that
# costs too many digits, and they are scaled to zero.
CANCELLING = 100


class FreeColumns:
    """Undamped columns F, eliminated from the rows: those become `P A`, for `P = I - Q Qᴴ` and a
    basis Q of F's range. The kernels keep `w = Aᴴy` with a few more numbers, in place of `AᴴP y`.
    """

    def __init__(self, top: Operator, rows: Rows, damp: float, free: Array) -> None:
        """`rows` is `top` with its columns scaled."""
        wide, n = widened(rows.dtype), rows.shape[1]
        self.free = free
        units = np.zeros((len(free), n), rows.dtype)
        units[np.arange(len(free)), free] = 1
        F = top.multiply(units).T.astype(wide)
        lengths = np.abs(F).max(axis=0, initial=0)
        U, values, _ = np.linalg.svd(F / np.where(lengths > 0, lengths, 1), full_matrices=False)
        rounding = 16 * rows.eps + len(F) * DOUBLE_EPS  # in the entries, and in the SVD's sums
        self.basis = Q = U[:, values > rounding * values.max(initial=0)]
        self.inverse = np.linalg.pinv(Q.conj().T @ F, 0)  # which gives the shortest coefficients

        self.images = np.zeros((n, Q.shape[1]), wide)  # AᴴQ
        B = np.zeros_like(Q)
        for k, q in enumerate(Q.T):
            self.images[:, k] = rows.multiply(q[None], adjoint=True)[0]
        size = max(float(np.abs(self.images).max(initial=0)), damp)
        for k, image in enumerate(self.images.T):
            B[:, k] = rows.multiply(image[None] / size)[0]
        QG = Q @ ((self.images / size).conj().T @ (self.images / size)) * size
        reads, moves = np.hstack([QG - B, -size * Q]), np.hstack([size * Q, B])
        self.coupling = np.stack([reads, moves], axis=1).astype(rows.dtype)
        change = ((reads / size) * (moves / size).conj()).real.sum(axis=1)
        self.norms = size * np.sqrt(np.maximum((rows.norms / size) ** 2 + change, 0))

    def projected(self, v: Array) -> Array:
        return v - self.basis @ (self.basis.conj().T @ v)

    def coefficients(self, v: Array) -> Array:
        """The x that is zero but for the free unknowns, and fits v best."""
        x = np.zeros(len(self.images), self.basis.dtype)
        x[self.free] = self.inverse @ (self.basis.conj().T @ v)
        return x


class DampedRows(Preconditioner):
    """With a `damp` for each unknown, A's columns are scaled to share one, less the free ones.

    A method must start from the centre of the damping, or the nearest point within the bounds.
    """

    keeps_nearest = True
    free: FreeColumns | None = None

    def __init__(self, operator: Operator, damp: float) -> None:
        self.ready = self.is_uniform = operator.stack is None
        if operator.stack is not None:
            self.top, self.diagonal = operator.stack
            operator, damp = self.top, float(self.diagonal.max())
            further = max(int(np.count_nonzero(self.diagonal == 0)) - 1, 0)  # one is within O(m)
            vector = operator.shape[0] * widened(operator.dtype).itemsize
            self.price = Price(bytes=further * VECTORS * vector, analysis=0.0)
        super().__init__(operator, damp)

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        if (stack := operator.stack) is None:
            return damp > 0
        few_free = int(np.count_nonzero(stack.damp == 0)) <= MOST_FREE
        return few_free and isinstance(stack.top, Rows) and operator.comm.serial

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        """The rows' norms, on which a method's cost depends, are known only after the set-up."""
        build(self, budget)

    def setup(self, budget: Budget = UNLIMITED) -> None:
        top, damped = self.top, self.diagonal > 0
        columns = np.divide(self.damp, self.diagonal, out=np.zeros(len(damped)), where=damped)
        if (columns[damped] != 1).any():
            self._scale(columns)
        if len(free := np.flatnonzero(~damped)):
            assert isinstance(self.operator, Rows)
            self.free = FreeColumns(top, self.operator, self.damp, free)
            left = top.kernels.norm(hypot(self.free.norms, self.damp))
            if self.columns is None and top.frobenius > CANCELLING * left:
                self._scale(columns)
                self.free = FreeColumns(top, self.operator, self.damp, free)
        self.price = self.price._replace(analysis=None)

    def _scale(self, columns: Array) -> None:
        self.columns, self.operator = columns, scaled(self.top, None, columns)

    def transform(self, start: Start) -> Start:
        if self.is_uniform:
            return start
        residual, lower = np.split(start.residual, [self.top.shape[0]])
        moved = np.divide(-lower, self.diagonal, out=np.zeros_like(lower), where=self.diagonal > 0)
        if self.free is None:
            return start._replace(residual=residual, moved=moved)
        offset = self.free.coefficients(residual)
        return start._replace(residual=self.free.projected(residual), moved=moved, offset=offset)

    def restore(self, correction: Array) -> Array:
        (m, n), free = self.operator.shape, self.free
        x, units = correction[:n], 1.0 if self.columns is None else self.columns
        if free is None:
            return x * units
        x = x - free.images @ (free.basis.conj().T @ correction[n : n + m] / self.damp)
        x[free.free] = 0
        fitted = free.inverse @ (free.images.conj().T @ x)
        x *= units
        x[free.free] = -fitted
        return x


def free_columns(preconditioner: Preconditioner) -> FreeColumns | None:
    return preconditioner.free if isinstance(preconditioner, DampedRows) else None
