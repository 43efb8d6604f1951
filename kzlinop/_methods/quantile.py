"""Quantile Kaczmarz (Haddock, Needell, Rebrova and Swartworth): rk that skips the farthest rows.

Good rows are far from x too, where its error is slow to fall. If all the rows that see such an
error are skipped, it stays for ever. Two things here guard against that: the threshold falls
gradually, and a column whose rows are mostly far is put to their vote.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .._floats import inverses
from .._kernels import Call, Chain, ColumnSquares, Estimates, Projections
from .._operators import Rows, scaled
from .._precondition import Start
from .._selection import Selection, largest_kept
from .._typing import Array
from .base import Setup, Work
from .selective import SelectiveRk

# The threshold falls this many times more slowly than the error would without wrong rows, which
# keep stirring it up. But it falls by this factor in a pass, or a solve would never end.
CAUTION, SLOWEST_FALL = 3, 0.96
# That rate is measured in this many passes, or until the error has fallen this far.
PROBE_PASSES, PROBE_FALL = 6, 1e-3
# A vote can cost several passes, so there is one after this many, and one before each check.
VOTE_INTERVAL = 8
# The good rows' distances start with a norm near 1. A move this large can only serve wrong ones.
LARGEST_MOVE = 1e6


class QuantileRk(SelectiveRk):
    """The quantile is that of the distances which the last pass met."""

    selection: Selection
    squared_distances: Array

    def __init__(self, setup: Setup, starts: Sequence[Start], selection: Selection) -> None:
        self.outliers = selection.outliers or 0
        self.squared_distances = np.zeros((len(starts), setup.rows.shape[0]))
        super().__init__(setup, starts, selection)
        for column, start in enumerate(starts):
            squares = self.squared_distances[column]
            squares[:] = np.abs(selection.violations(self.lane(self.rhs, column)))
            squares *= squares
            squares[(self.weights == 0) & (selection.violations(start.residual) != 0)] = np.inf
            self.reach[column] = largest_kept(squares, self.outliers)
        self.unit_rows = scaled(setup.rows, self.weights)
        self.column_squares = self.unit_rows.column_norms() ** 2
        self.rounds, self.extra_passes = 0, 0.0
        self.fall = min(self._clean_rate() ** (1 / CAUTION), SLOWEST_FALL)
        self.step = Chain(self.step, Call(self._review))

    def _clean_rate(self) -> float:
        """The factor by which a pass reduces a random error, on `A @ x = 0`."""
        batch = self.setup.rows.batch()
        x, estimates = batch.zeros(batch.n), Estimates(batch)
        error = np.random.Generator(self.setup.stream.bit_generator()).standard_normal(batch.n)
        x[0, :, 0] = error * inverses(np.sqrt(self.column_squares), batch.dtype)
        zeros, relax = batch.zeros(batch.m), self.setup.options.relax
        one_pass = self.one_pass(Projections(batch, self.weights, zeros, 0.0, estimates, x, relax))
        norms: list[float] = []
        while len(norms) < PROBE_PASSES and (not norms or norms[-1] > PROBE_FALL * norms[0]):
            one_pass()
            norms.append(estimates.read(0)[0])
        self.extra_passes += len(norms)
        span = len(norms) // 2
        return float(norms[-1] / norms[-1 - span]) ** (1 / span) if span else 0.0

    def _review(self) -> None:
        self.rounds += 1
        due = self.estimates.due()
        for column in self.estimates.watched():
            squares = self.squared_distances[column]
            quantile = largest_kept(squares, self.outliers)
            self.reach[column] = max(quantile, self.fall**2 * self.reach[column])
            if column in due or self.rounds % VOTE_INTERVAL == 0:
                self._vote(column, self._neglected(np.flatnonzero(squares > quantile)))

    def _neglected(self, far: Array) -> Array:
        """The columns that lie mostly in those rows."""
        rows, squares = self.unit_rows, np.zeros(self.batch.n)
        assert isinstance(rows, Rows)
        rows.bind(ColumnSquares(rows.batch(), squares), far)()
        return np.flatnonzero(2 * squares > self.column_squares)

    def _vote(self, column: int, unknowns: Array) -> None:
        """Move each of these unknowns by the median of the steps that would satisfy its rows."""
        if not len(unknowns):
            return
        rows, x = self.setup.rows, self.lane(self.x, column)
        self.extra_passes += 1 / self.batch.groups
        r = self.lane(self.rhs, column) - self.weights * rows.residual(x, None)
        entries = scipy.sparse.vstack(
            [scipy.sparse.csr_array(block[:, unknowns]) for _, block in rows.blocks()], "coo"
        )
        present = self.weights[entries.row] * entries.data != 0
        i, j, values = entries.row[present], entries.col[present], entries.data[present]
        steps = self.selection.violations(r)[i] / (self.weights[i] * values)
        # Each row asks only one unknown to move, or their steps would add up and overshoot.
        steps[1:][i[1:] == i[:-1]] = 0
        moves = medians(steps.real, j, len(unknowns))
        if x.dtype.kind == "c":
            moves = moves + 1j * medians(steps.imag, j, len(unknowns))
        x[unknowns] += np.where(np.abs(moves) < LARGEST_MOVE, moves, 0)
        if self.limits:
            np.clip(x, *(self.lane(limit, column) for limit in self.limits), out=x)

    def work(self) -> Work:
        passes, operations = super().work()
        extra = self.extra_passes
        return Work(passes + extra, operations + 2 * extra * self.operator.entries)


def medians(values: Array, groups: Array, count: int) -> Array:
    """For each group, none of them empty. Where the median is an interval, its point nearest 0."""
    ordered = values[np.lexsort((values, groups))]
    sizes = np.bincount(groups, minlength=count)
    firsts = np.cumsum(sizes) - sizes
    return np.clip(0, ordered[firsts + (sizes - 1) // 2], ordered[firsts + sizes // 2])
