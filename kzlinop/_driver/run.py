"""A stage under way: its method, its restarts, and the report on it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Sequence

from .._methods import Tracks
from .._methods.base import BURST, NO_WORK, Work
from .._precondition import Start
from .._problem import Iterate, Problem
from .._stopping import Criterion, Verdict
from .forecast import forecast, has_levelled, slowed
from .gap_tracker import GapTracker
from .solution import Solution
from .stage import Outcome, Report, Stage
from .tracker import Tracker

# A restart from the true residual must gain this much to earn another, on every earlier one. Or
# else two iterates could take turns, each better by another measure.
RESTART_GAIN = 0.7


class Run:
    """It has a tracker for each right-hand side. An `accepted` one keeps `solutions` current."""

    def __init__(self, stage: Stage, solutions: Sequence[Solution]) -> None:
        self.stage, self.solutions = stage, solutions
        self.trackers: dict[int, Tracker] = {}  # the latest, by the column of the caller's b
        self.restarted_from: dict[int, list[Verdict]] = {}
        self.iterations, self.spent = 0, 0.0  # with those before any restart
        self.forecast, self.outlook, self.levelled = 0.0, 0.0, False
        self.paused = self.has_paused = False  # for want of evidence, which happens once
        self.earlier_work = NO_WORK
        self._begin(stage.starts, stage.first_review)

    def _begin(self, starts: Sequence[tuple[Problem, Iterate]], review: int) -> None:
        prepared, setup = [], self.stage.setup
        for problem, iterate in starts:
            moved = iterate.x - problem.origin if problem.damp else None
            start = Start(iterate.x, iterate.residual, iterate.norm, moved, problem=problem)
            prepared.append(setup.preconditioner.transform(start))
        self.method = method = self.stage.method(setup, prepared)
        follow = Tracker if starts[0][0].nonsmooth is None else GapTracker
        self.live = [  # those that have not ended
            follow(problem, iterate, self.stage.test, method, lane)
            for lane, (problem, iterate) in enumerate(starts)
        ]
        self.own, self.restarts = self.live.copy(), list[Tracker]()
        self.trackers.update((tracker.problem.column, tracker) for tracker in self.live)
        self.cost = method.iteration_cost
        # The iterations since this start: now, at the last review, at the next review, and at the
        # next check that is due.
        self.made, self.reviewed_at, self.review, self.check_by = 0, 0, review, 0.0

    def resume(self, test: Criterion, columns: Collection[int]) -> None:
        """With that test, and without the right-hand sides that another stage has finished."""
        self.paused = False
        self.trackers = {column: t for column, t in self.trackers.items() if column in columns}
        for tracker in self.live.copy():
            if tracker.problem.column not in columns:
                self._release(tracker)
        if test is not self.stage.test:
            self.stage = self.stage._replace(test=test)
            for tracker in self.live:
                tracker.test, tracker.check_by = test, 0
            self.check_by = 0
        if self.stage.repacks:
            self.method.repack(self.spent, self.forecast)
            self.cost = self.method.iteration_cost

    def advance(self, most: float) -> int:
        """Make 1 to `most` iterations, and return how many."""
        due = min(self.check_by, self.review) - self.made
        done = self.method.advance(max(int(min(most, due, BURST / self.cost)), 1))
        self.iterations, self.made = self.iterations + done, self.made + done
        self.spent += done * self.cost
        return done

    def check(self, force: bool = False, stalled: Collection[Tracker] = ()) -> None:
        """Make the checks that are due, or all, and look into any stalls."""
        method, count = self.method, self.made
        due = method.estimates.due()
        if due or force or stalled or self.check_by <= count:
            for tracker in self.live.copy():
                if force or tracker in stalled or tracker.lane in due or tracker.check_by <= count:
                    self._follow(tracker, tracker.check(count, tracker in stalled))
            self.check_by = min([tracker.check_by for tracker in self.live], default=math.inf)
        if self.restarts and not self.live:
            self.earlier_work = self.work()
            # A slow method is as slow after a restart, which is no stall.
            review = max(self.stage.first_review, count // 4)
            self._begin([(t.problem, t.best.iterate) for t in self.restarts], review)
            self.check()

    def _follow(self, tracker: Tracker, outcome: Outcome | None) -> None:
        if tracker.lacks_evidence and not self.has_paused:
            self.paused = self.has_paused = True
            tracker.check_by = 0 if outcome else tracker.check_by
        elif outcome:
            self._release(tracker)
            before = self.restarted_from.setdefault(tracker.problem.column, [tracker.first])
            if (
                outcome in (Outcome.ROUNDING, Outcome.DIVERGED)
                and self.method.restarts
                and all(tracker.best.improves(earlier, RESTART_GAIN) for earlier in before)
            ):
                self.restarts.append(tracker)
                before.append(tracker.best.without_vectors())
            else:
                tracker.end(outcome)
        if self.stage.accepted:
            self._hand_over(tracker)

    def _release(self, tracker: Tracker) -> None:
        self.live.remove(tracker)
        self.method.estimates.release(tracker.lane)

    def _hand_over(self, tracker: Tracker) -> None:
        solution, method = self.solutions[tracker.problem.column], self.method
        if tracker.best is not tracker.first:
            solution.accept(tracker.best, method.name, self.stage.nearest)
        if (seen := method.findings(tracker.lane).condition) is not None:
            solution.condition = max(seen, solution.condition or 1)
        elif solution.best.status and solution.best is tracker.best:
            solution.condition = None  # what a few iterations showed of it is far too low

    def salvage(self) -> None:
        """End for lack of memory, with the last iterates if there is room to measure them."""
        with contextlib.suppress(MemoryError):
            for tracker in self.live:
                tracker.judge(tracker.problem.measure(tracker.x()))
        for column, tracker in self.trackers.items():
            if tracker.outcome is None:
                tracker.end(Outcome.OUT_OF_MEMORY)
                if self.stage.accepted and tracker.best is not tracker.first:
                    self.solutions[column].accept(
                        tracker.best, self.method.name, self.stage.nearest
                    )
        self.live, self.restarts = [], []

    def make_review(self) -> bool:
        """If one is due, forecast the rest and look into any stalls."""
        made = self.made
        if made < self.review or not self.live:
            return False
        span, self.reviewed_at, self.review = made - self.reviewed_at, made, 2 * made
        trends = {tracker: tracker.trends() for tracker in self.live}
        steady = {t: forecast(both, span, made) for t, both in trends.items()}
        needed = {t: self.method.forecast(t.lane, slowed(steady[t], made)) for t in trends}
        self.outlook = self.cost * max(needed.values())
        # Damping limits the slowing, and a bet on too high a forecast is lost.
        by_rate = (steady[t] if t.damping_share() else slowed(steady[t], made) for t in trends)
        self.forecast = min(self.outlook, self.cost * max(by_rate))
        self.levelled = all(has_levelled(*both) for both in trends.values())
        flat = [t for t in self.live if not (trends[t][0].fall or self.method.tracks is Tracks.FIT)]
        if stalled := [t for t in self.live if needed[t] == math.inf or t in flat]:
            self.check(stalled=stalled)
        if self.iterations >= self.stage.patience:
            for tracker in [t for t in self.live if needed.get(t) == math.inf]:
                self._release(tracker)
                tracker.end(Outcome.TOO_SLOW)
            self.check()
        return True

    def report(self) -> Report:
        columns = tuple([tracker.progress() for tracker in self.trackers.values()])
        return Report(
            self.method.name, columns, self.iterations, self.cost, self.spent, self.forecast,
            self.outlook, self.method.findings(0), self.levelled, self.paused,
        )  # fmt: skip

    def reason(self) -> str:
        """Why it has ended or been left, in words."""
        return "; ".join(dict.fromkeys([tracker.reason() for tracker in self.trackers.values()]))

    def work(self) -> Work:
        """With that of the checks."""
        operator, (passes, operations) = self.own[0].problem.operator, self.method.work(self.made)
        products = sum(tracker.products for tracker in self.own)
        operations = operations * len(self.own) + 2 * operator.total_entries * products
        own = Work(passes + products / 2, operations * (4 if operator.dtype.kind == "c" else 1))
        return self.earlier_work.plus(own)
