"""What a solve has found so far, for one right-hand side."""

from __future__ import annotations

from .._precondition import Factor
from .._problem import Iterate, Problem
from .._result import Status
from .._stopping import Verdict
from .._stopping.criterion import TIE

# An x on the way to the nearest solution is better than one that is not, if it fits this nearly.
NEAREST_TIE = 1e-3


class Solution:
    """Its status can be a success only by a criterion's verdict."""

    __slots__ = (
        "anchor", "best", "condition", "done", "factor", "failure", "hopeless",
        "method", "problem", "start", "strays",
    )  # fmt: skip

    def __init__(self, problem: Problem, start: Verdict) -> None:
        self.problem = problem
        self.start = start.iterate
        self.best = start  # what the caller sees, and gets
        self.anchor: Iterate = start.iterate  # the best on the way to the nearest solution
        self.strays = False  # whether `best` may have a part in the null space of A
        self.done = start.met
        self.failure: Status | None = None
        self.hopeless = False  # whether it was given up before maxiter, as far too slow
        self.method = ""  # the one that made `best`
        self.condition: float | None = None  # as far as plain CG has shown it
        self.factor: Factor | None = None  # the last that was tried

    @property
    def status(self) -> Status | None:
        return self.best.status or self.failure

    def offer(self, verdict: Verdict, method: str, nearest: bool = True) -> None:
        """Keep an iterate if it is the best so far. It can succeed only if it is `nearest`."""
        best, norm = self.best, verdict.iterate.norm
        if not nearest:
            verdict = verdict._replace(status=None)
        elif verdict.met:
            self.best, self.anchor, self.method = verdict, verdict.iterate, method
            self.done, self.strays = verdict.status is not None, False
            return
        elif norm <= self.anchor.norm * (1 + TIE):
            self.anchor = verdict.iterate
        if best.status or verdict.status:
            better = verdict.beats(best)
        else:
            tie = NEAREST_TIE if nearest and self.strays else TIE
            better = norm <= best.iterate.norm * (1 + tie)
        if better:
            self.best, self.method, self.strays = verdict, method, not nearest

    def give_up(self, status: Status) -> None:
        """End with that status, unless the best iterate has earned a success."""
        self.failure, self.done = status, True
