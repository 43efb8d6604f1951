"""Whether the rows that a solve with outliers has kept determine x as well as A does.

A wrong x can meet the tolerance in two ways. The rows that see its error are mostly rejected. Or
a wrong row is kept, and all those that would contradict it are rejected.

So after a success, a few solves with the kept rows look for a direction d in which the rejected
rows outweigh them, and for a kept row that only rejected rows could check. They outweigh them if
they have most of the sum of |Ad|, so that they could outvote the kept rows in an L1 fit, or nearly
all of ‖Ad‖², so that the kept rows leave a far larger error. Half of ‖Ad‖² would be too little to
ask: any one edge of a grid has as much, although three other paths check it.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm

from .._operators import Rows
from .._precondition import Factor
from .._problem import Problem
from .._terms.selection import equilibrating_weights
from .._typing import Array
from .clipped import LossTerms

# With less than this share of `|A d|**2` for some d, the kept rows leave five times the error.
LEAST_SHARE = 0.04
# Inverse iteration has two rounds, and up to this many while the share is below the second figure.
MOST_ROUNDS, SUSPECT_SHARE = 5, 0.7
# The falls of the gradient at which CG has the rough shape of its answer, and every entry.
ROUGH, FINE = 1e-3, 1e-7
# Each row is pulled by about 1, and a response below this counts as none.
VANISHING = 1e-4
# CG gets this many iterations, and twice as many as the solve took.
LEAST_STEPS = 1000


class Undecided(Exception):
    """CG has not converged."""


class Outweighed(Exception):
    """There is a direction that the rejected rows see more of than the kept ones."""


class KeptRows:
    """On equilibrated equations. Some rows pull at random, and the kept ones hold x back."""

    def __init__(
        self, problem: Problem, rejected: Array, factor: Factor | None, iterations: int
    ) -> None:
        rows, selection = problem.operator, problem.selection
        assert isinstance(rows, Rows)
        assert selection is not None
        weights = equilibrating_weights(rows)
        if selection.one_sided is not None:
            weights, factor = weights * ~selection.one_sided, None
        self.terms = terms = LossTerms(rows, weights, None)
        self.precondition = terms.jacobi if factor is None else terms.inverse(factor)
        self.rejected, self.kept = rejected, ~rejected & (weights > 0)
        self.steps = LEAST_STEPS + 2 * iterations
        self.pull = np.random.default_rng(0).standard_normal(len(weights)).astype(terms.dtype)
        # Without a factorization, ill-conditioning can hide an open direction from a rough solve.
        self.first_fall = FINE if factor is None else ROUGH

    def determine_less(self) -> bool:
        try:
            return self._are_outweighed() or self._lost_a_check()
        except Outweighed:
            return True

    def _are_outweighed(self) -> bool:
        """By inverse iteration, which finds the direction where they hold x least."""
        image = self.pull
        for done in range(MOST_ROUNDS):
            image = self._give_way(image * self.rejected, ROUGH if done else self.first_fall)
            if self._lose(image, self.kept):
                return True
            if done and self._share(image, self.kept) > SUSPECT_SHARE:
                break
        return False

    def _lost_a_check(self) -> bool:
        """A row that no other checks is fitted exactly, whatever its right-hand side."""
        misfit = self.pull - self._give_way(self.pull * self.kept, FINE)
        unchecked = self.kept & (np.abs(misfit) < VANISHING)
        image = self._give_way(np.sign(self.pull) * unchecked, FINE)
        felt = norm(image[self.rejected]) > VANISHING
        return bool(felt) and self._lose(image, self.kept & ~unchecked)

    def _give_way(self, pull: Array, fall: float) -> Array:
        """`A @ d`, by CG on the kept rows' normal equations."""
        terms = self.terms
        gradient, total = terms.gradient(pull), np.zeros_like(pull)
        direction = self.precondition(gradient)
        square = first = abs(np.vdot(gradient, direction))
        for _ in range(self.steps):
            if not square > fall**2 * first:
                return total
            image = terms.image(direction)
            if self._lose(image, self.kept):
                raise Outweighed
            length = square / norm(image[self.kept]) ** 2
            total += length * image
            gradient -= length * terms.gradient(image * self.kept)
            downhill, before = self.precondition(gradient), square
            square = abs(np.vdot(gradient, downhill))
            direction = downhill + square / before * direction
        raise Undecided

    def _lose(self, image: Array, rows: Array) -> bool:
        """Whether the rejected rows outweigh those, in the direction with that image."""
        outvoted = norm(image[rows], 1) < norm(image[self.rejected], 1)
        return bool(outvoted) or self._share(image, rows) < LEAST_SHARE

    def _share(self, image: Array, rows: Array) -> float:
        """The share of those rows in `|A d|**2`, beside the rejected ones."""
        own, other = float(norm(image[rows])) ** 2, float(norm(image[self.rejected])) ** 2
        return own / (own + other) if other else 1.0
