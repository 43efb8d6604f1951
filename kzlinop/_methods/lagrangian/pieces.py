"""The augmented Lagrangian as a sum of pieces, each a smooth convex function of some rows' product.

A piece's `multipliers` are its derivative by that product. They come from recurrences, so that a
small step is not lost beside a large x, and the gradient can fall to its own rounding level.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from ..._factorization.arrays import Compressed
from ..._floats import is_single
from ..._lazy import lazy
from ..._operators import Operator, Rows
from ..._terms.nonsmooth import Block, IdentityBlock
from ..._typing import Array

# A row whose error has fallen to this share since the last update is stiff enough.
FAST_ENOUGH = 0.01


class Piece:
    """The base class is quadratic, with the same curvature `weights` everywhere."""

    multipliers: Array
    weights: Any  # of each row in the Hessian, as `linearize` has found them

    def __init__(self, block: Block) -> None:
        self.block = block

    def times(self, x: Array) -> Array:
        return self.block.times(x)

    def adjoint(self, u: Array) -> Array:
        return self.block.adjoint(u)

    @abstractmethod
    def measure(self, x: Array) -> None:
        """Begin the recurrences anew, from the true product with x."""

    def value(self) -> float:
        """What its term adds to F."""
        return 0.0

    def after(self, image: Array, step: float) -> Array:
        """The multipliers, were x to move by `step` times a direction that has this image."""
        return self.multipliers + step * self.weigh(image)

    def move(self, image: Array, step: float) -> None:
        self.multipliers = self.after(image, step)

    def linearize(self, caution: float) -> None:
        """Fix the Hessian that the next three methods describe. With a `caution` of up to 1, it
        keeps some of the curvature that lies beyond the nearest kink."""

    def weigh(self, image: Array) -> Array:
        """The second derivative by the rows' product, times a change of that."""
        return self.weights * image

    def diagonal(self) -> Array:
        return self.block.squares(self.weights, adjoint=True)

    def root(self) -> Array | Compressed:
        """Rows whose Gram matrix is the Hessian. Sparse ones always have the same pattern."""
        given, roots = self.block.given, np.sqrt(self.weights)
        if isinstance(given, np.ndarray):
            active = roots.nonzero()[0]
            return given[active] * roots[active, None]
        rows = self._rows
        return rows._replace(data=rows.data * roots.repeat(rows.lengths))

    @lazy
    def _rows(self) -> Compressed:
        return Compressed.of(self.block.matrix)


class Misfit(Piece):
    """`½‖A x − b‖²`. Its multipliers are minus the residual."""

    def __init__(self, operator: Operator, b: Array, workers: int) -> None:
        self.operator, self.b, self.workers = operator, b.astype(np.float64, copy=False), workers
        self.products = 0

    def times(self, x: Array, roughly: bool = False) -> Array:
        return self._product(x, False, roughly)

    def adjoint(self, u: Array, roughly: bool = False) -> Array:
        return self._product(u, True, roughly)

    def _product(self, v: Array, adjoint: bool, roughly: bool) -> Array:
        """In double precision where A has rows, unless it is wanted only `roughly`."""
        operator, unit = self.operator, 1.0
        self.products += 1
        if single := is_single(operator.dtype):
            if isinstance(operator, Rows) and not roughly:
                return operator.multiply_in_double(v[None], adjoint, self.workers)[0]
            unit = float(np.abs(v).max(initial=0)) or 1.0
            v = (v / unit).astype(operator.dtype)
        if adjoint:
            product = operator.adjoint(v, self.workers)
        else:
            product = operator.residual(v, None, self.workers)
        return np.multiply(product, unit, dtype=np.float64) if single else product

    def measure(self, x: Array) -> None:
        self.multipliers = self.times(x) - self.b

    def weigh(self, image: Array) -> Array:
        return image

    def value(self) -> float:
        return float(self.multipliers @ self.multipliers) / 2


class Ridge(Piece):
    """`½‖damp·(x − centre)‖²`."""

    def __init__(self, damp: float, centre: Array) -> None:
        super().__init__(IdentityBlock(len(centre), 0.0))
        self.weights, self.centre = damp * damp, centre

    def measure(self, x: Array) -> None:
        self.multipliers = self.weights * (x - self.centre)

    def value(self) -> float:
        return float(self.multipliers @ self.multipliers) / (2 * self.weights)


class Smoothed(Piece):
    """A non-smooth term's Moreau envelope, about the multipliers of the last update.

    Each group of rows has a `stiffness`, the augmented Lagrangian's penalty parameter.
    """

    def __init__(self, block: Block, stiffness: Array) -> None:
        super().__init__(block)
        self.stiffness, self._last_errors = stiffness, np.zeros(len(stiffness))
        self.multipliers = np.zeros(block.shape[0])

    def errors(self) -> Array:
        """For each group: how far its product is from one that suits the present multipliers."""
        return self.block.lengths(self.multipliers - self.centre) / self.stiffness

    @abstractmethod
    def slacks(self, errors: Array) -> Array:
        """Each group's part of the duality gap."""

    def stiffen(self, errors: Array, wanted: Array, factor: float) -> None:
        """Those of the `wanted` groups whose errors fall too slowly."""
        slow = wanted & (errors > FAST_ENOUGH * self._last_errors)
        self.stiffness = np.where(slow, factor * self.stiffness, self.stiffness)
        self._last_errors = errors

    def measure(self, x: Array) -> None:
        """This is also the update of the multipliers."""
        self.centre = self.multipliers


