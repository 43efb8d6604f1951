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

The fainter an entry, the more probes it takes to spell its column. So rows that follow a stencil
are read by that, at the start or once only faint entries are left. A row that is left with entries
too faint to read is finished without them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.peel import Reader
from .._operators.base import BLOCK_ENTRIES
from .._typing import Array
from .findings import Findings
from .gauging import row_lengths
from .probing import CHECK_SLACK, SLACK, Noise, View, as_parts, evenly_sampled
from .reading import MISREADING, Code, Entries, Ledger, read_columns
from .stencils import OFFSETS_PER_ENTRY, Search, Stencil, diagonal_stencil, read_stencil, stencil_of

# Enough ratios to read an entry at the tolerance of its row.
MOST_RATIOS = 12
# Groups that it takes to finish, for each entry of a random row: e at best. And for each
# e-fold in the number of rows, as some have their last entries together for several rounds.
# Rounds by columns halve that.
RESIDUES_PER_ENTRY, RESIDUES_PER_FOLD = 3, 2
# Before its first round, a peeling's plan is this many times too low, as real patterns are not
# random.
OPTIMISM = 1.4
# A row may be finished with a tolerance left for each round in turn that has read nothing in it.
# After so many such rounds, each also makes the row seem this many times longer, unless it reads
# something in more than this share of the rows.
STUCK, STUCK_GROWTH, STUCK_SHARE = 4, 1.5, 1 / 4
# What is left of a row is faint if it is below this share of what there was.
FAINT_SHARE = 1 / 16
# Below so many tolerances, an entry takes three ratios or more to read.
NEAR_TOLERANCE = 256
# After the primes, random groups serve rows with up to so many unknown entries: this many
# for each entry, and the last at least. On 15 matrices, primes alone took a ninth more products.
FEW_ENTRIES, GROUPS_PER_ENTRY, FEWEST_GROUPS = 16, 0.7, 3
# One prime may well divide the width of a grid, and the next then finishes its stencil.
PRIME_ROUNDS = 2
# A row that crowds them all is taken to be this many times longer than was thought.
CROWDED_GROWTH = 1.1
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
    stencil: Stencil | None = None

    @property
    def is_by_columns(self) -> bool:
        """Whether it multiplies by every unit vector."""
        return not (self.load or self.by_rows or self.stencil)

    @property
    def peels(self) -> bool:
        """Whether `products` is only an estimate."""
        return self.load > 0 and self.stencil is None

    @property
    def random_groups(self) -> int:
        return max(round(GROUPS_PER_ENTRY * self.load), FEWEST_GROUPS)


