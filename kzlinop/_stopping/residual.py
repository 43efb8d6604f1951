"""The test behind `CONVERGED`: a small residual."""

from __future__ import annotations

from operator import attrgetter
from typing import NamedTuple

from .._floats import TINY
from .._problem import Iterate, Problem
from .._result import Status
from .verdict import NO_EVIDENCE, Evidence, Verdict

# The light rows may miss the tolerance by this much, so that ordinary problems pay nothing.
LIGHT_SLACK = 10
# A looser rtol than this may be a noise level, which a few tiny rows would never meet.
NOISY_TOLERANCE = 1e-3
# A residual of this many units of rounding in b is what a direct solver leaves.
DIRECT_ACCURACY = 32


class Residual(NamedTuple):
    """`|r| <= tolerance`, and nearly so with any heavy rows cut down to the length of the others.

    The fields make a stage go on beyond that success: to a `share` of the tolerance, or to the
    accuracy of a `direct` solver.
    """

    share: float = 1.0
    direct: bool = False

    def aim(self, problem: Problem) -> float:
        unit = problem.operator.eps * problem.b_norm
        aim = self.share * problem.tolerance
        if problem.selection is not None and problem.tolerance == problem.rtol * problem.b_norm:
            aim *= problem.selection.aim_share
        return max(min(aim, DIRECT_ACCURACY * unit) if self.direct else aim, unit / 4, TINY)

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        """How far a start is from the goal, by the residual that it comes with."""
        return Verdict(iterate, iterate.norm / self.aim(problem), hidden=_hidden(problem, iterate))

    def check(
        self, problem: Problem, iterate: Iterate, evidence: Evidence = NO_EVIDENCE
    ) -> Verdict:
        """Collective."""
        tolerance, products = problem.tolerance, 0
        near = iterate.norm + iterate.rounding_bound > tolerance
        if iterate.norm <= tolerance and (near or problem.operator.is_copy):
            # A stale copy or rounding could explain this success, so the caller's A must agree.
            others = [problem.measure(iterate.x, precise=True)]
            if near and problem.cancels(iterate):
                others.append(problem.measure_extended(iterate.x))
            iterate, products = max(iterate, *others, key=attrgetter("norm")), len(others)
        hidden = _hidden(problem, iterate)
        norm = max(iterate.norm, hidden)
        gap = norm / self.aim(problem)
        if norm > tolerance:
            return Verdict(iterate, gap, False, None, hidden, products)
        verdict = Verdict(iterate, gap, gap <= 1, Status.CONVERGED, hidden, products)
        if problem.selection is not None and problem.selection.outliers:
            # Leaving out good rows can hide an error in x, so only an L1 fit has the last word.
            return verdict._replace(met=evidence.settled, unconfirmed=verdict.met)
        return verdict


def _hidden(problem: Problem, iterate: Iterate) -> float:
    """The light rows' residual, as large beside the tolerance as it is beside their own.

    Heavy rows make |b| large, and with it a relative tolerance. An absolute one stands as it is.
    """
    operator = problem.operator
    if not 0 < iterate.norm <= problem.tolerance <= problem.rtol * problem.b_norm:
        return 0.0
    if operator.heavy_rows is None:
        return 0.0
    if operator.heavy_rows.doubtful and problem.rtol > NOISY_TOLERANCE:
        return 0.0
    residual = operator.norm(operator.heavy_rows.weights * problem.counted(iterate.residual))
    allowed = light_tolerance(problem)
    return residual / allowed * problem.rtol * problem.b_norm if allowed else 0.0


def light_tolerance(problem: Problem) -> float:
    """On a residual whose heavy rows are cut down to size. Collective."""
    assert problem.operator.heavy_rows is not None
    b, selection = problem.operator.heavy_rows.weights * problem.b, problem.selection
    size = problem.operator.norm(b if selection is None else selection.trusted(b))
    return LIGHT_SLACK * problem.rtol * size
