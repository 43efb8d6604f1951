"""The one loop: choose a candidate, run it up to its next review, and learn from the report.

Reviews come each time that a run has doubled its iterations. `choice` decides who runs next.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable

from .. import _tuning as tuning
from .._driver import Driver, Outcome, Progress, Report, Stage
from .._methods.base import NO_FINDINGS, Setup
from .._precondition import UNLIMITED, Factor, Preconditioner, Unsuitable
from .._problem import Iterate
from .._stopping import Criterion, Fit
from .candidate import Table
from .choice import Choice
from .context import Context
from .entry import Entry
from .goal import Goal
from .judges import build_judge, criterion_for
from .limits import first_turn
from .race import has_rivals
from .recovery import RecoveryAttempt


class Plan:
    """Settles goals by the candidates of the table for its context."""

    def __init__(
        self,
        context: Context,
        driver: Driver,
        table_for: Callable[[Context], Table],
        goals: Iterable[Goal],
    ) -> None:
        self.context, self.driver, self.table_for = context, driver, table_for
        self.all_goals = list(goals)
        self.goals = {goal.problem.column: goal for goal in self.all_goals if not goal.settled}
        self.choice = self._choice(0.0)
        self.method = ""  # the last that ran
        self.led: Entry | None = None  # the last that had a turn as the leader

    def run(self, worth: float = math.inf, until_noise: bool = False) -> bool:
        """It stops early once finishing is forecast to cost more than it is `worth`, or with
        `until_noise` once a witness's residual has levelled off. It then returns True, and can be
        run again."""
        self.goals = {column: goal for column, goal in self.goals.items() if not goal.settled}
        while self.goals and (entry := self.choice.next(self.driver.iterations)):
            if isinstance(entry, RecoveryAttempt):
                self._recover(entry)
            elif entry.analysis_cost is not None:
                self._analyse(entry)
            elif entry is self.led and self.choice.spent + entry.forecast > worth:
                return True
            elif entry.report or self._build(entry):
                self._take_turn(entry)
                if until_noise and entry.candidate.witness and entry.has_levelled:
                    return True
        return False

    def _choice(self, spent: float) -> Choice:
        problems = [goal.problem for goal in self.goals.values()]
        return Choice(self.context, self.table_for(self.context), problems, spent)

    def _analyse(self, entry: Entry) -> None:
        """Find out more about the price of its set-up."""
        choice, preconditioner = self.choice, entry.preconditioner
        budget = choice.budget(preconditioner)._replace(patience=choice.patience())
        failure = self.driver.analyse(preconditioner, budget)
        if failure or not self.context.permits(preconditioner):
            choice.close(choice.sharing(preconditioner))

    def _build(self, entry: Entry) -> bool:
        """Whether its preconditioner can be used now. If not, it is closed."""
        preconditioner = entry.preconditioner
        budget = self.choice.budget(preconditioner) if preconditioner.price.cost else UNLIMITED
        error = self.driver.build(preconditioner, budget)
        # Near the limit on memory it may have given up for that, which another solve may lift.
        roomy = 2 * preconditioner.price.bytes <= budget.memory
        if isinstance(error, Unsuitable) and roomy:
            self.context.cache.unsuitable.add(type(preconditioner))
        if spoils := not error and self._spoils_early_stopping(preconditioner):
            reason = "A is ill-conditioned, and maxiter asks for an early iterate"
            self.driver.set_aside(preconditioner, reason)
        if error or spoils:
            self.choice.close(self.choice.sharing(preconditioner))
            return False
        return True

    def _spoils_early_stopping(self, preconditioner: Preconditioner) -> bool:
        """Someone who stops early on an ill-posed problem is guarding against its solution."""
        return (
            isinstance(preconditioner, Factor)
            and self.context.is_beyond_maxiter(preconditioner)
            and not preconditioner.scaled_condition < tuning.REGULAR_CONDITION
        )

    def _recover(self, attempt: RecoveryAttempt) -> None:
        """Do a round. After the last, begin anew with the table for a matrix, from the same x."""
        attempt.advance(self.driver)
        if not attempt.succeeded:
            return
        self._inspect_leader()
        self.driver.close_runs()
        self.context = self.context.on_rows()
        for goal in self.all_goals:
            goal.problem = self.context.problems[goal.problem.column]
            goal.nearest = goal.nearest if attempt.keeps_nearest else goal.start
        self.choice, self.led = self._choice(self.choice.spent), None

    def _take_turn(self, entry: Entry) -> None:
        driver, choice, maxiter = self.driver, self.choice, self.context.maxiter
        leads = entry is choice.leader
        if leads and entry is not self.led and not entry.candidate.cold:
            self._inspect_leader()  # it may start from there
        if not self.goals:
            return
        most = maxiter // 2 - driver.iterations  # the choice is made anew at half time
        most, before = most if most > 0 else maxiter, 0.0
        if entry.stage and entry.report and self._can_resume(entry, entry.report):
            before, report = entry.report.cost, driver.resume(entry.stage, self.goals, most, leads)
        else:
            entry.stage = self._begin(entry)
            report = driver.start(entry.stage, most, leads)
        entry.age += (report.cost - before) * entry.handicap
        entry.spent += report.cost - before + tuning.REVIEW_COST
        choice.spent += report.cost - before + tuning.REVIEW_COST
        self.method, self.led = report.method, entry if leads else self.led
        self._learn(entry, report)
        if self.goals and entry.age >= entry.promise and has_rivals(entry, choice.open):
            entry.course.append((entry.age, driver.norms(entry.stage)))

    def _inspect_leader(self) -> None:
        if self.led in self.choice.open and self.led and self.led.stage:
            self._learn(self.led, self.driver.inspect(self.led.stage))

    def _can_resume(self, entry: Entry, report: Report) -> bool:
        """A run has built up speed, which a restart from a slightly better x would throw away. So
        it restarts only when it takes the lead from one that has come much further. Within bounds,
        it matters more to know which of them are active."""
        if entry is self.led or entry is not self.choice.leader:
            return True
        lead = 1 if self.context.bounded else tuning.CLEAR_LEAD
        reached = {progress.column: progress.best.iterate.norm for progress in report.columns}
        reached |= entry.course[-1][1] if entry.course[1:] else {}
        return all(
            lead * self._best_start(entry, goal).norm >= reached[column]
            for column, goal in self.goals.items()
        )

    def _best_start(self, entry: Entry, goal: Goal) -> Iterate:
        if entry.candidate.cold:
            return goal.origin.iterate
        return (goal.nearest if entry.keeps_nearest else goal.best).iterate

    def _begin(self, entry: Entry) -> Stage:
        """A new leader goes on from the best iterate. A racer starts where the leader did, so
        that the two can be compared."""
        context, candidate, led = self.context, entry.candidate, self.led
        starts = {c: self._best_start(entry, goal) for c, goal in self.goals.items()}
        age = 0.0 if led is None or candidate.cold else led.age
        races = entry is not self.choice.leader and not (candidate.cold or candidate.witness)
        if races and led and led.stage and (led.keeps_nearest or not led.course[0][0]):
            starts |= {problem.column: start for problem, start in led.stage.starts}
            age = led.course[0][0]
        entry.begin(age, {column: start.norm for column, start in starts.items()})
        if candidate.predict and not entry.report:
            entry.promise = entry.age + tuning.GRACE * entry.predicted_cost
        review = max(candidate.first_review, first_turn(context.operator))
        if entry.report:  # turns grow, as a slow method needs a long run to build up speed
            review = max(review, 2 * entry.report.iterations)
        elif entry is self.choice.first and context.has_noise_level and context.chooses:
            review = tuning.PLAIN_ITERATIONS
        test = criterion_for(context, candidate, entry.preconditioner, entry.keeps_nearest)
        return Stage(
            candidate.method,
            self._setup(entry, test),
            test,
            tuple([(goal.problem, starts[column]) for column, goal in self.goals.items()]),
            review,
            nearest=entry.keeps_nearest,
            accepted=context.is_main and not candidate.witness,
            patience=candidate.patience,
            repacks=context.may_build,
        )

    def _setup(self, entry: Entry, test: Criterion) -> Setup:
        setup, candidate = self.context.setup, entry.candidate
        earlier = self.context.cache.findings.get(entry.preconditioner, {})
        return setup._replace(
            preconditioner=entry.preconditioner,
            options=dataclasses.replace(setup.options, **candidate.options)
            if candidate.options
            else setup.options,
            accurate=test.needs_accuracy(next(iter(self.goals.values())).problem),
            earlier=earlier.get(candidate.method.name, NO_FINDINGS),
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
            cache.findings.setdefault(entry.preconditioner, {})[report.method] = report.findings
            if candidate.preconditioner:
                cache.built[candidate.preconditioner] = entry.preconditioner
            if self.context.is_main and not isinstance(entry.preconditioner, Factor):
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
        # A candidate that weights the rows otherwise may see a residual that the norm hides.
        hidden = any(goal.best.hidden > goal.problem.tolerance for goal in self.goals.values())
        if entry.candidate.witness or hidden or not (at_floor or (gained and accuracy)):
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
