"""The sparse rows of an operator, peeled off its products.

A round parts the columns into groups, and multiplies by a few probes for each, which are zero off
it. Where a row has just one unknown entry in a group, the first image is its value, and the others'
ratios to the first spell its column. What is found is subtracted in later rounds, which part the
columns differently. A random product tells which rows are finished. Unit vectors fetch the longest
rows, or everything, where that takes fewer products.

The groups are the residues modulo a prime, which keep the entries of a band apart. Once the rows
have few entries left, random groups are cheaper than the next prime.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._floats import widened
from .._kernels.peel import Reader
from .._typing import Array
from .base import BLOCK_ENTRIES
from .probing import Noise, View, probe

# The chance that several of the faintest entries pass for one. A later round takes it back.
MISREADING = 1e-2
# Enough ratios to read an entry at the tolerance of its row.
MOST_RATIOS = 12
# Each product that gauges the lengths of the rows has this many times fewer columns.
THINNING = 8
# Groups that it takes to finish, for each entry of a random row: e at best. And for each
# e-fold in the number of rows, as some have their last entries together for several rounds.
RESIDUES_PER_ENTRY, RESIDUES_PER_FOLD = 3, 2
# The tolerances by which a finished row may differ from another random product.
SLACK = 4
# After the primes, random groups serve rows with up to so many unknown entries: this many
# for each entry, and the last at least. On 15 matrices, primes alone took a ninth more products.
FEW_ENTRIES, GROUPS_PER_ENTRY, FEWEST_GROUPS = 16, 0.7, 3
# One prime may well divide the width of a grid, and the next then finishes its stencil.
PRIME_ROUNDS = 2
# A row that crowds them all is taken to be this many times longer than was thought.
CROWDED_GROWTH = 1.1
# So few rows may be reached by chance.
FEW_ROWS = 4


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

    def for_kernel(self) -> Entries:
        return self._replace(values=_parts(self.values))


def _parts(values: Array) -> Array:
    """A view with one more axis, for the real part and any imaginary one."""
    return values[..., None].view(np.float64)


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


class Plan(NamedTuple):
    """The cheapest way to finish that is in sight."""

    products: float
    load: int = 0  # the most unknown entries in a row that is to be peeled; 0 for unit vectors
    ratios: int = 0
    by_rows: bool = False  # whether unit vectors go to the adjoint


class Peeling:
    """Finds the entries of a view that stand above its noise. It pauses once it has `most`."""

    def __init__(self, view: View, noise: Noise, rng: np.random.Generator, most: float) -> None:
        self.view, self.noise, self.rng, self.most = view, noise, rng, most
        self.has_adjoint = view.has_adjoint
        m = view.shape[0]
        # The products of what is still unknown with the random vectors.
        self.remainders = view.less_known(noise.images, noise.tests).copy()
        self.remainder_parts = _parts(self.remainders)
        self.open = np.flatnonzero(self._excess(np.arange(m)) > 1).astype(np.int32)
        self.loads = np.zeros(len(self.open))  # estimates of the open rows' unknown entries
        self.lengths = np.zeros(m, np.int32)  # the entries found in each row
        self.unread = np.zeros(m, np.int32)  # the groups that held more, in the last round
        self.found = 0
        self.pending = self._room(0)  # the entries of open rows
        self.finished = [self.pending]
        self.moduli: set[int] = set()
        self.whole: tuple[Code, Array] | None = None  # for all the columns, with its images
        self.spent = 0  # the products of the rounds so far
        self.halved = len(self.open), 0  # the open rows, and `spent`, when those last had halved
        self._gauge()
        self.plan = self._choose()

    @property
    def expected_entries(self) -> float:
        return self.found + float(self.loads.sum())

    def steps(self) -> Iterator[None]:
        """Pauses between rounds, with `plan` up to date."""
        while len(self.open):
            yield
            if len(self.moduli) >= PRIME_ROUNDS and 0 < self.plan.load <= FEW_ENTRIES:
                count = max(round(GROUPS_PER_ENTRY * self.plan.load), FEWEST_GROUPS)
                yield from self._peel_at_random(count, self.plan.ratios)
            elif self.plan.load:
                yield from self._peel_by_residue(
                    self._next_modulus(self.plan.load), self.plan.ratios
                )
            else:
                yield from self._fetch(self.plan.by_rows)
            self.plan = self._choose()

    def matrix(self) -> Any:
        rows, columns, values = Entries.joined(self.finished)
        self.finished.clear()
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=self.view.shape)
        if matrix.nnz < len(values):  # a misreading was taken back, and has left rounding error
            margins = np.repeat(self.noise.margins, np.diff(matrix.indptr))
            peeled = np.repeat(self.lengths > 0, np.diff(matrix.indptr))
            matrix.data[peeled & (np.abs(matrix.data) <= margins)] = 0
            matrix.eliminate_zeros()
        return matrix

    def _excess(self, rows: Array) -> Array:
        return self.noise.excess(self.remainders.take(rows, axis=0), rows)

    def _room(self, count: int) -> Entries:
        rows, columns = np.empty((2, count), np.int32)
        return Entries(rows, columns, np.empty(count, widened(self.view.dtype)))

    def _gauge(self) -> None:
        """Estimate the loads, from the share of rows that ever fewer random columns reach."""
        n, reached, spacing = self.view.shape[1], np.arange(len(self.open)), 1.0
        while len(reached) and spacing < n:
            spacing = min(spacing * THINNING, n)
            rows, columns = self.open[reached], round(n / spacing)
            hit = self._reaches(rows, columns)
            # With no adjoint to fetch them, the longest rows set the cost.
            if not self.has_adjoint and 0 < np.count_nonzero(hit) <= FEW_ROWS:
                hit &= self._reaches(rows, columns)
            share = np.count_nonzero(hit) / (len(hit) + 1)
            # A row that is missed is hardly longer than the spacing, whatever the others are.
            self.loads[reached] = max(spacing * min(-math.log1p(-share), 1), 1)
            reached = reached[hit]
        self.loads[reached] = n

    def _reaches(self, rows: Array, count: int) -> Array:
        """Which of those rows have an entry in that many random columns."""
        v = np.zeros(self.view.shape[1])
        v[self.rng.integers(len(v), size=count)] = probe(self.rng, count)
        return np.abs(self.view.product(v)[rows]) > self.noise.margins[rows]

    def _choose(self) -> Plan:
        n, count = self.view.shape[1], len(self.open)
        if not count:
            return Plan(0)
        by_rows = self.has_adjoint and count < n
        units = Plan(count if by_rows else n, by_rows=by_rows)
        if 2 * count <= self.halved[0]:
            self.halved = count, self.spent
        # So that a wrong forecast at most doubles the cost.
        if self.spent >= n or self.spent - self.halved[1] >= units.products:
            return units
        loads = np.minimum(np.ceil(self.loads), n).astype(np.intp)
        longer = count - np.cumsum(np.bincount(loads))
        # A typical unknown entry in tolerances, which is a faint one in margins.
        sample = slice(None, None, count // 1000 + 1)
        faint = max(float(np.median(self._excess(self.open[sample]) / self.loads[sample])), 2)
        ratios = min(math.ceil(math.log(n / MISREADING) / math.log(faint)), MOST_RATIOS)
        residues = RESIDUES_PER_ENTRY * np.maximum(np.arange(len(longer)) - 2, 0.5)
        residues += RESIDUES_PER_FOLD * math.log(count)
        costs = (ratios + 1) * residues + (longer if self.has_adjoint else n * (longer > 0))
        load = max(int(np.argmin(costs)), 1)
        return Plan(float(costs[load]), load, ratios) if costs[load] < units.products else units

    def _next_modulus(self, load: int) -> int:
        """The next prime, or 1, that is still unused."""
        modulus = load
        while modulus in self.moduli or any(
            modulus % factor == 0 for factor in range(2, math.isqrt(modulus) + 1)
        ):
            modulus += 1
        return modulus

    def _images(self, vectors: Iterable[Array], count: int) -> Array:
        """The open rows of that many products."""
        rows, images = self.open, np.empty((count, len(self.open)), self.remainders.dtype)
        for image, v in zip(images, vectors, strict=True):
            product = self.view.product(v)
            image[:] = product if len(rows) == len(product) else product.take(rows)
        self.spent += count
        return images

    def _peel_by_residue(self, modulus: int, ratios: int) -> Iterator[None]:
        n = self.view.shape[1]
        code = Code(n, modulus, ratios, self.rng)
        self.moduli.add(modulus)
        probes, residues = code.probes.T.copy(), range(min(modulus, n))

        def spread(residue: int) -> Iterator[Array]:
            for values in probes:
                v = np.zeros(n, self.view.dtype)
                v[residue::modulus] = values[: len(range(residue, n, modulus))]
                yield v

        groups = np.tile(np.arange(modulus, dtype=np.int32), len(code.places))[:n]
        images = (self._images(spread(residue), ratios + 1) for residue in residues)
        yield from self._peel(code, groups, modulus, images)

    def _peel_at_random(self, count: int, ratios: int) -> Iterator[None]:
        """These rounds share their probes, so the last group's images are what the rest leave."""
        n = self.view.shape[1]
        if self.whole is None or len(self.whole[1]) <= ratios:
            code = Code(n, 1, ratios, self.rng)
            self.whole = code, self._images(code.probes.T.copy(), ratios + 1)
        code, rest = self.whole[0], self.whole[1].copy()
        groups = self.rng.integers(count, size=n, dtype=np.int32)

        def images() -> Iterator[Array]:
            for group in range(count - 1):
                mask = groups == group
                own = self._images((values * mask for values in code.probes.T), len(rest))
                np.subtract(rest, own, out=rest)
                yield own
            yield rest

        yield from self._peel(code, groups, count, images())

    def _peel(
        self, code: Code, groups: Array, count: int, images: Iterator[Array]
    ) -> Iterator[None]:
        """`images` yields those of each group in turn."""
        rows, places = self.open, np.empty(self.view.shape[0], np.int32)
        places[rows] = np.arange(len(rows))
        known = self.pending._replace(rows=places.take(self.pending.rows)).for_kernel()
        reader = Reader(code, groups, count, known)
        room, parts, before = self._room(len(rows)), [self.pending], self.lengths.take(rows)
        self.unread[rows] = 0
        for group, own in enumerate(images):
            found = reader.read(group, _parts(own), rows, self, room.for_kernel())
            parts.append(Entries(*(array[:found].copy() for array in room)))
            self.found += found
            if self.found > self.most:
                yield

        # Entries fall into groups at random, so the more groups hold several, the more each does.
        unread, read = self.unread.take(rows), self.lengths.take(rows) - before
        crowded = np.arange(count + 1)
        loads = (crowded * (2 - np.log1p(-crowded / (count + 0.5)))).take(unread)
        if code.modulus < count:  # random groups are too few to tell much more
            loads = np.maximum(np.minimum(loads, self.loads - read), 2 * unread)
            self.loads = self.loads * CROWDED_GROWTH
        loads = np.where(unread == count, np.maximum(loads, self.loads), loads)
        unseen = (unread == 0) & (read == 0)
        self.loads = np.maximum(np.where(unseen, 2 * self.loads, loads), 1)
        # Where no group shows anything, a small remainder is rounding error.
        self._close(self._excess(rows) > np.where(unseen, SLACK / 2, 1), Entries.joined(parts))

    def _close(self, still_open: Array, entries: Entries) -> None:
        self.open, self.loads = self.open[still_open], self.loads[still_open]
        self.whole = self.whole and (self.whole[0], self.whole[1].compress(still_open, axis=1))
        is_open = np.zeros(self.view.shape[0], bool)
        is_open[self.open] = True
        pending = is_open.take(entries.rows)
        self.finished.append(entries.chosen(~pending))
        self.pending = entries.chosen(pending)

    def _fetch(self, by_rows: bool) -> Iterator[None]:
        """Take the open rows anew from unit vectors, a block at a time."""
        (m, n), rows = self.view.shape, self.open
        # What is dropped as rounding error must stay small when a whole row of it is summed.
        floors = np.full(m, np.inf)
        floors[rows] = self.noise.margins[rows] / np.sqrt(self.loads + self.lengths[rows])
        self._forget_pending()
        lines = rows if by_rows else np.arange(n, dtype=np.int32)
        size, parts, loads = max(BLOCK_ENTRIES // max(m, n), 1), [self.pending], self.loads
        for start in range(0, len(lines), size):
            span = lines[start : start + size]
            block = self.view.lines(span, by_rows)
            block[np.abs(block) <= (floors[span, None] if by_rows else floors)] = 0
            line, across = np.nonzero(block)
            ends = span[line], across.astype(np.int32)
            parts.append(Entries(ends[not by_rows], ends[by_rows], block[line, across]))
            if by_rows:
                self.remainders[span] -= block @ self.noise.tests
            self.found += len(line)
            left = len(lines) - start - len(span)
            self.plan, self.loads = Plan(left), loads * (left / len(lines))
            yield
        entries, self.loads = Entries.joined(parts), loads
        wrong = self._excess(rows) > SLACK if by_rows else np.zeros(len(rows), bool)
        self._close(wrong, entries)
        if wrong.any():  # rmatvec is not the adjoint
            self._forget_pending()
            self.has_adjoint = False

    def _forget_pending(self) -> None:
        rows = self.open
        self.found -= len(self.pending.rows)
        self.pending, self.lengths[rows] = self._room(0), 0
        self.remainders[rows] = self.view.less_known(self.noise.images, self.noise.tests)[rows]
