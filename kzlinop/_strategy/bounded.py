"""The plan for the minimum within bounds. docs/bounds.md tells it in words."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._driver import Outcome, Run, Solution, Stage, Tracker
from .._factorization import SparseCholesky
from .._floats import DOUBLE_EPS
from .._methods import MethodFactory
from .._methods.active_set import DenseActiveSet
from .._methods.coordinate_descent import CoordinateDescent
from .._methods.interior_point import InteriorPoint
from .._methods.projected_cg import ProjectedCg, ProjectedNewton
from .._methods.rk import Rk
from .._operators import Rows
from .._precondition import Preconditioner, Unsuitable
from .._precondition.bounded import R_FACTORS, RFactor, ShiftedCholesky, StoredColumns, UnitColumns
from .._precondition.factor import OVERHEAD
from .._result import Status
from .._stopping import Criterion, Residual, Verdict
from .._stopping.bounded import BoundedMinimum
from .._stopping.least_squares import STANDSTILL_RESOLUTION
from .context import SMALL_ENTRIES, SMALL_PASSES, SMALL_PRICE, SMALL_VECTORS, Context, unfinished
from .least_squares import PROOF_TOLERANCE
from .offers import LONGEST_STEP, memory_limit
from .restarts import RESTART_GAIN, Plan, give_up, judge_finally

# rk is left once it looks set to need more passes, and more operations, than these.
RK_PASSES, RK_PRICE = 500, 2e7
# The iterations before the first review. They find most of the bounds that are active.
FIRST_TURN = 24
# A method keeps its turn for this many iterations, and then for as long as its gradient falls by
# this factor from one review to the next. Newton's iterations are factorizations.
LONG_TURN, NEWTON_TURN, PROGRESS = 256, 8, 2
# A turn also lasts until it has had this share of all the work.
TURN_SHARE = 0.5
# Once a method has lost its turn, the end is far off: a factorization may cost this many times
# what has been spent.
HARD_ADVANCE = 4
# The factorizations that Newton's method is expected to need, once the bounds are mostly known.
NEWTON_STEPS = 3
# The share of what has been spent that may go into finding out the price of one.
ANALYSIS_SHARE = 1 / 4
# The interior-point method takes about a third of these.
INTERIOR_STEPS = 120
# An atol above this share of |b| is a noise level. The early iterate is then wanted, so this many
# iterations come before any factorization.
NOISE_LEVEL, PLAIN_ITERATIONS = 1e-6, 1000


def bounded(context: Context, solutions: Sequence[Solution]) -> Plan[None]:
    operator = context.operator
    if "rk" in context.names and operator.comm.serial and operator.frobenius:
        yield from _by_rk(context, solutions)
    if solutions := unfinished(solutions):
        yield from Minimization(context, solutions).plan()


def _by_rk(context: Context, solutions: Sequence[Solution]) -> Plan[None]:
    """Projections, for as long as they look set to reach a solution or the noise level."""
    stage = Stage(Rk, context.base, Residual(), solutions, FIRST_TURN, pauses_on_stall=True)
    run = yield stage
    most = max(RK_PASSES, RK_PRICE / run.method.iteration_cost)
    while run.live and not run.stalled and run.method.iterations < most:
        run = yield run.resumed(run.method.iterations)


class Roots:
    """The dense factorizations that are still open."""

    def __init__(self, context: Context, limited: bool) -> None:
        cache, operator = context.cache, context.operator
        self.cache, self.operator = cache, operator
        self.open: list[RFactor] = []
        self.memory = math.inf
        if not (isinstance(operator, Rows) and operator.frobenius):
            return
        if limited:
            self.memory = memory_limit(operator)
        for kind in R_FACTORS:
            if kind not in cache.unsuitable and kind.suits(operator, cache.damp):
                root = cache.built.get(kind) or kind(operator, cache.damp)
                assert isinstance(root, RFactor)
                step = max(root.longest_step, root.start_cost)
                if not limited or (root.peak_bytes <= self.memory and step <= LONGEST_STEP):
                    self.open.append(root)
        self.open.sort(key=lambda root: not root.ready)

    def is_small(self, root: RFactor) -> bool:
        """Whether it is cheap enough to measure with, in memory of O(m + n)."""
        m, n = self.operator.total_rows, self.operator.shape[1]
        return n * root.height <= max(SMALL_ENTRIES, SMALL_VECTORS * (m + n)) and (
            root.cost <= max(SMALL_PRICE, SMALL_PASSES * self.operator.pass_cost)
        )

    @property
    def any_small(self) -> bool:
        return bool(self.open) and self.is_small(self.open[0])

    def settle(self, root: RFactor) -> None:
        """Keep it for later solves if its set-up succeeded, and otherwise remember that."""
        if root.ready:
            self.cache.built[type(root)] = root
        else:
            self.cache.unsuitable.add(type(root))
            self.open.remove(root)

    def to_measure_with(self) -> RFactor | None:
        """Collective."""
        while self.open and not self.open[0].ready and self.is_small(root := self.open[0]):
            try:
                root.setup()
            except Unsuitable:
                root.ready = False
            self.settle(root)
        return self.open[0] if self.open and self.open[0].ready else None


class Minimization:
    """Iterative methods take turns, until a factorization costs no more than they have spent."""

    def __init__(self, context: Context, solutions: Sequence[Solution]) -> None:
        self.context, self.solutions = context, solutions
        options, operator, cache = context.options, context.operator, context.cache
        self.minimizes = options.lstsq is not False or options.damp > 0
        self.forced = options.M_kind == "factor"
        self.may_factor = self.forced or (context.chooses and options.M_kind == "auto")
        self.roots = Roots(context, limited=not self.forced)
        proof = None if self.minimizes else PROOF_TOLERANCE
        self.criterion = BoundedMinimum(Residual(), self.roots.to_measure_with, proof)
        self.began, self.is_hard = context.budget.spent, False
        self.short_of_goal: dict[Solution, Verdict] = {}  # where a run last ended by itself
        self.turns: list[tuple[MethodFactory, Preconditioner]] = [
            (ProjectedCg, UnitColumns(operator, cache.damp) if self.may_factor else context.base)
        ]
        self.newton_is_open, self.analysis_cost = False, 0.0
        if self.may_factor and StoredColumns.suits(operator):
            stored = cache.keep("stored columns", lambda: StoredColumns(operator, cache.damp))
            self.turns.insert(0, (CoordinateDescent, stored))
            self.newton_is_open = not stored.operator.dense and operator.frobenius > 0

    def plan(self) -> Plan[None]:
        run, least = (yield from self._first_turn()), math.inf
        while True:
            stuck = self._settle(run)
            if not unfinished(self.solutions):
                return
            gradient = max((run.method.estimates.read(t.column)[1] for t in run.live), default=0)
            worth = math.inf if stuck or self.forced else self._worth(run, least, gradient)
            if factor := self._sparse_factor(worth):
                run, least = (yield from self._by_newton(factor)), math.inf
                continue
            yield from self._by_active_set(worth)
            if stuck and self.turns[0][0] is not CoordinateDescent and len(self.turns) > 1:
                del self.turns[0]
            elif stuck:
                give_up(stuck)
            elif gradient * PROGRESS > least and self._has_had_its_turn(run):
                self.turns.append(self.turns.pop(0))
                self.is_hard = True
            if not (solutions := unfinished(self.solutions)):
                return
            if self._can_resume(run, solutions):
                least = min(least, gradient)
                run = yield run.resumed(max(run.method.iterations // 2, 1))
            else:
                run, least = (yield self._turn(self.criterion)), math.inf

    def _has_had_its_turn(self, run: Run) -> bool:
        """Turns grow, as a slow method needs a long run to build up speed."""
        method = run.method
        if isinstance(method, ProjectedNewton):
            return method.iterations >= NEWTON_TURN
        return method.iterations >= LONG_TURN and (
            method.iterations * method.iteration_cost >= TURN_SHARE * self.spent
        )

    @property
    def spent(self) -> float:
        return self.context.budget.spent - self.began

    def _worth(self, run: Run, earlier: float, gradient: float) -> float:
        """What a factorization may cost: as much as has been spent, unless the end is nearer."""
        spent, options = self.spent * (HARD_ADVANCE if self.is_hard else 1), self.context.options
        if not 0 < gradient < earlier < math.inf:
            return spent
        # A plateau may lie ahead, so the forecast is for the last digits to come half as fast.
        goal = max(options.rtol * (1 if options.damp else STANDSTILL_RESOLUTION), DOUBLE_EPS)
        reviews = 2 * max(math.log(gradient / goal) / math.log(earlier / gradient), 1)
        return min(spent, reviews * run.method.iterations / 3 * run.method.iteration_cost)

    def _can_resume(self, run: Run, solutions: Sequence[Solution]) -> bool:
        return (
            run.stage.method is self.turns[0][0]
            and run.stage.criterion is self.criterion
            and {tracker.solution for tracker in run.live} >= set(solutions)
        )

    def _turn(self, criterion: Criterion) -> Stage:
        method, preconditioner = self.turns[0]
        budget = NEWTON_TURN if method is ProjectedNewton else FIRST_TURN
        return Stage(method, preconditioner, criterion, unfinished(self.solutions), budget)

    def _first_turn(self) -> Plan[Run]:
        options, roots = self.context.options, self.roots
        stage = self._turn(self.criterion)
        if any(
            NOISE_LEVEL * s.problem.b_norm < options.atol == s.problem.tolerance
            for s in self.solutions
        ):
            stage = stage._replace(budget=PLAIN_ITERATIONS)
        elif self.may_factor and not options.maxiter and roots.any_small:
            # The test would cost as much as the exact minimum does, so this only prepares.
            stage = self._turn(Residual())
        return (yield stage)

    def _settle(self, run: Run) -> list[Tracker]:
        """Deal with the runs that have ended. Returns those that no restart takes further."""
        stuck = []
        for tracker in run.trackers:
            solution = tracker.solution
            if solution.done or tracker in run.live or tracker.criterion is not self.criterion:
                continue
            before = self.short_of_goal.get(solution)
            self.short_of_goal[solution] = tracker.best
            if tracker.outcome is not Outcome.MET:
                if before is None or tracker.best.improves(before, RESTART_GAIN):
                    continue
                if not judge_finally(tracker):
                    stuck.append(tracker)
                    continue
            # A minimum that has not ended the solve is no success, or rests on a wrong adjoint.
            if not solution.done:
                solution.give_up(Status.BREAKDOWN if self.minimizes else Status.INCONSISTENT)
        return stuck

    def _charge(self, price: float) -> int | None:
        """What a factorization counts against maxiter, or None if that leaves no room for it."""
        context = self.context
        if self.forced or not context.options.maxiter:
            return 0
        charge = math.ceil(max(price - OVERHEAD, 0) / context.operator.pass_cost)
        return charge if charge + NEWTON_STEPS <= context.budget.left else None

    def _root_cost(self, root: RFactor) -> float:
        """With the start of the method and that of the test, for each right-hand side."""
        starts = 2 * len(unfinished(self.solutions))
        return (0 if root.ready else root.cost) + starts * root.start_cost

    def _by_active_set(self, worth: float) -> Plan[None]:
        roots = self.roots
        while self.may_factor and roots.open and (solutions := unfinished(self.solutions)):
            root = roots.open[0]
            price = self._root_cost(root)
            charge = self._charge(0 if root.ready else root.cost)
            if charge is None or (price > worth and not roots.is_small(root)):
                return
            run = yield Stage(DenseActiveSet, root, self.criterion, solutions, charge=charge)
            roots.settle(root)
            if run is not None:
                give_up(self._settle(run))

    def _sparse_factor(self, worth: float) -> ShiftedCholesky | None:
        """The one for Newton's method, once its first steps cost no more than `worth`."""
        roots, cache, operator = self.roots, self.context.cache, self.context.operator
        if not self.newton_is_open or roots.any_small:
            return None
        assert isinstance(operator, Rows)
        factor = cache.built.get(ShiftedCholesky)
        if factor is None:
            if not self.analysis_cost:
                self.analysis_cost = SparseCholesky(operator.whole()).analysis_cost
            if self.analysis_cost > ANALYSIS_SHARE * worth:
                return None
            try:
                factor = ShiftedCholesky(operator, cache.damp, roots.memory)
            except Unsuitable:
                self.newton_is_open = False
                return None
            cache.built[ShiftedCholesky] = factor
        assert isinstance(factor, ShiftedCholesky)
        price = NEWTON_STEPS * factor.cost * len(unfinished(self.solutions))
        if price > worth or self._charge(price) is None:
            return None
        if roots.open and self._root_cost(roots.open[0]) < price:
            return None
        return factor

    def _by_newton(self, factor: ShiftedCholesky) -> Plan[Run]:
        """A few steps suffice if the active bounds are mostly known. If not, find them."""
        self.newton_is_open = False
        self.turns.insert(0, (ProjectedNewton, factor))
        run = yield self._turn(self.criterion)
        solutions = [tracker.solution for tracker in run.live]
        if not solutions or self._charge(INTERIOR_STEPS / 3 * factor.cost) is None:
            return run
        self._settle(run)
        run = yield Stage(InteriorPoint, factor, Residual(), solutions, INTERIOR_STEPS)
        ends = {
            t.solution: t.last.iterate for t in run.trackers if t.outcome and t.last.gap < math.inf
        }
        if not (solutions := unfinished(self.solutions)):
            return run
        starts = [ends.get(solution, solution.anchor) for solution in solutions]
        return (yield self._turn(self.criterion)._replace(starts=starts))
