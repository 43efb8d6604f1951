"""Probes whose images spell out an entry that is alone in its row, or in its column."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._kernels.peel import Reader
from .._typing import Array
from .probing import Noise, View, as_parts

# The chance that several of the faintest entries pass for one. A later round takes it back.
MISREADING = 1e-2


class Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def joined(parts: list[Entries]) -> Entries:
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def chosen(self, mask: Array) -> Entries:
        places = np.flatnonzero(mask)
        return Entries(*(array.take(places) for array in self))

    @staticmethod
    def from_kernel(rows: Array, columns: Array, parts: Array) -> Entries:
        return Entries(rows, columns, parts.view(complex if parts.shape[1] == 2 else float)[:, 0])

    def for_kernel(self) -> Entries:
        return self._replace(values=as_parts(self.values))


class Ledger(NamedTuple):
    """What a `Reader` keeps up to date for each row: see `Noise` and `Peeling`."""

    margins: Array
    relative: float
    tests: Array
    remainders: Array
    lengths: Array
    unread: Array


class Code:
    """The probes of a round: a row of `probes` for each place `column // modulus`.

    The first probe holds signs. The ratios of the next to it lie in one of `base` cells of
    (-1, 1), which are the digits of a number, and `places` maps that to the place. The numbers
    are shuffled and the ratios lie at random in their cells, so two entries seldom look like one.
    """

    def __init__(self, width: int, modulus: int, ratios: int, rng: np.random.Generator) -> None:
        count = -(-width // modulus)
        self.modulus = modulus
        self.faintest = (count / MISREADING) ** (1 / ratios)  # that can be read, in margins
        self.base = max(math.ceil(count ** (1 / ratios)), 2)
        self.digits = next(d for d in range(ratios + 1) if self.base**d >= count or d == ratios)
        numbers = rng.permutation(count)
        self.places = np.empty(count, np.int32)
        self.places[numbers] = np.arange(count)
        self.probes = rng.uniform(-1, 1, (count, ratios + 1))
        for digit in range(self.digits, 0, -1):
            numbers, cell = np.divmod(numbers, self.base)
            self.probes[:, digit] = (2 * cell + 1 + self.probes[:, digit] / 2) / self.base - 1
        self.probes[:, 0] = np.copysign(1, self.probes[:, 0])
        self.probes[:, 1:] *= self.probes[:, :1]

    def residues(self, width: int) -> Array:
        return np.tile(np.arange(self.modulus, dtype=np.int32), len(self.places))[:width]


def read_columns(view: View, noise: Noise, rows: Array, known: Entries, code: Code) -> Entries:
    """A round on the transpose of those rows, which are grouped by their position's residue."""
    (m, n), dtype, height = view.shape, known.values.dtype, len(rows)
    # Powers of two give the rows one margin, which is then that of the columns.
    margins = noise.margins[rows]
    weights = np.ldexp(1.0, np.frexp(margins.min())[1] - np.frexp(margins)[1])
    no_tests = np.empty((height, 0)), np.empty((n, 0, 0))
    ledger = Ledger(
        np.full(n, margins.min()), noise.relative, *no_tests, *np.zeros((2, n), np.int32)
    )

    positions = np.full(m, -1, np.int32)
    positions[rows] = np.arange(height)
    known = known._replace(rows=positions.take(known.rows))
    known = known.chosen(known.rows >= 0)
    known = Entries(known.columns, known.rows, known.values * weights.take(known.rows))
    count, groups = code.modulus, code.residues(height)
    reader = Reader(code, groups, count, np.arange(n, dtype=np.int32), ledger, known.for_kernel())

    images, y, parts = np.empty((code.probes.shape[1], n), dtype), np.zeros(m), []
    for group in range(count):
        own = rows[group::count]
        for image, values in zip(images, code.probes.T, strict=True):
            y[own] = values[: len(own)] * weights[group::count]
            image[:] = view.combination(y)
        y[own] = 0
        parts.append(Entries.from_kernel(*reader.read(group, as_parts(images))))
    columns, places, values = Entries.joined(parts)
    return Entries(rows.take(places), columns, values / weights.take(places))
