"""CG on the normal equations, preconditioned by sweeps over the columns.

These are the iterates of Björck and Elfving's CGPCNE. They are made on the Gram matrix, so an
iteration touches no vector of length m. That squares the rounding error, and a run ends once it
has reached that level. The driver then restarts it from the true residual.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._floats import DOUBLE_EPS, power_of_two
from .._kernels import Termination
from .._kernels.ssor import solve_lower, take_step
from .._precondition import Start
from .._precondition.ssor import RELAXATION, ColumnSweeps
from .._stopping import NO_EVIDENCE, Evidence
from .._typing import Array
from .base import Method, Setup, Tracks, Work

# The gradient is rounding error below this, relative to |r| and to the correction.
FLOOR = 4 * DOUBLE_EPS
# |r|² is known by subtraction, and so only down to this share of what it was.
LEAST_SQUARE = 256 * DOUBLE_EPS


class Recurrence:
    """The numbers of one right-hand side."""

    def __init__(self, square: float, gamma: float) -> None:
        self.first = self.square = square  # of the residual
        self.gamma, self.beta = gamma, 0.0  # the square of the gradient, and its last ratio
        # The same for the iterate that has the least gradient, which falls steadily.
        self.smoothed = gamma


class Cgpcne(Method):
    name = "cgnr"
    supports = frozenset({"complex", "many columns"})
    tracks, keeps_nearest, krylov, restarts = Tracks.GRADIENT, True, True, True
    preconditioner: ColumnSweeps

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        operator, n = self.operator, self.operator.shape[1]
        self.starts, self.scales = starts, list[float]()
        self.states = np.zeros((len(starts), 3, n), operator.dtype)
        self.scratch = np.empty((2, n), operator.dtype)
        self.recurrences = []
        for column, start in enumerate(starts):
            self.scales.append(scale := power_of_two(start.norm))
            gradient = self.states[column, 1]
            gradient[:] = operator.adjoint(start.residual * (1 / scale), setup.workers)
            gradient *= self.preconditioner.scale
            solve_lower(self.preconditioner.lower, gradient)
            gamma = operator.kernels.norm(gradient) ** 2
            self.recurrences.append(Recurrence((start.norm / scale) ** 2, gamma))
            self._report(column, 0.0)

    def advance(self, limit: int) -> int:
        estimates, done = self.estimates, 0
        active = estimates.running()
        while done < limit and not (done and estimates.due()):
            done += 1
            for column in active:
                self._step(column)
        return done

    def _step(self, column: int) -> None:
        cg, lower = self.recurrences[column], self.preconditioner.lower
        alpha, gamma, size = take_step(
            lower, RELAXATION, cg.beta, cg.gamma, self.states[column], self.scratch
        )
        cg.square -= alpha * cg.gamma
        cg.gamma, cg.beta = gamma, gamma / cg.gamma
        cg.smoothed *= gamma / (cg.smoothed + gamma)
        self._report(column, size if alpha else math.inf)

    def _report(self, column: int, size: float) -> None:
        """`size` is the square of the correction."""
        cg, termination = self.recurrences[column], Termination.RUNNING
        least = LEAST_SQUARE * cg.first
        if not cg.gamma < math.inf:
            termination = Termination.DIVERGED
        elif cg.square <= least or cg.gamma <= FLOOR**2 * max(cg.square, size):
            termination = Termination.ROUNDING
        residual = math.sqrt(max(cg.square, least))
        gradient = math.sqrt(cg.gamma) / residual if residual else 0.0
        self.estimates.report(column, residual, gradient, termination)

    def correction(self, column: int) -> Array:
        return self.preconditioner.restore(self.states[column, 0]) * self.scales[column]

    def gradient_scale(self, column: int) -> tuple[float, float]:
        return math.sqrt(self.operator.shape[1]), FLOOR

    def trend(self, column: int) -> tuple[float, float]:
        residual, smoothed = self.estimates.read(column)[0], self.recurrences[column].smoothed
        return residual, math.sqrt(smoothed) / residual if residual else 0.0

    def evidence(self, column: int, thorough: bool) -> Evidence:
        """From A itself, since the Gram matrix is blind to small singular values."""
        if not thorough:
            return NO_EVIDENCE
        operator, workers = self.operator, self.setup.workers
        correction = self.correction(column)
        residual = operator.residual(correction, self.starts[column].residual, workers)
        if not 0 < (norm := operator.norm(residual)) < math.inf:
            return NO_EVIDENCE
        return Evidence(residual, operator.adjoint(residual / norm, workers))

    @property
    def iteration_cost(self) -> float:
        return self.preconditioner.sweep_cost * len(self.starts)

    def work(self, iterations: int) -> Work:
        entries, n = self.preconditioner.lower.data.size, self.operator.shape[1]
        operations = (4 * entries + 14 * n) * iterations + 2 * self.operator.total_entries
        return Work(operations / (4 * self.operator.total_entries), operations)
