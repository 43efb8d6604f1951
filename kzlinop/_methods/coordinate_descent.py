"""Accelerated coordinate descent: Kaczmarz steps on the columns, each clipped to its bounds."""

from __future__ import annotations

from collections.abc import Sequence

from .._kernels.coordinates import Descent
from .._precondition import Start
from .._precondition.bounded import StoredColumns
from .base import Setup, Work
from .bounded import BoundedMethod, Point

# Passes are made in a shuffled order, so each column waits for memory about this many operations.
COLUMN_COST = 25


class CoordinateDescent(BoundedMethod):
    """An iteration is a pass over the columns."""

    name = "coordinate descent"
    preconditioner: StoredColumns

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.kernels = [self._kernel(point) for point in self.points]
        self.finished: dict[int, Point] = {}
        for column, point in enumerate(self.points):  # the first forecast measures from here
            self.report(column, *self.sizes(point, self.slopes(point)), False)

    def _kernel(self, point: Point) -> Descent:
        return Descent(*self.preconditioner.arrays, self.damping, point.variables, point.r)

    def take_steps(self, column: int, limit: int) -> int:
        kernel, floor = self.kernels[column], self.gradient_scale(column)[1]
        residual, gradient = self.estimates.thresholds(column)
        done = kernel.run(limit, max(residual, self.eps), gradient, floor)
        self.finished.pop(column, None)
        settled = kernel.age == 1 and kernel.gradient <= floor * kernel.residual
        self.report(column, kernel.residual, kernel.gradient, settled)
        return done

    def current(self, column: int) -> Point:
        """Momentum leaves some variables short of their bounds, so a copy gets a plain pass."""
        kernel = self.kernels[column]
        if kernel.age <= 1:
            return self.points[column]
        if column not in self.finished:
            point = self.points[column].copy()
            kernel.write(point.variables, point.r)
            self._kernel(point).run(1, 0, 0, 0)
            self.finished[column] = point
        return self.finished[column]

    @property
    def iteration_cost(self) -> float:
        operator = self.operator
        entries = operator.entries / 2 if self.setup.rows.dense else 0
        return (operator.pass_cost + entries + COLUMN_COST * len(self.scale)) * len(self.points)

    def work(self, iterations: int) -> Work:
        visited = sum(kernel.visited for kernel in self.kernels) / len(self.kernels)
        return Work(iterations, 4 * visited + 4 * sum(self.operator.shape) * iterations)
