"""The plan for `method="auto"`. docs/choosing.md tells it in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from .._driver import Outcome, Run, Solution, Stage
from .._driver.run import KRYLOV_CHECKPOINT
from .._methods import Ark, Cgmn, Cgnr
from .._methods.cgmn import is_tall
from .._methods.cgnr import AccurateCgnr
from .._operators import Operator, Rows
from .._precondition import UnitRows
from .._precondition.factor import OVERHEAD
from .._stopping import Residual
from . import cost
from .column_scaling import minimize_cheaply
from .consistent import solve_consistent
from .context import Context, unfinished
from .factoring import solve_factored, with_factoring
from .least_squares import minimize_by_cg
from .offers import Offers
from .restarts import Plan, converge, give_up, unmet

# With a side this short a dense factorization costs a few passes, so x is made as accurate as
# LAPACK's whatever the tolerance. It comes first if its price is within that many passes.
# The side may be twice as long if the other is this many times longer still.
SHORT_SIDE, AT_ONCE, SLENDER = 32, 12, 4
# An atol above this share of |b| is taken for a noise level, at which CG's early iterate is
# wanted. It gets up to this many plain iterations to reach it.
NOISE_LEVEL, PLAIN_ITERATIONS = 1e-6, 1000
# cgmn leaves a tall system for least squares once |Cᴴr| / (|C| |r|) is this over its iterations.
ORTHOGONALITY = 0.05
# A stall is looked for from this iteration of cgmn on a tall system, which noise is likely in.
EARLY_CHECKPOINT = 8
# Sweeps that are cut short are built on if they leave this many times less than b. Then there is
# little noise for them to have fitted.
CLEAR_LEAD = 50
# ARK gives way once λ promises fewer than this many e-folds by the time that CG would end.
ARK_FOLDS = 10

USUAL, DIRECT = Residual(penalties=True), Residual(direct=True, penalties=True)


def automatic(context: Context, solutions: Sequence[Solution]) -> Plan[None]:
    operator, options = context.operator, context.options
    if options.atol and any(_is_noise_level(options.atol, s) for s in solutions):
        budget = min(cost.finite_termination(operator), PLAIN_ITERATIONS)
        yield Stage(Cgnr, context.base, context.criterion(), solutions, budget)
        if not (solutions := unfinished(solutions)):
            return
    if options.M_kind != "auto" or not isinstance(operator, Rows):
        yield from _iterate(context, solutions, None)
        return

    residual, run = DIRECT if _has_short_side(operator) else USUAL, None
    noisy = _expects_noise(context)
    if context.cache.factor or opening_criterion(operator) is None or (noisy and residual.direct):
        offers = Offers(context)
        price = math.inf if noisy and residual.direct else AT_ONCE * operator.pass_cost
        if factor := offers.best(price, math.inf):
            yield from solve_factored(context, offers, factor, residual, solutions)
            solutions = unfinished(solutions)
    if solutions and not (noisy or context.cache.method):
        run = yield from _open(context, residual, solutions)
        solutions = unfinished(solutions)
    if solutions and residual.direct:
        yield from with_factoring(context, _plain(context, solutions, run), DIRECT, solutions, run)
        solutions, run = unfinished(solutions), None
    if solutions:
        yield from with_factoring(context, _iterate(context, solutions, run), USUAL, solutions, run)


def _has_short_side(operator: Operator) -> bool:
    m, n = operator.total_rows, operator.shape[1]
    side = min(m, n)
    return side <= SHORT_SIDE or (side <= 2 * SHORT_SIDE and max(m, n) >= SLENDER * side)


def opening_criterion(operator: Operator) -> Residual | None:
    """What the first run of plain CG aims for; None if a factorization should come first."""
    if not _has_short_side(operator):
        return USUAL
    return DIRECT if AT_ONCE * operator.pass_cost <= OVERHEAD else None


def _expects_noise(context: Context) -> bool:
    options = context.options
    return options.damp > 0 or (options.lstsq is True and is_tall(context.operator))


def _open(context: Context, residual: Residual, solutions: Sequence[Solution]) -> Plan[Run]:
    """Plain CG, for a few iterations or for as long as it is about to finish.

    `_solve.express` mirrors this, for one right-hand side.
    """
    operator = context.operator
    # A fit that is right to rtol is not yet as accurate as LAPACK's.
    criterion = residual if residual.direct else context.criterion(residual)
    method = AccurateCgnr if residual.direct else Cgnr
    span, longest = cost.first_review(operator), cost.longest_opening(operator)
    checkpoint = max(longest + 1, KRYLOV_CHECKPOINT)
    run = yield Stage(method, context.base, criterion, solutions, span, first_checkpoint=checkpoint)
    while run.live and 2 * run.method.iterations <= longest:
        before = run.samples[-1][1]
        for tracker in run.live:
            now, aim = run.method.trend(tracker.column)[0], tracker.aims()[0]
            if not cost.is_promising(before[tracker.column][0], now, aim, span, operator):
                return run
        span = run.method.iterations
        run = yield run.resumed(span)
    return run


def _is_noise_level(atol: float, solution: Solution) -> bool:
    problem = solution.problem
    return atol == problem.tolerance and atol > NOISE_LEVEL * problem.b_norm


def _plain(context: Context, solutions: Sequence[Solution], run: Run | None) -> Plan[None]:
    """CG alone, to the accuracy of a direct solver, while it may yet get there."""
    budget = 3 * cost.finite_termination(context.operator)
    if run is None:
        yield Stage(AccurateCgnr, context.base, DIRECT, solutions, budget)
    elif run.live and run.method.iterations < budget:
        yield run.resumed(budget - run.method.iterations)


def _iterate(context: Context, solutions: Sequence[Solution], run: Run | None) -> Plan[None]:
    """Plain CG, which may have begun, and then whichever way of iterating looks cheaper."""
    operator, residual = context.operator, USUAL
    stage = Stage(Cgnr, context.base, context.criterion(residual), solutions)
    if isinstance(operator, Rows) and not _expects_noise(context):
        name = context.cache.method
        if name is None:
            run = run or (yield from _open(context, residual, solutions))
            while run.live and not cost.is_worth_leaving(run, cost.sweep_passes(operator)):
                run = yield run.resumed(run.method.iterations)
            if not (solutions := unfinished(solutions)):
                return
            if not (context.minimizes and (cost.has_met_noise(run) or not run.live)):
                name = "survey" if cost.sweeps_may_hurt(run) else "cgmn"
        if name is not None:
            solutions = yield from _solve_consistent(context, name, residual, solutions)
    if not (solutions := unfinished(solutions)):
        return
    stage = stage._replace(solutions=solutions)
    if not context.minimizes:
        if not isinstance(operator, Rows):
            solutions = yield from solve_consistent(context, stage)
        if solutions:
            yield from minimize_by_cg(context, solutions)
        return
    if run is not None and _can_resume(run, solutions):
        stage = run.resumed()
    yield from minimize_cheaply(context, stage, solutions)


def _can_resume(run: Run, solutions: Sequence[Solution]) -> bool:
    """CG has built up speed, which a restart from a slightly better x would throw away."""
    covered = {tracker.solution for tracker in run.live} >= set(solutions)
    return covered and all(t.solution.anchor.norm > t.best.iterate.norm / 2 for t in run.live)


def _solve_consistent(
    context: Context, name: str, residual: Residual, solutions: Sequence[Solution]
) -> Plan[list[Solution]]:
    """Solve A x = b by methods that scale the rows. Returns those that need least squares."""
    operator = context.operator
    unit_rows = context.derived("rows", lambda: UnitRows(context.base))
    stage = Stage(Cgnr, unit_rows, residual, solutions)
    if name == "survey":
        name, stage = yield from _survey(context, stage)
    if name == "ark":
        run = yield Stage(Ark, context.base, residual, solutions, budget=8)
        while run.live and _ark_is_worth_it(run):
            run = yield run.resumed(max(run.method.iterations // 8, 4))
        if solutions := unfinished(solutions):
            name, stage = "cgnr", Stage(Cgnr, unit_rows, residual, solutions)
    elif name == "cgmn":
        stage = Stage(Cgmn, context.base, residual, solutions)
        if context.minimizes and is_tall(operator):
            sweeps = partial(Cgmn, orthogonality_tolerance=ORTHOGONALITY)
            stage = stage._replace(method=sweeps, first_checkpoint=EARLY_CHECKPOINT)
    if not (solutions := unfinished(solutions)):
        leftover = []
    elif context.minimizes:
        # With least squares to fall back on, a suspicion of noise is enough.
        leftover = yield from _until_noise(context, stage._replace(pauses_on_stall=True))
    else:
        leftover = yield from solve_consistent(context, stage)
    if not leftover and all(solution.best.met for solution in solutions):
        context.cache.method = name
    return leftover


def _until_noise(context: Context, stage: Stage) -> Plan[list[Solution]]:
    operator, left = context.operator, context.budget.left
    overdetermined = operator.total_rows > operator.shape[1]

    def on_stall(run: Run) -> Plan[None]:
        for tracker in run.stalled:
            if overdetermined or tracker.best is tracker.first:
                run.end(tracker, Outcome.STALLED)
        yield from ()

    if context.options.maxiter and overdetermined:
        # Sweeps weight the rows, so only CG's iterate is of use if the solve is cut short.
        run = yield stage._replace(budget=max(min(left // 10, EARLY_CHECKPOINT), 2))
        while run.live and not run.stalled:
            if cost.foreseen_cost(run) >= context.budget.left * run.cost:
                break
            run = yield run.resumed(max(run.method.iterations // 2, 1))
        for tracker in run.live:
            tracker.check(run.method.iterate(), False)
            if CLEAR_LEAD * tracker.best.iterate.norm < tracker.problem.b_norm:
                run.hand_in(tracker)
        return unfinished(stage.solutions)
    trackers = unmet((yield from converge(context, stage, on_stall)))
    give_up(t for t in trackers if t.outcome is Outcome.ROUNDING and t.at_floor(t.best))
    return unfinished(tracker.solution for tracker in trackers)


def _survey(context: Context, stage: Stage) -> Plan[tuple[str, Stage]]:
    """Take steps of CG on unit rows, until their lengths point to a method."""
    eigenvalues: list[float] = []
    run = yield stage._replace(budget=1)
    while run.live:
        quotients = run.method.cg.rayleigh_quotients  # type: ignore[attr-defined]
        eigenvalues.append(max(quotients(tracker.column)[1] for tracker in run.live))
        undivided = run.method.batch.parts == 1 and context.operator.comm.serial  # as ARK must be
        if name := cost.best_on_unit_rows(context.operator, eigenvalues, undivided):
            return name, run.resumed()
        run = yield run.resumed(1)
    return "cgnr", stage._replace(solutions=unfinished(stage.solutions))


def _ark_is_worth_it(run: Run) -> bool:
    method = run.method
    assert isinstance(method, Ark)
    return method.adaptive.best * min(method.m, method.batch.n) >= ARK_FOLDS
