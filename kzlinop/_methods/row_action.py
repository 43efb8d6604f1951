"""What rk, ark and sark share: an iteration is a pass of row steps in a drawn order."""

from __future__ import annotations

from collections.abc import Sequence

from .._kernels import Batch, Chain, RowSteps, Sampler, Step
from .._precondition import Start
from .._typing import Array
from .base import Method, Setup

# Short rows in a random order each miss the cache once x outgrows it, so a shuffle then
# keeps this many neighbours together.
TILE = 256
# That takes this many rows and columns, and rows shorter than a few cache lines.
TILED_SIZE, SHORT_ROW = 64 * TILE, 48
# With fewer rows than this, the draws of one pass may all hit rows that happen to be solved.
FEW_ROWS = 32


class RowAction(Method):
    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        rows, damp = setup.rows, setup.preconditioner.damp
        super().__init__(setup, self.lay_out(setup, len(starts)))
        self.weights = rows.inverse_norms(damp)
        self.rhs = self.batch.zeros(rows.shape[0])
        for column, norm in enumerate(self.load_weighted(self.rhs, starts, self.weights)):
            self.estimates.reset(column, norm)
        self.system = (self.batch, self.weights, self.rhs, damp, self.estimates)
        self.unknowns = rows.shape[1] + (rows.shape[0] if damp else 0)

        # Zero rows do not count in m.
        self.order = self.weights.nonzero()[0]
        self.m = len(self.order)
        self.tiled = min(self.m, rows.shape[1]) >= TILED_SIZE and rows.entries < SHORT_ROW * self.m
        self.sampler = None
        sampling = setup.options.sampling
        self.draws = sampling in ("uniform", "norm")  # with replacement
        if sampling != "cyclic" and self.m:
            odds = None
            if sampling == "norm":
                weights = self.weights[self.order]
                odds = (weights.min() / weights) ** 2
            tile = TILE if self.tiled else 0
            self.sampler = Sampler(self.order, setup.stream.bit_generator(), self.draws, tile, odds)
            self.order = self.sampler.order

    def lay_out(self, setup: Setup, columns: int) -> Batch:
        return setup.rows.batch(columns, setup.workers, split=False)

    def one_pass(self, kernel: RowSteps) -> Step:
        rows = self.setup.rows
        if self.draws and self.m < FEW_ROWS:
            kernel.memory = 0.5
        if self.sampler is None:
            return rows.bind(kernel, None if self.m == rows.shape[0] else self.order)
        return Chain(self.sampler, rows.bind(kernel, self.order))

    def true_residuals(self, iterate: Array, columns: Sequence[int]) -> list[float]:
        """The residual norms of the normalized system."""
        rows, damp, n = self.setup.rows, self.preconditioner.damp, self.batch.n
        norms = []
        for column in columns:
            x = self.lane(iterate, column)
            image = rows.residual(x[:n].copy(), None) + (damp * x[n:] if damp else 0)
            norms.append(rows.norm(self.weights * image - self.lane(self.rhs, column)))
        return norms
