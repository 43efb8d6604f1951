"""Nonlinear CG on the sum of the squared violations of a system of inequalities.

Its minimum is either a feasible point, or by Farkas's lemma a proof that there is none: the
violations then weigh the rows into the contradiction `0 @ x <= a negative number`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._floats import DOUBLE_EPS, inverses, power_of_two
from .._kernels import Termination
from .._precondition import Start
from .._selection import Selection
from .._typing import Array
from .base import Method, Setup, Work
from .preconditioned import PlainEstimates

# The weighted rows cancel if no unit column keeps more than this share of the violations.
CANCELLED = 500 * DOUBLE_EPS
# Newton's method finds the minimum along a line in a few steps. This many bound the rest.
LINE_STEPS = 40
# In operations: NumPy's share of an iteration, for each row and for its calls.
ROW_COST, CALL_COST = 20, 100_000


class Point:
    """In scaled variables. The excess comes from a recurrence, so that its rounding error is
    small beside the violations and not only beside b."""

    def __init__(self, excess: Array, present: Array, n: int) -> None:
        self.present = present
        self.excess = present * excess  # A @ x - b, and then how far x is past each finite bound
        self.moved, self.direction, self.gradient = np.zeros((3, n))


class LeastViolation(Method):
    """It works in double precision, on unit columns. The bounds count as further inequalities."""

    name = "cgnr"
    krylov = True
    passes = 2

    def __init__(
        self,
        setup: Setup,
        starts: Sequence[Start],
        selection: Selection,
        unit_rows: bool,
        share: float = 0.0,
    ) -> None:
        """With a `share`, only the rows that have that much of the largest violation take part."""
        self.rows = rows = setup.rows
        super().__init__(setup, rows.batch())
        self.estimates = PlainEstimates(len(starts))
        m, n = rows.shape
        self.weights = rows.inverse_norms() if unit_rows else np.full(m, 1 / rows.frobenius)
        self.columns = inverses(rows.column_norms(self.weights), np.dtype(np.float64))
        lower, upper = setup.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
        movable = self.columns > 0
        self.below = np.flatnonzero(np.isfinite(lower) & movable)
        self.above = np.flatnonzero(np.isfinite(upper) & movable)
        # A violation is an excess that is raised to this.
        self.floor = np.zeros(m + len(self.below) + len(self.above))
        assert selection.one_sided is not None
        self.floor[:m][~selection.one_sided] = -np.inf
        self.points = []
        for column, start in enumerate(starts):
            x = start.x.astype(np.float64)
            excess = np.concatenate([
                -self.weights * start.residual,
                (lower - x)[self.below] / self.columns[self.below],
                (x - upper)[self.above] / self.columns[self.above],
            ])  # fmt: skip
            sizes = np.abs(np.maximum(excess, self.floor))
            self.scales.append(power_of_two(rows.kernels.norm(sizes)))
            present = sizes >= share * sizes.max()
            present[m:] = True
            self.points.append(Point(excess / self.scales[-1], present, n))
            self._turn(column)

    def advance(self, limit: int) -> int:
        for column in self.estimates.watched():
            point = self.points[column]
            if self.estimates.read(column)[2] == Termination.RUNNING:
                image = point.present * self._image(point.direction)
                step = line_minimum(point.excess, image, self.floor)
                point.moved += step * point.direction
                point.excess += step * image
                self._turn(column)
        self.iterations += 1
        return 1

    def _image(self, direction: Array) -> Array:
        product = self.rows.multiply_in_double((self.columns * direction)[None])[0]
        return np.concatenate(
            [self.weights * product, -direction[self.below], direction[self.above]]
        )

    def _turn(self, column: int) -> None:
        """Take the gradient, and the next direction by Polak and Ribière's rule."""
        point, m = self.points[column], len(self.weights)
        violations = np.maximum(point.excess, self.floor)
        pull = self.rows.multiply_in_double((self.weights * violations[:m])[None], adjoint=True)
        gradient = self.columns * pull[0]
        gradient[self.below] -= violations[m : m + len(self.below)]
        gradient[self.above] += violations[m + len(self.below) :]
        before = point.gradient @ point.gradient
        momentum = max(gradient @ (gradient - point.gradient) / before, 0) if before else 0
        direction = momentum * point.direction - gradient
        point.direction = direction if direction @ gradient < 0 else -gradient
        point.gradient = gradient

        norm, termination = self.rows.kernels.norm(violations), Termination.RUNNING
        if not norm < math.inf:
            termination = Termination.DIVERGED
        elif norm <= DOUBLE_EPS:
            termination = Termination.ROUNDING
        elif np.abs(gradient).max(initial=0) <= CANCELLED * norm:
            termination = Termination.ORTHOGONAL
        self.estimates.values[column] = norm, math.inf, int(termination)

    def least_residual(self, column: int) -> float:
        """At the minimum: a lower bound on the violations' norm, for every x within the bounds."""
        norm = self.rows.kernels.norm
        violations = np.maximum(self.points[column].excess, self.floor)
        multipliers = norm(self.weights * violations[: len(self.weights)])
        return self.scales[column] * norm(violations) ** 2 / multipliers if multipliers else 0.0

    def iterate(self) -> Array:
        return np.empty(0)  # each correction is made when it is asked for

    def correction(self, iterate: Array, column: int) -> Array:
        moved = self.points[column].moved * self.columns * self.scales[column]
        return moved.astype(self.rows.dtype, copy=False)

    @property
    def iteration_cost(self) -> float:
        return len(self.points) * cost_beside(super().iteration_cost, len(self.floor))

    def work(self) -> Work:
        each = 4 * self.rows.entries + 20 * len(self.floor)
        return Work(self.passes * self.iterations, each * self.iterations)


def cost_beside(products: float, rows: int) -> float:
    """Of an iteration for one right-hand side, given that of its two products."""
    return products + ROW_COST * rows + CALL_COST


def line_minimum(excess: Array, image: Array, floor: Array) -> float:
    """The step t >= 0 that minimizes `|maximum(excess + t * image, floor)|`.

    Its square has a piecewise linear slope, so Newton's method is exact once on the right piece.
    """
    low, high, step = 0.0, math.inf, 0.0
    squares, products = image * image, image * excess
    violated = excess > floor
    for _ in range(LINE_STEPS):
        mask = violated.astype(np.float64)
        curvature = float(squares @ mask)
        if not curvature:
            break
        target = -float(products @ mask) / curvature
        low, high = (step, high) if target > step else (low, step)
        newton = low < target < high
        if not (newton or low < high < math.inf) or target == step:
            break
        step = target if newton else (low + high) / 2
        before, violated = violated, excess + step * image > floor
        if newton and np.array_equal(before, violated):
            break
    return step
