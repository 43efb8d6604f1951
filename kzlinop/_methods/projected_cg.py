"""`cgnr` within bounds: CG on the free variables, with each step projected onto the box.

It needs only products. As in Dostál's MPRGP, variables leave their bounds once their gradient
outweighs that of the free ones. The direction survives a change of the free set, by Polak and
Ribière's formula. With a factorization of the free columns, it is a projected Newton method.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._precondition import Start
from .._precondition.bounded import ShiftedCholesky
from .._stopping import Evidence
from .._typing import Array
from .base import Setup, Work
from .bounded import BoundedMethod, Point

# Variables are released once their gradient is this share of that of the free ones.
RELEASE = 0.3
# A projected step is shortened by this factor, for as long as that gains.
BACKTRACK = 4
# The Python in an iteration, and the vector operations for each variable.
STEP_OVERHEAD, VARIABLE_COST = 60_000, 30


class Search:
    """What CG remembers of its last step, for one right-hand side."""

    def __init__(self, slopes: Array) -> None:
        self.slopes = slopes
        self.previous = self.direction = np.zeros_like(slopes)
        self.gamma = 0.0  # the previous gradient times its preconditioned self
        self.face = np.zeros(len(slopes), bool)
        self.lowest = math.inf  # of the gradient's estimates, which swing
        self.metric: Array | float = 1.0
        self.error = math.inf  # of the fit, over |r|, as a factor of that face shows it


class ProjectedCg(BoundedMethod):
    name = "cgnr"
    shortenings = 1  # of a projected step, at most

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.eps = self.operator.eps
        self.searches = [Search(self.slopes(point)) for point in self.points]
        for column, (point, search) in enumerate(zip(self.points, self.searches, strict=True)):
            self.report(column, *self.sizes(point, search.slopes), False)

    def dot(self, left: Array, right: Array) -> float:
        return self.operator.comm.on_root(lambda: float(left @ right))

    def choose_face(self, point: Point, search: Search) -> Array:
        norm, inside = self.operator.kernels.norm, (point.lower < 0) & (point.upper > 0)
        pulling = point.projected(search.slopes) * ~inside
        if norm(pulling) > RELEASE * norm(search.slopes * inside):
            return inside | (pulling != 0)
        return inside

    def precondition(self, search: Search, face: Array) -> Array:
        return search.slopes * face * search.metric

    def take_steps(self, column: int, limit: int) -> int:
        point, search = self.points[column], self.searches[column]
        slopes, face = search.slopes, self.choose_face(point, search)
        steepest = self.precondition(search, face)
        gamma = self.dot(slopes, steepest)
        beta = (gamma - self.dot(search.previous, steepest)) / search.gamma if search.gamma else 0
        direction = point.projected((steepest + max(beta, 0) * search.direction) * face)
        if not (slope := self.dot(slopes, direction)) > 0:
            direction = point.projected(steepest)
            slope = self.dot(slopes, direction)
        image, curvature = self.image(direction)
        stuck = not (slope > self.slope_rounding(point, direction) and curvature > 0)
        if not stuck:
            step, image = self._search(point, slopes, direction, image, slope, curvature)
            self.move(point, step, image)
            search.previous, search.gamma, search.direction = slopes, gamma, direction
            search.slopes = self.slopes(point)
        residual, gradient = self.sizes(point, search.slopes)
        floor = self.gradient_scale(column)[1] * residual
        self.report(column, residual, gradient, stuck or gradient <= floor)
        search.lowest = self.trend(column)[1]
        if isinstance(search.metric, float) and gamma <= floor * floor:
            # The long columns' rounding errors would hide the last digits of the short ones.
            search.metric, search.gamma = self.weights**2, 0.0
        return 1

    def trend(self, column: int) -> tuple[float, float]:
        residual, gradient = super().trend(column)
        return residual, min(gradient, self.searches[column].lowest)

    def _search(
        self,
        point: Point,
        slopes: Array,
        direction: Array,
        image: Array,
        slope: float,
        curvature: float,
    ) -> tuple[Array, Array]:
        """A step within the bounds, and its image. It gains at least as much as going straight
        to the first bound."""
        length = slope / curvature
        step = length * direction
        clipped = np.clip(step, point.lower, point.upper)
        blocked = np.flatnonzero(clipped != step)
        if not len(blocked):
            return step, length * image
        reaches = clipped[blocked] / direction[blocked]
        reach = float(reaches.min())
        straight = np.clip(reach * direction, point.lower, point.upper)
        first = blocked[reaches == reach]
        straight[first] = clipped[first]
        best, most = (straight, reach * image), reach * (2 * slope - reach * curvature)
        last = -math.inf
        for _ in range(1 + self.shortenings):
            image, square = self.image(clipped)
            gain = 2 * self.dot(slopes, clipped) - square
            if gain > most:
                best, most = (clipped, image), gain
            if 0 < last >= gain or gain > length * slope / 2:
                break
            length, last = length / BACKTRACK, gain
            if length <= reach:
                break
            clipped = np.clip(length * direction, point.lower, point.upper)
        return best

    @property
    def iteration_cost(self) -> float:
        vectors = STEP_OVERHEAD + VARIABLE_COST * len(self.scale)
        return (2 * self.operator.pass_cost + vectors) * len(self.points)

    def work(self, iterations: int) -> Work:
        products = self.products / len(self.points)
        vectors = 20 * sum(self.operator.shape) * iterations
        return Work(products / 2, 2 * self.operator.total_entries * products + vectors)


class ProjectedNewton(ProjectedCg):
    """An iteration factors the free columns, and CG then mends the factor's shift.

    Only the last factor is kept, however many right-hand sides there are.
    """

    shortenings = 12  # products are cheap beside a factorization
    preconditioner: ShiftedCholesky
    factorizations = 0
    factored: tuple[Array, Callable[[Array], Array] | None] | None = None  # a face, its inverse

    def choose_face(self, point: Point, search: Search) -> Array:
        return (point.lower < 0) & (point.upper > 0) | (point.projected(search.slopes) != 0)

    def precondition(self, search: Search, face: Array) -> Array:
        if (face != search.face).any():
            search.face, search.gamma = face, 0.0
        inverse = self._inverse(face)
        return search.slopes * face if inverse is None else inverse(search.slopes)

    def _inverse(self, face: Array) -> Callable[[Array], Array] | None:
        if self.factored is None or (face != self.factored[0]).any():
            self.factored = None  # which makes room for the next
            self.factored = face, self.preconditioner.inverse(face)
            self.factorizations += 1
        return self.factored[1]

    def take_steps(self, column: int, limit: int) -> int:
        point, search = self.points[column], self.searches[column]
        search.error = math.inf
        # Go on while the free variables stay the same, for at most the cost of a factorization.
        for _ in range(math.ceil(self.preconditioner.price.cost / self._step_cost)):
            super().take_steps(column, limit)
            face = self.choose_face(point, search)
            if self.estimates.read(column)[2] or (face != search.face).any():
                break
        inverse = self._inverse(search.face)
        if inverse is not None and not (face & ~search.face).any():
            error = math.sqrt(abs(search.slopes @ inverse(search.slopes)))
            search.error = error / (self.norm(point.r, point.e) or 1)
        return 1

    def evidence(self, column: int, thorough: bool) -> Evidence:
        error = self.searches[column].error
        return super().evidence(column, thorough or error < math.inf)._replace(estimate=error)

    @property
    def _step_cost(self) -> float:
        searching = self.shortenings / 2 * self.operator.pass_cost
        return super().iteration_cost / len(self.points) + searching

    @property
    def iteration_cost(self) -> float:
        return (self._step_cost + self.preconditioner.price.cost) * len(self.points)

    def work(self, iterations: int) -> Work:
        passes, operations = super().work(iterations)
        factoring = 2 * self.preconditioner.price.cost * self.factorizations / len(self.points)
        return Work(passes, operations + factoring)
