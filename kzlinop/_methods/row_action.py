"""What rk, ark and sark share: an iteration is a pass of row steps in a drawn order.

Dense rows are taken two or four at a time. Where m and n both exceed 16,384 and rows are short, a
shuffle keeps tiles of 256 neighbouring rows together, for the cache.
"""

from __future__ import annotations

from collections.abc import Sequence

from .._floats import hypot, inverses
from .._kernels import Batch, Chain, PackedRows, PackedSteps, RowSteps, Sampler, Step
from .._precondition import Start
from .._precondition.damped_rows import free_columns
from .._typing import Array
from .base import Setup
from .dual import DualMethod
from .features import ANY_ROWS
from .packing import Layout, pass_share, try_packing

# Short rows in a random order each miss the cache once x outgrows it, so a shuffle then
# keeps this many neighbours together.
TILE = 256
# That takes this many rows and columns, and rows shorter than a few cache lines.
TILED_SIZE, SHORT_ROW = 64 * TILE, 48
# With fewer rows than this, the draws of one pass may all hit rows that happen to be solved.
FEW_ROWS = 32


class RowAction(DualMethod):
    supports = ANY_ROWS | {"damp"}
    may_tile = True
    kernel: RowSteps | PackedSteps
    visited_before = (0.0, 0.0)  # by kernels that have been replaced

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        rows, damp = setup.rows, setup.preconditioner.damp
        super().__init__(setup, self.lay_out(setup, len(starts)))
        free = free_columns(setup.preconditioner)
        self.coupling = None if free is None else free.coupling
        self.offsets = [start.offset for start in starts]
        if free is None:
            self.weights = rows.inverse_norms(damp)
        else:
            self.weights = inverses(hypot(free.norms, damp), rows.dtype)
        self.rhs = self.batch.zeros(rows.shape[0])
        for column, norm in enumerate(self.load_weighted(self.rhs, starts, self.weights)):
            self.estimates.reset(column, norm)
        self.system = (self.batch, self.weights, self.rhs, damp, self.estimates)
        self.unknowns = rows.shape[1] + (rows.shape[0] if damp else 0)
        self.unknowns += 0 if free is None else free.coupling.shape[2]

        # Zero rows do not count in m.
        self.order = self.weights.nonzero()[0]
        self.m = len(self.order)
        large = min(self.m, rows.shape[1]) >= TILED_SIZE
        self.tiled = self.may_tile and large and rows.entries < SHORT_ROW * self.m
        self.sampler = None
        self.draws = setup.options.sampling in ("uniform", "norm")  # with replacement
        if setup.options.sampling != "cyclic" and self.m:
            odds = self.first_odds()
            tile = TILE if self.tiled else 0
            self.sampler = Sampler(self.order, setup.stream.bit_generator(), self.draws, tile, odds)
            self.order = self.sampler.order

    def first_odds(self) -> Array | None:
        """Of the rows in `order`, unless all are alike."""
        if self.setup.options.sampling != "norm":
            return None
        weights = self.weights[self.order]
        return (weights.min() / weights) ** 2

    def lay_out(self, setup: Setup, columns: int) -> Batch:
        return setup.rows.batch(columns, setup.workers, split=False)

    def one_pass(self, kernel: RowSteps | PackedSteps) -> Step:
        rows = self.setup.rows
        if self.draws and self.m < FEW_ROWS:
            kernel.memory = 0.5
        if isinstance(kernel, PackedSteps):
            assert self.sampler is not None
            return Chain(self.sampler, kernel.aim(self.order))
        if self.sampler is None:
            return rows.bind(kernel, None if self.m == rows.shape[0] else self.order)
        return Chain(self.sampler, rows.bind(kernel, self.order))

    def replace_kernel(self, kernel: RowSteps | PackedSteps) -> None:
        self.visited_before = self.visited()
        self.kernel, self.step = kernel, self.one_pass(kernel)

    def visited(self) -> tuple[float, float]:
        """Entries of A that have been read, and entries of other vectors that have been updated."""
        entries, updated = self.kernel.visited
        return self.visited_before[0] + entries, self.visited_before[1] + updated

    def without_batches(self) -> PackedRows | None:
        """If steps go in batches, which may be why they diverge: the rows in a single part."""
        if not isinstance(self.kernel, PackedSteps) or self.kernel.parts == 1:
            return None
        return try_packing(self.setup.rows, Layout(self.kernel.rows.single))

    @property
    def iteration_cost(self) -> float:
        share = pass_share(self.kernel.parts) if isinstance(self.kernel, PackedSteps) else 1
        return super().iteration_cost * share

    def correction(self, column: int) -> Array:
        correction, offset = super().correction(column), self.offsets[column]
        return correction if offset is None else (correction + offset).astype(self.batch.dtype)

    def true_residuals(self, iterate: Array, columns: Sequence[int]) -> list[float]:
        """The residual norms of the normalized system."""
        rows, damp, (m, n) = self.setup.rows, self.preconditioner.damp, self.operator.shape
        norms = []
        for column in columns:
            x = self.lane(iterate, column)
            image = rows.residual(x[:n].copy(), None) + (damp * x[n : n + m] if damp else 0)
            if self.coupling is not None:
                image += self.coupling[:, 0] @ x[n + m :]
            norms.append(rows.norm(self.weights * image - self.lane(self.rhs, column)))
        return norms
