"""Quantile Kaczmarz (Haddock, Needell, Rebrova and Swartworth): rk that skips the farthest rows.

Good rows are far from x too, where its error is slow to fall. If all the rows that see such an
error are skipped, it stays for ever. The threshold falls gradually to make that rare, and the L1
fit that follows mends it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._floats import inverses
from .._kernels import Call, Chain, Estimates, Projections
from .._precondition import Start
from .._terms.selection import largest_kept
from .._typing import Array
from .base import Setup, Work
from .selective import SelectiveRk

# The threshold falls this many times more slowly than the error would without wrong rows, which
# keep stirring it up. But it falls by this factor in a pass, or a solve would never end.
CAUTION, SLOWEST_FALL = 3, 0.96
# That rate is measured in this many passes, or until the error has fallen this far.
PROBE_PASSES, PROBE_FALL = 6, 1e-3


class QuantileRk(SelectiveRk):
    """The quantile is that of the distances which the last pass met."""

    supports = SelectiveRk.supports | {"outliers"}
    squared_distances: Array

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        selection = starts[0].problem and starts[0].problem.selection
        assert selection is not None
        self.outliers = selection.outliers or 0
        self.squared_distances = np.zeros((len(starts), setup.rows.shape[0]))
        super().__init__(setup, starts)
        for column, start in enumerate(starts):
            squares = self.squared_distances[column]
            squares[:] = np.abs(selection.violations(self.lane(self.rhs, column)))
            squares *= squares
            squares[(self.weights == 0) & (selection.violations(start.residual) != 0)] = np.inf
            self.reach[column] = largest_kept(squares, self.outliers)
        self.extra_passes = 0
        self.fall = min(self._clean_rate() ** (1 / CAUTION), SLOWEST_FALL)
        self.step = Chain(self.step, Call(self._review))

    def _clean_rate(self) -> float:
        """The factor by which a pass reduces a random error, on `A @ x = 0`."""
        batch = self.setup.rows.batch()
        x, estimates = batch.zeros(batch.n), Estimates(batch)
        error = np.random.Generator(self.setup.stream.bit_generator()).standard_normal(batch.n)
        x[0, :, 0] = error * inverses(self.setup.rows.column_norms(self.weights), batch.dtype)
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
        for column in self.estimates.watched():
            squares = self.squared_distances[column]
            quantile = largest_kept(squares, self.outliers)
            self.reach[column] = max(quantile, self.fall**2 * self.reach[column])

    def work(self, iterations: int) -> Work:
        passes, operations = super().work(iterations)
        extra = self.extra_passes
        return Work(passes + extra, operations + 2 * extra * self.operator.entries)
