"""The test behind `LEAST_SQUARES` within bounds: no x in them fits noticeably better.

The error is `sqrt(|r|**2 - |r*|**2)`, which is at least `|A (x - x*)|`. It must be at most
`rtol * |r|`, and so must the projected gradient. docs/bounds.md explains the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._floats import DOUBLE_EPS, UNREACHABLE, is_single
from .._operators import Rows
from .._precondition.bounded import RFactor, unit_scale
from .._problem import Iterate, Problem
from .._result import Status
from .._typing import Array
from .criterion import Criterion, Evidence, Verdict
from .least_squares import (
    FINAL_LEEWAY,
    LARGEST_EXCUSE,
    SETTLED_RESOLUTION,
    SHIFT_BLINDNESS,
    STANDSTILL_RESOLUTION,
    fit_distance,
    has_true_adjoint,
)
from .residual import Residual

# An x that stands still is evidence only while its gradient goes on falling, by this much.
# On a plateau the method has met a singular value that is too small for it.
STILL_FALLING = 2
# The exact error is not pursued beyond this many times the tolerance, unless the run has ended.
PLAINLY_WRONG = 100


class Slopes:
    """The gradient at an iterate and each variable's room, for unit columns and |r| = 1."""

    def __init__(self, problem: Problem, iterate: Iterate, precise: bool) -> None:
        assert problem.bounds is not None
        self.scale = scale = unit_scale(problem.operator, problem.damp)
        self.gradient = problem.gradient(iterate, precise) * scale
        x, self.norm = iterate.x.astype(np.float64), problem.operator.kernels.norm
        self.lower, self.upper = (
            np.where(scale > 0, (bound - x) / iterate.norm / scale, 0.0) for bound in problem.bounds
        )

    def projected(self, curvature: Array | float = 1.0) -> float:
        """The root of what the variables gain, each moving alone against that curvature.

        With the default it is the norm of the projected gradient, except that a variable which
        is near a bound counts only for the way that it can go.
        """
        slopes = self.gradient
        steps = np.clip(np.where(slopes != 0, slopes / curvature, 0.0), self.lower, self.upper)
        size = self.norm(np.sqrt(np.abs(steps)) * np.sqrt(np.abs(2 * slopes - curvature * steps)))
        return size if size < math.inf else math.inf


