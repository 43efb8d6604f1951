"""How long an operator's rows are, from the share of them that a few random columns reach."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._inputs.precision import ROUNDING_RANGE
from .._typing import Array
from .probing import Noise, View, probe

# A glance takes one column in this many.
GLANCE_SPACING = 128
# Two sets of rows are taken to be the same if each has this share of the other, and of its rest.
AGREEMENT = 0.75
# Each product that gauges the lengths of the rows has this many times fewer columns.
THINNING = 8
# So few rows may be reached by chance.
FEW_ROWS = 4


class Glance(NamedTuple):
    length: float  # of the average row
    is_stencil: bool  # whether shifting the columns shifts the rows that they reach


def glance(view: View, eps: float, rng: np.random.Generator) -> Glance:
    """From two products. The second has other columns, in case the first has a dense one."""
    m, n = view.shape
    count, shift = -(-n // GLANCE_SPACING), n // 13 + 1
    v = _few_columns(rng, n, count)

    def reached(v: Array) -> Array:
        sizes = np.abs(view.product(v))
        mask: Array = sizes > ROUNDING_RANGE * eps * sizes.max()
        return mask

    def length(mask: Array) -> float:
        return -math.log1p(-np.count_nonzero(mask) / (m + 1)) * n / count

    first = reached(v.copy())
    second, expected = reached(np.roll(v, shift)), np.roll(first, shift)
    both, neither = np.count_nonzero(second & expected), np.count_nonzero(~(second | expected))
    misses = (m - both - neither) / 2
    is_stencil = min(both, neither) * (1 - AGREEMENT) > misses * AGREEMENT
    return Glance(min(length(first), length(second)), bool(is_stencil))


def row_lengths(view: View, noise: Noise, rows: Array, rng: np.random.Generator) -> Array:
    """An estimate for each of those rows, from products with ever fewer columns."""
    n, reached, spacing = view.shape[1], np.arange(len(rows)), 1.0
    lengths = np.zeros(len(rows))

    def reaches(rows: Array, count: int) -> Array:
        image = view.product(_few_columns(rng, n, count))
        return np.abs(image.take(rows)) > noise.margins.take(rows)

    while len(reached) and spacing < n:
        spacing = min(spacing * THINNING, n)
        hit = reaches(rows, round(n / spacing))
        # With no adjoint to fetch them, the longest rows set the cost.
        if not view.has_adjoint and 0 < np.count_nonzero(hit) <= FEW_ROWS:
            hit &= reaches(rows, round(n / spacing))
        # Half a hit keeps a lone row from seeming short. Among many, it may be here by chance.
        share = (np.count_nonzero(hit) + len(hit) / len(lengths) / 2) / (len(hit) + 1)
        # A row that is missed is hardly longer than the spacing, whatever the others are.
        lengths[reached] = max(spacing * min(-math.log1p(-share), 1), 1)
        places = np.flatnonzero(hit)
        reached, rows = reached.take(places), rows.take(places)
    lengths[reached] = n
    return lengths


def _few_columns(rng: np.random.Generator, n: int, count: int) -> Array:
    v = np.zeros(n)
    v[rng.integers(n, size=count)] = probe(rng, count)
    return v
