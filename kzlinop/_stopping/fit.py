"""The test behind `LEAST_SQUARES`: the fit is right.

The error of the fit is `sqrt(|r|**2 - |r*|**2)` for the least residual r*, within any bounds.
Without bounds that is `|A (x - x*)|`. It must be at most `rtol * |r|`. A small gradient is needed
for that, and is not enough: it barely sees short columns, or directions with small singular
values. docs/algorithms.md explains the evidence.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._floats import DOUBLE_EPS, UNREACHABLE, is_single
from .._operators import Rows
from .._precondition.bounded import RFactor
from .._problem import Iterate, Problem
from .._result import Status
from .evidence import duality_gap, gap_by_evidence
from .penalties import is_behind_penalties, light_error, sees_light_rows
from .residual import Residual, light_tolerance
from .slopes import FINAL_LEEWAY, LARGEST_ALLOWANCE, Judge, Slopes, allowed_share
from .verdict import NO_EVIDENCE, Evidence, Verdict

# An active set measures no further than this many times the tolerance, unless the run has ended.
PLAINLY_WRONG = 100


class Fit(NamedTuple):
    """Met by `residual`, or by a fit that is right to `rtol`. A check builds nothing."""

    residual: Residual
    rtol: float
    judge: Judge | None = None
    minimum: Iterate | None = None  # one that is certified to half of rtol
    grants: bool = True  # whether that is a success; otherwise the minimum serves a later stage
    strict: bool = False  # whether x standing still is too little evidence

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        return self.residual.opening(problem, iterate)

    def check(
        self, problem: Problem, iterate: Iterate, evidence: Evidence = NO_EVIDENCE
    ) -> Verdict:
        """Collective."""
        verdict = self.residual.check(problem, iterate)
        if verdict.met or not 0 < verdict.iterate.norm < math.inf:
            return verdict
        first, operator = self._assess(problem, verdict, evidence, False), problem.operator
        # Single-precision products are too coarse for a factorization to measure with.
        coarse = is_single(operator.dtype) and isinstance(operator, Rows)
        if (first.met and (operator.is_copy or coarse)) or (
            coarse and self.judge is not None and first.error < math.inf
        ):
            second = problem.measure(iterate.x, precise=True)
            if 0 < second.norm < math.inf:
                verdict = verdict._replace(iterate=second, products=first.products + 1)
                return self._assess(problem, verdict, evidence, True)
        return first

    def _assess(
        self, problem: Problem, verdict: Verdict, evidence: Evidence, precise: bool
    ) -> Verdict:
        rtol = max(self.rtol, UNREACHABLE)
        if penalized := is_behind_penalties(problem, verdict):  # |r| is then too large a unit
            rtol = min(rtol, light_tolerance(problem) / verdict.iterate.norm)
        optimality = error = duality = duality_gap(problem, verdict.iterate, evidence)
        if (gap := duality / rtol) > 1:  # else the gradient cannot be any larger
            slopes = Slopes(problem, verdict.iterate, precise)
            optimality, error, gap = self._by_gradient(slopes, rtol, evidence, penalized)
            gap = duality / rtol if gap > 1 and duality < math.inf else gap
        status = verdict.status
        if gap <= 1 and verdict.iterate.norm <= problem.tolerance:
            status = Status.CONVERGED  # heavy rows hide nothing that any x could mend
        elif gap <= 1 and self.grants and has_true_adjoint(problem):
            status = Status.LEAST_SQUARES
        products = verdict.products + (duality < math.inf) + (duality > rtol)
        return Verdict(
            verdict.iterate, verdict.gap, gap <= 1, status, verdict.hidden, products,
            optimality, error, gap,
        )  # fmt: skip

    def _by_gradient(
        self, slopes: Slopes, rtol: float, evidence: Evidence, penalized: bool
    ) -> tuple[float, float, float]:
        """The optimality, a measure of the error, and the factor by which the fit is too poor."""
        error, gap = math.inf, _gradient_gap(slopes, self.rtol, evidence)
        if gap <= 1 or evidence.settled or evidence.final:
            error = slopes.damping_bound()
            if (gap := error / rtol) > 1:
                error, measured = self._measure(slopes, rtol, evidence, penalized)
                gap = min(gap, measured)
            if self.grants and slopes.iterate.norm > slopes.problem.tolerance:
                # Asked again, as the column norms may have told more about an operator.
                gap = max(gap, _gradient_gap(slopes, self.rtol, evidence))
        return slopes.optimality(), error, gap

    def _measure(
        self, slopes: Slopes, rtol: float, evidence: Evidence, penalized: bool
    ) -> tuple[float, float]:
        """The error over |r|, or a sign of it, and the factor by which it is too large."""
        problem, iterate, judge = slopes.problem, slopes.iterate, self.judge
        if not slopes.size:
            return 0.0, 0.0
        if penalized:
            share = light_tolerance(problem) / iterate.norm
            if not (self.minimum or sees_light_rows(problem.operator, judge, share)):
                return slopes.size, math.inf
            if against := self.minimum or judge:
                error, gap = light_error(slopes, rtol, against)
                if iterate.norm > problem.tolerance:  # then the penalties' own fit counts too
                    own = max(self.rtol, UNREACHABLE)
                    gap = max(gap, self._measure(slopes, own, evidence, False)[1])
                return error, gap
        if self.minimum is not None:
            error = problem.fit_distance(iterate, self.minimum) / iterate.norm
            # Each of the two residuals has its rounding error.
            return error, error / max(rtol / 2, allowed_share(2 * problem.rounding_share(iterate)))
        if judge is None:
            return slopes.size, gap_by_evidence(slopes, rtol, evidence, self.strict)
        ended = evidence.settled or evidence.final
        if isinstance(judge, RFactor):
            limit = max(PLAINLY_WRONG * rtol, LARGEST_ALLOWANCE * ended)
            limit = max(limit, PLAINLY_WRONG * allowed_share(problem.rounding_share(iterate)))
            gradient, (lower, upper) = slopes.gradient * slopes.scale, slopes.rooms
            error, condition = judge.bounded_fit_error(gradient, lower, upper, limit)
            condition *= FINAL_LEEWAY if evidence.final else 1  # the method has the same threshold
        else:
            error, condition = judge.fit_error(slopes.gradient), judge.scaled_condition
            if problem.damp and judge.nullity:  # the damping term alone sees the null space
                step = (iterate.x - problem.x0)[None]
                null_part = slopes.norm((step - judge.without_null(step)).ravel())
                error = math.hypot(error, problem.damp * null_part / iterate.norm)
        rounding = problem.rounding_share(iterate, condition)
        # The factor magnifies the rounding in the gradient as well.
        allowance = rounding + 4 * DOUBLE_EPS * condition if ended else rounding / 8
        # A residual within the tolerance is in doubt only for heavy rows, whose rounding it may be.
        within = evidence.final and iterate.norm <= problem.tolerance
        return error, error / max(rtol, allowance if within else allowed_share(allowance))


def _gradient_gap(slopes: Slopes, rtol: float, evidence: Evidence) -> float:
    """Rounding is allowed for where an ordinary rtol can be near its level: in single precision,
    and for the gradient of unit columns, which is the measure within bounds."""
    problem, iterate, optimality = slopes.problem, slopes.iterate, slopes.optimality()
    eps, allowance = problem.operator.eps, 0.0
    if optimality > rtol and problem.bounds is not None:
        allowance = allowed_share(problem.rounding_share(iterate)) * math.sqrt(len(iterate.x))
        allowance /= 1 if evidence.settled or evidence.final else 8
    elif DOUBLE_EPS < eps <= problem.rtol and (
        rtol < optimality <= iterate.rounding_bound / iterate.norm
    ):
        allowance = allowed_share(problem.rounding_share(iterate))
        allowance *= FINAL_LEEWAY if evidence.final and evidence.estimate < math.inf else 1
    return optimality / max(rtol, allowance, UNREACHABLE)


def has_true_adjoint(problem: Problem) -> bool:
    """Whether a gradient can be believed. A wrong adjoint has a zero of its own."""
    operator = problem.operator
    return operator.adjoint_mismatch() <= max(problem.rtol, 1000 * operator.eps)
