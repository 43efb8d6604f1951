"""The criterion of the consistency test, which tells a slow system from one with no solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from .._floats import TINY
from .._problem import Iterate, Problem
from .._typing import Array
from .criterion import Criterion, Evidence, Verdict
from .least_squares import ExactFactor

# A residual that can fall this much is not what holds a method up.
FALL = 1e-4
# If a factorization finds this share of a residual in the range of A, the rest is not resolved.
MOSTLY = 0.999


class Solvable(Criterion):
    """Met once the residual, times `weights`, has fallen far below that of the start."""

    goal = "the consistency test found the system slow, and not inconsistent"

    def __init__(
        self,
        starts: Iterable[tuple[Problem, Iterate]],
        weights: Array | float,
        exact: Callable[[], ExactFactor | None],
    ) -> None:
        self.weights, self.exact = weights, exact
        self.starts = {
            problem.column: (start.norm, max(problem.operator.norm(weights * start.residual), TINY))
            for problem, start in starts
        }

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        plain, weighted = self.starts[problem.column]
        left = problem.operator.norm(self.weights * iterate.residual) / weighted
        if iterate.norm == math.inf:
            left = math.inf
        aim = max(FALL, problem.operator.eps / FALL)
        return Verdict(iterate, left * plain, left / aim, left <= aim)

    def check(self, problem: Problem, iterate: Iterate, evidence: Evidence) -> Verdict:
        return self.opening(problem, iterate)

    def least_residual(self, problem: Problem, iterate: Iterate) -> float:
        """A lower bound on |b - A x| for every x, if this iterate is the weighted minimum.

        Then `weights**2 * r` is orthogonal to the range of A. A factorization, where there is
        one, checks that and gives the least residual itself. 0 means that it may be solvable.
        """
        if (factor := self.exact()) is not None:
            iterate = problem.measure(iterate.x, precise=True)
            in_range = factor.fit_error(problem.gradient(iterate, precise=True))
            return iterate.norm * math.sqrt(1 - in_range**2) if in_range < MOSTLY else 0.0
        norm = problem.operator.norm
        weighted = self.weights * iterate.residual
        size = norm(weighted)
        return size / norm(self.weights * (weighted / size)) if size else 0.0
