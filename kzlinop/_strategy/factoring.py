"""Solving by a factorization, and leaving a plan of iterations for one."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._driver import Outcome, Run, Solution, Stage, Tracker
from .._methods import cg_for
from .._precondition import DenseQr, Factor, Side
from .._precondition.factor import OVERHEAD
from .._result import Status
from .._stopping import Criterion, LeastSquares, Residual
from .consistent import REAL
from .context import Context, unfinished
from .cost import finite_termination, first_review, foreseen_cost
from .least_squares import PROOF_TOLERANCE
from .offers import Offers
from .restarts import Plan, judge_finally, restart

# CG with a factorization gets this many iterations before another one is tried, and this many
# in all. Each mends about one direction that the factor has wrong.
FIRST_TRY, LAST_TRY = 50, 1000
# A repacked copy of A cuts an iteration to this share of its price. It is bought once its own
# price has been spent, if this many times as much is still foreseen.
REPACKED_SHARE, REPACK_RETURN = 0.55, 4
# In an overdetermined system, noise stalls sweeps and makes the gradient swing. So a forecast
# that has more than doubled is discounted, by up to this factor, until the next bears it out.
SWING = 6


def solve_factored(
    context: Context,
    offers: Offers,
    factor: Factor,
    residual: Residual,
    solutions: Sequence[Solution],
) -> Plan[None]:
    """Solve by this factorization, or by the next if it fails.

    Solutions stay unfinished only if no factorization was of any use.
    """
    cache, helped = context.cache, False
    last: list[Tracker] = []
    candidate: Factor | None = factor
    while candidate is not None and (solutions := unfinished(solutions)):
        factor = candidate
        offers.factors.remove(factor)
        stage = Stage(
            cg_for(factor),
            factor,
            _criterion(context, factor, residual),
            solutions,
            FIRST_TRY if offers.factors else LAST_TRY,
            [solution.start for solution in solutions],
            charge=offers.charge(factor),
        )
        run = yield stage
        if run is None:
            if offers.limited is False or factor.bytes <= offers.memory / 2:
                cache.unsuitable.add(type(factor))
            candidate = offers.best()
            continue
        trackers = yield from _refine(context, factor, run)
        if any(tracker.outcome is Outcome.MET for tracker in trackers):
            cache.factor = cache.built[type(factor)] = factor
        last = trackers
        moved = [t for t in trackers if t.best.iterate.norm < t.solution.start.norm]
        helped |= any(t.best.iterate is t.solution.best.iterate for t in moved)
        # No other factorization can do better than an exact one that has the full rank.
        if isinstance(factor, DenseQr) or all(
            _at_the_limit(t) for t in trackers if not t.solution.done
        ):
            helped = True
            break
        candidate = offers.best()
        if candidate is None and run.live and not all(t.solution.done for t in run.live):
            last = yield from _refine(context, factor, (yield run.resumed(LAST_TRY)))
    if helped:
        for tracker in last:
            if not tracker.solution.done:
                tracker.solution.give_up(Status.STAGNATED)


def _criterion(context: Context, factor: Factor, residual: Residual) -> Criterion:
    if factor.side is Side.BOTH:
        return residual

    def exact() -> Factor | None:
        return factor if factor.exact and factor.side is Side.COLUMNS else None

    if context.minimizes:
        return LeastSquares(residual, exact)  # type: ignore[arg-type]
    return LeastSquares(residual, exact, PROOF_TOLERANCE, proof=True)  # type: ignore[arg-type]


def _refine(context: Context, factor: Factor, run: Run) -> Plan[list[Tracker]]:
    trackers = run.trackers
    # On the side of the rows, a damped solve has variables that x does not determine.
    if not (factor.damp and factor.side is Side.ROWS):
        trackers = yield from restart(context, run, budget=FIRST_TRY)
    for tracker in trackers:
        _settle(context, factor, tracker)
    return trackers


def _settle(context: Context, factor: Factor, tracker: Tracker) -> None:
    solution = tracker.solution
    if tracker.outcome is not Outcome.MET and tracker.criterion.least_squares:
        judge_finally(tracker)
    solution.factor = factor
    if tracker.outcome is Outcome.MET and not solution.done:
        real = not (context.minimizes or tracker.at_floor(tracker.best, REAL))
        solution.give_up(Status.INCONSISTENT if real else Status.STAGNATED)


def _at_the_limit(tracker: Tracker) -> bool:
    """Whether the residual is at rounding level, and x has not blown up to put it there."""
    best, problem = tracker.best, tracker.problem
    modest = best.status is not None or best.distance <= problem.operator.eps**0.5 * problem.b_norm
    return tracker.outcome is Outcome.ROUNDING and modest and tracker.at_floor(best, REAL)


def always_factored(context: Context, solutions: Sequence[Solution]) -> Plan[None]:
    """For M="factor"."""
    offers = Offers(context, limited=False)
    if (factor := offers.best()) is not None:
        yield from solve_factored(context, offers, factor, Residual(penalties=True), solutions)


def with_factoring(
    context: Context,
    plan: Plan[None],
    residual: Residual,
    solutions: Sequence[Solution],
    begun: Run | None = None,
) -> Plan[None]:
    """Follow a plan of iterations, and leave it once a factorization is the cheaper way.

    The question comes up each time that the iterations have doubled, and at once if a run has
    `begun` before the plan.
    """
    budget, operator = context.budget, context.operator
    offers: Offers | None = None
    last_forecast = math.inf
    review = max(2 * budget.iterations, budget.iterations + first_review(operator) * (not begun))

    def consider(run: Run) -> Plan[None]:
        nonlocal offers, last_forecast
        foreseen = forecast = foreseen_cost(run)
        if operator.total_rows > operator.shape[1]:
            foreseen = min(forecast, max(2 * last_forecast, forecast / SWING))
            last_forecast = forecast
        # On a tiny matrix, CG that outlasts its finite termination is worth the Python's price.
        late = budget.iterations >= finite_termination(operator) and foreseen > budget.spent
        if late or max(foreseen, budget.spent) > OVERHEAD:
            offers = offers or Offers(context)
            repacks = min(budget.spent, foreseen / REPACK_RETURN) > run.method.repack_cost
            foreseen *= REPACKED_SHARE if repacks else 1
            if factor := offers.best(max(foreseen, late * 2 * OVERHEAD), budget.spent):
                yield from solve_factored(context, offers, factor, residual, solutions)
            elif repacks:
                run.method.repack()
                run.cost *= REPACKED_SHARE

    if begun is not None and begun.live:
        yield from consider(begun)
    stage = next(plan, None) if unfinished(solutions) else None
    while stage is not None:
        share = min(stage.budget, max(review - budget.iterations, 1))
        began = budget.iterations
        run = yield stage if share == stage.budget else stage._replace(budget=share)
        left = stage.budget - (budget.iterations - began)
        if run.live and budget.iterations >= review:
            review = 2 * budget.iterations
            yield from consider(run)
            if not unfinished(solutions):
                return
        try:
            stage = run.resumed(left) if run.live and left and not run.stalled else plan.send(run)
        except StopIteration:
            break
    # Where iterating has failed, any price is worth paying.
    failed = [
        s for s in solutions if not s.done or s.failure in (Status.STAGNATED, Status.BREAKDOWN)
    ]
    if not failed:
        return
    offers = offers or Offers(context)
    if (factor := offers.best()) is not None:
        endings = [solution.failure for solution in failed]
        for solution in failed:
            solution.done = False
        yield from solve_factored(context, offers, factor, residual, failed)
        for solution, failure in zip(failed, endings, strict=True):
            if failure and not solution.done:
                solution.give_up(failure)
