"""Which rows are heavy, and how much."""

from __future__ import annotations

import math

import numpy as np

from .._lazy import lazy
from .._operators import Operator
from .._typing import Array

# How much longer than the light ones a heavy row is.
HEAVY = 100


class HeavyRows:
    """Multiplying by `weights` cuts every row down to the length of the light ones.

    The heavy rows `leave_freedom` if they are too few to determine x, and are a minority or all
    alike. The light rows then decide the rest of x. Otherwise A is merely badly scaled, and
    rounding in its long rows limits x as any other rounding does.

    The light rows `may_be_noise` if they are so few that A could do without them. They may fix the
    level of a network, or they may be rays that graze an image and hold only noise.
    """

    def __init__(self, operator: Operator, weights: Array, may_be_noise: bool) -> None:
        self.operator, self.weights, self.may_be_noise = operator, weights, may_be_noise
        self.mask = (weights > 0) & (weights < 1 / HEAVY)
        heavy = weights[self.mask]
        mine = len(heavy), heavy.min(initial=1), heavy.max(initial=0)
        counts, least, most = zip(*operator.comm.gather(mine), strict=True)
        self.count: int = sum(counts)
        # The estimated lengths of an operator's rows vary too much to show that they differ.
        alike = max(most) < HEAVY * min(least) or operator.opaque is not None
        few = 2 * self.count <= operator.total_rows
        self.leave_freedom = self.count < operator.shape[1] and (few or alike)

    @lazy
    def light_share(self) -> float:
        """Unit columns have a singular value about this small, which light rows alone make.

        Of any `count + 1` columns, some combination vanishes in the heavy rows. The share is near 1
        if each heavy row has a column to itself, as large entries on the diagonal do. Collective.
        """
        whole, light = self.operator.column_norms(), self.operator.column_norms(self.weights)
        shares = np.sort(light[whole > 0] / whole[whole > 0])
        return float(shares[self.count]) if self.count < len(shares) else 1.0

    @lazy
    def light_column_norms(self) -> Array:
        """Those of the light rows alone. Collective."""
        return self.operator.column_norms(1.0 - self.mask)


def has_heavy_rows(operator: Operator) -> bool:
    return heavy_rows(operator) is not None


def row_weights(operator: Operator) -> Array | None:
    """The factors that cut the heavy rows down to the length of the light ones, or None."""
    heavy = heavy_rows(operator)
    return None if heavy is None else heavy.weights


def heavy_rows(operator: Operator) -> HeavyRows | None:
    if HeavyRows not in operator.facts:
        operator.facts[HeavyRows] = _find(operator)
    return operator.facts[HeavyRows]


def leaving_freedom(operator: Operator) -> HeavyRows | None:
    """The heavy rows, if they leave part of x to the light ones."""
    heavy = heavy_rows(operator)
    return heavy if heavy is not None and heavy.leave_freedom else None


def _find(operator: Operator) -> HeavyRows | None:
    if operator.stack is not None:  # the rows of a regularizer count as neither heavy nor light
        if (top := heavy_rows(operator.stack.top)) is None:
            return None
        weights = np.pad(top.weights, (0, operator.shape[0] - len(top.weights)))
        return HeavyRows(operator, weights, top.may_be_noise)
    comm, norms = operator.comm, operator.row_norms()
    if comm.serial and not (len(norms) and norms[norms.argmax()] > HEAVY * norms[norms.argmin()]):
        return None
    nonzero, longest = norms[norms > 0], max(comm.gather(norms.max(initial=0)))
    spare = sum(comm.gather(len(nonzero))) - operator.shape[1]
    for may_be_noise in (False, True):
        light = min(comm.gather(_light_norm(nonzero, 0 if may_be_noise else spare)))
        if longest > HEAVY * light:
            return HeavyRows(operator, np.minimum(light / norms, 1), may_be_noise)
    return None


def _light_norm(norms: Array, spare: int) -> float:
    """The length that nine rows in ten exceed. If a group of more than `spare` rows lies far below
    that, it is the length of that group."""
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
