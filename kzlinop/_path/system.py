"""The one place where a path reaches into its solves."""

from __future__ import annotations

from typing import Any

from .._driver import Solution
from .._options import Options
from .._precondition import Factor
from .._recovery import Watch
from .._solve import Posed, System
from .._strategy import Cache
from .._strategy.named import PLAIN
from .starts import Guess


class PathSystem(System):
    """It tells the next solve what the `guess` knows beyond x, and keeps its `solutions`."""

    guess = Guess()
    solutions: list[Solution]
    _latest: Cache | None = None

    def pose(self, b: Any, x0: Any, options: Options, watch: Watch | None = None) -> Posed:
        posed = super().pose(b, x0, options, watch)
        posed.cache.winner = self._opener() or posed.cache.winner
        self._latest = posed.cache
        # Columns that were solved together needed no start, and leave none.
        self.solutions = [] if posed.shape.settled else posed.solutions
        for solution, dual in zip(self.solutions, self.guess.duals, strict=False):
            solution.problem = solution.problem._replace(dual=dual)
        return posed

    def _opener(self) -> object:
        """The plan prices its candidates for a cold start. CG certifies its own x at once, and
        otherwise the last scale's winner goes first, unless a factorization has taken over."""
        if self.guess.is_converged:
            return PLAIN
        if self._latest is None or not self.guess.duals:
            return None
        latest = self._latest.on_rows()
        return None if any(isinstance(p, Factor) for p in latest.built.values()) else latest.winner
