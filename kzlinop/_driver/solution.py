"""What a solve has found so far, for one right-hand side."""

from __future__ import annotations

import math

import numpy as np

from .._heavy_rows import masked_light_rows
from .._problem import Problem
from .._result import Status
from .._stopping import Verdict
from .._stopping.verdict import TIE
from .stage import Outcome

# An x without a null-space component replaces one that has some, even if its residual is larger by
# this share.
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

    @property
    def is_minimum(self) -> bool:
        """Whether x is certified to be the least-squares solution that is nearest the origin."""
        return self.nearest and self.best.fit_gap <= 1

    def accept(self, verdict: Verdict, method: str, nearest: bool) -> None:
        """Keep an iterate if it is the best so far. It can succeed only if it is `nearest`."""
        if not nearest:
            verdict = verdict._replace(status=None)
        if nearest and verdict.met and (verdict.status or not self.best.status):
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

    def end_at(self, last: Verdict, method: str, nearest: bool) -> None:
        """A solve that is cut short returns its last iterate, unless the start was better."""
        if not (self.best.status or self._loss(last) > 0 or last.iterate.norm == math.inf):
            self.best = last if nearest else last._replace(status=None)
            self.method, self.nearest = method, nearest

    def adopt(self, other: Solution) -> None:
        """Take the x and the status of a solve that went on from this one."""
        self.best, self.nearest = other.best, other.nearest
        self.method = other.method or self.method
        self.failure, self.cause = other.failure, other.cause
        self.condition = max(filter(None, (self.condition, other.condition)), default=None)

    def prefer_better_start(self) -> None:
        """Return no x whose objective is worse than that of the start. Collective.

        A start that is better than a certified minimum has a smaller error in its fit, so it is
        certified too. That holds only if rounding cannot explain the difference, and if the norm
        shows all of the residual, which it does not with outliers, or where heavy rows hide the
        light ones. An x that has multipliers stays with them.
        """
        problem, start, best = self.problem, self.start.iterate, self.best
        loss = self._loss(best)
        if best.status is None and -best.iterate.rounding_bound < loss < 0:
            # An x that has blown up may fit better only as its residual happens to be rounded.
            loss += problem.rounding_level(best.iterate) * problem.has_blown_up(best.iterate)
        if not loss > 0:
            return
        if best.status is None:
            self.best, self.method, self.nearest = self.start, "", True
        elif (
            problem.selection is None
            and best.multipliers is None
            and loss > problem.rounding_level(start)
            and self.start.hidden <= problem.tolerance
            and masked_light_rows(problem, start, self.start.hidden) is None
        ):
            self.best = best._replace(iterate=start)

    def _loss(self, verdict: Verdict) -> float:
        """By how much the start's norm is smaller. One that violates constraints is no rival."""
        return 0.0 if self.start.violation else verdict.iterate.norm - self.start.iterate.norm
