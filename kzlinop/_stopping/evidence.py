"""What a run can show of the error of its fit, where no factorization measures that."""

from __future__ import annotations

import math

from .._operators import Operator
from .._problem import Iterate, Problem
from .slopes import FINAL_LEEWAY, LARGEST_ALLOWANCE, Slopes, allowed_share
from .verdict import Evidence

# An error along a singular value σ, for unit columns, shows only σ times as large in the
# gradient. These are the least σ that are still seen: where CG's own gradient has reached
# rounding level, and where x has stood still in a long run or a factorization agrees.
SETTLED_RESOLUTION = 1e-12
STANDSTILL_RESOLUTION = 1e-3
# An x that stands still is evidence only while its gradient goes on falling, by this much.
# On a plateau the method has met a singular value that is too small for it.
STILL_FALLING = 2
# A sparse factorization shifts the Gram matrix by about 1e-12, so it sees an error along
# σ = 1e-10 this many times too small.
SHIFT_BLINDNESS = 1e-4


def gap_by_evidence(slopes: Slopes, rtol: float, evidence: Evidence, strict: bool) -> float:
    """It is infinite while evidence is lacking, so that CG goes on until it has settled.

    If `strict`, an x that stands still is too little.
    """
    problem, iterate, operator = slopes.problem, slopes.iterate, slopes.problem.operator
    root_n, allowance = math.sqrt(operator.shape[1]), allowed_share(problem.rounding_share(iterate))
    if evidence.estimate < math.inf:  # x is a factorization's
        allowance = min(allowance * (FINAL_LEEWAY if evidence.final else 1), LARGEST_ALLOWANCE)
    elif allowance > rtol / 2 and problem.has_blown_up(iterate):
        allowance = 0.0  # plain CG has followed rounding into the null space
    certified, bound = False, math.inf
    if evidence.residual is not None:
        drift = operator.norm(iterate.residual - evidence.residual) / iterate.norm
        if drift <= max(rtol / 2, allowance):
            floor = max(SETTLED_RESOLUTION * rtol, gradient_rounding(operator))
            own = evidence.gradient
            if own is not None and slopes.norm(own * slopes.scale) <= floor:
                return 1.0
            allowed = max(rtol, allowance) if evidence.final else SHIFT_BLINDNESS * rtol
            certified, bound = evidence.estimate <= allowed, evidence.bound + drift
    # Columns that point the same way add up their rounding errors.
    noise = (allowance + 4 * operator.eps * root_n) * (root_n if evidence.final else 1)
    gap, earlier = slopes.size / max(STANDSTILL_RESOLUTION * rtol, noise), evidence.earlier
    if not (certified or strict or earlier is None):
        still = problem.fit_distance(iterate, earlier) <= max(rtol, allowance) * iterate.norm
        certified = still and (gap > 1 or slopes.size <= noise or evidence.falling)
    return min(bound / rtol, gap if certified else math.inf)


def duality_gap(problem: Problem, iterate: Iterate, evidence: Evidence) -> float:
    """Its root, over |r|. That bounds the error of the fit, with or without bounds."""
    if evidence.dual is None:
        return math.inf
    residual, rest = evidence.dual
    difference = problem.operator.norm(iterate.residual[: len(residual)] - residual)
    gap = math.hypot(difference, rest) / iterate.norm
    return gap if gap < math.inf else math.inf


def gradient_rounding(operator: Operator) -> float:
    """For unit columns, and a residual of norm 1."""
    return operator.eps * (4 + 2 * math.sqrt(operator.shape[1]))
