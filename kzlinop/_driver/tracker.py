"""When a true residual is worth computing, and when a method has stopped helping.

Every decision here depends on iteration counts and residuals alone, never on a clock
or on who is watching.
"""

from __future__ import annotations

import enum
import math

from .._floats import TINY
from .._kernels import Termination
from .._methods import Method
from .._problem import Iterate
from .._result import Status
from .._stopping import NO_EVIDENCE, Criterion, Evidence, Residual, Verdict
from .._stopping.least_squares import STANDSTILL_RESOLUTION
from .._typing import Array
from .solution import Solution

# A run has stalled if it gains less than this while its iterations double.
STALL = 0.9
# After a check that fails, the estimate must fall by at least this much before the next.
LEAST_GAP = 1.1
# A row method's estimate drifts from the truth, so a gap above the first is looked at once
# more on the way, at the second. Within the third, noise may hold the estimate up.
FAR, LAST_STRETCH, NEAR = 1000, 30, 3
# Within this factor of a noise level every pass is checked, as the residual may only dip below.
NEAR_NOISE = 10
# CG is asked to settle at rounding level unless that takes more iterations, and more
# operations, than these. A longer run may show instead that x has stood still for the last
# fifth of it, which is looked at each time it has grown by an eighth.
SHORT_RUN, CHEAP_RUN = 64, 5e7
STANDSTILL, LOOK_AGAIN = 0.8, 1.125
# An adjoint that fails the dot test by more than this explains a stall.
WRONG_ADJOINT = 1e-4


class Outcome(enum.Enum):
    """Why a run ended, or paused, for one right-hand side. The value is that in words."""

    MET = "met its criterion"
    ROUNDING = "rounding error has the upper hand"  # a restart may help
    ORTHOGONAL = "the residual looks orthogonal to the range of A"
    DIVERGED = "diverged"
    STALLED = "stalled"  # the run can be resumed


