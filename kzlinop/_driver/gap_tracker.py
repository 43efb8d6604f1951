"""Following a problem with L1, total variation or constraints.

The method's second estimate is its own guess of the factor by which it still misses the test.
"""

from __future__ import annotations

import math

from .._kernels import Termination
from .._methods.lagrangian import search_for_contradiction
from .._stopping import Evidence, Verdict
from .forecast import Trend
from .stage import Outcome, Progress
from .tracker import CHEAP_RUN, LEAST_GAP, WRONG_ADJOINT, Tracker

# The steps of CG that the search for a contradiction may take: so many, and that many for each
# iteration so far. It begins anew at the next stall.
SEARCH_STEPS, SEARCH_SHARE = 1000, 4


class GapTracker(Tracker):
    threshold = 1.0  # of the method's estimate, for the next check

    def _schedule(self, verdict: Verdict, estimate: float, gradient: float | None) -> None:
        self.check_by = math.inf
        self.method.estimates.watch(self.lane, -1, self.threshold)

    def check(self, iterations: int, stalled: bool) -> Outcome | None:
        problem, method, self.iterations = self.problem, self.method, iterations
        _, shortfall, termination = method.estimates.read(self.lane)
        offer = method.evidence(self.lane, True).multipliers
        # While iterations are cheap, it is better to go on until the gap needs no estimate.
        is_early = iterations * method.iteration_cost < CHEAP_RUN * method.estimates.count
        if offer is not None and is_early and not termination:
            offer = offer._replace(distance=math.inf)
        if offer is not None and offer.doubts_feasibility:
            self._finds_contradiction()  # first, as a loose rtol could let x pass
        self.last = verdict = self.judge(problem.measure(self.x()), Evidence(multipliers=offer))
        if verdict.met:
            return Outcome.MET
        if self._finds_contradiction(bool(termination or (stalled and verdict.violation))):
            return Outcome.INFEASIBLE
        if termination == Termination.DIVERGED or verdict.iterate.norm == math.inf:
            return Outcome.DIVERGED
        if (stalled or termination) and problem.operator.adjoint_mismatch() > WRONG_ADJOINT:
            return Outcome.DIVERGED
        if termination:
            return Outcome.ROUNDING
        if 0 < shortfall < self.threshold:
            self.threshold = shortfall / LEAST_GAP
        self._schedule(verdict, 0.0, None)
        return None

    def _finds_contradiction(self, searches: bool = True) -> bool:
        """One search serves all right-hand sides and stages."""
        problem = self.problem
        if problem.nonsmooth is None or (block := problem.nonsmooth.constraints) is None:
            return False
        if searches and not block.was_searched:
            most = SEARCH_STEPS + SEARCH_SHARE * self.iterations
            found = search_for_contradiction(block, problem.bounds, problem.rtol, most)
            block.was_searched, block.is_infeasible = found is not None, bool(found)
        return block.is_infeasible

    def trends(self) -> tuple[Trend, Trend]:
        """F itself may rise, as x comes to meet the constraints."""
        before, now = self.lowest[1], min(self.method.trend(self.lane)[1], self.lowest[1])
        self.lowest = self.lowest[0], now
        trend = Trend(before, now, min(self.threshold, now / 2))
        return trend, trend

    def progress(self) -> Progress:
        return Progress(self.problem.column, self.best, self.outcome)

    def reason(self) -> str:
        if self.outcome is Outcome.MET and self.best.fit_gap <= 1:
            return "the duality gap met the tolerance"
        return super().reason()
