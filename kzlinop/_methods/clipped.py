"""Nonlinear CG on a loss whose slope is the excess `A @ x - b`, clipped for each row.

With a floor of zero that is the squared violation of an inequality. Between -t and t it is
Huber's loss, and between 0 and 0 the row is left out.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._floats import inverses, widened
from .._operators import Rows
from .._precondition import Factor, Preconditioner
from .._typing import Array

# Newton's method finds the minimum along a line in a few steps. This many bound the rest.
LINE_STEPS = 40
# In operations: NumPy's share of an iteration, for each row and for its calls.
ROW_COST, CALL_COST = 20, 100_000


class LossTerms:
    """The terms of the loss: one for each weighted row, and then one for each finite bound,
    as an inequality on a unit column. All in double precision."""

    def __init__(self, rows: Rows, weights: Array, bounds: tuple[Array, Array] | None) -> None:
        self.rows, self.weights, n = rows, weights, rows.shape[1]
        self.dtype, self.of_rows = widened(rows.dtype), len(weights)
        self.lengths = rows.column_norms(weights)
        self.columns = inverses(self.lengths, self.dtype)
        self.lower, self.upper = bounds or (np.full(n, -np.inf), np.full(n, np.inf))
        self.below = np.flatnonzero(np.isfinite(self.lower) & (self.columns > 0))
        self.above = np.flatnonzero(np.isfinite(self.upper) & (self.columns > 0))
        self.count = self.of_rows + len(self.below) + len(self.above)

    def floor(self, one_sided: Array | None) -> Array:
        """A violation is an excess that is raised to this."""
        floor = np.zeros(self.count)
        floor[: self.of_rows] = -np.inf if one_sided is None else np.where(one_sided, 0, -np.inf)
        return floor

    def excess(self, x: Array, residual: Array) -> Array:
        return self._stacked(-residual, (self.lower - x.real, x.real - self.upper))

    def image(self, direction: Array) -> Array:
        product = self.rows.multiply_in_double(direction[None])[0]
        return self._stacked(product, (-direction.real, direction.real))

    def _stacked(self, of_rows: Array, past: tuple[Array, Array]) -> Array:
        weighted = self.weights * of_rows
        if self.count == self.of_rows:
            return weighted
        below, above = (
            (side * self.lengths)[j] for side, j in zip(past, (self.below, self.above), strict=True)
        )
        return np.concatenate([weighted, below, above])

    def gradient(self, slopes: Array) -> Array:
        """The adjoint of `image`."""
        of_rows, below, above = np.split(slopes, [self.of_rows, self.count - len(self.above)])
        pull = self.weights * of_rows
        gradient = self.rows.multiply_in_double(pull[None], adjoint=True)[0]
        gradient[self.below] -= below * self.lengths[self.below]
        gradient[self.above] += above * self.lengths[self.above]
        return gradient

    def jacobi(self, gradient: Array) -> Array:
        """The preconditioner that makes unit columns."""
        return gradient * self.columns * self.columns

    def inverse(self, preconditioner: Preconditioner) -> Callable[[Array], Array]:
        """What it makes of a gradient. A factorization must be of the weighted rows."""
        if not isinstance(preconditioner, Factor):
            scale = 1.0 if preconditioner.columns is None else preconditioner.columns
            return lambda gradient: gradient * scale * scale
        if not preconditioner.nullity or self.count == self.of_rows:
            return lambda gradient: preconditioner.solve(gradient[None])[0]

        def with_null_space(gradient: Array) -> Array:
            """Only the bounds pull x along it."""
            seen = preconditioner.without_null(gradient[None])
            pull = self.jacobi(gradient - seen)
            return (preconditioner.solve(seen) + pull - preconditioner.without_null(pull))[0]

        return with_null_space


class Descent:
    """For one right-hand side. The excess comes from a recurrence, so that its rounding error is
    small beside the violations and not only beside b."""

    def __init__(
        self, terms: LossTerms, precondition: Callable[[Array], Array], excess: Array
    ) -> None:
        self.terms, self.precondition, self.excess = terms, precondition, excess
        self.moved = np.zeros(len(terms.columns), terms.dtype)
        self.progress = 1.0  # how far the gradients of all its losses have fallen, multiplied

    def begin(self, floor: Array, ceiling: Array) -> None:
        """Go on from here with another loss."""
        self.floor, self.ceiling = floor, ceiling
        self.least = math.inf  # of the squares since then
        self.square = 0.0  # of the gradient, in the preconditioner's norm
        self._turn()

    def step(self) -> None:
        self.search(self.direction, self.terms.image(self.direction), self.floor, self.ceiling)
        self._turn()

    def search(self, direction: Array, image: Array, floor: Array, ceiling: Array) -> None:
        step = line_minimum(self.excess, image, floor, ceiling)
        self.moved = self.moved + step * direction
        self.excess = self.excess + step * image

    def _turn(self) -> None:
        """Take the gradient, and the next direction by Polak and Ribière's rule."""
        self.slopes = clipped(self.excess, self.floor, self.ceiling)
        gradient = self.terms.gradient(self.slopes)
        downhill = -self.precondition(gradient)
        square, direction = float(abs(np.vdot(gradient, downhill))), downhill
        if self.square:
            momentum = (square + np.vdot(self.gradient, downhill).real) / self.square
            direction = max(momentum, 0) * self.direction + downhill
        self.direction: Array = direction if np.vdot(direction, gradient).real < 0 else downhill
        self.gradient: Array = gradient
        self.square = square
        if square < self.least:
            self.progress *= math.sqrt(square / self.least) if self.least < math.inf else 1
            self.least = square


def clipped(excess: Array, floor: Array | float, ceiling: Array | float) -> Array:
    """A complex excess has no sides, so the ceiling limits its modulus."""
    if excess.dtype.kind == "c":
        sizes = np.abs(excess)
        return np.where(sizes > ceiling, excess * (ceiling / sizes), excess)
    return np.minimum(np.maximum(excess, floor), ceiling)


def cost_beside(products: float, rows: int) -> float:
    """Of an iteration for one right-hand side, given that of its two products."""
    return products + ROW_COST * rows + CALL_COST


def line_minimum(excess: Array, image: Array, floor: Array, ceiling: Array) -> float:
    """The step t >= 0 that minimizes the loss at `excess + t * image`.

    Its slope is piecewise linear, so Newton's method is exact once on the right piece.
    """
    low, high, step = 0.0, math.inf, 0.0
    squares, there, first = np.abs(image) ** 2, excess, math.nan
    for _ in range(LINE_STEPS):
        slopes = clipped(there, floor, ceiling)
        slope = float(np.vdot(slopes, image).real)
        first = first if step else slope
        if not abs(slope) > -1e-9 * first > 0:
            break
        low, high = (step, high) if slope < 0 else (low, step)
        curvature = float(squares @ (slopes == there))
        if there.dtype.kind == "c":  # beyond the ceiling, the slope still turns
            far = slopes != there
            sizes = np.abs(there[far])
            across = (image[far] * (there[far] / sizes).conj()).imag
            curvature += float(across**2 @ (ceiling[far] / sizes))
        step = step - slope / curvature if curvature else math.inf
        if not low < step < high:
            # No curvature is greater than that of all the terms, so this step is never too long.
            low = max(low, -first / float(squares.sum()))
            step = math.sqrt(low * high) if high < math.inf else 16 * low
        there = excess + step * image
    else:
        return low
    return step
