"""The costs that theory or a count can tell before a candidate has run, in operations.

They are beyond the price of its preconditioner. A row with one of these is bet on, and not raced.
"""

from __future__ import annotations

import math

from .. import _tuning as tuning
from .._methods.clipped import cost_beside
from .._methods.damped_ark import predicted_cost
from .._methods.proximal.method import FEWEST_PASSES_FOR_A_FOLD
from .._precondition import DenseLu, Factor, Preconditioner, Side, SparseLu
from .._precondition.bounded import RFactor, ShiftedCholesky
from .context import Context


def damped_ark(context: Context, system: Preconditioner) -> float:
    """The rows' norms tell it. The other costs are those of one thread, though CG takes all."""
    if not system.ready:
        return 0.0
    columns = len(context.problems)
    batch = system.operator.batch(columns, context.workers)
    idle = max(context.workers / batch.groups, 1)
    cost = predicted_cost(system, columns, context.options, context.workers)
    return cost * (1 + tuning.THREAD_GAIN * (idle - 1))


def proximal(context: Context, _: Preconditioner) -> float:
    """The least that it takes. Its preconditioner declines unless CG would take far longer."""
    passes = FEWEST_PASSES_FOR_A_FOLD * -math.log(max(context.options.rtol, context.operator.eps))
    return max(passes, 1) * context.operator.pass_cost * len(context.problems)


def factored(context: Context, factor: Factor) -> float:
    """A few steps of CG, which its cost includes. A Gram matrix squares the condition number,
    so it gives way to an LU that is somewhat dearer."""
    operator, unsuitable = context.operator, context.cache.unsuitable
    square = operator.total_rows == operator.shape[1] and not context.damp
    if square and factor.side is not Side.BOTH and not unsuitable & {DenseLu, SparseLu}:
        return 0.0 if factor.ready else (tuning.LU_PREFERENCE - 1) * factor.price.cost
    return 0.0


def active_set(context: Context, factor: RFactor) -> float:
    """The start of the method and that of the test, for each right-hand side."""
    return 2 * len(context.problems) * factor.start_cost


def newton(context: Context, factor: ShiftedCholesky) -> float:
    """A few factorizations suffice where the active bounds are mostly known."""
    return (tuning.NEWTON_STEPS * len(context.problems) - 1) * factor.price.cost


def interior_point(context: Context, factor: ShiftedCholesky) -> float:
    return tuning.INTERIOR_STEPS * len(context.problems) * factor.price.cost


def least_violation(context: Context, _: Preconditioner) -> float:
    operator = context.operator
    step = cost_beside(2 * operator.pass_cost, operator.shape[0])
    return tuning.VIOLATION_STEPS * step * len(context.problems)


def huber(context: Context, preconditioner: Preconditioner) -> float:
    operator, factored = context.operator, isinstance(preconditioner, Factor)
    steps = tuning.FACTORED_HUBER_STEPS if factored else tuning.HUBER_STEPS
    return steps * cost_beside(2 * operator.pass_cost, operator.shape[0]) * len(context.problems)
