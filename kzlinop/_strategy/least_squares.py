"""Least squares by a named method: by CG itself, or in the paper's two stages."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from .._driver import Adoption, Outcome, Solution, Stage, Tracker
from .._methods import Cgnr, Method, MethodFactory, cg_for
from .._operators import Rows
from .._precondition import ColumnScaling, Inverse, Transposed
from .._problem import Iterate
from .._result import Status
from .._stopping import LeastSquares, Residual, Stationary
from .context import Context, unfinished
from .nearest import move_to_nearest
from .restarts import Plan, converge, end_stalled, give_up, judge_finally, unmet

# The fit that pins the least residual down, to tell whether it is within the tolerance.
PROOF_TOLERANCE = 1e-6


def minimum_criterion(context: Context, kind: type[LeastSquares] = LeastSquares) -> LeastSquares:
    """For a stage that finds a minimum, and leaves half of the tolerance to the next."""
    proof = not context.minimizes
    tolerance = PROOF_TOLERANCE if proof else context.options.rtol / 2
    return kind(Residual(share=0.5), context.cache.small_factor, tolerance, proof)


def own_cg(context: Context) -> MethodFactory:
    """cgnr, with the caller's preconditioner."""
    return cg_for(context.base) if isinstance(context.base, Inverse) else Cgnr


def unit_columns(context: Context) -> ColumnScaling:
    cache = context.cache
    return cache.keep("columns", lambda: ColumnScaling(cache.operator, cache.damp))


def reached(trackers: Sequence[Tracker], adopted: bool) -> dict[Solution, Iterate]:
    """The minima that these runs found. The other solutions are given up."""
    minima = {}
    for tracker in trackers:
        if tracker.outcome is Outcome.MET or judge_finally(tracker, nearest=False, adopt=adopted):
            minima[tracker.solution] = tracker.best.iterate
        else:
            give_up([tracker])
    return minima


def measure_minima(
    context: Context, solutions: Sequence[Solution], starts: Sequence[Iterate]
) -> Plan[dict[Solution, Iterate]]:
    """Find each least residual on the side, by CG on unit columns, which can vouch for it."""
    criterion = minimum_criterion(context)
    criterion.goal = "measured the least residual"
    stage = Stage(
        Cgnr, unit_columns(context), criterion, solutions, starts=starts, adoption=Adoption.NEVER
    )
    return reached((yield from converge(context, stage)), adopted=False)


def by_cg(context: Context, stage: Stage) -> Plan[None]:
    """Run a stage of CG with the test of success, and settle what that leaves open."""
    trackers = yield from converge(context, stage)
    doubtful = []
    for tracker in unmet(trackers):
        if tracker.outcome is not Outcome.ROUNDING or tracker.at_floor(tracker.best):
            continue
        if stage.preconditioner.name == "columns" or context.cache.small_factor() is not None:
            judge_finally(tracker)
        else:  # the gradient that CG works on may have lost sight of the short columns
            doubtful.append(tracker)
    if doubtful:
        solutions = [tracker.solution for tracker in doubtful]
        minima = yield from measure_minima(context, solutions, [t.best.iterate for t in doubtful])
        yield from move_to_nearest(context, stage.method, minima, own=False)
    give_up(trackers)


def is_felt(context: Context) -> bool:
    """Whether the damping is above the rounding in the squared norm of a typical row."""
    operator = context.operator
    return context.options.damp > operator.frobenius * math.sqrt(operator.eps / operator.total_rows)


def by_row_method(
    context: Context, method: type[Method], solutions: Sequence[Solution]
) -> Plan[None]:
    """Sweep the columns for any minimum, and then the rows for the nearest with that fit."""
    operator, damp = context.operator, context.options.damp
    damped = is_felt(context)
    # Without stored columns to sweep, only cgnr can find a minimum.
    if isinstance(operator, Rows) and operator.transposed() is not None:
        exact = context.cache.small_factor() is not None
        # With neither a factorization nor the bound that damping gives, CG must vouch for it.
        vouches = exact or damped
        stage = Stage(
            method,
            context.cache.keep("transposed", lambda: Transposed(operator, damp)),
            minimum_criterion(context, LeastSquares if vouches else Stationary),
            solutions,
            pauses_on_stall=True,
            # The caller's lam and cycle describe A's rows, not its columns.
            options=dataclasses.replace(context.options, lam="auto", cycle=None),
        )
        trackers = yield from converge(
            context, stage, end_stalled if damped and not exact else None
        )
        if exact:
            minima = reached(trackers, adopted=True)
        elif damped:
            minima = {t.solution: t.best.iterate for t in trackers if t.outcome is Outcome.MET}
        else:
            give_up(t for t in trackers if t.outcome is Outcome.STALLED)
            trackers = [tracker for tracker in trackers if not tracker.solution.done]
            starts = [tracker.best.iterate for tracker in trackers]
            minima = {}
            if trackers:
                minima = yield from measure_minima(context, [t.solution for t in trackers], starts)
        yield from move_to_nearest(context, method, within_reach(context, minima), own=vouches)
    if solutions := unfinished(solutions):
        yield from minimize_by_cg(context, solutions)


def minimize_by_cg(context: Context, solutions: Sequence[Solution]) -> Plan[None]:
    if context.minimizes:
        yield from by_cg(
            context, Stage(own_cg(context), context.base, context.criterion(), solutions)
        )
        return
    minima = yield from measure_minima(context, solutions, [s.anchor for s in solutions])
    yield from move_to_nearest(context, own_cg(context), within_reach(context, minima), own=False)


def within_reach(context: Context, minima: dict[Solution, Iterate]) -> dict[Solution, Iterate]:
    """The minima that can be a success. For the others, the system is inconsistent."""
    for solution, minimum in minima.items():
        if not context.minimizes and minimum.norm > solution.problem.tolerance:
            solution.give_up(Status.INCONSISTENT)
    return {solution: minimum for solution, minimum in minima.items() if not solution.done}
