"""The test behind `CONVERGED`: a small residual."""

from __future__ import annotations

from operator import attrgetter
from typing import NamedTuple

from .._floats import TINY
from .._heavy_rows import has_heavy_rows, hidden_residual
from .._problem import Iterate, Problem
from .success import earned_status
from .verdict import NO_EVIDENCE, Evidence, Verdict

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

    def needs_accuracy(self, problem: Problem) -> bool:
        """Whether a run must go far beyond the tolerance, where it needs more care. Collective."""
        operator = problem.operator
        # An operator's products would be needed to tell, and CG takes that care with it anyway.
        return self.direct or (operator.opaque is None and has_heavy_rows(operator))

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        hidden = hidden_residual(problem, iterate)
        return Verdict(iterate, iterate.norm / self.aim(problem), hidden=hidden)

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
        hidden = hidden_residual(problem, iterate)
        norm = max(iterate.norm, hidden)
        gap = norm / self.aim(problem)
        status = earned_status(iterate.norm <= tolerance, hidden <= tolerance)
        verdict = Verdict(iterate, gap, status is not None and gap <= 1, status, hidden, products)
        if problem.selection is not None and problem.selection.noisy:
            # The robust fit only finds the wrong rows. Success is for the fit of the others.
            return verdict._replace(met=evidence.settled, status=None)
        if status and problem.selection is not None and problem.selection.outliers:
            # Leaving out good rows can hide an error in x, so the stage goes on until an L1 fit has
            # confirmed that the right ones were left out.
            return verdict._replace(met=evidence.settled, unconfirmed=verdict.met)
        return verdict
