"""The plans for inequalities and outliers. docs/row-methods.md tells them in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from .._driver import Adoption, Outcome, Run, Solution, Stage, Tracker
from .._driver.tracker import STALL
from .._methods.least_violation import LeastViolation, cost_beside
from .._methods.quantile import QuantileRk
from .._methods.selective import SelectiveRk
from .._operators import Rows
from .._result import Status
from .._selection import Selection
from .._stopping import Residual
from .consistent import REAL
from .context import Context, unfinished
from .restarts import Plan, converge, give_up, restart

# A step this far past a violated inequality lands inside the feasible set, where a projection
# only nears its boundary. Nearer 2, it would be slow on a set with no interior.
OVER_RELAXATION = 1.8
# The passes before the first review. Most systems with an interior need fewer.
FIRST_REVIEW = 16
# rk gives way to CG if it looks set to cost more than this many of CG's iterations.
CG_ITERATIONS = 200
# x stands still during a test on the side, so that gets only this share of the iterations left.
SIDE_SHARE = 0.25
# Rows with less than this share of the largest violation are taken to be on their way to 0.
WORST_ROWS = 0.03
# Without a maxiter, a run that stands still is given up from these lengths on. CG, which has
# plateaus of its own, stands still if it gains less than this.
LONG_QUANTILE_RUN, LONG_CG_RUN, CG_STANDSTILL = 128, 1024, 0.99


def selective(context: Context, solutions: Sequence[Solution]) -> Plan[None]:
    selection, options = solutions[0].problem.selection, context.options
    assert selection is not None
    for solution in solutions:
        if _zero_rows_rule_out(solution, selection):
            solution.give_up(Status.INCONSISTENT)
    if not (solutions := unfinished(solutions)):
        return
    if selection.outliers is not None:
        # Nothing short of trying every subset can show that no choice of rows has a solution.
        method = partial(QuantileRk, selection=selection)
        stage = Stage(method, context.base, Residual(), solutions, pauses_on_stall=True)
        patience = Patience(context, LONG_QUANTILE_RUN, STALL)
        give_up((yield from converge(context, stage, patience.on_stall)))
        return
    if options.method == "auto" and options.relax == 1 and options.sampling == "shuffle":
        yield from _automatic(context, selection, solutions)
    else:
        stage = _projections(context, selection, options.relax, solutions)
        test = FeasibilityTest(context, selection, Adoption.NEVER)
        give_up((yield from converge(context, stage, test.on_stall)))


def _zero_rows_rule_out(solution: Solution, selection: Selection) -> bool:
    problem = solution.problem
    assert isinstance(problem.operator, Rows)
    if selection.row_norms.all():
        return False
    return problem.operator.zero_row_norm(selection.counted(problem.b)) > problem.tolerance


def _projections(
    context: Context, selection: Selection, relax: float, solutions: Sequence[Solution]
) -> Stage:
    method = partial(SelectiveRk, selection=selection, one_sided_relax=relax)
    return Stage(method, context.base, Residual(), solutions, pauses_on_stall=True)


def _automatic(context: Context, selection: Selection, solutions: Sequence[Solution]) -> Plan[None]:
    """Over-relaxed projections for as long as they look the cheaper, and then CG."""
    stage = _projections(context, selection, OVER_RELAXATION, solutions)
    run = yield stage._replace(budget=FIRST_REVIEW, pauses_on_stall=False)
    price = run.method.iteration_cost / len(solutions)
    affordable = CG_ITERATIONS * cost_beside(2 * price, context.operator.shape[0]) / price
    while run.live and run.method.iterations + run.forecast() <= affordable:
        run = yield run.resumed(run.method.iterations)
    if solutions := unfinished(solutions):
        test = FeasibilityTest(context, selection, Adoption.ALWAYS)
        for tracker in (yield from test.examine(solutions)):
            if tracker.outcome in (Outcome.STALLED, Outcome.ORTHOGONAL):
                tracker.solution.hopeless, tracker.outcome = True, Outcome.STALLED
            give_up([tracker])


class Patience:
    """Ends a long run whose residual has not fallen by `factor` in its last three quarters."""

    def __init__(self, context: Context, long_run: int, factor: float) -> None:
        self.long_run, self.factor = math.inf if context.options.maxiter else long_run, factor
        self.marks: dict[Tracker, tuple[int, float]] = {}

    def on_stall(self, run: Run) -> Plan[None]:
        count = run.method.iterations
        for tracker in run.stalled:
            since, distance = self.marks.get(tracker, (count, math.inf))
            if tracker.best.distance < self.factor * distance:
                self.marks[tracker] = count, tracker.best.distance
            elif count >= max(4 * since, self.long_run):
                run.end(tracker, Outcome.STALLED)
                tracker.solution.hopeless = run.stage.adoption is Adoption.ALWAYS
        yield from ()


class FeasibilityTest:
    """Tells an infeasible system from a slow one, by minimizing the violations."""

    def __init__(self, context: Context, selection: Selection, adoption: Adoption) -> None:
        self.context, self.selection, self.adoption = context, selection, adoption
        self.examined: set[Solution] = set()
        self.patience = Patience(context, LONG_CG_RUN, CG_STANDSTILL)

    def on_stall(self, run: Run) -> Plan[None]:
        """Examine, once and on the side, the systems on which rk has stalled."""
        suspects = [t.solution for t in run.stalled if t.solution not in self.examined]
        self.examined.update(suspects)
        yield from self.examine(suspects, int(SIDE_SHARE * self.context.budget.left))
        _end_infeasible(run)

    def examine(
        self, solutions: Sequence[Solution], budget: float = math.inf
    ) -> Plan[list[Tracker]]:
        """Returns the last tracker of each solution."""
        last: dict[Solution, Tracker] = {}
        # Unit rows are the faster. Their minimum may leave open whether the caller's own norm
        # can meet the tolerance.
        for unit_rows in (True, False):
            if not (solutions and budget):
                break
            stage = Stage(
                partial(LeastViolation, selection=self.selection, unit_rows=unit_rows),
                self.context.cache.plain, Residual(), solutions, budget, adoption=self.adoption,
                pauses_on_stall=True, first_checkpoint=FIRST_REVIEW,
            )  # fmt: skip
            trackers = yield from self._run_out(stage)
            for tracker in trackers:
                last[tracker.solution] = tracker
                _conclude(tracker)
            solutions = unfinished(t.solution for t in trackers if t.outcome is Outcome.ORTHOGONAL)
        return list(last.values())

    def _run_out(self, stage: Stage) -> Plan[list[Tracker]]:
        run = yield stage
        while run.stalled and run.method.iterations < stage.budget:
            yield from self._try_worst_rows(run)
            if run.live:
                run = yield run.resumed(stage.budget - run.method.iterations)
        if run.live or self.adoption is Adoption.NEVER:
            return run.trackers
        return (yield from restart(self.context, run, self._try_worst_rows))

    def _try_worst_rows(self, run: Run) -> Plan[None]:
        """A contradiction among the worst rows alone is a proof too, and far sooner found."""
        stalled, count = run.stalled, run.method.iterations
        trial = yield Stage(
            partial(LeastViolation, selection=self.selection, unit_rows=True, share=WORST_ROWS),
            run.stage.preconditioner, Residual(), [tracker.solution for tracker in stalled],
            count, [tracker.last.iterate for tracker in stalled], Adoption.NEVER,
        )  # fmt: skip
        for tracker in trial.trackers:
            _conclude(tracker)
        _end_infeasible(run)
        yield from self.patience.on_stall(run)


def _conclude(tracker: Tracker) -> None:
    """End the solution as infeasible, if the run has proved that."""
    if tracker.outcome is not Outcome.ORTHOGONAL or tracker.solution.done:
        return
    assert isinstance(tracker.method, LeastViolation)
    problem = tracker.problem
    noise = REAL * problem.rounding_level(tracker.first.iterate)
    if tracker.method.least_residual(tracker.column) > problem.tolerance + noise:
        tracker.solution.give_up(Status.INCONSISTENT)


def _end_infeasible(run: Run) -> None:
    for tracker in run.stalled:
        if tracker.solution.done:
            run.end(tracker, Outcome.STALLED)
