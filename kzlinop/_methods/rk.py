"""Randomized Kaczmarz: Algorithm 1 of Liu and Wright, "An Accelerated Randomized
Kaczmarz Algorithm".

With bounds and damping it keeps `w = x0 + Aᴴy` unclipped, and each step reads `x = clip(w)`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._kernels import Projections, RowSteps
from .._precondition import Start
from .._typing import Array
from .base import Setup, Work
from .row_action import RowAction


class Rk(RowAction):
    name = "rk"
    supports = RowAction.supports | {"bounds"}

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
        if self.limits and self.preconditioner.damp:
            self.centres = self.batch.zeros(self.batch.n)
            # x0 may lie outside the bounds, where the start cannot.
            for column, start in enumerate(starts):
                assert start.moved is not None
                self.lane(self.centres, column)[:] = -start.moved / units / self.scales[column]
            self.x[:, : self.batch.n] = self.centres
        self.kernel = self.projections()
        self.step = self.one_pass(self.kernel)

    def projections(self) -> RowSteps:
        relax = self.setup.options.relax
        return Projections(*self.system, self.x, relax, *self.limits, coupling=self.coupling)

    def distance(self, moved: Array, image: Array, column: int) -> float:
        if not self.limits:
            return super().distance(moved, image, column)
        w = image + self.lane(self.centres, column)
        x, best = np.clip([moved, w], *(self.lane(limit, column) for limit in self.limits))
        return self.operator.kernels.norm(np.sqrt(abs(x - best)) * np.sqrt(abs(x + best - 2 * w)))

    def iterate(self) -> Array:
        return self.x

    def work(self, iterations: int) -> Work:
        per_entry = 4 if self.setup.bounds is None else 6
        steps = self.m * iterations
        return Work(iterations, per_entry * self.kernel.visited[0] + 6 * steps)
