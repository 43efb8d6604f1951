"""The test behind `LEAST_SQUARES`: the fit is right.

The error of the fit is `|A (x - x*)|`, the part of r that lies in the range of A. It must be at
most `rtol * |r|`. A small gradient is needed for that, and is not enough: it barely sees short
columns, or directions with small singular values. docs/algorithms.md explains the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

from .._floats import DOUBLE_EPS, TINY, UNREACHABLE, inverses, is_single
from .._operators import Rows
from .._problem import Iterate, Problem
from .._result import Status
from .._typing import Array
from .criterion import Criterion, Evidence, Verdict
from .residual import Residual

# An error along a singular value σ, for unit columns, shows only σ times as large in the
# gradient. These are the least σ that are still seen: where CG's own gradient has reached
# rounding level, and where x has stood still in a long run or a factorization agrees.
SETTLED_RESOLUTION = 1e-9
STANDSTILL_RESOLUTION = 1e-3
# A sparse factorization shifts the Gram matrix by about 1e-12, so it sees an error along
# σ = 1e-10 this many times too small.
SHIFT_BLINDNESS = 1e-4
# How far above its usual rounding level CG's gradient may stay, once no restart helps.
FINAL_LEEWAY = 4
# Rounding excuses an error only if it is a small part of the residual. Otherwise x may just
# have blown up, or the system may have a solution.
LARGEST_EXCUSE = 0.1


class ExactFactor(Protocol):
    """A factorization that is accurate enough to measure with."""

    scaled_condition: float
    nullity: int

    def without_null(self, vectors: Array) -> Array: ...

    def fit_error(self, gradient: Array) -> float: ...


class LeastSquares(Criterion):
    """Met by `residual`, or by a right fit.

    `exact` gives a dense factorization of A where that is cheap, and otherwise None. With a
    `tolerance` in place of the problem's rtol, the test finds the least residual for a later
    stage, and grants no `LEAST_SQUARES`. A `proof` accepts no standstill as evidence.
    """

    goal = "the fit is right"
    least_squares = True

    def __init__(
        self,
        residual: Residual,
        exact: Callable[[], ExactFactor | None],
        tolerance: float | None = None,
        proof: bool = False,
    ) -> None:
        self.residual, self.exact, self.tolerance, self.proof = residual, exact, tolerance, proof

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        return self.residual.opening(problem, iterate)

    def check(self, problem: Problem, iterate: Iterate, evidence: Evidence) -> Verdict:
        verdict = self.residual.check(problem, iterate, evidence)
        if verdict.met or iterate.norm == math.inf:
            return verdict
        first = self._judge(problem, verdict, evidence, precise=False)
        operator = problem.operator
        # Single-precision products are too coarse for a factorization to measure with.
        coarse = is_single(operator.dtype) and isinstance(operator, Rows)
        if (first.met and (operator.is_copy or coarse)) or (
            coarse and first.error < math.inf and self.exact() is not None
        ):
            second = problem.measure(iterate.x, precise=True)
            verdict = verdict._replace(iterate=second, products=first.products + 1)
            return self._judge(problem, verdict, evidence, precise=True)
        return first

    def _judge(
        self, problem: Problem, verdict: Verdict, evidence: Evidence, precise: bool
    ) -> Verdict:
        iterate, operator = verdict.iterate, problem.operator
        if not 0 < iterate.norm < math.inf:
            return verdict
        gradient = problem.gradient(iterate, precise)
        size = operator.kernels.norm(gradient)
        optimality = optimality_of(problem, size)
        rtol = max(problem.rtol if self.tolerance is None else self.tolerance, UNREACHABLE)
        error = math.inf
        gap = optimality / max(rtol, gradient_excuse(problem, iterate, optimality))
        if gap <= 1 or evidence.settled or evidence.final:
            error, fit_gap = self._fit_gap(problem, iterate, gradient, rtol, evidence)
            if problem.damp:  # no singular value is below it
                fit_gap = min(fit_gap, size / problem.damp / rtol)
            # That may have told more about an opaque operator.
            optimality = optimality_of(problem, size)
            gap = optimality / max(rtol, gradient_excuse(problem, iterate, optimality))
            gap = max(gap, fit_gap) if self.tolerance is None else fit_gap
        status = verdict.status
        if gap <= 1 and status is None and self.tolerance is None and has_true_adjoint(problem):
            status = Status.LEAST_SQUARES
        return Verdict(
            iterate, verdict.distance, verdict.gap, gap <= 1, status,
            optimality, error, gap, verdict.products + 1,
        )  # fmt: skip

    def _fit_gap(
        self, problem: Problem, iterate: Iterate, gradient: Array, rtol: float, evidence: Evidence
    ) -> tuple[float, float]:
        """A measure of the error over |r|, and the factor by which it is too large.

        That is infinite while evidence is lacking, so that CG goes on until it has settled.
        """
        operator = problem.operator
        rounding = problem.rounding_level(iterate) / iterate.norm
        if (factor := self.exact()) is not None:
            error = factor.fit_error(gradient)
            if problem.damp and factor.nullity:  # the damping term alone sees the null space
                step = (iterate.x - problem.x0)[None]
                stray = operator.kernels.norm((step - factor.without_null(step)).ravel())
                error = math.hypot(error, problem.damp * stray / iterate.norm)
            # The factor magnifies the rounding in the gradient as well.
            excuse = rounding + 4 * DOUBLE_EPS * factor.scaled_condition
            if not (evidence.settled or evidence.final):
                excuse = rounding / 8
            return error, error / max(rtol, _excusable(excuse))

        root_n, excuse = math.sqrt(operator.shape[1]), _excusable(rounding)
        error, vouched, bound = _scaled_norm(problem, gradient), False, math.inf
        if error == 0:
            return 0.0, 0.0
        if evidence.residual is not None:
            drift = operator.norm(iterate.residual - evidence.residual) / iterate.norm
            if drift <= max(rtol / 2, excuse):
                floor = max(SETTLED_RESOLUTION * rtol, operator.eps * (4 + 2 * root_n))
                floor *= FINAL_LEEWAY if evidence.final else 1
                own = evidence.gradient
                if own is not None and _scaled_norm(problem, own) <= floor:
                    return error, 1.0
                allowed = max(rtol, excuse) if evidence.final else SHIFT_BLINDNESS * rtol
                vouched, bound = evidence.estimate <= allowed, evidence.bound + drift
        if evidence.earlier is not None and not (vouched or self.proof):
            moved = fit_distance(problem, iterate, evidence.earlier) / iterate.norm
            vouched = moved <= max(rtol, excuse)
        if not vouched:
            return error, bound / rtol
        noise = excuse + 4 * operator.eps * root_n
        if evidence.final:  # columns that point the same way add up their rounding errors
            noise *= root_n
        return error, min(bound / rtol, error / max(STANDSTILL_RESOLUTION * rtol, noise))


class Stationary(LeastSquares):
    """A small gradient for unit columns: as far as a row method can vouch for a large fit."""

    goal = "the gradient met the tolerance"

    def _fit_gap(
        self, problem: Problem, iterate: Iterate, gradient: Array, rtol: float, evidence: Evidence
    ) -> tuple[float, float]:
        error = _scaled_norm(problem, gradient)
        return error, error / max(rtol, problem.rounding_level(iterate) / iterate.norm)


def _scaled_norm(problem: Problem, gradient: Array) -> float:
    operator = problem.operator
    return operator.kernels.norm(gradient * inverses(problem.column_norms(), operator.dtype))


def _excusable(share: float) -> float:
    return share if share <= LARGEST_EXCUSE else 0.0


def optimality_of(problem: Problem, gradient_norm: float) -> float:
    """`|Aᴴr| / (|A|_F |r|)`, from the norm of `Problem.gradient`."""
    if not 0 < gradient_norm < math.inf:
        return 0.0 if gradient_norm == 0 else math.inf
    return gradient_norm / max(math.hypot(problem.operator.frobenius, problem.damp), TINY)


def gradient_excuse(problem: Problem, iterate: Iterate, optimality: float) -> float:
    """The optimality that rounding explains, where the test allows for it.

    Only single precision needs that: there an ordinary rtol is already near rounding level.
    """
    eps = problem.operator.eps
    if eps == DOUBLE_EPS or problem.rtol < eps or optimality <= problem.rtol:
        return 0.0
    if optimality * iterate.norm > iterate.rounding_bound:
        return 0.0
    return _excusable(problem.rounding_level(iterate) / iterate.norm)


def has_true_adjoint(problem: Problem) -> bool:
    """Whether a gradient can be believed. A wrong adjoint has a zero of its own."""
    operator = problem.operator
    return operator.adjoint_mismatch() <= max(problem.rtol, 1000 * operator.eps)


def fit_distance(problem: Problem, one: Iterate, other: Iterate) -> float:
    """`|A (x - y)|`, with the damping term."""
    operator = problem.operator
    distance = operator.norm(one.residual - other.residual)
    if problem.damp:
        return math.hypot(distance, problem.damp * operator.kernels.norm(one.x - other.x))
    return distance
