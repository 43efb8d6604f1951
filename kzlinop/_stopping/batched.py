"""The tests of success within bounds, for many right-hand sides at once.

Each right-hand side is a row of the arrays. These tests grant no more than those for a single
one, which deal with whatever is not settled here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._floats import UNREACHABLE
from .._heavy_rows import LIGHT_SLACK, cut_down
from .._operators import Operator
from .._precondition.bounded import RFactor
from .._typing import Array
from .fit_error import LARGEST_ALLOWANCE
from .residual import DIRECT_ACCURACY

# Between this and its inverse, a norm is safe to take as the root of a sum of squares.
LARGEST_NORM = 1e120


class Problems(NamedTuple):
    b: Array
    centre: Array  # of any damping
    b_norm: Array
    light_norm: Array  # of b, once the heavy rows are cut down to the length of the light ones

    def only(self, chosen: Array) -> Problems:
        return self if chosen.all() else Problems(*(values[chosen] for values in self))


class Verdicts(NamedTuple):
    residual_norm: Array
    converged: Array  # whether the residual meets the tolerance
    solved: Array  # whether the rows that heavy ones hide do so too
    final: Array  # whether the fit is right, or the residual is what a direct solver leaves
    minimum: Array  # for the others, the x against which their fit was measured


class BatchedTests:
    rows: Operator  # without any damping
    damp: float | Array

    def __init__(
        self, factor: RFactor, bounds: tuple[Array, Array], rtol: float, atol: float
    ) -> None:
        self.factor, self.bounds, self.rtol, self.atol = factor, bounds, rtol, atol
        self.exact, self.curvature = factor.new_active_set(), factor.least_curvature()
        self.rows, self.damp = factor.operator.stack or (factor.operator, factor.damp)
        self.damped = bool(np.any(self.damp))

    def pose(self, b: Array, centre: Array) -> Problems:
        b_norm = _norms(b)
        return Problems(b, centre, b_norm, self._light_norms(b, b_norm))

    def _light_norms(self, vectors: Array, norms: Array) -> Array:
        light = cut_down(self.rows, vectors)
        return norms if light is vectors else _norms(light)

    def check(self, problems: Problems, x: Array) -> Verdicts:
        """From the true residuals, of the caller's own A and in double precision."""
        rows, damp = self.rows, self.damp
        b, centre, b_norm, light_b = problems
        if x.any():
            r = rows.precise_product(x)
            plain = _norms(np.subtract(b, r, out=r))
            light_r = self._light_norms(r, plain)
        else:
            r, plain, light_r = b, b_norm, light_b
        pull = _norms(damp * (x - centre)) if self.damped else 0.0
        norm, light_r = np.hypot(plain, pull), np.hypot(light_r, pull)
        gradient = rows.precise_product(r, adjoint=True)
        if self.damped:
            gradient -= (x - centre) * damp * damp

        share = np.fmax(self.rtol, self.atol / b_norm)
        converged = norm <= np.maximum(self.rtol * b_norm, self.atol)
        solved = converged & (light_r <= LIGHT_SLACK * share * light_b)
        exact = converged & (light_r <= DIRECT_ACCURACY * rows.eps * light_b)
        # The rounding allowance owes nothing to x, and never hides the light rows.
        rounding = np.minimum(rows.eps * b_norm, share * light_b) / norm
        allowed = np.fmax(max(self.rtol, UNREACHABLE), rounding * (rounding <= LARGEST_ALLOWANCE))
        np.fmin(allowed, LIGHT_SLACK * share * light_b / norm, out=allowed, where=converged)
        final, minimum = self._fit(x, gradient, norm, allowed, exact)
        return Verdicts(plain, converged, solved, final & (norm + b_norm < np.inf), minimum)

    def _fit(
        self, x: Array, gradient: Array, norm: Array, allowed: Array, exact: Array
    ) -> tuple[Array, Array]:
        """By the duality gap or, failing that, by solving the reduced problem exactly."""
        scale, (lowest, highest) = self.factor.columns, self.bounds
        gradient *= scale / norm[:, None]
        units = np.where(scale > 0, scale, np.inf) * norm[:, None]
        lower, upper = (np.where(scale > 0, (bound - x) / units, 0.0) for bound in self.bounds)
        final = exact | (_gain(gradient, lower, upper, self.curvature) <= allowed**2)

        rest = np.flatnonzero(~final & (norm > 0))
        steps, lower, upper, minimum = gradient[rest], lower[rest], upper[rest], x.copy()
        projected = _gain(steps, lower, upper, 1.0)
        gain, _ = self.exact.solve_each(steps, lower, upper)
        final[rest] = np.maximum(gain, projected) <= allowed[rest] ** 2
        moved = np.clip(x[rest] + steps * units[rest], lowest, highest)
        moved = np.where(lower == 0, lowest, np.where(upper == 0, highest, moved))
        minimum[rest] = np.where(scale > 0, moved, x[rest])
        return final, minimum


def _gain(gradient: Array, lower: Array, upper: Array, curvature: float) -> Array:
    """In the squared residual, if each variable moves alone against that curvature."""
    if not curvature:
        return np.full(len(gradient), np.inf)
    steps = np.minimum(np.maximum(gradient / curvature, lower), upper)
    gains: Array = np.einsum("ij,ij->i", steps, 2 * gradient - curvature * steps)
    return gains


def _norms(vectors: Array) -> Array:
    """Of each row. NaN, which passes no test, where the squares overflow or vanish."""
    norms: Array = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    unsafe = ~((norms > 1 / LARGEST_NORM) & (norms < LARGEST_NORM))
    norms[unsafe] = np.where(vectors[unsafe].any(axis=1), np.nan, 0.0)
    return norms