def natural_stiffness(block: Block, norms: Array) -> Array:
    """For each group, the curvature that orthogonal columns of these norms give its product."""
    compliance = block.squares(norms**-2).reshape(block.group, -1).max(axis=0)
    return 1 / np.where(compliance > 0, compliance, 1)


class Limits(Smoothed):
    """Constraints, or the bounds."""

    def __init__(self, block: Block, stiffness: Array) -> None:
        super().__init__(block, stiffness)
        self.limits = np.array([block.upper, block.lower], np.float64)
        self.strongest = np.zeros(len(stiffness))  # of each row's multipliers so far

    @staticmethod
    def of_bounds(bounds: tuple[Array, Array], stiffness: Array) -> Limits:
        block = IdentityBlock(len(stiffness), math.inf)
        block.lower, block.upper = bounds
        return Limits(block, stiffness)

    def measure(self, x: Array) -> None:
        super().measure(x)
        # What each multiplier would be if its row were held to its upper limit, or to its lower.
        self.pulls = self.centre + self.stiffness * (self.times(x) - self.limits)
        self.multipliers = _nearest_zero(self.pulls)

    def after(self, image: Array, step: float) -> Array:
        return _nearest_zero(self.pulls + self.stiffness * (step * image))

    def move(self, image: Array, step: float) -> None:
        self.pulls += self.stiffness * (step * image)
        self.multipliers = _nearest_zero(self.pulls)

    def linearize(self, caution: float) -> None:
        rooms = np.minimum(-self.pulls[0], self.pulls[1])
        shares = rooms <= 0
        self.strongest = np.maximum(self.strongest, np.abs(self.multipliers))
        if caution:  # a row that has been held may well be held again
            shares = np.where(shares, 1, caution * self.strongest / (self.strongest + rooms))
        self.weights = self.stiffness * shares

    def slacks(self, errors: Array) -> Array:
        return np.abs(self.multipliers) * errors


def _nearest_zero(intervals: Array) -> Array:
    return np.minimum(np.maximum(intervals[0], 0), intervals[1])


class Norms(Smoothed):
    """L1 or total variation, whose envelope is Huber's function.

    That has no curvature along its slope, so Newton's step would overshoot the kink. The Hessian
    is therefore that of the primal-dual equations (Chan, Golub and Mulet): it keeps some curvature
    there, until a `forecast` of the multipliers, which lags behind, agrees with them.
    """

    def __init__(self, block: Block, stiffness: Array) -> None:
        super().__init__(block, stiffness)
        self.cap = np.maximum(block.cap, math.ulp(0.0))
        self.forecast = self._grouped(self.multipliers)

    def _grouped(self, v: Array) -> Array:
        return v.reshape(self.block.group, -1)

    def _project(self, pulls: Array) -> Array:
        if len(pulls) == 1:
            return np.minimum(np.maximum(pulls, -self.cap), self.cap)
        return pulls * (self.cap / np.maximum(self.block.lengths(pulls), self.cap))

    def measure(self, x: Array) -> None:
        super().measure(x)
        self.image = self.times(x).copy()
        self.pulls = self._grouped(self.centre) + self.stiffness * self._grouped(self.image)
        self.multipliers = self._project(self.pulls).ravel()

    def after(self, image: Array, step: float) -> Array:
        return self._project(self.pulls + self.stiffness * self._grouped(step * image)).ravel()

    def move(self, image: Array, step: float) -> None:
        self.forecast = self._project(self._grouped(self.multipliers + self.weigh(image)))
        self.image += step * image
        self.pulls += self.stiffness * self._grouped(step * image)
        self.multipliers = self._project(self.pulls).ravel()

    def linearize(self, caution: float) -> None:
        lengths = np.maximum(self.block.lengths(self.pulls.ravel()), self.cap)
        self.normals = self.pulls / lengths * (lengths > self.cap)
        # The curvature across a group's normal, and the share of it that is lost along it.
        self.across = self.stiffness * (self.cap / lengths)
        self.lost = np.minimum((self.forecast * self.normals).sum(axis=0) / self.cap, 1 - caution)
        self.weights = (self.across * (1 - self.lost * self.normals**2)).ravel()

    def weigh(self, image: Array) -> Array:
        if self.block.group == 1:
            return super().weigh(image)
        members = self._grouped(image)
        along = self.lost * np.einsum("ij,ij->j", self.normals, members)
        return (self.across * (members - along * self.normals)).ravel()

    def root(self) -> Array | Compressed:
        if self.block.group == 1:
            return super().root()
        rows, owners = self._merged_rows
        entries, normals = self._grouped(rows.data), self.normals[:, owners]
        along = (1 - np.sqrt(1 - self.lost))[owners] * np.einsum("ij,ij->j", normals, entries)
        return rows._replace(
            data=((entries - along * normals) * self.across[owners] ** 0.5).ravel()
        )

    @lazy
    def _merged_rows(self) -> tuple[Compressed, Array]:
        """The rows, each with zeros stored where others of its group have entries. And the group
        to which each entry of the first members belongs."""
        rows = Compressed.of(self.block.pattern)
        owners = np.arange(self.block.shape[0]).repeat(rows.lengths)
        data = np.ravel(self.block.matrix[owners, rows.indices]) if len(owners) else rows.data
        return rows._replace(data=data), owners[: len(owners) // self.block.group]

    def value(self) -> float:
        return self.block.value(self.image)

    def slacks(self, errors: Array) -> Array:
        products = self._grouped(self.multipliers * self.image).sum(axis=0)
        return self.block.cap * self.block.lengths(self.image) - products

    def zeros(self) -> Array:
        """The rows whose product the penalty holds at zero."""
        return np.abs(self.multipliers) < self.block.cap
