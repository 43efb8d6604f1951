"""The active-set method, on a dense factorization. It is exact however ill-conditioned A is."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._floats import power_of_two
from .._precondition import Start
from .._precondition.bounded import RFactor
from .._stopping import NO_EVIDENCE, Evidence
from .._typing import Array
from .base import Setup, Work
from .bounded import BoundedMethod, Point

# The Python in a solve, in operations, and the solves that an iteration usually takes.
SOLVE_OVERHEAD, USUAL_SOLVES = 100_000, 2


class DenseActiveSet(BoundedMethod):
    """Its one iteration finds the minimum, so only one right-hand side at a time needs memory.

    R and the gradient carry the rounding errors of A's longest rows. Iterative refinement
    removes them, as in Björck's corrected seminormal equations.
    """

    name = "active set"
    preconditioner: RFactor

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.estimates.heed_thresholds = False  # it ends by itself, at rounding level
        self.visited = 0.0  # entries of R

    def take_steps(self, column: int, limit: int) -> int:
        point, earlier = self.points[column], math.inf
        residual = self.norm(point.r, point.e)
        while 0 < residual < math.inf:
            unit = self.preconditioner.slope_unit(point.r, residual) * residual
            step, gain = self._solve(point, power_of_two(unit))
            residual = self.norm(point.r, point.e)
            moves = np.abs(step).max() > self.eps * np.abs(point.moved).max()
            if not (moves and math.sqrt(self.eps) * residual < gain < earlier / 2):
                break
            earlier = gain
        self.report(column, residual, residual, True)
        return 1

    def _solve(self, point: Point, unit: float) -> tuple[Array, float]:
        """Move to the minimum as R shows it. Returns the step and the norm of its image.

        Slopes below a rounding error of the `unit` count as zero.
        """
        arrays = np.stack([self.slopes(point), point.lower, point.upper])[:, None] / unit

        def solve() -> tuple[Array, float]:
            exact = self.preconditioner.new_active_set()
            exact.solve_each(*arrays)
            return arrays[:, 0] * unit, exact.visited

        (step, *rooms), visited = self.operator.comm.on_root(solve)
        self.visited += visited
        image, square = self.image(step)
        self.move(point, step, image)
        point.lower[:], point.upper[:] = rooms  # which are exactly 0 on a bound
        return step, math.sqrt(square)

    def evidence(self, column: int, thorough: bool) -> Evidence:
        return NO_EVIDENCE  # its factorization judges the fit

    @property
    def iteration_cost(self) -> float:
        solve = SOLVE_OVERHEAD + self.preconditioner.start_cost + 2 * self.operator.pass_cost
        return USUAL_SOLVES * solve * len(self.points)

    def work(self, iterations: int) -> Work:
        products, visited = self.products / len(self.points), self.visited / len(self.points)
        return Work(products / 2, 2 * (self.operator.total_entries * products + visited))
