"""A stage under way, and the report that a strategy reads when it ends or pauses."""

from __future__ import annotations

import math

from .._methods import Setup
from .._methods.base import BURST
from .._precondition import Start
from .._problem import Iterate
from .._typing import Array
from .solution import Solution
from .stage import Adoption, Stage
from .tracker import Outcome, Tracker

# Checks that no estimate asked for come at doubling intervals, from these iterations on: for
# CG, which has plateaus of its own; for row methods; and for those on a tiny matrix, where a
# check costs many passes.
KRYLOV_CHECKPOINT, ROW_CHECKPOINT, TINY_CHECKPOINT = 64, 8, 32
TINY_PASS = 2000


class Run:
    """One method's state, with a tracker for each right-hand side."""

    __slots__ = (
        "_forecast",
        "burst",
        "checkpoint",
        "cost",
        "first_checkpoint",
        "live",
        "method",
        "pause",
        "samples",
        "stage",
        "trackers",
    )

    def __init__(self, stage: Stage, setup: Setup) -> None:
        self.stage = stage
        solutions, criterion, starts, iterates = stage.solutions, stage.criterion, [], []
        for column, solution in enumerate(solutions):
            iterates.append(stage.starts[column] if stage.starts else solution.anchor)
            starts.append(self._start(solution, iterates[column]))
        self.method = method = stage.method(setup, starts)
        self.trackers = []
        for column, solution in enumerate(solutions):
            self.trackers.append(Tracker(solution, iterates[column], criterion, method, column))
        self.live = self.trackers.copy()  # those that have not ended
        self.cost = cost = method.iteration_cost
        self.burst = int(BURST / cost) or 1
        self.checkpoint = self.first_checkpoint = stage.first_checkpoint or (
            KRYLOV_CHECKPOINT
            if self.method.krylov
            else (TINY_CHECKPOINT if cost < TINY_PASS else ROW_CHECKPOINT)
        )
        self.pause: float = 0  # the iteration of the next check that is due in any case
        self._forecast = -1, math.inf  # at that iteration
        self.samples: list[tuple[int, dict[int, tuple[float, float]]]] = []

    def _start(self, solution: Solution, iterate: Iterate) -> Start:
        problem, preconditioner = solution.problem, self.stage.preconditioner
        residual = self.stage.criterion.remainder(problem, iterate)
        if residual is not iterate.residual:
            start = Start(iterate.x, residual, problem.operator.norm(residual))
        else:
            moved = iterate.x - problem.x0 if problem.damp else None
            start = Start(iterate.x, residual, iterate.norm, moved)
        return preconditioner.transform(start)

    def resumed(self, budget: float = math.inf) -> Stage:
        """The stage that carries on with this run."""
        return self.stage._replace(budget=budget, resumes=self)

    def wake(self) -> None:
        """Go on after a pause, without those that another stage has finished meanwhile."""
        for tracker in self.live.copy():
            tracker.outcome = None
            if tracker.solution.done:
                self.release(tracker)

    @property
    def stalled(self) -> list[Tracker]:
        return [tracker for tracker in self.live if tracker.outcome is Outcome.STALLED]

    def check(self, force: bool = False) -> bool:
        """Make the checks that are due, or all. True if the run has ended or should pause."""
        method, count = self.method, self.method.iterations
        at_checkpoint = count == self.checkpoint
        if at_checkpoint:
            self.checkpoint *= 2
        due = method.estimates.due()
        if not (due or at_checkpoint or force or self.pause <= count):
            return False
        corrections: Array | None = None
        paused, self.pause = False, math.inf
        for tracker in self.live.copy():
            if force or at_checkpoint or tracker.column in due or tracker.check_by <= count:
                corrections = method.iterate() if corrections is None else corrections
                outcome = tracker.check(corrections, at_checkpoint)
                if outcome is Outcome.STALLED:
                    if self.stage.pauses_on_stall:
                        tracker.outcome, paused = outcome, True
                elif outcome:
                    self.end(tracker, outcome)
                    continue
                self.hand_in(tracker)
            self.pause = min(self.pause, tracker.check_by)
        return paused or not self.live

    def end(self, tracker: Tracker, outcome: Outcome) -> None:
        """Stop iterating for that right-hand side."""
        tracker.outcome = outcome
        self.release(tracker)
        self.hand_in(tracker)
        if outcome is Outcome.MET:
            self.method.remember()

    def release(self, tracker: Tracker) -> None:
        self.live.remove(tracker)
        self.method.estimates.release(tracker.column)

    def hand_in(self, tracker: Tracker) -> None:
        """Offer the tracker's best iterate to its solution, if the stage allows."""
        stage, solution = self.stage, tracker.solution
        if stage.adoption is Adoption.ALWAYS or (
            stage.adoption is Adoption.WHEN_MET and tracker.best.met
        ):
            if tracker.best is not tracker.first:
                solution.offer(tracker.best, self.method.name, stage.preconditioner.keeps_nearest)
            if solution.best.iterate is tracker.best.iterate or not solution.done:
                seen = self.method.condition(tracker.column)
                if seen is not None or solution.done:
                    solution.condition = seen and max(seen, solution.condition or 1)

    def sample(self) -> None:
        """Note the estimates, for `forecast`."""
        method, trends = self.method, {}
        for tracker in self.live:
            trends[tracker.column] = method.trend(tracker.column)
        self.samples.append((method.iterations, trends))

    def rates(self, tracker: Tracker) -> tuple[float, float]:
        """The logarithmic fall, for each iteration in the later half of the run, of the
        estimates of the residual and of the gradient."""
        count = self.method.iterations
        for then, earlier in reversed(self.samples):  # noqa: B007
            if 2 * then <= count:
                break
        residual, gradient = self.method.trend(tracker.column)
        before, span = earlier[tracker.column], max(count - then, 1)
        return _fall(before[0], residual) / span, _fall(before[1], gradient) / span

    def forecast(self) -> float:
        """The further iterations until every right-hand side is due, at those rates."""
        if self._forecast[0] != self.method.iterations:
            needed = 0.0
            for tracker in self.live:
                now, aims = self.method.trend(tracker.column), tracker.aims()
                rates = self.rates(tracker)
                by_residual = _needed(now[0], aims[0], rates[0])
                needed = max(needed, min(by_residual, _needed(now[1], aims[1], rates[1])))
            self._forecast = self.method.iterations, needed
        return self._forecast[1]


def _fall(before: float, now: float) -> float:
    return math.log(before / now) if 0 < now < before < math.inf else 0.0


def _needed(now: float, aim: float, rate: float) -> float:
    return _fall(now, aim) / rate if rate and aim > 0 else math.inf
