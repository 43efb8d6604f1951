"""Accelerated coordinate descent: Kaczmarz steps on the columns, each clipped to its bounds."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._kernels.coordinates import Descent
from .._precondition import Start
from .._precondition.bounded import StoredColumns
from .._stopping import Evidence
from .._stopping.duality import Multipliers
from .._typing import Array
from .base import Setup, Tracks, Work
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
        residual, gradient = self._thresholds(column)
        done = kernel.run(limit, max(residual, self.eps), gradient, floor)
        self.finished.pop(column, None)
        settled = kernel.age == 1 and kernel.gradient <= floor * kernel.residual
        self.report(column, kernel.residual, kernel.gradient, settled)
        return done

    def _thresholds(self, column: int) -> tuple[float, float]:
        return self.estimates.thresholds(column)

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


class LassoDescent(CoordinateDescent):
    """For an L1 penalty on x itself, within any bounds. Most columns soon rest at zero, and a pass
    then leaves them out."""

    supports = CoordinateDescent.supports | {"nonsmooth terms"}
    tracks = Tracks.FIT

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        problem = starts[0].problem
        assert problem is not None
        assert problem.nonsmooth is not None
        self.starts, self.rtol = starts, max(problem.rtol, self.eps)
        self.caps = problem.nonsmooth.blocks[0].cap
        self.gap_units: list[float] = []  # the gap over `rtol * F`, for a relative gradient of 1
        super().__init__(setup, starts)

    def _point(self, start: Start) -> Point:
        point, scale, size = super()._point(start), self.scale, self.scales[-1]
        kinks = np.divide(
            -start.x.astype(np.float64) / size, scale, out=np.zeros(len(scale)), where=scale > 0
        )
        caps = self.caps * scale / size
        # The penalty at the minimum is at most F, which bounds how far away that can be. An unknown
        # without a penalty has no such bound, so its gradient must fall to rounding level.
        least = float(caps.min(where=scale > 0, initial=math.inf))
        unit = 1 / self.gradient_scale(0)[1]
        self.gap_units.append(min(1 / least / self.rtol, unit) if least else unit)
        return Point(np.vstack([point.variables, kinks, caps]), point.r)

    def sizes(self, point: Point, slopes: Array) -> tuple[float, float]:
        kinks, caps = point.variables[4:]
        steps = np.clip(kinks, slopes - caps, slopes + caps).clip(point.lower, point.upper)
        penalty = math.sqrt(2 * float(caps @ np.abs(kinks)))
        return math.hypot(self.norm(point.r, point.e), penalty), self.operator.kernels.norm(steps)

    def report(self, column: int, residual: float, gradient: float, ended: bool) -> None:
        super().report(column, residual, gradient * self.gap_units[column], ended)

    def _thresholds(self, column: int) -> tuple[float, float]:
        residual, shortfall = self.estimates.thresholds(column)
        return residual, shortfall / (self.gap_units[column] or 1)

    def _is_zero(self, point: Point) -> Array:
        """An unknown with an empty column has its kink there too, wherever it started."""
        return (point.variables[4] == 0) & (self.caps > 0)

    def correction(self, column: int) -> Array:
        is_zero = self._is_zero(self.current(column))
        return np.where(is_zero, -self.starts[column].x, super().correction(column))

    def evidence(self, column: int, thorough: bool) -> Evidence:
        point, start = self.current(column), self.starts[column]
        assert start.problem is not None
        x = start.problem.clipped(start.x + self.correction(column))
        slopes = np.divide(
            self.slopes(point), self.scale, out=np.zeros(len(x)), where=self.scale > 0
        )
        pulls = np.clip(slopes * self.scales[column], -self.caps, self.caps)
        values = np.where(x == 0, pulls, np.copysign(self.caps, x))
        return Evidence(multipliers=Multipliers(values, point.r * self.scales[column]))