class Peeling(Findings):
    """Finds the entries of a view that stand above its noise. It pauses once it has `most`."""

    def __init__(self, view: View, noise: Noise, rng: np.random.Generator, most: float) -> None:
        super().__init__(view, noise)
        self.rng, self.most, self.has_adjoint = rng, most, view.has_adjoint
        m = view.shape[0]
        self.loads = row_lengths(view, noise, self.open, rng)  # the open rows' unknown entries
        self.unread = np.zeros(m, np.int32)  # the groups that held more, in the last round
        self.futile_rounds = np.zeros(m, np.int8)  # the last rounds in turn that read nothing
        self.moduli: set[int] = set()
        self.whole: tuple[Code, Array] | None = None  # for all the columns, with its images
        self.diagonal: Stencil | None = diagonal_stencil(view.shape)  # until a search fails
        self.spent = 0  # the products of the rounds so far
        self.halved = len(self.open), 0  # the open rows, and `spent`, when those last had halved
        # The open rows before the last round by columns, and before the last search for a stencil
        # about the diagonal, and about the largest entries.
        self.tried_columns: float | None = None
        self.tried_diagonal = self.tried_anchors = math.inf
        self.plan, self.planned_at = self._choose(), 0
        self.paused_at = view.tally["products"]

    @property
    def products_left(self) -> float:
        planned = self.plan.products * (OPTIMISM if self.plan.peels and not self.planned_at else 1)
        return max(planned - (self.spent - self.planned_at), 1)

    @property
    def expected_entries(self) -> float:
        return self.found + float(self.loads.sum())

    def steps(self) -> Iterator[None]:
        """Pauses between rounds, with `plan` up to date."""
        while len(self.open):
            yield
            self.paused_at = self.view.tally["products"]
            if self.plan.stencil:
                self._peel_by_stencil(self.plan.stencil)
            elif not self.moduli and not self.found and (modulus := self._separating_modulus()):
                yield from self._peel_by_residue(modulus, self.plan.ratios)
            elif count := self._column_groups():
                self._round_by_columns(count)
            elif len(self.moduli) >= PRIME_ROUNDS and 0 < self.plan.load <= FEW_ENTRIES:
                yield from self._peel_at_random(self.plan.random_groups, self.plan.ratios)
            elif self.plan.load:
                yield from self._peel_by_residue(
                    self._next_modulus(self.plan.load), self.plan.ratios
                )
            else:
                yield from self._fetch(self.plan.by_rows)
            self.plan, self.planned_at = self._choose(), self.spent

    def _choose(self) -> Plan:
        plan = self._plan_without_stencil()
        stencil = self._find_stencil(plan) if len(self.open) else None
        return plan._replace(products=stencil.modulus, stencil=stencil) if stencil else plan

    def _find_stencil(self, plan: Plan) -> Stencil | None:
        """A search is repeated only after the open rows have halved."""
        (m, n), count = self.view.shape, len(self.open)
        typical = np.sort(evenly_sampled(self.loads) + self.lengths[evenly_sampled(self.open)])
        if 2 * typical[len(typical) // 2] > min(plan.products, n / 2):
            return None
        search = Search(self.view, self.noise, self.rng, self.open, typical[9 * len(typical) // 10])
        budget = min(plan.products * (OPTIMISM**2 if plan.peels else 1), self.most / count)
        if self.diagonal and 0 < OFFSETS_PER_ENTRY * len(self.diagonal.offsets) < search.length:
            self.diagonal = None  # the rows that it has left are of another kind
        if self.diagonal and 2 * count <= self.tried_diagonal:
            self.tried_diagonal = count
            self.diagonal = search.extend(self.diagonal, budget)
            if self.diagonal:
                return self.diagonal
        if 2 * count <= self.tried_anchors and self._entries_fade():
            self.tried_anchors = count
            search = search._replace(rows=self.open[self.lengths[self.open] > 0])
            if start := stencil_of(self.pending, m):
                return search.extend(start, budget, self.pending.columns)
        return None

    def _entries_fade(self) -> bool:
        """Whether the open rows' largest entries are known, and others are near the tolerance."""
        if not len(self.pending.rows):
            return False
        rows = evenly_sampled(self.open)
        left = np.abs(self.remainders[rows]).max(axis=1)
        known = np.mean(left < FAINT_SHARE * self.noise.sizes[rows]) > 1 / 2
        return bool(known and np.mean(self._excess(rows) < NEAR_TOLERANCE) > 1 / 10)

    def _plan_without_stencil(self) -> Plan:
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
        # Peeling a row that is longer than this would cost more than the unit vectors.
        loads = np.minimum(np.ceil(self.loads), units.products).astype(np.intp)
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
        sizes = np.sort(self._excess(evenly_sampled(self.open)) / evenly_sampled(self.loads))
        faint = max(float(sizes[len(sizes) // 2]), 2)
        return min(math.ceil(math.log(places / MISREADING) / math.log(faint)), MOST_RATIOS)

    def _column_groups(self) -> int:
        """Those of a round by columns, or 0 if that does not look the cheapest."""
        count, plan = len(self.open), self.plan
        if not self.has_adjoint or count > (self.tried_columns or math.inf) / 2:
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
        most = max(RESIDUES_PER_ENTRY * typical, self.plan.products / (self.plan.ratios + 1) / 2)
        for modulus in range(typical, int(most) + 1):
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

    def _peel_by_stencil(self, stencil: Stencil) -> None:
        """Read the open rows anew, and take that reading where it leaves far less unexplained."""
        n, modulus = self.view.shape[1], stencil.modulus
        signs = np.copysign(1.0, self.rng.random(n, np.float32) - 0.5, dtype=float)

        def spread() -> Iterator[Array]:
            for residue in range(modulus):
                v = np.zeros(n, self.view.dtype)
                v[residue::modulus] = signs[residue::modulus]
                yield v

        images = self._images(spread(), modulus)
        rows, view, noise = self.open, self.view, self.noise
        limits = np.maximum(FAINT_SHARE * self._excess(rows), SLACK)
        entries, misfits = read_stencil(stencil, rows, signs, images, view, noise, limits)
        # Offsets too faint to have shown leave about as much in every row.
        usual = np.sort(evenly_sampled(misfits[misfits <= SLACK]))
        if len(usual) and (widening := usual[9 * len(usual) // 10]) > 1:
            noise.margins[rows[misfits <= SLACK]] *= widening
        self._drop_pending(rows[misfits < math.inf])
        self.found += len(entries.rows)
        self.loads[misfits < math.inf] = 2  # a missing offset, and the entry that it has spoilt
        if (misfits[misfits > SLACK] == math.inf).all():  # the usual case, which needs no copy
            self.finished.append(entries)
            self._close(misfits > SLACK, [self.pending])
            return
        self._close(misfits > SLACK, [self.pending, entries])
        self._recount()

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
            if self.found > self.most or self.view.tally["products"] >= 2 * self.paused_at:
                yield
                self.paused_at = self.view.tally["products"]

        # Entries fall into groups at random, so the more groups hold several, the more each does.
        unread, read = self.unread.take(rows), self.lengths.take(rows) - before
        crowded = np.arange(count + 1)
        loads = (crowded * (2 - np.log1p(-crowded / (count + 0.5)))).take(unread)
        if code.modulus < count:  # random groups are too few to tell much more
            loads = np.maximum(np.minimum(loads, self.loads - read), 2 * unread)
            self.loads = self.loads * CROWDED_GROWTH
        loads = np.where(unread == count, np.maximum(loads, self.loads), loads)
        self.loads, before = np.maximum(loads, 1), self.loads
        self._close(self._excess_after_round(read > 0, before) > 1, parts)

    def _excess_after_round(self, has_read: Array, loads_before: Array) -> Array:
        """The open rows' excess. Those that round after round cannot improve get a wider margin."""
        rows, excess = self.open, self._excess(self.open)
        streaks = np.minimum(self.futile_rounds.take(rows) + 1, CHECK_SLACK) * ~has_read
        self.futile_rounds[rows] = streaks
        # Entries too faint to show in a group may still keep the others from being read.
        stuck = (self.unread.take(rows) == 0) & ~has_read
        if np.count_nonzero(has_read) < STUCK_SHARE * len(rows):
            stuck |= streaks >= STUCK
        self.loads[stuck] = np.maximum(self.loads[stuck], STUCK_GROWTH * loads_before[stuck])
        given_up = np.flatnonzero(~has_read & (excess > 1) & (excess <= np.maximum(streaks, 2)))
        self.noise.margins[rows[given_up]] *= excess[given_up]
        excess[given_up] = 1
        return excess

    def _round_by_columns(self, count: int) -> None:
        """Unless it finds most of the entries, the next waits until the open rows have halved."""
        rows, unknown = self.open, self.loads.sum()
        if self.tried_columns is not None:  # the same groups would hold the same pairs again
            rows = self.rng.permutation(rows)
        found = len(self._peel_by_columns(rows, count).rows)
        self.tried_columns = math.inf if 2 * found > unknown else len(rows)

    def _peel_by_columns(self, rows: Array, count: int) -> Entries:
        """Only `matvec` can finish a row, so what a wrong adjoint adds is taken back later."""
        code = Code(len(rows), count, self._ratios(len(rows)), self.rng)
        entries = read_columns(self.view, self.noise, rows, self.pending, code)
        self.spent += count * code.probes.shape[1]
        self.found += len(entries.rows)
        before = self.lengths.take(self.open)
        self._enter(entries)
        read = self.lengths.take(self.open) - before
        # About that share of the entries had company in their columns, and are still unknown.
        self.loads = np.maximum(self.loads - read, np.maximum(COLUMN_LOAD / 2 * read, 1))
        self._close(self._excess(self.open) > 1, [self.pending, entries])
        return entries

    def _close(self, still_open: Array, parts: list[Entries]) -> None:
        kept = np.flatnonzero(still_open)
        self.loads = self.loads.take(kept)
        self.whole = self.whole and (self.whole[0], self.whole[1].take(kept, axis=1))
        self._keep_open(kept, parts)

    def _fetch(self, by_rows: bool) -> Iterator[None]:
        """Take the open rows anew from unit vectors, a block at a time."""
        (m, n), rows = self.view.shape, self.open
        # What is dropped as rounding error must stay small when a whole row of it is summed.
        floors = np.full(m, np.inf)
        floors[rows] = self.noise.margins[rows] / np.sqrt(self.loads + self.lengths[rows])
        self._start_open_rows_anew()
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
            self.plan, self.planned_at = Plan(left), self.spent
            self.loads = loads * (left / len(lines))
            yield
        self.loads = loads
        wrong = self._excess(rows) > SLACK if by_rows else np.zeros(len(rows), bool)
        self._close(wrong, parts)
        if wrong.any():  # rmatvec is not the adjoint
            self._start_open_rows_anew()
            self.has_adjoint = False
