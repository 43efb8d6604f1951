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
        self.inverse: Callable[[Array], Array] | None = None


class ProjectedCg(BoundedMethod):
    name = "cgnr"
    shortenings = 1  # of a projected step, at most

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.eps = self.operator.eps
        self.searches = [Search(self.slopes(point)) for point in self.points]

    def dot(self, left: Array, right: Array) -> float:
        return self.operator.comm.on_root(lambda: float(left @ right))

    def choose_face(self, point: Point, search: Search) -> Array:
        norm, inside = self.operator.kernels.norm, (point.lower < 0) & (point.upper > 0)
        pulling = point.projected(search.slopes) * ~inside
        if norm(pulling) > RELEASE * norm(search.slopes * inside):
            return inside | (pulling != 0)
        return inside

    def precondition(self, search: Search, face: Array) -> Array:
        return search.slopes * face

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
        stuck = not (slope > 0 and curvature > 0)
        if not stuck:
            step, image = self._search(point, slopes, direction, image, slope, curvature)
            self.move(point, step, image)
            search.previous, search.gamma, search.direction = slopes, gamma, direction
            search.slopes = self.slopes(point)
        residual = self.norm(point.r, point.e)
        gradient = self.operator.kernels.norm(point.projected(search.slopes) * self.weights)
        ended = stuck or gradient <= self.gradient_floor(column) * residual
        self.report(column, residual, gradient, ended)
        return 1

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

    def work(self) -> Work:
        products = self.products / len(self.points)
        vectors = 20 * sum(self.operator.shape) * self.iterations
        return Work(products / 2, 2 * self.operator.total_entries * products + vectors)


class ProjectedNewton(ProjectedCg):
    """Each new set of free variables is factored, and CG mends the factor's shift."""

    shortenings = 12  # products are cheap beside a factorization
    preconditioner: ShiftedCholesky
    factorizations = 0

    def choose_face(self, point: Point, search: Search) -> Array:
        return (point.lower < 0) & (point.upper > 0) | (point.projected(search.slopes) != 0)

    def precondition(self, search: Search, face: Array) -> Array:
        if (face != search.face).any():
            search.face, search.gamma = face, 0.0
            search.inverse = self.preconditioner.inverse(face)
            self.factorizations += 1
        return search.slopes * face if search.inverse is None else search.inverse(search.slopes)

    def fit_estimate(self, column: int) -> float:
        point, search = self.points[column], self.searches[column]
        if search.inverse is None or (self.choose_face(point, search) & ~search.face).any():
            return math.inf
        error = math.sqrt(abs(search.slopes @ search.inverse(search.slopes)))
        return error / (self.norm(point.r, point.e) or 1)

    @property
    def iteration_cost(self) -> float:
        searching = self.shortenings / 2 * self.operator.pass_cost
        return super().iteration_cost + (self.preconditioner.cost + searching) * len(self.points)

    def work(self) -> Work:
        passes, operations = super().work()
        factoring = 2 * self.preconditioner.cost * self.factorizations / len(self.points)
        return Work(passes, operations + factoring)
