"""The active-set method, on a dense factorization. It is exact however ill-conditioned A is."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._precondition import Start
from .._precondition.active_set import ActiveSet
from .._precondition.bounded import RFactor
from .._typing import Array
from .base import Setup, Work
from .bounded import BoundedMethod

# The Python in a change of the free set, in operations.
CHANGE_OVERHEAD = 60_000
# An iteration releases this many variables, which is seldom less work than a pass over A.
RELEASES = 8


class DenseActiveSet(BoundedMethod):
    name = "active set"
    preconditioner: RFactor

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.estimates.heed_thresholds = False  # it ends by itself, at rounding level
        self.gradients = [self.slopes(point) for point in self.points]
        self.norms = [self.norm(point.r, point.e) for point in self.points]
        self.sets: dict[int, ActiveSet] = {}

    def take_steps(self, column: int, limit: int) -> int:
        point = self.points[column]

        def step() -> tuple[Array, float, bool]:
            if column not in self.sets:
                self.sets[column] = self.preconditioner.active_set(
                    self.gradients[column], point.lower, point.upper
                )
            exact = self.sets[column]
            for _ in range(RELEASES):
                exact.release()
                if exact.solved or exact.cycling:
                    break
            point.moved[:] = exact.moved
            if ended := exact.solved or exact.cycling:
                del self.sets[column]
            return point.variables, exact.gain, ended

        point.variables[:], gain, ended = self.operator.comm.on_root(step)
        # The difference of the squares is good for half the digits.
        residual = math.sqrt(max(self.norms[column] ** 2 - gain, self.eps))
        self.report(column, residual, residual, ended)
        return 1

    def recurrence(self, column: int) -> tuple[Array | None, Array | None]:
        return None, None

    @property
    def iteration_cost(self) -> float:
        return (
            RELEASES * (CHANGE_OVERHEAD + 3 * self.preconditioner.r_factor.size) * len(self.points)
        )

    def work(self) -> Work:
        root = self.preconditioner
        updates = 10 * RELEASES * root.r_factor.size * self.iterations
        return Work(0.5, 2 * self.operator.total_entries + 3 * root.height**3 + updates)
