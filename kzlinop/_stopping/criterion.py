"""What a criterion is given, and what it answers."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple

from .._problem import Iterate, Problem
from .._result import Status
from .._typing import Array

# Residual norms that agree this closely say too little about which fit is better.
TIE = 1e-6


class Evidence(NamedTuple):
    """What the run of CG that made an iterate can add about the error of its fit."""

    settled: bool = False  # it has gone about as far as rounding lets it
    # Its own residual and, over that one's norm, its own gradient. They come from recurrences,
    # so they lack the rounding error of A @ x, which can hide much in the true gradient.
    residual: Array | None = None
    gradient: Array | None = None
    earlier: Iterate | None = None  # an iterate from a good while before, in a long run
    estimate: float = math.inf  # the error over |r|, as a factorization sees it
    bound: float = math.inf  # on the same, from damping
    final: bool = False  # no restart gets any further


NO_EVIDENCE = Evidence()


class Verdict(NamedTuple):
    """A criterion's answer. A *gap* is the factor by which something must still fall."""

    iterate: Iterate
    distance: float  # the residual norm of the system that the method is solving
    gap: float
    met: bool = False  # whether the stage is done
    status: Status | None = None  # the success that x has earned; a stage may aim for more
    optimality: float = math.inf  # |Aᴴr| / (|A|_F |r|), where it was taken
    error: float = math.inf  # a measure of the fit that does not depend on the columns' units
    gradient_gap: float = math.inf
    products: int = 0  # with A or Aᴴ, beyond the one for the residual

    def beats(self, other: Verdict) -> bool:
        """Whether this is the better iterate, of two under one criterion."""
        if (self.status is None) != (other.status is None):
            return other.status is None
        if self.status is not None:
            return self.gap < other.gap
        if self.optimality < math.inf:
            tie = max(
                TIE * other.distance, min(other.iterate.rounding_bound, other.distance / 1000)
            )
            if abs(self.distance - other.distance) <= tie:
                if self.error < math.inf:
                    return self.error < other.error
                return self.optimality < other.optimality
        return self.distance < other.distance

    def improves(self, other: Verdict, factor: float) -> bool:
        return (
            self.distance < factor * other.distance
            or self.optimality < factor * other.optimality
            or self.error < factor * other.error
        )


class Criterion:
    """A test of an iterate. It has no side effects, and is collective."""

    goal: str  # what it means to have met it, in words
    least_squares = False  # whether a small gradient can meet it

    @abstractmethod
    def check(self, problem: Problem, iterate: Iterate, evidence: Evidence) -> Verdict:
        """The verdict on an iterate."""

    @abstractmethod
    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        """How far a start is from the goal, found without a product."""

    def remainder(self, problem: Problem, iterate: Iterate) -> Array:
        """The part of the residual that the method is to remove."""
        return iterate.residual
