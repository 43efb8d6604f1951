"""Accelerated randomized Kaczmarz: Algorithm 2 of Liu and Wright, "An Accelerated
Randomized Kaczmarz Algorithm", in a form whose step costs only the row's nonzeros.

After an idea of Lee and Sidford, the vectors are kept as `x = U + e·D` and `v − x = c·D`, so mixing
them changes two scalars. D is rescaled when c falls below 1e-3. A cyclic order can diverge under
momentum, so none is offered.

With an adaptive λ, shuffled rows and double precision, x and v are mixed only two or four times in
every min(m, n) steps. That takes about as many passes, and each costs as little as plain
projections. The length of a block depends on the nonzeros, so above 1,024 unknowns a dense and a
sparse copy of A can give different iterates. A long run by blocks goes on with packed rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._floats import is_single
from .._kernels import (
    Accelerated,
    BlockMomentum,
    Momentum,
    PackedBlockMomentum,
    PackedRows,
    Projections,
)
from .._precondition import Start
from .._typing import Array
from .base import Findings, Setup, Work
from .lam import AdaptiveLam, warmup_estimate, warmup_passes
from .packing import FEWEST_PASSES, pack_rows
from .row_action import RowAction

# The rows' leverage that a shuffle lets ARK assume, where the paper's bound is 1. A permutation
# is steadier than independent draws, and bears more momentum; one by tiles, less so.
SHUFFLED_LEVERAGE, TILED_LEVERAGE = 0.7, 0.85
# Mixing x and v only this often, in as many steps as A's shorter side, costs no further passes.
# Half as often costs a few percent. Blocks shorter than the last number save no time.
MIXINGS, FEW_MIXINGS, SHORTEST_BLOCK = 4, 2, 12
# The more frequent mixing needs this many entries of A for each entry that it updates.
CHEAP_MIXING = 4
# Up to this many unknowns mixing is cheap in any case, so the steps do not depend on A's storage.
FEW_UNKNOWNS = 1024


class Ark(RowAction):
    name = "ark"
    # Operations for each entry of a row, for each entry that a fold updates, and for a step.
    costs = (8, 3, 17)

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.kernel: Accelerated | BlockMomentum | PackedBlockMomentum = self.make_kernel()
        self.passes_made = 0
        self.may_pack = isinstance(self.kernel, BlockMomentum) and len(starts) == 1
        self.lam: float | None = None
        self.warmup: Projections | None = None
        self.warm_x: Array | None = None
        self.review_at: float = math.inf
        lam = setup.options.lam
        if lam == "warmup":
            self.warm_x = self.batch.zeros(self.unknowns)
            self.warmup = Projections(*self.system, self.warm_x, 1.0, coupling=self.coupling)
            self.step = self.one_pass(self.warmup)
            self.first, self.last = warmup_passes(setup.maxiter)
            self.early = [self.estimates.read(column)[0] for column in range(len(starts))]
            self.review_at = self.first or self.last
            return
        self.step = self.one_pass(self.kernel)
        if isinstance(lam, float):
            self._follow_paper(lam)
        else:
            usual = TILED_LEVERAGE if self.tiled else SHUFFLED_LEVERAGE
            usual = usual if setup.options.sampling == "shuffle" else 1.0
            self.adaptive = AdaptiveLam(self.m, self.unknowns, usual, setup.earlier)
            self.saved = self.kernel.iterate() if self.adaptive.bold else None
            self._follow_adaptive()

    def make_kernel(self) -> Accelerated | BlockMomentum:
        if block := self._block():
            self.costs = (4, 5, 6)
            return BlockMomentum(*self.system, self.m, block, coupling=self.coupling)
        return Momentum(*self.system, max(self.m, 1), self.setup.rows.dense, coupling=self.coupling)

    def _block(self) -> int:
        """The steps between two mixings of x and v; 0 for the paper's mixing at every step."""
        rows, options = self.setup.rows, self.setup.options
        # Blocks turn the rounding of x into momentum, which single precision cannot afford.
        if options.lam != "auto" or self.draws or is_single(rows.dtype):
            return 0
        side = min(self.m, self.unknowns)
        affordable = math.inf
        if self.unknowns > FEW_UNKNOWNS:
            affordable = rows.entries * side / max(self.m * self.unknowns, 1)
        mixings = MIXINGS if affordable >= CHEAP_MIXING * MIXINGS else FEW_MIXINGS
        if affordable < mixings or side < SHORTEST_BLOCK * mixings:
            return 0
        blocks = round(mixings * self.m / side)
        return 2 * math.ceil(self.m / blocks / 2)  # dense rows go in pairs

    def advance(self, limit: int) -> int:
        done = super().advance(int(min(limit, self.review_at - self.passes_made)))
        self.passes_made += done
        if self.passes_made == self.review_at:
            (self._review_adaptive if self.warmup is None else self._review_warmup)()
        return done

    def _follow_paper(self, lam: float) -> None:
        # The eigenvalues add up to m, and the coefficients make no sense beyond it.
        self.lam = min(lam, float(self.m))
        assert isinstance(self.kernel, Accelerated)
        self.kernel.follow_paper(self.lam)

    def _review_warmup(self) -> None:
        assert self.warm_x is not None
        norms = self.true_residuals(self.warm_x, range(len(self.early)))
        if self.passes_made < self.last:
            self.early, self.review_at = norms, self.last
            return
        passes = self.last - self.first
        # An inconsistent column would suggest 0, so believe the most hopeful one.
        estimates = [
            warmup_estimate(self.early[column], norms[column], passes, self.m)
            for column in self.estimates.watched()
        ]
        self._follow_paper(max(estimates))
        self.kernel.restart(self.warm_x)
        self.step = self.one_pass(self.kernel)
        self.warm_x, self.review_at = None, math.inf

    def _follow_adaptive(self) -> None:
        self.lam = self.adaptive.lam
        self.kernel.settle(self.lam, self.adaptive.leverage)
        self.review_at = self.passes_made + self.adaptive.window
        if self.may_pack and self.review_at >= FEWEST_PASSES:
            self.may_pack = False
            self._go_on_with(pack_rows(self.setup))

    def _go_on_with(self, packed: PackedRows | None) -> None:
        if packed is None:
            return
        old, system = self.kernel, (packed, *self.system[1:])
        new = PackedBlockMomentum(*system, self.m, self._block(), coupling=self.coupling)
        new.settle(self.adaptive.lam, self.adaptive.leverage)
        new.restart(old.iterate(), old.anchor if isinstance(old, BlockMomentum) else None)
        self.replace_kernel(new)

    def _review_adaptive(self) -> None:
        # A bold guess can blow up within one window, so the last good iterate is kept.
        if not self.adaptive.observe(self.estimates.take_squared_residuals()):
            self.kernel.restart(self.kernel.iterate() if self.saved is None else self.saved)
        if self.adaptive.diverges:
            self._go_on_with(self.without_batches())
        if not self.adaptive.bold:
            self.saved = None
        elif self.adaptive.improved:
            self.saved = self.kernel.iterate()
        self._follow_adaptive()

    def findings(self, column: int) -> Findings:
        adapts = self.setup.options.lam == "auto"
        return Findings(lam=self.lam, leverage=self.adaptive.leverage if adapts else None)

    def iterate(self) -> Array:
        return self.kernel.iterate() if self.warm_x is None else self.warm_x

    def work(self, iterations: int) -> Work:
        entries, updated = self.visited()
        operations = self.costs[0] * entries + self.costs[1] * updated
        warm = 0
        if self.warmup is not None:
            warm = min(self.passes_made, self.last)
            operations += 4 * self.warmup.visited[0] + 6 * self.m * warm
        operations += self.costs[2] * self.m * (self.passes_made - warm)
        return Work(self.passes_made, operations)
