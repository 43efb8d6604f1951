"""What a plan knows of one right-hand side."""

from __future__ import annotations

from typing import NamedTuple

from .._driver import Outcome, Progress
from .._lazy import lazy
from .._operators import Rows
from .._problem import Problem
from .._result import Status
from .._stopping import Verdict, has_true_adjoint
from .candidate import Candidate

FAILURES = {
    Outcome.DIVERGED: Status.BREAKDOWN,
    Outcome.OUT_OF_MEMORY: Status.BREAKDOWN,
    Outcome.TOO_SLOW: Status.MAXITER,
    Outcome.INFEASIBLE: Status.INCONSISTENT,
}


class Minimum(NamedTuple):
    """An x that has met its test, and is not yet the answer."""

    verdict: Verdict
    method: str
    candidate: Candidate


class Goal:
    def __init__(self, problem: Problem, start: Verdict) -> None:
        self.problem, self.start = problem, start
        self.best = start
        self.nearest = start  # the best that is free of a null-space component
        self.minimum: Minimum | None = None
        self.failure: tuple[Status, Outcome | None] = Status.STAGNATED, None  # if nothing succeeds
        self.settled = False  # whether no candidate need run for it any more

    @lazy
    def origin(self) -> Verdict:
        """The start for a method that cannot use a warm one. Collective."""
        problem = self.problem
        if problem.origin is problem.x0:
            return self.start
        return Verdict(problem.start_at(problem.origin), 1.0)

    def fail(self, status: Status, cause: Outcome | None = None) -> None:
        self.failure, self.minimum, self.settled = (status, cause), None, True

    def note(self, progress: Progress, method: str, candidate: Candidate, nearest: bool) -> None:
        """Take in what a run has found. `nearest` is whether it keeps clear of the null space."""
        best, outcome, witness = progress.best, progress.outcome, candidate.witness
        if not witness and best.fits_as_well(self.best):
            self.best = best
        if nearest and best.fits_as_well(self.nearest):
            self.nearest = best
        if outcome is Outcome.MET:
            self.minimum = None if nearest and best.status else Minimum(best, method, candidate)
            # A witness that finds a solution shows only that the others are slow.
            self.settled = not witness or best.fit_gap <= 1
        elif outcome is Outcome.INFEASIBLE:
            self.fail(Status.INCONSISTENT, outcome)
        elif outcome and self._is_fault_of_operator(outcome):
            self.fail(Status.BREAKDOWN, outcome)
        elif outcome and not witness:
            self.failure = FAILURES.get(outcome, Status.STAGNATED), outcome

    def _is_fault_of_operator(self, outcome: Outcome) -> bool:
        opaque = not isinstance(self.problem.operator, Rows)
        return opaque and (outcome is Outcome.DIVERGED or not has_true_adjoint(self.problem))
