"""What the bounded methods share: a point in the box, for each right-hand side."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from .._floats import DOUBLE_EPS, hypot, inverses, power_of_two
from .._kernels import Termination
from .._precondition import Start
from .._stopping import NO_EVIDENCE, Evidence
from .._typing import Array
from .base import Method, Setup, Tracks
from .features import ANY_FORM


class Point:
    """In scaled variables. Its residual and its room come from recurrences, so that small steps
    are not lost beside a large x."""

    def __init__(self, variables: Array, r: Array) -> None:
        self.variables, self.r = variables, r
        # The room below and above is exactly 0 on a bound. e is the damping's residual.
        self.moved, self.lower, self.upper, self.e = variables[:4]

    def copy(self) -> Point:
        return Point(self.variables.copy(), self.r.copy())

    def projected(self, slopes: Array) -> Array:
        """The gradient, less the entries that press on a bound."""
        return slopes * np.where(slopes < 0, self.lower < 0, self.upper > 0)


class BoundedMethod(Method):
    """It works on `A @ diag(scale)`, with `diag(damping)` below, one right-hand side at a time."""

    supports = (ANY_FORM | {"bounds", "damp"}) - {"complex"}
    tracks, krylov, restarts = Tracks.GRADIENT, True, True
    eps = DOUBLE_EPS  # of its products

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        preconditioner = setup.preconditioner
        operator = getattr(preconditioner, "unscaled", preconditioner.operator)
        super().__init__(setup, starts)
        self.operator, damp = operator, preconditioner.damp
        scale = preconditioner.columns
        scale = np.ones(operator.shape[1]) if scale is None else scale
        lengths = hypot(operator.column_norms(), damp)
        # The longest column gets a norm of 1, so that no square overflows.
        longest = float((lengths * scale).max(initial=0)) or 1.0
        self.scale = scale if abs(longest - 1) < 1e-3 else scale / longest
        # For the gradient of unit columns, which is the one that the criterion asks about.
        self.lengths = lengths * self.scale
        self.weights = inverses(self.lengths, lengths.dtype)
        self.damping = damp * self.scale
        self.products, self.scales = 0, list[float]()
        self.points = [self._point(start) for start in starts]

    def _point(self, start: Start) -> Point:
        size, scale = power_of_two(start.norm), self.scale
        self.scales.append(size)
        x, variables = start.x.astype(np.float64), np.zeros((4, len(scale)))
        bounds = self.setup.bounds or np.array([-math.inf, math.inf])
        for room, bound in zip(variables[1:3], bounds, strict=True):
            np.divide((bound - x) / size, scale, out=room, where=scale > 0)
        if start.moved is not None:
            variables[3] = start.moved.astype(np.float64) * (-self.preconditioner.damp / size)
        return Point(variables, start.residual.astype(np.float64) / size)

    @abstractmethod
    def take_steps(self, column: int, limit: int) -> int:
        """Make 1 to `limit` iterations, `report`, and return how many.

        A MemoryError must leave the point within its bounds, and with its own residual.
        """

    def current(self, column: int) -> Point:
        return self.points[column]

    def advance(self, limit: int) -> int:
        estimates, done = self.estimates, 0
        active = estimates.running()
        while done < limit and not (done and estimates.due()):
            most = limit - done if len(active) == 1 else 1
            done += max([self.take_steps(column, most) for column in active], default=1)
        return done

    def report(self, column: int, residual: float, gradient: float, ended: bool) -> None:
        termination = Termination.RUNNING
        if not (residual < math.inf and gradient < math.inf):
            termination = Termination.DIVERGED
        elif ended or residual <= self.eps:
            termination = Termination.ROUNDING
        ratio = gradient / residual if residual else 0.0
        self.estimates.report(column, residual, ratio, termination)

    def sizes(self, point: Point, slopes: Array) -> tuple[float, float]:
        """The norms of the residual, and of the projected gradient for unit columns. Collective."""
        gradient = self.operator.kernels.norm(point.projected(slopes) * self.weights)
        return self.norm(point.r, point.e), gradient

    def slope_rounding(self, point: Point, direction: Array) -> float:
        """The rounding error of the slope along that direction. Collective.

        A smaller slope may belong to a direction that is null but for rounding. The minimum along
        that is so far away that the rounding error of A @ x would outgrow the gain.
        """
        length = self.operator.kernels.norm(direction * self.lengths)
        return float(self.eps * length * self.norm(point.r, point.e))

    def slopes(self, point: Point) -> Array:
        """The gradient, pointing downhill. Collective."""
        operator, workers = self.operator, self.setup.workers
        if self.eps < operator.eps:
            product = operator.multiply_in_double(point.r[None], True, workers)[0]
        else:
            product = operator.adjoint(point.r.astype(operator.dtype, copy=False), workers)
        self.products += 1
        slopes = product * self.scale
        return slopes + self.damping * point.e if self.preconditioner.damp else slopes

    def image(self, step: Array) -> tuple[Array, float]:
        """The product, and its squared norm with the damping's part."""
        operator = self.operator
        self.products += 1
        unscaled, workers = step * self.scale, self.setup.workers
        if self.eps < operator.eps:
            image = operator.multiply_in_double(unscaled[None], False, workers)[0]
        else:
            unscaled = unscaled.astype(operator.dtype, copy=False)
            image = operator.residual(unscaled, None, workers).astype(float, copy=False)
        size = self.norm(image, self.damping * step)
        return image, size * size

    def move(self, point: Point, step: Array, image: Array) -> None:
        point.e -= self.damping * step  # first, as it alone can run out of memory
        point.moved += step
        point.lower -= step
        point.upper -= step
        point.r -= image

    def norm(self, by_rows: Array, by_columns: Array) -> float:
        """Of a residual or an image, with its part in the damping's equations. Collective."""
        norm = self.operator.norm(by_rows)
        if self.preconditioner.damp:
            return math.hypot(norm, self.operator.kernels.norm(by_columns))
        return norm

    def correction(self, column: int) -> Array:
        """It is infinite for a variable on a bound, which clipping then puts exactly there."""
        point = self.current(column)
        correction = point.moved * self.scale * self.scales[column]
        correction[(point.lower == 0) & (point.upper > 0)] = -math.inf
        correction[(point.upper == 0) & (point.lower < 0)] = math.inf
        return correction.astype(self.operator.dtype, copy=False)

    def gradient_scale(self, column: int) -> tuple[float, float]:
        return 1.0, self.eps * (2 + math.sqrt(len(self.scale)))

    def evidence(self, column: int, thorough: bool) -> Evidence:
        if not thorough:
            return NO_EVIDENCE
        point = self.current(column)
        gradient = point.projected(self.slopes(point)) / (self.norm(point.r, point.e) or 1)
        gradient = np.where(self.scale > 0, gradient / self.scale, 0.0)
        return Evidence(point.r * self.scales[column], gradient)
