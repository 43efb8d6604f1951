"""The gradient at an iterate, as the test of the fit sees it, with or without bounds."""

from __future__ import annotations

import math

import numpy as np

from .._floats import TINY
from .._lazy import lazy
from .._precondition import DenseGram, DenseQr
from .._precondition.bounded import RFactor, unit_scale
from .._problem import Iterate, Problem
from .._typing import Array

# Rounding is allowed for only up to this share of the residual. Beyond it, the system may as
# well have a solution.
LARGEST_ALLOWANCE = 0.1
# How far above its usual rounding level a factorization's x may stay, once no restart helps. The
# errors of a smooth x add up in a long row.
FINAL_LEEWAY = 4

# A factorization that is accurate enough to measure with. Within bounds it is an `RFactor`.
Judge = DenseGram | DenseQr


def allowed_share(share: float) -> float:
    """Of the residual, for rounding that may be as large as that share."""
    return share if share <= LARGEST_ALLOWANCE else 0.0


class Slopes:
    """For a residual of norm 1. Collective."""

    def __init__(self, problem: Problem, iterate: Iterate, precise: bool = False) -> None:
        self.problem, self.iterate, self.norm = problem, iterate, problem.operator.kernels.norm
        self.gradient = problem.gradient(iterate, precise)

    @lazy
    def scale(self) -> Array:
        """What gives unit columns."""
        return unit_scale(self.problem.operator, self.problem.damp)

    @lazy
    def rooms(self) -> list[Array]:
        """How far down and up each variable may move, for unit columns."""
        x, scale = self.iterate.x.astype(np.float64), self.scale
        return [
            np.where(scale > 0, (bound - x) / self.iterate.norm / scale, 0.0)
            for bound in self.problem.bounds or ()
        ]

    @lazy
    def size(self) -> float:
        """The norm of the gradient for unit columns, projected within any bounds."""
        if self.problem.bounds is None:
            return self.norm(self.gradient * self.scale)
        return self._gain(1.0)

    def optimality(self) -> float:
        """`|Aᴴr| / (|A|_F |r|)`, which needs no column norms; within bounds, `size`."""
        problem = self.problem
        if problem.bounds is not None:
            return self.size
        size = self.norm(self.gradient)
        scale = max(math.hypot(problem.operator.frobenius, problem.damp), TINY)
        return size / scale if size < math.inf else math.inf

    def damping_bound(self) -> float:
        """On the error of the fit, since no singular value is below the damping."""
        stack = self.problem.operator.stack
        damp = self.problem.damp if stack is None else stack.damp
        if not np.all(damp):
            return math.inf
        if self.problem.bounds is None:
            return self.norm(self.gradient / np.asarray(damp, float))
        return self._gain((damp * self.scale) ** 2)

    def step(self, judge: Judge) -> Array:
        """To the minimum, as an exact factorization finds it."""
        if not isinstance(judge, RFactor):
            return judge.step(self.gradient)
        problem, iterate, heavy = self.problem, self.iterate, self.problem.operator.penalties
        unit = heavy.gradient_noise(iterate.residual, iterate.norm, problem.damp) if heavy else 1.0
        arrays = (array / unit for array in (self.gradient * self.scale, *self.rooms))
        return judge.bounded_step(*arrays) * (unit * self.scale)

    def _gain(self, curvature: Array | float) -> float:
        """The root of what the variables gain, each moving alone against that curvature.

        A variable that is near a bound counts only for the way that it can go.
        """
        slopes = self.gradient * self.scale
        steps = np.clip(np.where(slopes != 0, slopes / curvature, 0.0), *self.rooms)
        size = self.norm(np.sqrt(np.abs(steps)) * np.sqrt(np.abs(2 * slopes - curvature * steps)))
        return size if size < math.inf else math.inf
