"""The sparse rows of an operator, peeled off its products.

A round parts the columns into groups, and multiplies by a few probes for each, which are zero off
it. Where a row has just one unknown entry in a group, the first image is its value, and the others'
ratios to the first spell its column. What is found is subtracted in later rounds, which part the
columns differently. A random product tells which rows are finished. Unit vectors fetch the longest
rows, or everything, where that takes fewer products.

The groups are the residues modulo a prime, which keep the entries of a band apart. Once the rows
have few entries left, random groups are cheaper than the next prime.

The adjoint saves rounds at both ends. A sample of the rows may show a modulus that parts all their
entries at once. And the last entries are so few that most are alone in their columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._kernels.peel import Reader, part_by_row
from .._operators.base import BLOCK_ENTRIES
from .._typing import Array
from .probing import Noise, View, as_parts, probe
from .reading import MISREADING, Code, Entries, Ledger, read_columns

# Enough ratios to read an entry at the tolerance of its row.
MOST_RATIOS = 12
# Each product that gauges the lengths of the rows has this many times fewer columns.
THINNING = 8
# Groups that it takes to finish, for each entry of a random row: e at best. And for each
# e-fold in the number of rows, as some have their last entries together for several rounds.
# Rounds by columns halve that.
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
# The rows in a sample, the share of them that must be read in full, and the share of those in
# which a modulus may leave two entries together.
SAMPLE, WHOLE_SHARE, CLASHES = 32, 0.75, 0.04
# A round by columns leaves this many entries to a column in each group, and may take this many
# times the groups of a random round. On 15 matrices, half or twice either took 3 to 5% more
# products, and no such rounds 14% more.
COLUMN_LOAD, COLUMN_GROUPS = 0.25, 1.5


class Plan(NamedTuple):
    """The cheapest way to finish that is in sight."""

    products: float
    load: int = 0  # the most unknown entries in a row that is to be peeled; 0 for unit vectors
    ratios: int = 0
    by_rows: bool = False  # whether unit vectors go to the adjoint

    @property
    def random_groups(self) -> int:
        return max(round(GROUPS_PER_ENTRY * self.load), FEWEST_GROUPS)


class Peeling:
    """Finds the entries of a view that stand above its noise. It pauses once it has `most`."""

    def __init__(self, view: View, noise: Noise, rng: np.random.Generator, most: float) -> None:
        self.view, self.noise, self.rng, self.most = view, noise, rng, most
        self.has_adjoint = view.has_adjoint
        m = view.shape[0]
        # The products of what is still unknown with the random vectors.
        self.remainders = view.less_known(noise.images, noise.tests).copy()
        self.open = np.flatnonzero(noise.excess(self.remainders) > 1).astype(np.int32)
        self.loads = np.zeros(len(self.open))  # estimates of the open rows' unknown entries
        self.lengths = np.zeros(m, np.int32)  # the entries found in each row
        self.unread = np.zeros(m, np.int32)  # the groups that held more, in the last round
        self.found = 0
        self.pending = self._nothing()  # the entries of open rows
        self.finished = [self.pending]
        self.moduli: set[int] = set()
        self.whole: tuple[Code, Array] | None = None  # for all the columns, with its images
        self.spent = 0  # the products of the rounds so far
        self.halved = len(self.open), 0  # the open rows, and `spent`, when those last had halved
        self.tried_columns = math.inf  # the open rows before the last round by columns
        self._gauge()
        self.plan = self._choose()

    @property
    def expected_entries(self) -> float:
        return self.found + float(self.loads.sum())

    def steps(self) -> Iterator[None]:
        """Pauses between rounds, with `plan` up to date."""
        while len(self.open):
            yield
            if not self.spent and (modulus := self._separating_modulus()):
                yield from self._peel_by_residue(modulus, self.plan.ratios)
            elif count := self._column_groups():
                self.tried_columns = len(self.open)
                self._peel_by_columns(self.open, count)
            elif len(self.moduli) >= PRIME_ROUNDS and 0 < self.plan.load <= FEW_ENTRIES:
                yield from self._peel_at_random(self.plan.random_groups, self.plan.ratios)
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
        return self.noise.excess(self.remainders, rows)

    def _nothing(self) -> Entries:
        return Entries(
            np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, self.remainders.dtype)
        )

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
        ratios = self._ratios(n)
        residues = RESIDUES_PER_ENTRY * np.maximum(np.arange(len(longer)) - 2, 0.5)
        residues += RESIDUES_PER_FOLD * math.log(count) / (1 + self.has_adjoint)
        costs = (ratios + 1) * residues + (longer if self.has_adjoint else n * (longer > 0))
        load = max(int(np.argmin(costs)), 1)
        return Plan(float(costs[load]), load, ratios) if costs[load] < units.products else units

    def _ratios(self, places: int) -> int:
        """Those that it takes to tell an entry's place among so many."""
        # A typical unknown entry in tolerances, which is a faint one in margins.
        sample = slice(None, None, len(self.open) // 1000 + 1)
        sizes = np.sort(self._excess(self.open[sample]) / self.loads[sample])
        faint = max(float(sizes[len(sizes) // 2]), 2)
        return min(math.ceil(math.log(places / MISREADING) / math.log(faint)), MOST_RATIOS)

    def _column_groups(self) -> int:
        """Those of a round by columns, or 0 if that does not look the cheapest."""
        count, plan = len(self.open), self.plan
        if not self.has_adjoint or count > self.tried_columns / 2:
            return 0
        most = plan.products / (plan.ratios + 1 if plan.load else self._ratios(count) + 1) / 2
        most = min(most, COLUMN_GROUPS * plan.random_groups if plan.load else count)
        groups = float(self.loads.sum()) / self.view.shape[1] / COLUMN_LOAD
        if groups <= most:
            # The entries that are known of these rows show how often two share a column.
            counts = np.bincount(self.pending.columns, minlength=self.view.shape[1])
            groups *= max(len(counts) * float(counts @ (counts - 1)) / (counts.sum() + 1.0) ** 2, 1)
        groups = max(math.ceil(groups), 2)  # neighbouring rows tend to share theirs
        return groups if groups <= most else 0

    def _separating_modulus(self) -> int:
        """A small one that parts the entries of nearly every row in a sample, or else 0."""
        if not (self.has_adjoint and self.plan.load > 1 and len(self.open) > SAMPLE**2):
            return 0
        rows = self.rng.choice(self.open, SAMPLE, replace=False)
        sample = self._peel_by_columns(rows, 1)
        whole = rows[self._excess(rows) <= 1]
        if len(whole) < WHOLE_SHARE * SAMPLE:
            return 0
        sample = sample.chosen(np.isin(sample.rows, whole))
        typical = max(int(np.median(self.lengths[whole])), 1)
        for modulus in range(typical, RESIDUES_PER_ENTRY * typical + 1):
            cells = np.sort(sample.rows.astype(np.int64) * modulus + sample.columns % modulus)
            if len(np.unique(cells[1:][np.diff(cells) == 0] // modulus)) <= CLASHES * len(whole):
                return modulus
        return 0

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
        rows = self.open.astype(np.intp)
        images = np.empty((count, len(rows)), self.remainders.dtype)
        for image, v in zip(images, vectors, strict=True):
            product = self.view.product(v)
            if len(rows) == len(product):
                image[:] = product
            else:  # without "clip", NumPy goes through a buffer
                product.astype(image.dtype, copy=False).take(rows, out=image, mode="clip")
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

        images = (self._images(spread(residue), ratios + 1) for residue in residues)
        yield from self._peel(code, code.residues(n), modulus, images)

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
        rows, noise = self.open, self.noise
        counts = self.lengths, self.unread
        ledger = Ledger(
            noise.margins, noise.relative, noise.tests, as_parts(self.remainders), *counts
        )
        reader = Reader(code, groups, count, rows, ledger, self.pending.for_kernel())
        parts, before = [self.pending], self.lengths.take(rows)
        self.unread[rows] = 0
        for group, own in enumerate(images):
            parts.append(Entries.from_kernel(*reader.read(group, as_parts(own))))
            self.found += len(parts[-1].rows)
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
        self._close(self._excess(rows) > np.where(unseen, SLACK / 2, 1), parts)

    def _peel_by_columns(self, rows: Array, count: int) -> Entries:
        """Only `matvec` can finish a row, so what a wrong adjoint adds is taken back later."""
        code = Code(len(rows), count, self._ratios(len(rows)), self.rng)
        entries = read_columns(self.view, self.noise, rows, self.pending, code)
        self.spent += count * code.probes.shape[1]
        self.found += len(entries.rows)
        for remainders, test in zip(self.remainders.T, self.noise.tests.T, strict=True):
            np.subtract.at(remainders, entries.rows, entries.values * test[entries.columns])
        read = np.bincount(np.searchsorted(self.open, entries.rows), minlength=len(self.open))
        self.lengths[self.open] += read
        self.loads = np.maximum(self.loads - read, 1)
        self._close(self._excess(self.open) > 1, [self.pending, entries])
        return entries

    def _close(self, still_open: Array, parts: list[Entries]) -> None:
        kept = np.flatnonzero(still_open)
        self.open, self.loads = self.open.take(kept), self.loads.take(kept)
        self.whole = self.whole and (self.whole[0], self.whole[1].take(kept, axis=1))
        is_open = np.zeros(self.view.shape[0], np.uint8)
        is_open[self.open] = 1
        finished, pending = part_by_row([part.for_kernel() for part in parts], is_open)
        self.finished.append(Entries.from_kernel(*finished))
        self.pending = Entries.from_kernel(*pending)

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
        self.loads = loads
        wrong = self._excess(rows) > SLACK if by_rows else np.zeros(len(rows), bool)
        self._close(wrong, parts)
        if wrong.any():  # rmatvec is not the adjoint
            self._forget_pending()
            self.has_adjoint = False

    def _forget_pending(self) -> None:
        rows = self.open
        self.found -= len(self.pending.rows)
        self.pending, self.lengths[rows] = self._nothing(), 0
        self.remainders[rows] = self.view.less_known(self.noise.images, self.noise.tests)[rows]