class Tracker:
    """Follows one right-hand side through one run of a method."""

    __slots__ = (
        "at_checkpoint", "at_mark", "best", "check_by", "column", "criterion", "evidence", "first",
        "first_estimate", "last", "mark_estimate", "method", "outcome", "problem", "products",
        "solution", "trail",
    )  # fmt: skip

    def __init__(
        self, solution: Solution, start: Iterate, criterion: Criterion, method: Method, column: int
    ) -> None:
        self.solution, self.problem = solution, solution.problem
        self.criterion, self.method, self.column = criterion, method, column
        first = criterion.opening(self.problem, start)
        self.first = self.best = self.last = self.at_checkpoint = self.at_mark = first
        self.first_estimate = self.mark_estimate = method.estimates.read(column)[0]
        self.outcome: Outcome | None = None
        self.check_by: float = math.inf  # an iteration, whatever the estimates say
        self.trail: list[tuple[int, Iterate]] = []
        self.products = 0
        self.evidence = NO_EVIDENCE  # for the best iterate
        self._schedule(first, self.first_estimate, None)
        if first.gap <= 1 or (criterion.least_squares and not method.minimizes):
            self.check_by = 0

    def x(self, corrections: Array) -> Array:
        x = self.first.iterate.x + self.method.correction(corrections, self.column)
        return x if self.problem.bounds is None else self.problem.clipped(x)

    def judge(self, iterate: Iterate, evidence: Evidence = NO_EVIDENCE) -> Verdict:
        verdict = self.criterion.check(self.problem, iterate, evidence)
        self.products += 1 + verdict.products
        if verdict.met or verdict.beats(self.best):
            self.best, self.evidence = verdict, evidence
        return verdict

    def check(self, corrections: Array, checkpoint: bool) -> Outcome | None:
        """Put the criterion to the method's iterate. None means carry on."""
        estimate, gradient, termination = self.method.estimates.read(self.column)
        iterate = self.problem.measure(self.x(corrections))
        small = iterate.norm <= self.problem.tolerance and not self.best.status
        evidence = NO_EVIDENCE if small else self._evidence(gradient, termination)
        self.last = verdict = self.judge(iterate, evidence)
        if verdict.met:
            return Outcome.MET
        if termination or verdict.distance == math.inf:
            return self._explain(termination, verdict)
        self._schedule(verdict, estimate, gradient)
        if estimate <= self.mark_estimate / 4:
            if not self.best.improves(self.at_mark, STALL) and self.at_floor(self.best):
                return Outcome.ROUNDING  # the estimate has parted from the truth
            self.mark_estimate, self.at_mark = estimate, self.best
        if checkpoint:
            stalled = not self.best.improves(self.at_checkpoint, STALL)
            self.at_checkpoint = self.best
            if stalled:
                return self._explain_stall(estimate)
        return None

    def reason(self) -> str:
        """Why the run has ended or paused, in words."""
        if self.outcome is None:
            return "gave way to a stage that looked cheaper"
        if self.outcome is not Outcome.MET:
            return self.outcome.value
        by_residual = self.best.status is Status.CONVERGED and self.criterion.least_squares
        return Residual.goal if by_residual else self.criterion.goal

    def share_left(self) -> float:
        """Of the residual at the start, by the method's estimate."""
        return self.method.estimates.read(self.column)[0] / self.first_estimate

    def at_floor(self, verdict: Verdict, margin: float = 1.0) -> bool:
        """Whether rounding error can account for all of the distance."""
        distance, iterate = verdict.distance / margin, verdict.iterate
        if distance > iterate.rounding_bound and not self.problem.operator.calls_python:
            return False
        return distance <= self.problem.rounding_level(iterate)

    def _short_run(self) -> float:
        return max(SHORT_RUN, CHEAP_RUN / self.method.iteration_cost)

    def _evidence(self, gradient: float, termination: int) -> Evidence:
        method = self.method
        if not (self.criterion.least_squares and method.minimizes):
            return NO_EVIDENCE
        settled = gradient <= method.gradient_floor(self.column) or termination in (
            Termination.ROUNDING,
            Termination.ORTHOGONAL,
        )
        earlier = None
        if self.trail and method.iterations >= self._short_run():
            while len(self.trail) > 1 and self.trail[1][0] <= STANDSTILL * method.iterations:
                del self.trail[0]
            if self.trail[0][0] <= STANDSTILL * method.iterations:
                earlier = self.trail[0][1]
        estimate, bound = method.fit_estimate(self.column), method.fit_bound(self.column)
        wanted = settled or min(estimate, bound) < math.inf
        own = method.recurrence(self.column) if wanted else (None, None)
        return Evidence(settled, *own, earlier, estimate, bound)

    def _schedule(self, verdict: Verdict, estimate: float, gradient: float | None) -> None:
        """Have a check fall due where the estimates suggest that the criterion is met."""
        method, gap = self.method, verdict.gap
        floor = method.gradient_floor(self.column)
        # Any threshold at all tells CG to go as far as rounding allows.
        gradient_threshold = TINY if floor else 0.0
        self.check_by = math.inf
        if not method.minimizes:
            gap = min(gap, verdict.gradient_gap)
            self._schedule_against_noise(gap)
            if gap > FAR:
                gap /= LAST_STRETCH
        elif gradient is None:
            if self.criterion.least_squares:
                gradient_threshold = max(self.problem.rtol * method.gradient_unit, floor)
        elif self.criterion.least_squares:
            wanted = gradient / max(verdict.gradient_gap, LEAST_GAP)
            gradient_threshold = max(wanted, floor) if gradient > floor else max(gradient / 4, TINY)
            if verdict.error < math.inf:
                self._schedule_for_standstill(verdict.iterate)
        gap = max(gap, LEAST_GAP) if gap > 1 else 4
        method.estimates.watch(self.column, estimate / gap if estimate else -1, gradient_threshold)

    def aims(self) -> tuple[float, float]:
        """Roughly the estimates of the residual and the gradient that will meet the criterion."""
        method, last = self.method, self.last
        residual, gradient = method.estimates.thresholds(self.column)
        if not method.minimizes:
            return self.first_estimate / max(self.first.gap, LEAST_GAP), 0.0
        if self.criterion.least_squares and last.error == math.inf:
            # The first threshold is only that of the test on the gradient, which comes long before.
            beyond = STANDSTILL_RESOLUTION / math.sqrt(method.operator.shape[1])
            damped = self.problem.damp / (self.problem.operator.frobenius or math.inf)
            gradient *= min(max(beyond, damped), 1)
        return residual, gradient if self.criterion.least_squares else 0.0

    def _schedule_against_noise(self, gap: float) -> None:
        """Noise puts a floor under the estimate, which may then never reach its threshold."""
        problem, count = self.problem, self.method.iterations
        noise_level = self.method.setup.options.atol == problem.tolerance > 0
        if noise_level and gap < NEAR_NOISE and not self.method.krylov:
            self.check_by = count + 1
        elif gap < NEAR or (count < 16 and (noise_level or (problem.bounds and problem.tolerance))):
            self.check_by = count + 1 + count // 16
        elif noise_level:
            self.check_by = count + 1 + count // 8

    def _schedule_for_standstill(self, iterate: Iterate) -> None:
        count, begin = self.method.iterations, int(STANDSTILL * self._short_run())
        if count >= begin and (not self.trail or count >= LOOK_AGAIN * self.trail[-1][0]):
            self.trail.append((count, iterate))
        self.check_by = math.ceil(LOOK_AGAIN * self.trail[-1][0]) if self.trail else begin

    def _explain(self, termination: int, verdict: Verdict) -> Outcome:
        if termination == Termination.DIVERGED or verdict.distance == math.inf:
            self._judge_lowest()
            return Outcome.ROUNDING if self.at_floor(self.best) else Outcome.DIVERGED
        if termination != Termination.ORTHOGONAL or self.criterion.least_squares:
            return Outcome.ROUNDING
        return Outcome.ROUNDING if self.at_floor(verdict, margin=4) else Outcome.ORTHOGONAL

    def _explain_stall(self, estimate: float) -> Outcome | None:
        best, operator = self.best, self.problem.operator
        if self.at_floor(best):
            return Outcome.ROUNDING
        if operator.adjoint_mismatch() > WRONG_ADJOINT:
            self._judge_lowest()
            return Outcome.DIVERGED
        if self.method.minimizes:
            return Outcome.STALLED
        # Momentum magnifies rounding error, so a row method can stall well above the floor.
        half_the_digits = math.sqrt(operator.eps)
        if self.criterion.least_squares:
            noise = best.optimality * best.distance <= self.problem.rounding_level(best.iterate)
            if noise or estimate <= half_the_digits * self.first_estimate:
                return Outcome.ROUNDING
        elif (
            not self.method.krylov
            and self.problem.bounds is None
            and best.distance <= half_the_digits * self.first.distance
        ):
            return Outcome.ROUNDING
        return Outcome.STALLED

    def _judge_lowest(self) -> None:
        if (correction := self.method.lowest(self.column)) is not None:
            self.judge(self.problem.measure(self.first.iterate.x + correction))