class BoundedMinimum(Criterion):
    """Met by `residual`, or by a right fit within the bounds.

    `exact` gives a dense factorization where that is at hand or cheap, and otherwise None. With
    a `proof` tolerance, the test finds the least residual and grants no `LEAST_SQUARES`.
    """

    goal = "the fit is the best within the bounds"
    least_squares = True

    def __init__(
        self, residual: Residual, exact: Callable[[], RFactor | None], proof: float | None = None
    ) -> None:
        self.residual, self.exact, self.proof = residual, exact, proof

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        return self.residual.opening(problem, iterate)

    def check(self, problem: Problem, iterate: Iterate, evidence: Evidence) -> Verdict:
        verdict = self.residual.check(problem, iterate, evidence)
        if verdict.met or iterate.norm == math.inf:
            return verdict
        operator = problem.operator
        # Single-precision products are too coarse for a factorization to measure with.
        coarse = is_single(operator.dtype) and isinstance(operator, Rows)
        if not (coarse and self.exact() is not None):
            first = self._judge(problem, verdict, evidence, precise=False)
            if not (first.met and (operator.is_copy or coarse)):
                return first
            verdict = verdict._replace(products=first.products)
        second = problem.measure(iterate.x, precise=True)
        verdict = verdict._replace(iterate=second, products=verdict.products + 1)
        return self._judge(problem, verdict, evidence, precise=True)

    def _judge(
        self, problem: Problem, verdict: Verdict, evidence: Evidence, precise: bool
    ) -> Verdict:
        iterate = verdict.iterate
        if not 0 < iterate.norm < math.inf:
            return verdict
        slopes = Slopes(problem, iterate, precise)
        rtol = max(problem.rtol if self.proof is None else self.proof, UNREACHABLE)
        rounding = problem.rounding_level(iterate) / iterate.norm
        size, error = slopes.projected(), math.inf
        # Columns that point the same way add up their rounding errors.
        noise = _excusable(rounding) * math.sqrt(len(iterate.x))
        gap = size / max(rtol, noise if evidence.settled or evidence.final else noise / 8)
        if size == 0:
            error = 0.0
        elif gap <= 1:
            bound = math.inf
            if problem.damp:  # no singular value is below it
                bound = slopes.projected((problem.damp * slopes.scale) ** 2)
            if bound <= rtol:
                error, gap = size, max(gap, bound / rtol)
            else:
                if (root := self.exact()) is not None:
                    error, fit_gap = _measured(problem, root, slopes, rtol, rounding, evidence)
                else:
                    error = size
                    fit_gap = self._estimated(problem, iterate, size, rtol, rounding, evidence)
                gap = max(gap, min(fit_gap, bound / rtol))
        status = verdict.status
        if gap <= 1 and status is None and self.proof is None and has_true_adjoint(problem):
            status = Status.LEAST_SQUARES
        return Verdict(
            iterate, verdict.distance, verdict.gap, gap <= 1, status,
            size, error, gap, verdict.products + 1,
        )  # fmt: skip

    def _estimated(
        self,
        problem: Problem,
        iterate: Iterate,
        size: float,
        rtol: float,
        rounding: float,
        evidence: Evidence,
    ) -> float:
        """The gap, from the run's evidence. It is infinite while that is lacking."""
        operator, excuse = problem.operator, _excusable(rounding)
        root_n = math.sqrt(operator.shape[1])
        noise = (excuse + 4 * operator.eps * root_n) * (root_n if evidence.final else 1)
        gap = size / max(STANDSTILL_RESOLUTION * rtol, noise)
        if evidence.residual is not None and evidence.gradient is not None:
            drift = operator.norm(iterate.residual - evidence.residual) / iterate.norm
            floor = max(SETTLED_RESOLUTION * rtol, operator.eps * (4 + 2 * root_n))
            own = operator.kernels.norm(evidence.gradient * unit_scale(operator, problem.damp))
            if drift <= max(rtol / 2, excuse):
                if own <= floor * (FINAL_LEEWAY if evidence.final else 1):
                    return 1.0
                if evidence.estimate <= SHIFT_BLINDNESS * rtol:
                    return gap
        earlier = evidence.earlier
        if earlier is None or self.proof is not None:
            return math.inf
        if fit_distance(problem, iterate, earlier) > max(rtol, excuse) * iterate.norm:
            return math.inf
        if gap > 1 or Slopes(problem, earlier, False).projected() >= STILL_FALLING * size:
            return gap
        return math.inf


def _measured(
    problem: Problem,
    root: RFactor,
    slopes: Slopes,
    rtol: float,
    rounding: float,
    evidence: Evidence,
) -> tuple[float, float]:
    """The error, from solving the reduced problem exactly, and its gap."""
    ended = evidence.settled or evidence.final
    limit = max(PLAINLY_WRONG * max(rtol, _excusable(rounding)), LARGEST_EXCUSE * ended)

    def measure() -> tuple[float, float]:
        exact = root.active_set(slopes.gradient, slopes.lower.copy(), slopes.upper.copy())
        while not (exact.solved or exact.cycling) and exact.gain <= limit**2:
            exact.release()
        error = math.sqrt(exact.gain)
        if exact.cycling or not error < math.inf:
            return math.inf, math.inf
        # The free columns magnify the rounding in the gradient as well.
        excuse = rounding + 4 * DOUBLE_EPS * exact.condition() if ended else rounding / 8
        return error, error / max(rtol, _excusable(excuse))

    return problem.operator.comm.on_root(measure)


def _excusable(share: float) -> float:
    return share if share <= LARGEST_EXCUSE else 0.0
