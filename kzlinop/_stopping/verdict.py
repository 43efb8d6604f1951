"""What a test is given, and what it answers."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from .._problem import Iterate, Problem
from .._result import Status
from .._typing import Array
from .duality import Multipliers

# Residual norms that agree this closely say too little about which fit is better.
TIE = 1e-6


class Evidence(NamedTuple):
    """What the run that made an iterate can add about the error of its fit.

    A method fills in what it can of the first group, and the driver adds the second.
    """

    # The method's own residual and, over that one's norm, its own gradient. They come from
    # recurrences, so they lack the rounding error of A @ x, which can hide much in a true gradient.
    # Nothing that a method says is believed unless this residual agrees with the true one.
    residual: Array | None = None
    gradient: Array | None = None
    bound: float = math.inf  # a proven bound on the error of the fit that has that residual
    estimate: float = math.inf  # the same error over |r|, as a factorization sees it
    least_residual: float = 0.0  # a proven lower bound on the residual norm of every x
    multipliers: Multipliers | None = None  # in place of all those, for a non-smooth problem

    settled: bool = False  # the run has gone about as far as rounding lets it
    costly: bool = False  # it would take noticeable time to get there
    final: bool = False  # no restart gets any further
    earlier: Iterate | None = None  # an iterate from a good while before, in a long run
    falling: bool = False  # whether the gradient's trend has fallen since; it may also just swing


NO_EVIDENCE = Evidence()


class Verdict(NamedTuple):
    """A test's answer. A *gap* is the factor by which something must still fall."""

    iterate: Iterate
    gap: float  # of the residual
    met: bool = False  # whether the stage is done
    status: Status | None = None  # the success that x has earned; a stage may aim for more
    hidden: float = 0.0  # a residual that the norm does not show, once that meets the tolerance
    products: int = 0  # with A or Aᴴ, beyond the one for the residual
    optimality: float = math.inf  # the relative gradient, where it was taken
    error: float = math.inf  # a measure of the fit, once the gradient is small
    fit_gap: float = math.inf
    unconfirmed: bool = False  # it would be met, if the rows left out were known to be wrong
    violation: float = 0.0  # the worst of the constraints', on its row's scale, unless it is slight
    multipliers: Array | None = None  # those of the constraints, if the method offered any
    dual: Array | None = None  # the method's own residual, if that has proven the fit

    def fits_as_well(self, other: Verdict, tie: float = TIE) -> bool:
        """By the residual alone, so the two may come from different tests."""
        if self.violation or other.violation:
            return self.violation <= other.violation
        if self.hidden and other.hidden:
            return self.hidden <= other.hidden
        return self.iterate.norm <= other.iterate.norm * (1 + tie)

    def beats(self, other: Verdict) -> bool:
        """Whether this is the better iterate, of two under one test."""
        if (self.status is None) != (other.status is None):
            return other.status is None
        if self.status is not None:
            return self.gap < other.gap
        if self.violation or other.violation:
            return self.violation < other.violation
        norm, other_norm = self.iterate.norm, other.iterate.norm
        if self.optimality < math.inf:
            tie = max(TIE * other_norm, min(other.iterate.rounding_bound, other_norm / 1000))
            if abs(norm - other_norm) <= tie:
                if self.error < math.inf:
                    return self.error < other.error
                return self.optimality < other.optimality
        return not other.fits_as_well(self, 0)

    def without_vectors(self) -> Verdict:
        """To compare with later, at no cost in memory."""
        return self._replace(iterate=self.iterate._replace(x=np.empty(0), residual=np.empty(0)))

    def improves(self, other: Verdict, factor: float) -> bool:
        return (
            self.iterate.norm < factor * other.iterate.norm
            or self.violation < factor * other.violation
            or self.hidden < factor * other.hidden
            or self.optimality < factor * other.optimality
            or self.error < factor * other.error
        )


class Criterion(Protocol):
    """A test of success. Its methods are collective."""

    def needs_accuracy(self, problem: Problem) -> bool:
        """Whether a run must go far beyond the tolerance, where it needs more care."""

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        """How far a start is from the goal, by the residual that it comes with. It takes no
        product, and grants nothing."""

    def check(self, problem: Problem, iterate: Iterate, evidence: Evidence = ...) -> Verdict:
        """Put the test to an iterate."""
