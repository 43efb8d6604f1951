"""What a solve has found so far, for one right-hand side. Only the driver changes it."""

from __future__ import annotations

import numpy as np

from .._problem import Problem
from .._result import Status
from .._stopping import Verdict
from .._stopping.verdict import TIE
from .stage import Outcome

# An x on the way to the nearest solution is better than one that is not, if it fits this nearly.
NEAREST_TIE = 1e-3


class Solution:
    """Its status can be a success only by a test's verdict."""

    __slots__ = ("best", "cause", "condition", "failure", "method", "nearest", "problem", "start")

    def __init__(self, problem: Problem, start: Verdict) -> None:
        self.problem = problem
        self.start = self.best = start  # the latter is what the caller sees, and gets
        self.nearest = True  # whether `best` is free of a null-space component
        self.method = ""  # the one that made `best`
        self.failure: Status | None = None
        self.cause: Outcome | None = None  # of that
        self.condition: float | None = None  # as far as plain CG has shown it

    @property
    def status(self) -> Status | None:
        return self.best.status or self.failure

    def accept(self, verdict: Verdict, method: str, nearest: bool) -> None:
        """Keep an iterate if it is the best so far. It can succeed only if it is `nearest`."""
        if not nearest:
            verdict = verdict._replace(status=None)
        if nearest and verdict.met and verdict.status:
            better = True
        elif self.best.status or verdict.status:
            better = verdict.beats(self.best)
        else:
            tie = NEAREST_TIE if nearest and not self.nearest else TIE
            better = verdict.fits_as_well(self.best, tie)
        if self.best.unconfirmed and np.array_equal(verdict.iterate.x, self.best.iterate.x):
            method = self.method  # the other has only confirmed it
        if better:
            self.best, self.method, self.nearest = verdict, method, nearest
