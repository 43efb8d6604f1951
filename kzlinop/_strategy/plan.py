"""The one loop: choose a candidate, run it up to its next review, and learn from the report.

Reviews come each time that a run has doubled its iterations. docs/algorithms.md tells more.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from .. import _tuning as tuning
from .._driver import Driver, Outcome, Progress, Report, Stage
from .._precondition import Factor, Preconditioner, RecoveredRows, Unsuitable
from .._problem import Iterate
from .._stopping import Fit
from .candidate import Table
from .choice import Choice, Entry
from .context import Context
from .goal import Goal
from .judges import build_judge, criterion_for
from .limits import first_turn


class Plan:
    """Settles goals by the candidates of one table."""

    def __init__(
        self,
        context: Context,
        driver: Driver,
        table: Table,
        goals: Iterable[Goal],
        spent: float = 0.0,
    ) -> None:
        """What an earlier plan has `spent` on these goals justifies set-up as well."""
        self.context, self.driver, self.choice = context, driver, Choice(context, table)
        self.goals = {goal.problem.column: goal for goal in goals if not goal.settled}
        self.choice.spent = spent
        self.method = ""  # the last that ran

    def run(self, worth: float = math.inf) -> None:
        """It stops early once finishing is forecast to cost more than it is `worth`."""
        choice = self.choice
        while self.goals and (entry := choice.next(self.driver.iterations)):
            left = choice.present
            if entry is left and choice.spent + choice.forecast() > worth:
                return
            if isinstance(entry.preconditioner, RecoveredRows):
                if self._recover(entry, entry.preconditioner):
                    return
                continue
            if left and left.stage and entry is not left and not entry.candidate.cold:
                self._learn(left, self.driver.inspect(left.stage))  # the next starts from there
            if not self.goals:
                return
            if entry.report or self._build(entry.preconditioner):
                self._learn(entry, self._take_turn(entry))
            else:
                choice.close(choice.sharing(entry.preconditioner))

    def _recover(self, entry: Entry, rows: RecoveredRows) -> bool:
        """One round. True after the last, when another plan is to go on from the present x."""
        self.driver.recover(rows)
        if rows.failed:
            self.choice.close([entry])
        elif rows.ready and (left := self.choice.present) and left.stage:
            self._learn(left, self.driver.inspect(left.stage))
        return rows.ready

    def _build(self, preconditioner: Preconditioner) -> bool:
        """False if it is of no use."""
        error = self.driver.build(preconditioner)
        # Near the limit on memory it may have given up for that, which another solve may lift.
        roomy = 2 * preconditioner.bytes <= preconditioner.memory_limit
        if isinstance(error, Unsuitable) and roomy:
            self.context.cache.unsuitable.add(type(preconditioner))
        if not error and self.context.is_beyond_maxiter(preconditioner):
            # Someone who stops early on an ill-posed problem is guarding against its solution.
            condition = preconditioner.scaled_condition if isinstance(preconditioner, Factor) else 1
            return condition < tuning.REGULAR_CONDITION
        return not error

    def _take_turn(self, entry: Entry) -> Report:
        driver, choice, maxiter = self.driver, self.choice, self.context.maxiter
        most = maxiter // 2 - driver.iterations  # the choice is made anew at half time
        most, made = most if most > 0 else maxiter, 0
        if entry.stage and entry.report and self._can_resume(entry, entry.report):
            made, report = entry.report.iterations, driver.resume(entry.stage, self.goals, most)
        else:
            entry.stage = self._stage(entry)
            report = driver.start(entry.stage, most)
        spent = (report.iterations - made) * report.iteration_cost + tuning.REVIEW_COST
        entry.iterations += report.iterations - made
        entry.spent += spent
        choice.spent += spent
        choice.present, self.method = entry, report.method
        return report

    def _start(self, entry: Entry, goal: Goal) -> Iterate:
        if entry.candidate.cold:
            return goal.start.iterate
        return (goal.nearest if entry.keeps_nearest else goal.best).iterate

    def _can_resume(self, entry: Entry, report: Report) -> bool:
        """A run has built up speed, which a restart from a slightly better x would throw away. And
        sweeps that lead by little may have fitted noise.

        Within bounds, it matters more to know which of them are active.
        """
        lead = 1 if self.context.bounded else tuning.CLEAR_LEAD
        return entry is self.choice.present or all(
            lead * self._start(entry, goal).norm >= progress.best.iterate.norm
            for progress in report.columns
            if (goal := self.goals.get(progress.column))
        )

    def _stage(self, entry: Entry) -> Stage:
        context, candidate = self.context, entry.candidate
        review = max(candidate.first_review, first_turn(context.operator))
        if entry.report:  # turns grow, as a slow method needs a long run to build up speed
            review = max(review, 2 * entry.report.iterations)
        elif entry is self.choice.first and context.has_noise_level and context.chooses:
            review = tuning.PLAIN_ITERATIONS
        return Stage(
            candidate.method,
            entry.preconditioner,
            criterion_for(context, candidate, entry.preconditioner),
            tuple([(goal.problem, self._start(entry, goal)) for goal in self.goals.values()]),
            review,
            accepted=context.is_main and not candidate.witness,
            patience=candidate.patience,
            repacks=context.may_build,
        )

    def _learn(self, entry: Entry, report: Report) -> None:
        entry.report, candidate, cache = report, entry.candidate, self.context.cache
        unsettled = []
        for progress in report.columns:
            if goal := self.goals.get(progress.column):
                goal.note(progress, report.method, candidate, entry.keeps_nearest)
                if goal.settled:
                    del self.goals[progress.column]
                else:
                    unsettled.append(progress)
        if any(progress.outcome is Outcome.MET for progress in report.columns):
            if candidate.preconditioner:
                cache.built[candidate.preconditioner] = entry.preconditioner
            if self.context.is_main and not entry.preconditioner.cost:
                cache.winner = candidate
        if report.lacks_evidence and not self._find_evidence(entry):
            self.choice.close([entry])
        elif report.ended:
            self.choice.close([entry, *self._no_better_than(entry, unsettled)])

    def _no_better_than(self, entry: Entry, unsettled: list[Progress]) -> list[Entry]:
        """Where rounding has stopped a candidate, it would stop any that is no more accurate."""
        accuracy, at_floor = entry.candidate.accuracy, all(p.at_floor for p in unsettled)
        gained = all(p.best is self.goals[p.column].best for p in unsettled)
        gained &= all(p.outcome is not Outcome.OUT_OF_MEMORY for p in unsettled)
        if entry.candidate.witness or not (at_floor or (gained and accuracy)):
            return []
        least = math.inf if at_floor and accuracy else accuracy
        return [other for other in self.choice.open if other.candidate.accuracy <= least]

    def _find_evidence(self, entry: Entry) -> bool:
        """For a run whose gradient is small. False if it has no way to certify its fit."""
        stage = entry.stage
        assert stage is not None
        assert isinstance(stage.test, Fit)
        if (judge := build_judge(self.context, self.driver)) is not None:
            entry.stage = stage._replace(test=stage.test._replace(judge=judge))
        return judge is not None or entry.candidate.certifies
