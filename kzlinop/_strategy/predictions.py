"""What each candidate is expected to cost before it has run, in operations.

The table's first row runs first, unless another is known to be cheaper, and its rate gives its own
cost. The iterative rivals are predicted at their best. Once one runs, it has a forecast of its own.
"""

from __future__ import annotations

import math

from .. import _tuning as tuning
from .._driver import Report
from .._methods.cgmn import is_tall
from .._methods.clipped import cost_beside
from .._methods.damped_ark import predicted_cost
from .._precondition import DenseLu, Factor, Preconditioner, Side, SparseLu
from .._precondition.bounded import RFactor, ShiftedCholesky
from .._precondition.diagonal import column_spread
from .._precondition.ssor import ColumnSweeps
from .context import Context


def opening(context: Context, _: Preconditioner, first: Report | None) -> float:
    return tuning.OPENING_PASSES * context.operator.pass_cost


def last_resort(context: Context, _: Preconditioner, first: Report | None) -> float:
    return math.inf


def sweeps(context: Context, _: Preconditioner, first: Report | None) -> float:
    """Methods that weight the rows are fast where there is a solution, and fail on noise."""
    if first is None or first.levelled or context.expects_noise:
        return math.inf
    passes = tuning.TALL_SWEEPS if is_tall(context.operator) else tuning.OTHER_SWEEPS
    return max(passes * first.iteration_cost, tuning.HANDOVER)


def scaled_columns(context: Context, _: Preconditioner, first: Report | None) -> float:
    """CG's iterations go with the condition number, which the spread of the norms multiplies.

    Collective.
    """
    if first is None:
        return math.inf
    solves = 1 if context.least_damp else tuning.NEAREST_SOLVES
    least = solves * tuning.OTHER_SWEEPS * first.iteration_cost
    if first.forecast <= least:
        return least
    return max(least, solves * first.forecast * 2 / column_spread(context.problems[0]))


def swept_columns(context: Context, sweeps: ColumnSweeps, first: Report | None) -> float:
    """For noisy data. Unless the null space is known, it can only improve on scaled columns."""
    dearer = sweeps.relative_cost(count := len(context.problems))
    if dearer > tuning.SWEEP_GAIN or not (is_tall(context.operator) or (first and first.levelled)):
        return math.inf
    if sweeps.keeps_nearest or sweeps.price.analysis is not None:
        return tuning.COLUMN_SWEEPS * sweeps.sweep_cost * count
    return dearer * scaled_columns(context, sweeps, first)


def damped_ark(context: Context, system: Preconditioner, first: Report | None) -> float:
    """The rows' norms tell it. The other costs are those of one thread, though CG takes all."""
    sooner = opening(context, system, first) - 1
    if not system.ready:
        return sooner
    columns = len(context.problems)
    batch = system.operator.batch(columns, context.workers)
    rtol = max(context.options.rtol, system.operator.eps)
    idle = max(context.workers / batch.groups, 1)
    cost = predicted_cost(system, columns, context.options, context.workers)
    cost *= 1 + tuning.THREAD_GAIN * (idle - 1)
    one_pass = system.operator.pass_cost * math.sqrt(batch.lanes) * batch.groups
    if first is None and cost <= tuning.BRIEF_FOLD * -math.log(rtol) * one_pass:
        return min(cost, sooner)  # so short a run loses less to CG than a trial of CG would cost
    trial = (first.iterations if first else tuning.OPENING_PASSES) * one_pass
    return cost if trial >= tuning.TRIAL_SHARE * cost else math.inf


def factored(context: Context, factor: Factor, first: Report | None) -> float:
    """A few steps of CG, which its cost includes. A Gram matrix squares the condition number,
    so it gives way to an LU that is somewhat dearer."""
    operator, unsuitable = context.operator, context.cache.unsuitable
    square = operator.total_rows == operator.shape[1] and not context.damp
    if square and factor.side is not Side.BOTH and not unsuitable & {DenseLu, SparseLu}:
        return 0.0 if factor.ready else (tuning.LU_PREFERENCE - 1) * factor.price.cost
    return 0.0


def descent(context: Context, _: Preconditioner, first: Report | None) -> float:
    """Projections come first, for as long as they look set to reach a solution."""
    return tuning.RK_PASSES * context.operator.pass_cost


def active_set(context: Context, factor: RFactor, first: Report | None) -> float:
    """The start of the method and that of the test, for each right-hand side."""
    return 2 * len(context.problems) * factor.start_cost


def newton(context: Context, factor: ShiftedCholesky, first: Report | None) -> float:
    """A few factorizations suffice where the active bounds are mostly known."""
    return (tuning.NEWTON_STEPS * len(context.problems) - 1) * factor.price.cost


def interior_point(context: Context, factor: ShiftedCholesky, first: Report | None) -> float:
    return tuning.INTERIOR_STEPS * len(context.problems) * factor.price.cost


def least_violation(context: Context, _: Preconditioner, first: Report | None) -> float:
    operator = context.operator
    step = cost_beside(2 * operator.pass_cost, operator.shape[0])
    return tuning.VIOLATION_STEPS * step * len(context.problems)


def huber(context: Context, preconditioner: Preconditioner, first: Report | None) -> float:
    operator, factored = context.operator, isinstance(preconditioner, Factor)
    steps = tuning.FACTORED_HUBER_STEPS if factored else tuning.HUBER_STEPS
    return steps * cost_beside(2 * operator.pass_cost, operator.shape[0]) * len(context.problems)
