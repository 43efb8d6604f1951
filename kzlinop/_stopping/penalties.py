"""The test of the fit where penalties hide the other rows.

Rounding in those rows is no excuse for an error in the light ones. So they are cut down to size in
the error, as they are in the test of the residual.
"""

from __future__ import annotations

import math

from .._floats import DOUBLE_EPS
from .._operators import Operator
from .._problem import Iterate, Problem
from .evidence import gradient_rounding
from .residual import light_tolerance
from .slopes import Judge, Slopes
from .verdict import Verdict

# Light rows with singular values down to the inverse of this must be above a judge's rank cut.
CLEAR_OF_NULL = 1000
# With this share of the residual, penalties are a hundred times the rest of it.
DOMINANT = 0.99995


def is_behind_penalties(problem: Problem, verdict: Verdict) -> bool:
    """Whether they make the tolerance loose, or cannot be met and make up the residual."""
    iterate, operator = verdict.iterate, problem.operator
    if iterate.norm <= problem.tolerance:
        return verdict.hidden > problem.tolerance and operator.penalties is not None
    if operator.penalties is None or not light_tolerance(problem):
        return False
    return operator.norm(operator.penalties.mask * iterate.residual) > DOMINANT * iterate.norm


def sees_light_rows(operator: Operator, judge: Judge | None, share: float) -> bool:
    """False if a judge may take their directions for null. With none, if rounding in the gradient
    could hide an error of that `share` of the residual."""
    if operator.penalties is None or (judge is not None and not judge.nullity):
        return True
    if judge is not None:
        return operator.penalties.light_share > CLEAR_OF_NULL * judge.tolerance
    return operator.penalties.light_share * share > gradient_rounding(operator)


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
