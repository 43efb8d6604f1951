"""When a true residual is worth computing, and when a method has stopped helping.

Every decision here depends on iteration counts and residuals alone, never on a clock
or on who is watching.
"""

from __future__ import annotations

import math

from .. import _tuning as tuning
from .._floats import TINY
from .._kernels import Termination
from .._methods import Method, Tracks
from .._precondition import Factor
from .._problem import Iterate, Problem
from .._result import Status
from .._stopping import NO_EVIDENCE, Criterion, Evidence, Fit, Verdict, has_true_adjoint
from .._stopping.fit_error import STANDSTILL_RESOLUTION, STILL_FALLING
from .._typing import Array
from .forecast import Trend
from .stage import Outcome, Progress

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
# If a short run could cost more than this, 20 ms, it may stop above rounding level.
NOTICEABLE_RUN = 2e7
STANDSTILL, LOOK_AGAIN = 0.8, 1.125
# An adjoint that fails the dot test by more than this explains a stall.
WRONG_ADJOINT = 1e-4
# A residual must be this many times the rounding level to count as real.
REAL = 4


class Tracker:
    """Follows one right-hand side, in one `lane` of a method, from a start to a restart."""

    def __init__(
        self, problem: Problem, start: Iterate, test: Criterion, method: Method, lane: int
    ) -> None:
        self.problem, self.test, self.method, self.lane = problem, test, method, lane
        self.fits, self.iterations = isinstance(test, Fit), 0  # the latter at the last check
        first = test.opening(problem, start)
        self.first = self.best = self.last = self.at_mark = first
        self.first_estimate = self.mark_estimate = method.estimates.read(lane)[0]
        self.lowest = method.trend(lane)  # of the residual and the gradient, at any review
        self.outcome: Outcome | None = None
        self.check_by: float = math.inf  # an iteration, whatever the estimates say
        self.trail: list[tuple[int, Iterate, float]] = []  # with the trend of the gradient
        self.products = 0
        self.evidence = NO_EVIDENCE  # for the best iterate
        self._schedule(first, self.first_estimate, None)
        if first.gap <= 1 or (self.fits and not method.tracks.minimizes):
            self.check_by = 0

    def x(self) -> Array:
        x = self.first.iterate.x + self.method.correction(self.lane)
        return x if self.problem.bounds is None else self.problem.clipped(x)

    def norm(self) -> float:
        """That of the present residual. CG's own is accurate, so it takes no product."""
        if self.outcome is not None:
            return self.best.iterate.norm
        if self.method.tracks is Tracks.GRADIENT and self.method.krylov and self.first_estimate:
            estimate = self.method.estimates.read(self.lane)[0]
            return self.first.iterate.norm * (estimate / self.first_estimate)
        self.products += 1
        return self.problem.measure(self.x()).norm

    def judge(self, iterate: Iterate, evidence: Evidence = NO_EVIDENCE) -> Verdict:
        verdict = self.test.check(self.problem, iterate, evidence)
        self.products += 1 + verdict.products
        if verdict.met or verdict.beats(self.best):
            self.best, self.evidence = verdict, evidence
        return verdict

    def check(self, iterations: int, stalled: bool) -> Outcome | None:
        """Put the test to the method's iterate, after that many iterations. None means carry on."""
        problem, self.iterations = self.problem, iterations
        ends_itself = self.method.tracks is Tracks.NOTHING
        estimate, gradient, termination = self.method.estimates.read(self.lane)
        iterate = problem.measure(self.x())
        first_time_small = iterate.norm <= problem.tolerance < self.best.iterate.norm
        solved = first_time_small and not termination  # so evidence is seldom needed
        evidence = NO_EVIDENCE if solved else self._evidence(stalled)
        self.last = verdict = self.judge(iterate, evidence)
        if verdict.met:
            return Outcome.MET
        if verdict.unconfirmed and not ends_itself:
            return Outcome.UNCONFIRMED
        if termination or iterate.norm == math.inf:
            return self._explain(termination, verdict)
        if ends_itself:
            self.check_by = math.inf
            return None
        self._schedule(verdict, estimate, gradient)
        if estimate <= self.mark_estimate / 4:
            if not self.best.improves(self.at_mark, tuning.STALL) and self.at_floor(self.best):
                return Outcome.ROUNDING  # the estimate has parted from the truth
            self.mark_estimate, self.at_mark = estimate, self.best
        return self._explain_stall(estimate) if stalled else None

    @property
    def lacks_evidence(self) -> bool:
        """Whether the gradient is small, and there is no factorization to measure the fit with."""
        last, test = self.last, self.test
        unjudged = isinstance(test, Fit) and test.judge is None
        return unjudged and not last.met and last.error < math.inf

    def end(self, outcome: Outcome) -> None:
        """No restart helps, which is evidence too."""
        if outcome is Outcome.ROUNDING and self.fits:
            final = self.evidence._replace(final=True)
            if (verdict := self.test.check(self.problem, self.best.iterate, final)).met:
                self.best, outcome = verdict, Outcome.MET
        self.outcome = outcome

    def progress(self) -> Progress:
        at_floor = self.outcome is Outcome.ROUNDING and self.at_floor(self.best, REAL)
        return Progress(self.problem.column, self.best, self.outcome, at_floor)

    def reason(self) -> str:
        """Why the run has ended or been left, in words."""
        if self.outcome is None:
            return "gave way to a stage that looked cheaper"
        if self.outcome is not Outcome.MET:
            return self.outcome.value
        by_fit = self.best.fit_gap <= 1 and self.best.status is not Status.CONVERGED
        if by_fit and not has_true_adjoint(self.problem):
            return "its gradient is small, but rmatvec is not the adjoint"
        if by_fit:
            return "the fit is right"
        return "the residual met the tolerance" if self.best.status else self.outcome.value

    def at_floor(self, verdict: Verdict, margin: float = 1.0) -> bool:
        """Whether rounding error can account for all of the residual."""
        iterate = verdict.iterate
        norm = max(iterate.norm, verdict.hidden) / margin
        if norm > iterate.rounding_bound and not self.problem.operator.calls_python:
            return False
        return not iterate.norm or norm <= self.problem.rounding_share(iterate) * iterate.norm

    def _short_run(self) -> float:
        return max(SHORT_RUN, CHEAP_RUN / self.method.iteration_cost)

    def _evidence(self, stalled: bool) -> Evidence:
        """The method's own, with what the course of the run adds."""
        method, lane = self.method, self.lane
        _, gradient, termination = method.estimates.read(lane)
        if method.tracks is Tracks.NOTHING:
            return Evidence(settled=bool(termination))
        if not self.fits:
            return NO_EVIDENCE
        if method.tracks is not Tracks.GRADIENT:
            return method.evidence(lane, False)
        settled = gradient <= method.gradient_scale(lane)[1] or termination in (
            Termination.ROUNDING,
            Termination.ORTHOGONAL,
        )
        earlier, falling, long_ago = None, False, STANDSTILL * self.iterations
        if self.trail and self.iterations >= self._short_run():
            while len(self.trail) > 1 and self.trail[1][0] <= long_ago:
                del self.trail[0]
            if self.trail[0][0] <= long_ago:
                _, earlier, then = self.trail[0]
                falling = STILL_FALLING * method.trend(lane)[1] <= then
        own = method.evidence(lane, settled or stalled)
        costly = self.iterations <= SHORT_RUN and SHORT_RUN * method.iteration_cost > NOTICEABLE_RUN
        return own._replace(costly=costly, settled=settled, earlier=earlier, falling=falling)

    def _schedule(self, verdict: Verdict, estimate: float, gradient: float | None) -> None:
        """Have a check fall due where the estimates suggest that the test is met."""
        method, gap = self.method, verdict.gap
        unit, floor = method.gradient_scale(self.lane)
        # Any threshold at all tells CG to go as far as rounding allows.
        gradient_threshold = TINY if floor else 0.0
        self.check_by = math.inf
        if not method.tracks.minimizes:
            gap = min(gap, verdict.fit_gap)
            self._schedule_against_noise(gap)
            if gap > FAR:
                gap /= LAST_STRETCH
        elif gradient is None:
            if self.fits:
                gradient_threshold = max(
                    self.problem.rtol * unit * (self.damping_share() or 1), floor
                )
        elif self.fits:
            wanted = gradient / max(verdict.fit_gap, LEAST_GAP)
            gradient_threshold = max(wanted, floor) if gradient > floor else max(gradient / 4, TINY)
            if verdict.error < math.inf and method.tracks is Tracks.GRADIENT:
                self._schedule_for_standstill(verdict.iterate)
        gap = max(gap, LEAST_GAP) if gap > 1 else 4
        method.estimates.watch(self.lane, estimate / gap if estimate else -1, gradient_threshold)

    def trends(self) -> tuple[Trend, Trend]:
        """Since the last call. Estimates may swing, so only a new low counts as progress."""
        before, (residual, gradient), aims = self.lowest, self.method.trend(self.lane), self._aims()
        self.lowest = now = min(residual, before[0]), min(gradient, before[1])
        # With damping the residual levels off. Until then the relative gradient hardly falls, so
        # the gradient itself shows the rate better.
        then = before[0] / now[0] if now[0] and self.damping_share() else 1.0
        return Trend(before[0], now[0], aims[0]), Trend(before[1] * then, now[1], aims[1])

    def _aims(self) -> tuple[float, float]:
        """Roughly the estimates of the residual and the gradient that will meet the test."""
        method, last = self.method, self.last
        residual, gradient = method.estimates.thresholds(self.lane)
        if not method.tracks.minimizes:
            return self.first_estimate / max(self.first.gap, LEAST_GAP), 0.0
        if self.fits and last.error == math.inf and method.tracks is Tracks.GRADIENT:
            # The first threshold is only that of the test on the gradient, which comes long before.
            gradient *= 1 if self.damping_share() else self._resolution()
        return residual, gradient if self.fits else 0.0

    def _resolution(self) -> float:
        """The share of the first threshold to which the gradient must fall, without damping."""
        return STANDSTILL_RESOLUTION / math.sqrt(self.method.operator.shape[1])

    def damping_share(self) -> float:
        """The share at which the damping bounds the error, if that comes sooner; otherwise 0."""
        problem = self.problem
        if not problem.damp or problem.bounds or self.method.tracks is Tracks.FIT:
            return 0.0
        if isinstance(self.method.preconditioner, Factor):  # it estimates the error by itself
            return 0.0
        share = problem.damp / math.hypot(problem.operator.frobenius, problem.damp)
        return share if share > self._resolution() else 0.0

    def _schedule_against_noise(self, gap: float) -> None:
        """Noise puts a floor under the estimate, which may then never reach its threshold."""
        problem, count = self.problem, self.iterations
        noise_level = self.method.setup.options.atol == problem.tolerance > 0
        if noise_level and gap < NEAR_NOISE and not self.method.krylov:
            self.check_by = count + 1
        elif gap < NEAR or (count < 16 and (noise_level or (problem.bounds and problem.tolerance))):
            self.check_by = count + 1 + count // 16
        elif noise_level:
            self.check_by = count + 1 + count // 8

    def _schedule_for_standstill(self, iterate: Iterate) -> None:
        count, begin = self.iterations, int(STANDSTILL * self._short_run())
        if count >= begin and (not self.trail or count >= LOOK_AGAIN * self.trail[-1][0]):
            self.trail.append((count, iterate, self.method.trend(self.lane)[1]))
        self.check_by = math.ceil(LOOK_AGAIN * self.trail[-1][0]) if self.trail else begin

    def _explain(self, termination: int, verdict: Verdict) -> Outcome:
        problem = self.problem
        if termination == Termination.DIVERGED or verdict.iterate.norm == math.inf:
            return Outcome.ROUNDING if self.at_floor(self.best) else Outcome.DIVERGED
        if termination != Termination.ORTHOGONAL or self.fits or self.at_floor(verdict, REAL):
            return Outcome.ROUNDING
        if self.method.tracks is Tracks.NOTHING:
            return Outcome.TOO_SLOW
        least = self.method.evidence(self.lane, True).least_residual - problem.tolerance
        real = least > 0 and least > REAL * problem.rounding_level(self.first.iterate)
        return Outcome.INFEASIBLE if real else Outcome.ORTHOGONAL

    def _explain_stall(self, estimate: float) -> Outcome | None:
        """None if the method is merely slow, which is for the plan to weigh."""
        best, problem = self.best, self.problem
        if self.at_floor(best):
            return Outcome.ROUNDING
        if problem.operator.adjoint_mismatch() > WRONG_ADJOINT:
            return Outcome.DIVERGED
        if self.method.tracks.minimizes:
            return None
        # Momentum magnifies rounding error, so a row method can stall well above the floor.
        half_the_digits, norm = math.sqrt(problem.operator.eps), best.iterate.norm
        if self.fits:
            rounding = best.optimality <= problem.rounding_share(best.iterate)
            rounding |= estimate <= half_the_digits * self.first_estimate
        else:
            rounding = not self.method.krylov and problem.bounds is None
            rounding &= max(norm, best.hidden) <= half_the_digits * self.first.iterate.norm
        return Outcome.ROUNDING if rounding else None
