"""The test behind `CONVERGED`: a small residual."""

from __future__ import annotations

import numpy as np

from .._floats import TINY
from .._operators import Rows
from .._problem import Iterate, Problem
from .._result import Status
from .criterion import Criterion, Evidence, Verdict

# A row this much longer than the light ones is a penalty, and hides them from |r|.
PENALTY = 100
# The light rows may miss the tolerance by this much, so that ordinary problems pay nothing.
LIGHT_SLACK = 10
# A residual of this many units of rounding in b is what a direct solver leaves.
DIRECT_ACCURACY = 32


class Residual(Criterion):
    """`|r| <= tolerance`.

    The options make a stage go on beyond that success: to a `share` of the tolerance, to the
    accuracy of a `direct` solver, or until the rows that `penalties` hide are solved too.
    """

    goal = "the residual met the tolerance"

    def __init__(self, share: float = 1.0, direct: bool = False, penalties: bool = False) -> None:
        self.share, self.direct, self.penalties = share, direct, penalties

    def aim(self, problem: Problem) -> float:
        unit = problem.operator.eps * problem.b_norm
        aim = self.share * problem.tolerance
        return max(min(aim, DIRECT_ACCURACY * unit) if self.direct else aim, unit / 4, TINY)

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        return Verdict(iterate, iterate.norm, iterate.norm / self.aim(problem))

    def check(self, problem: Problem, iterate: Iterate, evidence: Evidence) -> Verdict:
        tolerance, products = problem.tolerance, 0
        if iterate.norm <= tolerance and (
            problem.operator.is_copy or iterate.norm + iterate.rounding_bound > tolerance
        ):
            # A stale copy or rounding could explain this success, so the caller's A must agree.
            second, products = problem.measure(iterate.x, precise=True), 1
            if second.norm > iterate.norm:
                iterate = second
        norm = iterate.norm
        gap = norm / self.aim(problem)
        if norm > tolerance:
            return Verdict(iterate, norm, gap, products=products)
        if self.penalties:
            gap = max(gap, self._hidden_gap(problem, iterate))
        return Verdict(iterate, norm, gap, gap <= 1, Status.CONVERGED, products=products)

    def _hidden_gap(self, problem: Problem, iterate: Iterate) -> float:
        """The gap once the heavy rows are cut down to the length of the light ones."""
        rows = problem.operator
        if not isinstance(rows, Rows) or not iterate.norm:
            return 0.0
        if rows.comm.serial and rows.norms[rows.norms.argmax()] <= (
            PENALTY * rows.norms[rows.norms.argmin()]
        ):
            return 0.0
        weights = np.minimum(rows.light_row_norm() / rows.norms, 1)
        share = LIGHT_SLACK * max(self.aim(problem) / max(problem.b_norm, TINY), rows.eps)
        allowed = share * rows.norm(weights * problem.b)
        return rows.norm(weights * iterate.residual) / allowed if allowed else 0.0
