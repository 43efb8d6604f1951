"""Randomized Kaczmarz: Algorithm 1 of Liu and Wright, "An Accelerated Randomized
Kaczmarz Algorithm"."""

from __future__ import annotations

from collections.abc import Sequence

from .._kernels import Projections, RowSteps
from .._precondition import Start
from .._typing import Array
from .base import Setup, Work
from .row_action import RowAction


class Rk(RowAction):
    name = "rk"
    honours = frozenset(
        {"uniform sampling", "other sampling", "relax", "bounds", "inequalities", "outliers"}
    )
    preference = 4

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.x = self.batch.zeros(self.unknowns)
        self.limits: list[Array] = []
        units = 1.0 if self.preconditioner.columns is None else self.preconditioner.columns
        for bound in setup.bounds or ():
            self.limits.append(self.batch.zeros(self.batch.n))
            for column, start in enumerate(starts):
                self.lane(self.limits[-1], column)[:] = (
                    (bound - start.x) / units / self.scales[column]
                )
        self.kernel = self.projections()
        self.step = self.one_pass(self.kernel)

    def projections(self) -> RowSteps:
        return Projections(*self.system, self.x, self.setup.options.relax, *self.limits)

    def iterate(self) -> Array:
        return self.x

    def work(self) -> Work:
        per_entry = 4 if self.setup.bounds is None else 6
        steps = self.m * self.iterations
        return Work(self.iterations, per_entry * self.kernel.visited[0] + 6 * steps)
