"""What the methods share whose iterations run in the kernels."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from .._floats import power_of_two, widened
from .._kernels import Batch, Estimates, Step
from .._precondition import Start
from .._typing import Array
from .base import Method, Setup


class CompiledMethod(Method):
    """The right-hand sides are the lanes of a `Batch`.

    Each is scaled by a power of two to a norm near 1, so that squares cannot overflow. The
    estimates are in those units.
    """

    keeps_nearest = True
    passes = 1  # over A, in one iteration
    step: Step  # one iteration
    _iterate: Array | None = None

    def __init__(self, setup: Setup, batch: Batch) -> None:
        super().__init__(setup, ())
        self.batch, self.estimates = batch, Estimates(batch)
        self.scales: list[float] = []

    @abstractmethod
    def iterate(self) -> Array:
        """The scaled corrections, of shape (groups, n or more, lanes)."""

    def advance(self, limit: int) -> int:
        self._iterate = None
        return self.step.repeat(limit, self.estimates)

    def scaled_correction(self, column: int) -> Array:
        if self._iterate is None:  # it may be a copy, which then serves all the columns
            self._iterate = self.iterate()
        return self.lane(self._iterate, column)

    def correction(self, column: int) -> Array:
        return self.unscaled(self.scaled_correction(column), column)

    def unscaled(self, correction: Array, column: int) -> Array:
        restored, scale = self.preconditioner.restore(correction), self.scales[column]
        if restored.dtype == self.batch.dtype and 1e-30 < scale < 1e30:
            return restored * scale
        return (restored.astype(widened(restored.dtype)) * scale).astype(self.batch.dtype)

    @property
    def iteration_cost(self) -> float:
        batch = self.batch
        return self.passes * self.operator.pass_cost * batch.groups * math.sqrt(batch.lanes)

    def lane(self, array: Array, column: int) -> Array:
        lanes = self.batch.lanes
        return array[column // lanes, :, column % lanes]

    def load_weighted(
        self, out: Array, starts: Sequence[Start], weights: Array, order: Array | None = None
    ) -> list[float]:
        """Fill `out` with the residuals, in that order, times `weights`; return their norms."""
        norms = []
        for column, start in enumerate(starts):
            weighted = weights * (start.residual if order is None else start.residual.take(order))
            norm = self.operator.norm(weighted)
            scale = power_of_two(norm)
            np.multiply(weighted, 1 / scale, out=self.lane(out, column), casting="same_kind")
            self.scales.append(scale * start.scale)
            norms.append(norm / scale)
        return norms
