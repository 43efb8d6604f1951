"""What all factorizations share: a cost that is known before it is paid, and a solve."""

from __future__ import annotations

import enum
import math
from abc import abstractmethod

import numpy as np

from .._floats import power_of_two, widened
from .._gradient import Gradient
from .._operators import Operator, Rows
from .._typing import Array
from .base import Preconditioner

# Costs are in operations of about a nanosecond: the time of one entry in a sparse CG step.
# LAPACK does this many floating-point operations in one, at its best, in QR and with pivots.
MATRIX_FLOPS, QR_FLOPS, PIVOTED_FLOPS = 25, 10, 4
# The Python around any factorization and its few iterations.
OVERHEAD = 250_000
# With this few columns, the longest is within a small factor of the norm of A.
FEW_COLUMNS = 32


class Side(enum.Enum):
    """What `solve` inverts."""

    COLUMNS = "AᴴA + damp²·I"
    ROWS = "AAᴴ + damp²·I"
    BOTH = "A"


class Inverse(Preconditioner):
    """An approximate inverse, which CG applies in Python. Vectors are the rows of an array."""

    side = Side.COLUMNS
    exact = False  # whether it is right to several digits, in every direction
    solve_cost = 0.0  # in operations, for one vector

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """The inverse, or pseudoinverse, times each vector."""

    def without_null(self, vectors: Array) -> Array:
        """Each vector, less its part in the null space of what `solve` inverts."""
        return vectors

    def multiply(self, vectors: Array, adjoint: bool, workers: int) -> Array:
        """The products with A that go with this inverse."""
        return self.operator.multiply(vectors, adjoint, workers)


class Factor(Inverse):
    """A factorization of A, in double precision, which keeps the nearest solution.

    It is built from the operator as it is given, so every rank has the same.
    """

    name = "factor"
    operator: Rows
    keeps_nearest = True
    nullity = 0  # the directions, on its side, in which A vanishes
    scaled_condition = 1.0  # with unit columns or rows, and apart from the null space
    condition: float | None = None

    @property
    def rank(self) -> int:
        rows = self.operator
        return (rows.total_rows if self.side is Side.ROWS else rows.shape[1]) - self.nullity

    @property
    def flops(self) -> float:
        """Roughly, for the history."""
        return 2 * max(self.price.cost - OVERHEAD, 0)

    def multiply(self, vectors: Array, adjoint: bool, workers: int) -> Array:
        return self.operator.multiply_in_double(vectors, adjoint, workers)

    def estimate_condition(self) -> float:
        """Of A in the caller's units, apart from the null space. Collective."""
        if self.condition is None:
            rows, norm = self.operator, self.operator.kernels.norm
            longest_row = max(rows.comm.gather(float(rows.norms.max(initial=0))))
            by_columns = self.side is not Side.ROWS
            if rows.shape[1] > FEW_COLUMNS:  # one step of the power method, from a smooth start
                v = rows.multiply(np.linspace(1, 2, rows.shape[1])[None])
                v = rows.multiply(v / (rows.norm(v[0]) or 1), adjoint=True)
                longest = norm(v[0])
            else:
                longest = float(rows.column_norms().max())
            largest = math.hypot(max(longest, longest_row), self.damp)
            # One step of inverse iteration, from a start with no pattern.
            start = np.cos(np.arange(rows.shape[by_columns]) ** 1.5 + 1).astype(widened(rows.dtype))
            unit = power_of_two(largest)
            image = self.solve(self.without_null(start[None]) * unit)[0]
            size = norm(np.ascontiguousarray(image))
            if self.side is Side.BOTH:
                self.condition = norm(self.solve((image / size)[None] * unit)[0]) * largest / unit
                self.condition = max(self.condition, size / math.sqrt(len(start)))
            else:
                overlap = abs(np.vdot(start, image / size)) if size else 1.0
                self.condition = math.sqrt(size * largest * (largest / unit) / overlap)
            self.condition = max(self.condition, 1.0)
        return self.condition


class Judge(Factor):
    """A factorization that is exact enough to measure the error of any method's fit.

    Its methods are collective, and what they return is relative to the norm of the residual.
    """

    tolerance: float  # within which it takes a unit column to depend on the others

    @property
    def dropped_below(self) -> float:
        """That tolerance, if any direction was dropped for it; otherwise 0."""
        return self.tolerance if self.nullity else 0.0

    @abstractmethod
    def step(self, gradient: Gradient) -> Array:
        """The step from that iterate to the minimum."""

    @abstractmethod
    def fit_error(self, gradient: Gradient, limit: float) -> tuple[float, float]:
        """The error of the fit, and the condition number by which its rounding is magnified. It may
        stop measuring once the error exceeds `limit`."""

    def null_space_error(self, gradient: Gradient) -> float:
        """The part of that error that only the damping term sees, since A vanishes there."""
        problem, iterate = gradient.problem, gradient.iterate
        if not (self.damp and self.nullity):
            return 0.0
        moved = (iterate.x - problem.origin)[None]
        return self.damp * gradient.norm((moved - self.without_null(moved)).ravel()) / iterate.norm


def complex_factor(operator: Operator) -> int:
    """What complex arithmetic multiplies the floating-point operations by."""
    return 4 if operator.dtype.kind == "c" else 1
