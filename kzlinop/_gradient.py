"""The gradient at an iterate, as the test of the fit sees it, with or without bounds."""

from __future__ import annotations

import math

import numpy as np

from ._floats import TINY, power_of_two
from ._heavy_rows import precise_adjoint
from ._lazy import lazy
from ._problem import Iterate, Problem
from ._typing import Array


class Gradient:
    """Its `vector` is `Aᴴr − damp²·(x − centre)`, over the norm of the residual so that it cannot
    overflow. If `precise`, it comes from the caller's own A, in double precision. Collective."""

    def __init__(self, problem: Problem, iterate: Iterate, precise: bool = False) -> None:
        operator, damp = problem.operator, problem.damp
        self.problem, self.iterate, self.norm = problem, iterate, operator.kernels.norm
        size = power_of_two(iterate.norm, operator.dtype)
        unit = iterate.residual * (1 / size)
        if precise:
            vector = precise_adjoint(operator, unit)
        else:
            vector = operator.adjoint(unit.astype(operator.dtype, copy=False), problem.workers)
        if damp:
            vector = vector - (iterate.x - problem.origin) * (damp / size) * damp
        self.vector: Array = vector * (size / iterate.norm) if iterate.norm else vector

    @lazy
    def scale(self) -> Array:
        """The factors that give unit columns."""
        return self.problem.operator.unit_scale(self.problem.damp)

    @lazy
    def distances_to_bounds(self) -> list[Array]:
        """The signed distances of each variable to its two bounds, for unit columns."""
        x, scale = self.iterate.x.astype(np.float64), self.scale
        return [
            np.where(scale > 0, (bound - x) / self.iterate.norm / scale, 0.0)
            for bound in self.problem.bounds or ()
        ]

    @lazy
    def size(self) -> float:
        """The norm of the gradient for unit columns, projected within any bounds."""
        if self.problem.bounds is None:
            return self.norm(self.vector * self.scale)
        return self._gain(1.0)

    def optimality(self) -> float:
        """`|Aᴴr| / (|A|_F |r|)`, which needs no column norms; within bounds, `size`."""
        problem = self.problem
        if problem.bounds is not None:
            return self.size
        size = self.norm(self.vector)
        scale = max(math.hypot(problem.operator.frobenius, problem.damp), TINY)
        return size / scale if size < math.inf else math.inf

    def damping_bound(self) -> float:
        """A bound on the error of the fit, since no singular value is below the damping."""
        damping = self.problem.damping
        if damping is None or not np.all(damping.strength):
            return math.inf
        if self.problem.bounds is None:
            return self.norm(self.vector / np.asarray(damping.strength, float))
        return self._gain((damping.strength * self.scale) ** 2)

    def _gain(self, curvature: Array | float) -> float:
        """The root of what the variables gain, each moving alone against that curvature.

        A variable that is near a bound counts only for the way that it can go.
        """
        slopes = self.vector * self.scale
        steps = np.clip(np.where(slopes != 0, slopes / curvature, 0.0), *self.distances_to_bounds)
        size = self.norm(np.sqrt(np.abs(steps)) * np.sqrt(np.abs(2 * slopes - curvature * steps)))
        return size if size < math.inf else math.inf
