"""Rows so much longer than the others, as penalties are, that they hide those from a norm."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .._floats import hypot, inverses
from .._lazy import lazy
from .._typing import Array

if TYPE_CHECKING:
    from .base import Operator

# How much longer than the light ones a heavy row is.
HEAVY = 100


class HeavyRows:
    """`weights` cuts every row down to the length of the light ones.

    They `are_penalties` if they are too few to determine x, and are a minority or all alike.
    Otherwise A is merely badly scaled, and rounding in its long rows limits x as any other does.

    It is `doubtful` whether light rows matter if they are so few that A could do without them.
    They may fix the level of a network, or be rays that graze an image and hold only noise.
    """

    def __init__(self, operator: Operator, weights: Array, doubtful: bool) -> None:
        self.operator, self.weights, self.doubtful = operator, weights, doubtful
        self.mask = (weights > 0) & (weights < 1 / HEAVY)
        heavy = weights[self.mask]
        mine = len(heavy), heavy.min(initial=1), heavy.max(initial=0)
        counts, least, most = zip(*operator.comm.gather(mine), strict=True)
        self.count: int = sum(counts)
        alike = (
            max(most) < HEAVY * min(least) or operator.opaque is not None
        )  # for all one can tell
        few = 2 * self.count <= operator.total_rows
        self.are_penalties = self.count < operator.shape[1] and (few or alike)

    @lazy
    def light_share(self) -> float:
        """Unit columns have a singular value about this small, which light rows alone make.

        Of any `count + 1` columns, some combination vanishes in the heavy rows. It is near 1 if
        each of those has a column to itself, as a penalty on the diagonal does. Collective.
        """
        whole, light = self.operator.column_norms(), self.operator.column_norms(self.weights)
        shares = np.sort(light[whole > 0] / whole[whole > 0])
        return float(shares[self.count]) if self.count < len(shares) else 1.0

    @lazy
    def _column_norms(self) -> tuple[Array, Array]:
        """Without the heavy rows, and with them. Collective."""
        return self.operator.column_norms(1.0 - self.mask), self.operator.column_norms()

    def gradient_noise(self, residual: Array, norm: float, damp: float) -> float:
        """The share of the usual rounding in a gradient of unit columns that is left where the
        heavy rows have little of the residual. Collective."""
        operator, (light, whole) = self.operator, self._column_norms
        shares = hypot(light, damp) * inverses(hypot(whole, damp), whole.dtype)
        return min(shares.max() + operator.norm(self.mask * residual) / norm, 1.0) or 1.0


def heavy_rows(operator: Operator, norms: Array) -> HeavyRows | None:
    """None if no row is heavy. Collective."""
    comm = operator.comm
    if comm.serial and not (len(norms) and norms[norms.argmax()] > HEAVY * norms[norms.argmin()]):
        return None
    nonzero, longest = norms[norms > 0], max(comm.gather(norms.max(initial=0)))
    spare = sum(comm.gather(len(nonzero))) - operator.shape[1]
    for doubtful in (False, True):
        light = min(comm.gather(_light_norm(nonzero, 0 if doubtful else spare)))
        if longest > HEAVY * light:
            return HeavyRows(operator, np.minimum(light / norms, 1), doubtful)
    return None


def _light_norm(norms: Array, spare: int) -> float:
    """That which nine rows in ten exceed, or that of a group far below, of over `spare` rows."""
    if not len(norms):
        return math.inf
    tenth = len(norms) // 10
    shortest = np.sort(np.partition(norms, tenth)[: tenth + 1])
    ranks = np.arange(1, tenth + 2)
    # Among evenly spread norms, the k-th shortest is about k / tenth times the tenth's.
    apart = HEAVY * shortest * ranks[-1] < shortest[-1] * ranks
    apart[:-1] |= HEAVY * shortest[:-1] < shortest[1:]
    apart &= ranks > spare
    last = np.where(apart, shortest / ranks, np.inf).argmin() if apart.any() else tenth
    return float(shortest[last])
