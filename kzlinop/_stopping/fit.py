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
from .._gradient import Gradient
from .._heavy_rows import LightRows, masked_light_rows
from .._operators import Rows
from .._precondition import Judge
from .._problem import Iterate, Problem
from .fit_error import FINAL_LEEWAY, BesideMinimum, ByJudge, ByRun, Error, allowed_share, drift
from .residual import Residual
from .success import earned_status
from .verdict import NO_EVIDENCE, Evidence, Verdict


class Fit(NamedTuple):
    """Met by `residual`, or by a fit that is right to `rtol`. A check builds nothing."""

    residual: Residual
    rtol: float
    judge: Judge | None = None
    minimum: Iterate | None = None  # one that is certified to half of rtol
    grants: bool = True  # whether that is a success; otherwise the minimum serves a later stage
    strict: bool = False  # whether x standing still is too little evidence

    def needs_accuracy(self, problem: Problem) -> bool:
        return self.residual.needs_accuracy(problem)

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
        iterate, rtol, products = verdict.iterate, max(self.rtol, UNREACHABLE), verdict.products
        if light := masked_light_rows(problem, iterate, verdict.hidden):
            rtol = min(rtol, light.tolerance)
        # A proven bound on the error also bounds the gradient, which then need not be computed.
        optimality = error = bound = evidence.bound
        if bound < math.inf:
            optimality = error = bound = bound / iterate.norm + drift(problem, iterate, evidence)
        if (gap := bound / rtol) > 1:
            gradient, products = Gradient(problem, iterate, precise), products + 1
            error, gap = self._by_gradient(gradient, rtol, evidence, light)
            optimality, gap = gradient.optimality(), gap if gap <= 1 else min(gap, bound / rtol)
        minimizes = gap <= 1 and self.grants and has_true_adjoint(problem)
        within, solved = iterate.norm <= problem.tolerance, verdict.status is not None
        status = earned_status(within, solved, gap <= 1, minimizes)
        return Verdict(
            iterate, verdict.gap, gap <= 1, status, verdict.hidden, products, optimality, error,
            gap, dual=evidence.residual if bound <= rtol else None,
        )  # fmt: skip

    def _by_gradient(
        self, gradient: Gradient, rtol: float, evidence: Evidence, light: LightRows | None
    ) -> Error:
        """The error is looked into only once the gradient is small, or the run has ended."""
        error, gap = math.inf, _gradient_gap(gradient, self.rtol, evidence)
        if gap <= 1 or evidence.settled or evidence.final:
            error = gradient.damping_bound()
            if (gap := error / rtol) > 1:
                error, measured = self._measure(gradient, rtol, evidence, light)
                gap = min(gap, measured)
            if self.grants and gradient.iterate.norm > gradient.problem.tolerance:
                # Asked again, as the column norms may have told more about an operator.
                gap = max(gap, _gradient_gap(gradient, self.rtol, evidence))
        return error, gap

    def _measure(
        self, gradient: Gradient, rtol: float, evidence: Evidence, light: LightRows | None
    ) -> Error:
        if not gradient.size:
            return (0.0, 0.0) if light is None else light.error_at_zero_gradient(rtol)
        way = self._surest_way()
        if light is None:
            return way.error(gradient, rtol, evidence)
        error, gap = way.light_error(light, gradient, rtol, evidence)
        if gap < math.inf and gradient.iterate.norm > gradient.problem.tolerance:
            # The fit of all rows together counts too.
            gap = max(gap, way.error(gradient, max(self.rtol, UNREACHABLE), evidence)[1])
        return error, gap

    def _surest_way(self) -> BesideMinimum | ByJudge | ByRun:
        if self.minimum is not None:
            return BesideMinimum(self.minimum)
        return ByRun(self.strict) if self.judge is None else ByJudge(self.judge)


def _gradient_gap(gradient: Gradient, rtol: float, evidence: Evidence) -> float:
    """Rounding is allowed for where an ordinary rtol can be near its level: in single precision,
    and for the gradient of unit columns, which is the measure within bounds."""
    problem, iterate, optimality = gradient.problem, gradient.iterate, gradient.optimality()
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
