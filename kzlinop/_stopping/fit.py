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
from .._operators import Operator, Rows
from .._precondition import DenseGram, DenseQr
from .._precondition.bounded import RFactor
from .._problem import Iterate, Problem
from .._result import Status
from .residual import LIGHT_SLACK, Residual, light_tolerance
from .slopes import Slopes
from .verdict import NO_EVIDENCE, Evidence, Verdict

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
# How far above its usual rounding level an active set's error may stay, once no restart helps.
FINAL_LEEWAY = 4
# Rounding is allowed for only up to this share of the residual. Beyond it, the system may as
# well have a solution.
LARGEST_ALLOWANCE = 0.1
# Light rows with singular values down to the inverse of this must be above a judge's rank cut.
CLEAR_OF_NULL = 1000
# An active set measures no further than this many times the tolerance, unless the run has ended.
PLAINLY_WRONG = 100

# A factorization that is accurate enough to measure with. Within bounds it is an `RFactor`.
Judge = DenseGram | DenseQr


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
        if _is_behind_penalties(problem, verdict) and not _allowed(
            problem.rounding_share(verdict.iterate)
        ):
            # |r| may be the heavy rows' rounding, which is too large a unit for the light ones.
            rtol = min(rtol, light_tolerance(problem) / verdict.iterate.norm)
        optimality = error = duality = _duality_gap(problem, verdict.iterate, evidence)
        if (gap := duality / rtol) > 1:  # else the gradient cannot be any larger
            optimality, error, gap = self._by_gradient(problem, verdict, rtol, evidence, precise)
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
        self, problem: Problem, verdict: Verdict, rtol: float, evidence: Evidence, precise: bool
    ) -> tuple[float, float, float]:
        """The optimality, a measure of the error, and the factor by which the fit is too poor."""
        slopes = Slopes(problem, verdict.iterate, precise)
        error, gap = math.inf, _gradient_gap(slopes, rtol, evidence)
        if gap <= 1 or evidence.settled or evidence.final:
            error = slopes.damping_bound()
            if (gap := error / rtol) > 1:
                hidden = _is_behind_penalties(problem, verdict)
                measure = self._measure_light if hidden else self._measure
                error, measured = measure(slopes, rtol, evidence) if slopes.size else (0, 0)
                gap = min(gap, measured)
            if self.grants and verdict.iterate.norm > problem.tolerance:
                # Asked again, as the column norms may have told more about an operator.
                gap = max(gap, _gradient_gap(slopes, rtol, evidence))
        return slopes.optimality(), error, gap

    def _measure(self, slopes: Slopes, rtol: float, evidence: Evidence) -> tuple[float, float]:
        """The error over |r|, or a sign of it, and the factor by which it is too large."""
        problem, iterate, judge = slopes.problem, slopes.iterate, self.judge
        if self.minimum is not None:
            error = problem.fit_distance(iterate, self.minimum) / iterate.norm
            # Each of the two residuals has its rounding error.
            return error, error / max(rtol / 2, _allowed(2 * problem.rounding_share(iterate)))
        if judge is None:
            return slopes.size, self._gap_by_evidence(slopes, rtol, evidence)
        ended = evidence.settled or evidence.final
        if isinstance(judge, RFactor):
            limit = max(PLAINLY_WRONG * rtol, LARGEST_ALLOWANCE * ended)
            limit = max(limit, PLAINLY_WRONG * _allowed(problem.rounding_share(iterate)))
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
        return error, error / max(rtol, allowance if within else _allowed(allowance))

    def _measure_light(
        self, slopes: Slopes, rtol: float, evidence: Evidence
    ) -> tuple[float, float]:
        """The same where only the light rows are in doubt. Rounding in the heavy ones is no excuse,
        so they are cut down to size in the error, as they are in the test of the residual."""
        problem, iterate, judge = slopes.problem, slopes.iterate, self.judge
        operator = problem.operator
        assert operator.penalties is not None
        weights = operator.penalties.weights
        if self.minimum is not None:
            change, unseen = iterate.residual - self.minimum.residual, 0.0
        elif not sees_light_rows(operator, judge, problem.rtol):
            return slopes.size, math.inf
        elif judge is None:
            return self._measure(slopes, rtol, evidence)
        else:
            change = operator.precise_product(slopes.step(judge)) * iterate.norm
            # The heavy rows' part of the gradient may have absorbed this much of the light ones'.
            heavy = operator.norm((1 - weights) * iterate.residual)
            unseen = DOUBLE_EPS * heavy * judge.scaled_condition
        whole, light = operator.norm(change) + unseen, operator.norm(weights * change) + unseen
        if not whole < math.inf:
            return math.inf, math.inf
        gap = min(whole / (rtol * iterate.norm), light / light_tolerance(problem))
        return light / iterate.norm, gap

    def _gap_by_evidence(self, slopes: Slopes, rtol: float, evidence: Evidence) -> float:
        """It is infinite while evidence is lacking, so that CG goes on until it has settled."""
        problem, iterate, operator = slopes.problem, slopes.iterate, slopes.problem.operator
        root_n, allowance = math.sqrt(operator.shape[1]), _allowed(problem.rounding_share(iterate))
        certified, bound = False, math.inf
        if evidence.residual is not None:
            drift = operator.norm(iterate.residual - evidence.residual) / iterate.norm
            if drift <= max(rtol / 2, allowance):
                floor = max(SETTLED_RESOLUTION * rtol, _gradient_rounding(operator))
                own = evidence.gradient
                if own is not None and slopes.norm(own * slopes.scale) <= floor:
                    return 1.0
                allowed = max(rtol, allowance) if evidence.final else SHIFT_BLINDNESS * rtol
                certified, bound = evidence.estimate <= allowed, evidence.bound + drift
        # Columns that point the same way add up their rounding errors.
        noise = (allowance + 4 * operator.eps * root_n) * (root_n if evidence.final else 1)
        gap, earlier = slopes.size / max(STANDSTILL_RESOLUTION * rtol, noise), evidence.earlier
        if not (certified or self.strict or earlier is None):
            still = problem.fit_distance(iterate, earlier) <= max(rtol, allowance) * iterate.norm
            certified = still and (gap > 1 or slopes.size <= noise or evidence.falling)
        return min(bound / rtol, gap if certified else math.inf)


