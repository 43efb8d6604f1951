"""The kernels' `Estimates`, for a method that is written in Python."""

from __future__ import annotations

import math

from .._kernels import Termination


class PythonEstimates:
    """A method reports its two estimates for each column, and the driver watches them."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.heed_thresholds = True  # or else a check falls due only when a column terminates
        self._values = [(1.0, math.inf, int(Termination.RUNNING))] * count
        self._limits: dict[int, tuple[float, float]] = {}

    def report(
        self,
        column: int,
        residual: float,
        gradient: float = math.inf,
        termination: Termination = Termination.RUNNING,
    ) -> None:
        """The gradient is relative to the residual. A `termination` says that it cannot go on."""
        self._values[column] = residual, gradient, int(termination)

    def running(self) -> list[int]:
        """The columns that are still to be advanced."""
        return [column for column in self._limits if not self._values[column][2]]

    def read(self, column: int) -> tuple[float, float, int]:
        return self._values[column]

    def watch(self, column: int, residual: float, gradient: float) -> None:
        self._limits[column] = residual, gradient

    def release(self, column: int) -> None:
        self._limits.pop(column, None)

    def thresholds(self, column: int) -> tuple[float, float]:
        return self._limits[column]

    def watched(self) -> list[int]:
        return list(self._limits)

    def due(self) -> list[int]:
        return [
            column
            for column, (residual, gradient) in self._limits.items()
            if (now := self._values[column])[2]
            or (self.heed_thresholds and (now[0] <= residual or now[1] < gradient))
        ]
