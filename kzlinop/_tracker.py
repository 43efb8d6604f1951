"""When a true residual is worth computing, and when a method has stopped helping.

Every decision here depends on iteration counts and residuals alone, never on a clock
or on who is watching.
"""

from __future__ import annotations

import enum
import math

from . import _kernels
from ._goals import Column, Goal, Reading
from ._methods import Method, ScaledCgnr, Setup
from ._operators import Rows
from ._typing import Array


class Outcome(enum.Enum):
    """How a method's run ended for one goal."""

    MET = enum.auto()
    EXHAUSTED = enum.auto()  # rounding error has the upper hand; a restart may help
    INCONSISTENT = enum.auto()
    DIVERGED = enum.auto()
    RESIGNED = enum.auto()


class Witness:
    """Tells an inconsistent system from a slow one, by CG on the side.

    It takes a residual that is orthogonal to the range of the matrix with unit rows, to
    working precision, to call a system inconsistent. A slow system has none.
    """

    def __init__(self, setup: Setup, goal: Goal) -> None:
        self.subject = goal.best
        self.cg = ScaledCgnr(setup, [goal.start()])
        self.first = self.cg.gauge.read(0)[0]
        self.cg.gauge.watch(0, self.first * max(1e-4, 1e4 * setup.operand.eps), 0)

    def examine(self, iterations: int) -> Outcome | None:
        """Go on for up to that many iterations. None means no fault found so far."""
        cg = self.cg
        stop = cg.iterations + iterations
        while cg.iterations < stop and not cg.gauge.due():
            cg.advance(min(stop - cg.iterations, cg.burst))
        left, _, ending = cg.gauge.read(0)
        if self.first == 0:
            return Outcome.EXHAUSTED
        if ending != _kernels.Termination.ORTHOGONAL:
            return None
        real = self.subject.norm * (left / self.first) > 4 * self.subject.floor
        return Outcome.INCONSISTENT if real else Outcome.EXHAUSTED


class Tracker:
    """Follows one goal through one run of a method."""

    def __init__(self, goal: Goal, method: Method, column: int) -> None:
        self.goal, self.method, self.column = goal, method, column
        self.eps = method.setup.operand.eps
        self.witness: Witness | None = None
        self.read_by: float = math.inf  # an iteration, whatever the gauge says
        self.first = self.at_checkpoint = self.at_mark = goal.best
        self.first_estimate = self.mark_estimate = method.gauge.read(column)[0]
        self._arm(goal.best, self.first_estimate, None)

    def iterate(self, corrections: Array) -> Array:
        return self.first.x + self.method.correction(corrections, self.column)

    def check(self, corrections: Array, checkpoint: bool) -> Outcome | None:
        """Take a true reading. None means carry on."""
        goal, method = self.goal, self.method
        reading = goal.assess(self.iterate(corrections))
        if goal.status:
            return Outcome.MET
        estimate, optimality, ending = method.gauge.read(self.column)
        if ending or reading.norm == math.inf:
            return self._explain(ending, reading)

        if estimate <= self.mark_estimate / 4:
            if goal.best.at_floor and not goal.best.improves(self.at_mark, 0.9):
                return Outcome.EXHAUSTED  # the estimate has parted from the truth
            self.mark_estimate, self.at_mark = estimate, goal.best
        if checkpoint:
            stalled = not goal.best.improves(self.at_checkpoint, 0.9)
            self.at_checkpoint = goal.best
            if stalled and (outcome := self._explain_stall(estimate)):
                return outcome
        self._arm(reading, estimate, optimality)
        return None

    def _arm(self, reading: Reading, estimate: float, optimality: float | None) -> None:
        """Have the gauge ring where the estimates suggest that the goal is met."""
        method = self.method
        gap, optimality_gap = self.goal.gaps(reading)
        optimality_alarm = 0.0
        if not method.minimizes:
            gap = min(gap, optimality_gap)
            # Noise puts a floor under the estimate, which may then never reach the alarm.
            # So keep reading near the tolerance, or if that looks like a noise level.
            noisy = (
                method.setup.bounds is not None
                or method.setup.options.atol == self.goal.tolerance > 0
            )
            near = gap < 3 or (noisy and method.iterations < 16)
            self.read_by = method.iterations + 1 + method.iterations // 16 if near else math.inf
            if gap > 1000:
                gap /= 30  # estimate and truth drift apart, so look once more on the way
        elif self.goal.least_squares:
            # Past this level CG may drift, so every gain is secured by a reading.
            safe = self.eps**0.75
            if optimality is None:
                optimality_alarm = max(self.goal.rtol * method.optimality_unit, safe)
            else:
                wanted = optimality / max(optimality_gap, 1.1)
                optimality_alarm = max(wanted, min(safe, optimality / 2), 5e-324)
        gap = max(gap, 1.1) if gap > 1 else 4
        method.gauge.watch(self.column, estimate / gap if estimate else -1, optimality_alarm)

    def _explain(self, ending: int, reading: Reading) -> Outcome:
        endings = _kernels.Termination
        if ending == endings.DIVERGED or reading.norm == math.inf:
            return Outcome.EXHAUSTED if self.goal.best.at_floor else Outcome.DIVERGED
        if ending != endings.ORTHOGONAL or self.goal.least_squares:
            return Outcome.EXHAUSTED
        if reading.norm <= 4 * reading.floor:
            return Outcome.EXHAUSTED
        rows = self.method.setup.operand
        if self.method.minimizes and isinstance(rows, Rows) and rows.spread > 100:
            # Tiny rows look like zero rows to unscaled CG.
            return self._ask_witness(4 * self.method.iterations + 1000) or Outcome.EXHAUSTED
        return Outcome.INCONSISTENT

    def _explain_stall(self, estimate: float) -> Outcome | None:
        goal, method = self.goal, self.method
        if goal.best.at_floor:
            return Outcome.EXHAUSTED
        if method.minimizes or method.setup.bounds is not None:
            return None
        if goal.least_squares:
            tiny = estimate <= math.sqrt(self.eps) * self.first_estimate
            noise = goal.best.optimality * goal.best.norm <= goal.best.floor
            return Outcome.EXHAUSTED if tiny or noise else None
        if method.krylov:
            return None
        # Momentum magnifies rounding error, so a row method can stall above the floor.
        if goal.best.norm <= math.sqrt(self.eps) * self.first.norm:
            return Outcome.EXHAUSTED
        if isinstance(goal, Column) and goal.hopeless:
            return Outcome.INCONSISTENT
        return self._ask_witness(max(method.iterations // 2, 16))

    def _ask_witness(self, iterations: int) -> Outcome | None:
        # A witness vouches for a fall of some 10,000-fold from where it began.
        if self.witness is None or self.goal.best.norm < self.witness.subject.norm / 100:
            self.witness = Witness(self.method.setup, self.goal)
        before = self.witness.cg.iterations
        outcome = self.witness.examine(iterations)
        self.goal.products += 2 * (self.witness.cg.iterations - before)
        return outcome
