"""Rows that share a pattern: their entries lie at the same offsets from an anchor column.

Filters and finite differences are like that, whatever their coefficients. A few columns show the
offsets. If those differ modulo p, then p products give every entry of every such row. No product
is spent on finding an entry's column, so faint entries cost no more than strong ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels import peel
from .._typing import Array
from .probing import MARGINS, Noise, View, as_parts
from .reading import Entries

# An entry of this share of its row's margin shows an offset. Smaller ones add up to little.
VISIBLE = 1 / 4
# The offsets are taken to be complete once so many columns in turn have shown all and no others.
# Where a column shows only some, as behind a mask, each must be seen more often, on average.
CONFIRMATIONS, PARTIAL_CONFIRMATIONS = 2, 6
# A search ends after so many empty columns, or after one in which no more than this share of the
# offsets are known. A column with more of them doubles the patience.
PATIENCE, REPEATED_SHARE = 6, 1 / 5
# Entries within this share of a row's largest tie with it, and the first of them is the anchor.
TIE = 0.99
# An offset among the entries found so far counts if it is in this share of the rows. The rows
# share a pattern if there are fewer than so many other entries for each that is at such an offset.
COMMON, STRAYS = 1 / 32, 1 / 2
# The rows share no pattern if there are more offsets than this many for each entry of a row,
# plus a few. A periodic boundary about doubles them.
OFFSETS_PER_ENTRY, SPARE_OFFSETS = 3, 4
# The search may take this share of the products that the stencil would save, and so many at most.
SEARCH_SHARE, MOST_SAMPLES = 1 / 4, 48


class Stencil(NamedTuple):
    anchors: Array  # a column for each row of the matrix
    offsets: Array  # in increasing order
    modulus: int  # which leaves each offset a different remainder; 0 until they are complete


def diagonal_stencil(shape: tuple[int, int]) -> Stencil:
    """With no offsets yet, about the diagonal, or that of each block in a stack of square ones."""
    m, n = shape
    anchors = np.arange(m) if m % n else np.tile(np.arange(n), m // n)
    return Stencil(anchors, np.empty(0, np.intp), 0)


def stencil_of(entries: Entries, m: int) -> Stencil | None:
    """The offsets from each row's largest entry that are common, if most entries have one."""
    sizes, largest = np.abs(entries.values), np.zeros(m)
    np.maximum.at(largest, entries.rows, sizes)
    leaders = entries.chosen(sizes > TIE * largest[entries.rows])
    anchors = np.full(m, np.iinfo(np.int32).max, np.intp)
    np.minimum.at(anchors, leaders.rows, leaders.columns.astype(np.intp))
    offsets, counts = np.unique(entries.columns - anchors[entries.rows], return_counts=True)
    common = counts > max(COMMON * counts.max(), 1)
    if counts[~common].sum() >= STRAYS * counts[common & (offsets != 0)].sum():
        return None
    return Stencil(anchors, offsets[common], 0)


class Search(NamedTuple):
    """Looks for a stencil of the `rows`, most of which have at most `length` entries."""

    view: View
    noise: Noise
    rng: np.random.Generator
    rows: Array
    length: float

    def extend(self, start: Stencil, budget: float, columns: Array | None = None) -> Stencil | None:
        """With the offsets that a few more columns show, if it then takes at most `budget`
        products. The columns are drawn from those given, or else from the stencil's own."""
        (m, n), rng, offsets = self.view.shape, self.rng, start.offsets
        most = min(OFFSETS_PER_ENTRY * self.length + SPARE_OFFSETS, budget)
        floors, own = VISIBLE * self.noise.margins[self.rows], start.anchors[self.rows]
        confirmed, patience = 0.0, PATIENCE
        for _ in range(min(max(int(SEARCH_SHARE * budget), CONFIRMATIONS + 1), MOST_SAMPLES)):
            if columns is None:
                column = (rng.choice(own) + (rng.choice(offsets) if len(offsets) else 0)) % n
            else:
                column = rng.choice(columns)
            unit = np.zeros(n)
            unit[column] = 1
            shown = column - own[np.abs(self.view.product(unit)).take(self.rows) > floors]
            repeated = int(np.isin(shown, offsets).sum())
            if repeated > REPEATED_SHARE * len(shown):
                patience = 2 * PATIENCE
            else:
                patience -= PATIENCE if len(shown) and len(offsets) else 1
            if repeated < len(shown):
                confirmed = 0
            elif repeated:
                needed = CONFIRMATIONS if repeated == len(offsets) else PARTIAL_CONFIRMATIONS
                confirmed += repeated / len(offsets) / needed
            offsets = np.union1d(offsets, shown)
            if columns is None and m % n == 0 and (2 * np.abs(offsets) > n).any():
                # They wrap around the ends of the diagonal, so any of them may.
                offsets = np.union1d(offsets, offsets - n * np.sign(offsets))
            if patience <= 0 or len(offsets) > most:
                return None
            if confirmed >= 1:
                break
        if len(offsets) == (len(start.offsets) if start.modulus else 0):
            return None
        modulus = _separating_modulus(offsets, budget)
        return Stencil(start.anchors, offsets, modulus) if modulus else None


def _separating_modulus(offsets: Array, most: float) -> int:
    """The least that leaves each offset a different remainder, or 0 if that exceeds `most`."""
    for modulus in range(len(offsets), int(most) + 1):
        if np.bincount(offsets % modulus).max() == 1:
            return modulus
    return 0


def read_stencil(
    stencil: Stencil,
    rows: Array,
    signs: Array,
    images: Array,
    view: View,
    noise: Noise,
    limits: Array,
) -> tuple[Entries, Array]:
    """The rows' entries, and the tolerances by which each row then misses the random products.

    `images[r]` has those rows of the product with `signs`, in the columns that leave remainder r.
    A row that would miss by more than its limit gets no entries, and misses by infinity.
    """
    targets = np.ascontiguousarray(view.less_known(noise.images, noise.tests))
    *entries, misfits = peel.read_stencil(
        stencil, rows, signs, as_parts(images), noise, as_parts(targets), MARGINS * limits
    )
    return Entries.from_kernel(*entries), misfits / MARGINS