def _duality_gap(problem: Problem, iterate: Iterate, evidence: Evidence) -> float:
    """Its root, over |r|. That bounds the error of the fit, with or without bounds."""
    if evidence.dual is None:
        return math.inf
    residual, rest = evidence.dual
    difference = problem.operator.norm(iterate.residual[: len(residual)] - residual)
    gap = math.hypot(difference, rest) / iterate.norm
    return gap if gap < math.inf else math.inf


def _gradient_gap(slopes: Slopes, rtol: float, evidence: Evidence) -> float:
    """Rounding is allowed for where an ordinary rtol can be near its level: in single precision,
    and for the gradient of unit columns, which is the measure within bounds."""
    problem, iterate, optimality = slopes.problem, slopes.iterate, slopes.optimality()
    eps, allowance = problem.operator.eps, 0.0
    if optimality > rtol and problem.bounds is not None:
        allowance = _allowed(problem.rounding_share(iterate)) * math.sqrt(len(iterate.x))
        allowance /= 1 if evidence.settled or evidence.final else 8
    elif DOUBLE_EPS < eps <= problem.rtol and (
        rtol < optimality <= iterate.rounding_bound / iterate.norm
    ):
        allowance = _allowed(problem.rounding_share(iterate))
    return optimality / max(rtol, allowance)


def _is_behind_penalties(problem: Problem, verdict: Verdict) -> bool:
    return verdict.hidden > problem.tolerance and problem.operator.penalties is not None


def sees_light_rows(operator: Operator, judge: Judge | None, rtol: float) -> bool:
    """False if a judge may take their directions for null, or rounding hide their gradient."""
    if operator.penalties is None or (judge is not None and not judge.nullity):
        return True
    if judge is not None:
        return operator.penalties.light_share > CLEAR_OF_NULL * judge.tolerance
    return operator.penalties.light_share * LIGHT_SLACK * rtol > _gradient_rounding(operator)


def _gradient_rounding(operator: Operator) -> float:
    """For unit columns, and a residual of norm 1."""
    return operator.eps * (4 + 2 * math.sqrt(operator.shape[1]))


def _allowed(share: float) -> float:
    return share if share <= LARGEST_ALLOWANCE else 0.0


def has_true_adjoint(problem: Problem) -> bool:
    """Whether a gradient can be believed. A wrong adjoint has a zero of its own."""
    operator = problem.operator
    return operator.adjoint_mismatch() <= max(problem.rtol, 1000 * operator.eps)
