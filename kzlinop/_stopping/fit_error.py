"""Three ways to find the error of a fit, from the most certain to the least.

Each answers with an error relative to |r|, or a sign of one, and with the factor by which that is
too large. The factor allows for rounding.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._floats import DOUBLE_EPS, gradient_rounding
from .._gradient import Gradient
from .._heavy_rows import LightRows, resolves
from .._precondition import Judge
from .._problem import Iterate, Problem
from .verdict import Evidence

# Rounding is allowed for only up to this share of the residual. Beyond it, the system may as
# well have a solution.
LARGEST_ALLOWANCE = 0.1
# How far above its usual rounding level a factorization's x may stay, once no restart helps. The
# errors of a smooth x add up in a long row.
FINAL_LEEWAY = 4
# A judge need not measure beyond this many times the tolerance, unless the run has ended.
PLAINLY_WRONG = 100
# An error along a singular value σ, for unit columns, shows only σ times as large in the
# gradient. These are the least σ along which an error of the size of the tolerance is seen:
# where CG's own gradient has reached rounding level; where that would take noticeable time; and
# where x has stood still in a long run, or a factorization agrees.
SETTLED_RESOLUTION = 1e-12
COSTLY_RESOLUTION = 1e-5
STANDSTILL_RESOLUTION = 1e-3
# An x that stands still is evidence only while its gradient goes on falling, by this much.
# On a plateau the method has met a singular value that is too small for it.
STILL_FALLING = 2
# A sparse factorization shifts the Gram matrix by about 1e-12, so it sees an error along
# σ = 1e-10 this many times too small.
SHIFT_BLINDNESS = 1e-4

Error = tuple[float, float]


def allowed_share(share: float) -> float:
    """The share of the residual that is excused, for rounding that may be as large as `share`."""
    return share if share <= LARGEST_ALLOWANCE else 0.0


def drift(problem: Problem, iterate: Iterate, evidence: Evidence) -> float:
    """The distance of a method's own residual from the true one, over |r|."""
    if (own := evidence.residual) is None:
        return math.inf
    distance = problem.operator.norm(iterate.residual[: len(own)] - own) / iterate.norm
    return distance if distance < math.inf else math.inf


class BesideMinimum(NamedTuple):
    """By the distance from a minimum that is certified to half of the tolerance."""

    minimum: Iterate

    def error(self, gradient: Gradient, rtol: float, evidence: Evidence) -> Error:
        problem, iterate = gradient.problem, gradient.iterate
        error = problem.fit_distance(iterate, self.minimum) / iterate.norm
        # Each of the two residuals has its rounding error.
        return error, error / max(rtol / 2, allowed_share(2 * problem.rounding_share(iterate)))

    def light_error(
        self, light: LightRows, gradient: Gradient, rtol: float, evidence: Evidence
    ) -> Error:
        iterate = gradient.iterate
        return light.error((iterate.residual - self.minimum.residual) / iterate.norm, 0.0, rtol)


class ByJudge(NamedTuple):
    """By an exact factorization."""

    judge: Judge

    def error(self, gradient: Gradient, rtol: float, evidence: Evidence) -> Error:
        problem, iterate = gradient.problem, gradient.iterate
        ended = evidence.settled or evidence.final
        limit = PLAINLY_WRONG * max(rtol, allowed_share(problem.rounding_share(iterate)))
        error, condition = self.judge.fit_error(gradient, max(limit, LARGEST_ALLOWANCE * ended))
        if evidence.final and problem.bounds is not None:
            condition *= FINAL_LEEWAY  # the active set stops at the very threshold of this test
        rounding = problem.rounding_share(iterate, condition)
        # The factor magnifies the rounding in the gradient as well.
        allowance = rounding + 4 * DOUBLE_EPS * condition if ended else rounding / 8
        # A residual within the tolerance may itself be rounding error, so it has no cap.
        within = evidence.final and iterate.norm <= problem.tolerance
        return error, error / max(rtol, allowance if within else allowed_share(allowance))

    def light_error(
        self, light: LightRows, gradient: Gradient, rtol: float, evidence: Evidence
    ) -> Error:
        judge, operator = self.judge, gradient.problem.operator
        if not resolves(operator, judge.dropped_below):
            return gradient.size, math.inf
        change = operator.precise_product(judge.step(gradient))
        return light.error(change, judge.scaled_condition, rtol)


class ByRun(NamedTuple):
    """By the evidence of the run. Without enough, the factor is infinite, so that the run goes on
    until it has settled. If `strict`, an x that stands still is not enough."""

    strict: bool

    def error(self, gradient: Gradient, rtol: float, evidence: Evidence) -> Error:
        return gradient.size, self._factor(gradient, rtol, evidence)

    def light_error(
        self, light: LightRows, gradient: Gradient, rtol: float, evidence: Evidence
    ) -> Error:
        if light.show_in_gradient():
            return self.error(gradient, rtol, evidence)
        return gradient.size, math.inf

    def _factor(self, gradient: Gradient, rtol: float, evidence: Evidence) -> float:
        problem, iterate, operator = gradient.problem, gradient.iterate, gradient.problem.operator
        n, allowance = operator.shape[1], _rounding_allowance(problem, iterate, rtol, evidence)
        certified = False
        if drift(problem, iterate, evidence) <= max(rtol / 2, allowance):
            floor = max(SETTLED_RESOLUTION * rtol, gradient_rounding(operator.eps, n))
            own = evidence.gradient
            if own is not None and gradient.norm(own * gradient.scale) <= floor:
                return 1.0
            allowed = max(rtol, allowance) if evidence.final else SHIFT_BLINDNESS * rtol
            certified = evidence.estimate <= allowed
        # Columns that point the same way add up their rounding errors.
        noise = (allowance + 4 * operator.eps * math.sqrt(n)) * math.sqrt(
            n if evidence.final else 1
        )
        factor = gradient.size / max(STANDSTILL_RESOLUTION * rtol, noise)
        if not (certified or self.strict or evidence.earlier is None):
            moved = problem.fit_distance(iterate, evidence.earlier)
            still = moved <= max(rtol, allowance) * iterate.norm
            certified = still and (factor > 1 or gradient.size <= noise or evidence.falling)
        if not certified and evidence.costly and not self.strict:
            return gradient.size / (COSTLY_RESOLUTION * rtol)
        return factor if certified else math.inf


def _rounding_allowance(
    problem: Problem, iterate: Iterate, rtol: float, evidence: Evidence
) -> float:
    allowance = allowed_share(problem.rounding_share(iterate))
    if evidence.estimate < math.inf:  # x is a factorization's
        return min(allowance * (FINAL_LEEWAY if evidence.final else 1), LARGEST_ALLOWANCE)
    if allowance > rtol / 2 and problem.has_blown_up(iterate):
        return 0.0  # plain CG has followed rounding into the null space
    return allowance
