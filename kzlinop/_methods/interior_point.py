"""Mehrotra's predictor-corrector method, for a large, sparse and ill-conditioned A.

There a projected step is of little use, and the other methods find the active bounds one at a
time. This one finds them all in a few dozen factorizations, whatever the condition number.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._precondition import Start
from .._precondition.bounded import ShiftedCholesky
from .._typing import Array
from .base import Setup, Work
from .bounded import BoundedMethod, Point

# A step goes this share of the way to the nearest bound.
TO_BOUNDARY = 0.995
# It ends once the duality gap is this share of |r|**2. The variables that it then puts on their
# bounds move by less than the root of that.
LEAST_GAP = 1e-20
# The vector operations of an iteration, for each variable.
VARIABLE_COST = 200


class Barrier:
    """The finite bounds of one right-hand side, with a slack and a multiplier for each."""

    def __init__(self, point: Point) -> None:
        self.point, self.movable = point, point.lower < point.upper
        below = np.flatnonzero(self.movable & (point.lower > -math.inf))
        above = np.flatnonzero(self.movable & (point.upper < math.inf))
        self.variables = np.concatenate([below, above])
        self.signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        self.multipliers = np.ones(len(self.variables))

    @property
    def slacks(self) -> Array:
        point, variables = self.point, self.variables
        return np.where(self.signs > 0, -point.lower[variables], point.upper[variables])

    def summed(self, values: Array) -> Array:
        """For each variable, over its bounds."""
        return np.bincount(self.variables, values, len(self.movable))

    def newton_step(
        self, inverse: Callable[[Array], Array], slopes: Array, products: Array
    ) -> tuple[Array, Array, Array, float]:
        """Towards those products of slack and multiplier: the changes of x, of the slacks and of
        the multipliers, and how much of them keeps the last two positive."""
        slacks, multipliers = self.slacks, self.multipliers
        step = inverse(slopes + self.summed(self.signs * products / slacks))
        of_slacks = self.signs * step[self.variables]
        of_multipliers = (products - multipliers * of_slacks) / slacks - multipliers
        shrinking = -np.minimum(of_slacks / slacks, of_multipliers / multipliers)
        return step, of_slacks, of_multipliers, 1 / max(shrinking.max(initial=0), TO_BOUNDARY)


class InteriorPoint(BoundedMethod):
    """An iteration is a factorization."""

    name = "interior point"
    preconditioner: ShiftedCholesky
    restarts = False  # it would begin by leaving the bounds again

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.eps = self.operator.eps
        self.barriers = [Barrier(point) for point in self.points]
        for point, barrier in zip(self.points, self.barriers, strict=True):
            # Begin well inside the box. If the columns were orthogonal, moving every variable by
            # this margin would change the residual by its own norm.
            margin = np.minimum((point.upper - point.lower) / 4, 1 / math.sqrt(len(self.scale)))
            self._move(point, np.clip(0, point.lower + margin, point.upper - margin))
            slopes = self.slopes(point)
            mean = float(np.mean(np.abs(slopes) * margin)) + 1 / len(slopes)
            barrier.multipliers = mean / barrier.slacks

    def _move(self, point: Point, step: Array) -> None:
        self.move(point, step, self.image(step)[0])

    def take_steps(self, column: int, limit: int) -> int:
        point, barrier = self.points[column], self.barriers[column]
        slacks, multipliers = barrier.slacks, barrier.multipliers
        gap = float(slacks @ multipliers)
        inverse = self.preconditioner.inverse(barrier.movable, barrier.summed(multipliers / slacks))
        ended = inverse is None or not gap > 0
        if inverse is not None and not ended:
            slopes = self.slopes(point)
            _, ds, dz, share = barrier.newton_step(inverse, slopes, np.zeros_like(slacks))
            share = min(share, 1)
            left = float((slacks + share * ds) @ (multipliers + share * dz)) / gap
            products = left**3 * gap / len(slacks) - share**2 * ds * dz
            step, _, dz, share = barrier.newton_step(inverse, slopes, products)
            share *= TO_BOUNDARY
            if not (ended := not np.isfinite(step).all()):
                self._move(point, share * step)
                multipliers += share * dz
        residual, slacks = self.norm(point.r, point.e), barrier.slacks
        if ended := ended or float(slacks @ multipliers) <= LEAST_GAP * residual**2:
            active = multipliers > slacks
            step = barrier.summed(-barrier.signs * slacks * active)
            self._move(point, np.clip(step, point.lower, point.upper))
        self.report(column, residual, residual, ended)
        return 1

    @property
    def iteration_cost(self) -> float:
        vectors = 2 * self.operator.pass_cost + VARIABLE_COST * len(self.scale)
        return (self.preconditioner.price.cost + vectors) * len(self.points)

    def work(self, iterations: int) -> Work:
        products = self.products / len(self.points)
        factoring = 2 * self.preconditioner.price.cost * iterations
        return Work(products / 2, 2 * self.operator.total_entries * products + factoring)
