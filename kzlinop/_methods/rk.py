"""Randomized Kaczmarz: Algorithm 1 of Liu and Wright, "An Accelerated Randomized
Kaczmarz Algorithm"."""

from __future__ import annotations

from collections.abc import Sequence

from .._kernels import Projections
from .._precondition import Start
from .._typing import Array
from .base import Setup, Work
from .row_action import RowAction


class Rk(RowAction):
    name = "rk"
    honours = frozenset({"uniform sampling", "other sampling", "relax", "bounds"})
    preference = 4

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.x = self.batch.zeros(self.unknowns)
        limits = []
        units = 1.0 if self.preconditioner.columns is None else self.preconditioner.columns
        for bound in setup.bounds or ():
            limits.append(self.batch.zeros(self.batch.n))
            for column, start in enumerate(starts):
                self.lane(limits[-1], column)[:] = (bound - start.x) / units / self.scales[column]
        self.kernel = Projections(*self.system, self.x, setup.options.relax, *limits)
        self.step = self.one_pass(self.kernel)

    def iterate(self) -> Array:
        return self.x

    def work(self) -> Work:
        per_entry = 4 if self.setup.bounds is None else 6
        steps = self.m * self.iterations
        return Work(self.iterations, per_entry * self.kernel.visited[0] + 6 * steps)
