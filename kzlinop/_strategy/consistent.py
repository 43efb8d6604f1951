"""Solving A x = b, and finding out that it has no solution."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence

from .._driver import Adoption, Outcome, Run, Solution, Stage, Tracker
from .._methods import Cgnr
from .._operators import Rows
from .._precondition import ColumnScaling, Preconditioner, UnitRows
from .._result import Status
from .._stopping import Solvable
from .._stopping.consistency import FALL
from .context import Context
from .restarts import RESTART_GAIN, Plan, converge, give_up, unmet

# A test vouches for the system until the residual has fallen by this much more.
VOUCHED = FALL**0.5
# A residual must be this many times the rounding level to count as real.
REAL = 4
# The test gets half as many iterations as the method has had, and at least this many.
SHORTEST_TEST = 16


class Finding(enum.Enum):
    SLOW = enum.auto()  # or not yet known
    INCONSISTENT = enum.auto()  # no x meets the tolerance
    NOISY = enum.auto()  # no x solves the system, but a least-squares one may meet the tolerance


def zero_rows_rule_out(context: Context, solution: Solution) -> bool:
    """Whether the zero rows alone keep the residual above the tolerance. Collective."""
    rows, problem = context.operator, solution.problem
    if not isinstance(rows, Rows) or (rows.comm.serial and rows.norms.all()):
        return False
    return rows.zero_row_norm(problem.b) > problem.tolerance


class ConsistencyTest:
    """Tells an inconsistent system from a slow one, by CG on the side.

    It takes a residual that is orthogonal to the range of A, to working precision and with both
    rows and columns scaled, to call a system inconsistent. A slow system has none.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.findings: dict[Solution, Finding] = {}
        self.vouched: dict[Solution, float] = {}
        self.run: Run | None = None

    def on_stall(self, run: Run) -> Plan[None]:
        stalled = run.stalled
        yield from self.examine(stalled, max(run.method.iterations // 2, SHORTEST_TEST))
        for tracker in stalled:
            if tracker in run.live and tracker.solution in self.findings:
                run.end(tracker, Outcome.ORTHOGONAL)

    def examine(self, trackers: Sequence[Tracker], budget: float) -> Plan[None]:
        """Fill in `findings` for those that are not merely slow."""
        suspects = []
        for tracker in trackers:
            solution = tracker.solution
            if zero_rows_rule_out(self.context, solution):
                self.findings[solution] = Finding.INCONSISTENT
            elif solution.anchor.norm < self.vouched.get(solution, math.inf):
                suspects.append(solution)
        if suspects:
            yield from self._iterate(suspects, budget)

    def _iterate(self, suspects: list[Solution], budget: float) -> Plan[None]:
        run = self.run
        if run is not None and set(suspects) <= {tracker.solution for tracker in run.live}:
            stage = run.resumed(budget)
        else:
            scaling = self.context.cache.keep("both scaled", self._scaling)
            if not scaling.ready:
                scaling.setup()
            weights = 1.0 if scaling.row_weights is None else scaling.row_weights
            criterion = Solvable(
                [(s.problem, s.anchor) for s in suspects], weights, self.context.cache.small_factor
            )
            stage = Stage(Cgnr, scaling, criterion, suspects, budget, adoption=Adoption.NEVER)
        self.run = run = yield stage
        assert isinstance(run.stage.criterion, Solvable)
        for tracker in run.trackers:
            if tracker.outcome is Outcome.ORTHOGONAL and (
                least := run.stage.criterion.least_residual(tracker.problem, tracker.last.iterate)
            ):
                self._find(tracker.solution, least)
            elif tracker.outcome is not None:
                self._vouch(tracker.solution)

    def _scaling(self) -> Preconditioner:
        columns = ColumnScaling(self.context.operator, 0.0)
        return UnitRows(columns) if isinstance(self.context.operator, Rows) else columns

    def _vouch(self, solution: Solution) -> None:
        self.vouched[solution] = VOUCHED * solution.anchor.norm

    def _find(self, solution: Solution, least_residual: float) -> None:
        beyond = least_residual > solution.problem.tolerance
        self.findings[solution] = Finding.INCONSISTENT if beyond else Finding.NOISY


def solve_consistent(context: Context, stage: Stage) -> Plan[list[Solution]]:
    """Run a stage for A x = b. Returns the solutions that need least squares instead."""
    test, leftover = ConsistencyTest(context), []
    while stage.solutions:
        failed = unmet((yield from converge(context, stage, test.on_stall)))
        yield from test.examine(
            [t for t in failed if t.solution not in test.findings and _suspect(context, t)],
            math.inf,
        )
        again = []
        for tracker in failed:
            solution, finding = tracker.solution, test.findings.get(tracker.solution)
            if finding is Finding.INCONSISTENT and not context.minimizes:
                solution.give_up(Status.INCONSISTENT)
            elif finding is not None or (context.minimizes and tracker.outcome is Outcome.STALLED):
                leftover.append(solution)
            elif tracker.outcome is Outcome.ORTHOGONAL and tracker.best.improves(
                tracker.first, RESTART_GAIN
            ):
                again.append(solution)
            else:
                give_up([tracker])
        stage = stage._replace(solutions=again, starts=None, resumes=None)
    return leftover


def _suspect(context: Context, tracker: Tracker) -> bool:
    """Whether the run may have ended because there is no solution."""
    if tracker.outcome is Outcome.ROUNDING:
        return not tracker.at_floor(tracker.best, REAL)
    return tracker.outcome is Outcome.ORTHOGONAL
