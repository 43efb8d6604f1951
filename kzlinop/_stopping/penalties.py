"""The test of the fit where the residual is small, but only beside penalties in b.

Rounding in those rows is no excuse for an error in the light ones. So they are cut down to size in
the error, as they are in the test of the residual.
"""

from __future__ import annotations

import math

from .._floats import DOUBLE_EPS
from .._operators import Operator
from .._problem import Iterate, Problem
from .evidence import gradient_rounding
from .residual import LIGHT_SLACK, light_tolerance
from .slopes import Judge, Slopes, allowed_share
from .verdict import Verdict

# Light rows with singular values down to the inverse of this must be above a judge's rank cut.
CLEAR_OF_NULL = 1000


def is_behind_penalties(problem: Problem, verdict: Verdict) -> bool:
    return verdict.hidden > problem.tolerance and problem.operator.penalties is not None


def sees_light_rows(operator: Operator, judge: Judge | None, rtol: float) -> bool:
    """False if a judge may take their directions for null, or rounding hide their gradient."""
    if operator.penalties is None or (judge is not None and not judge.nullity):
        return True
    if judge is not None:
        return operator.penalties.light_share > CLEAR_OF_NULL * judge.tolerance
    return operator.penalties.light_share * LIGHT_SLACK * rtol > gradient_rounding(operator)


def tightened(problem: Problem, iterate: Iterate, rtol: float) -> float:
    """If |r| may be the penalties' rounding, it is too large a unit for the light rows."""
    if allowed_share(problem.rounding_share(iterate)):
        return rtol
    return min(rtol, light_tolerance(problem) / iterate.norm)


def light_error(slopes: Slopes, rtol: float, against: Judge | Iterate) -> tuple[float, float]:
    """Over |r|, by a factorization or beside a minimum; and the factor by which it is too large."""
    problem, iterate, operator = slopes.problem, slopes.iterate, slopes.problem.operator
    assert operator.penalties is not None
    weights, unseen = operator.penalties.weights, 0.0
    if isinstance(against, Iterate):
        change = (iterate.residual - against.residual) / iterate.norm
    else:
        change = operator.precise_product(slopes.step(against))
        # The penalties' part of the gradient may have absorbed this much of the light rows'.
        heavy = operator.norm(operator.penalties.mask * iterate.residual) / iterate.norm
        unseen = DOUBLE_EPS * heavy * against.scaled_condition
    whole, light = operator.norm(change) + unseen, operator.norm(weights * change) + unseen
    if not whole < math.inf:
        return math.inf, math.inf
    return light, min(whole / rtol, light * iterate.norm / light_tolerance(problem))
