"""ARK with damping: accelerated coordinate descent on the dual, with importance sampling.

Row i of `[A, damp * I]` is `ratio[i]` times as long as `damp`, and those ratios alone bound the
rate. Allen-Zhu, Qu, Richtárik and Yuan, "Even faster accelerated coordinate descent using
non-uniform sampling", draw rows in proportion to them. docs/algorithms.md has the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .. import _tuning as tuning
from .._floats import hypot, is_single
from .._kernels import BlockMomentum, Momentum, PackedBlockMomentum, PackedMomentum, PackedRows
from .._operators import Rows
from .._options import Options
from .._precondition import Preconditioner, Start
from .._precondition.damped_rows import free_columns
from .._typing import Array
from .ark import SHORTEST_BLOCK, Ark
from .base import Findings, RandomStream, Setup, Tracks, Work
from .lam import AdaptiveLam
from .packing import (
    FEWEST_PASSES,
    PACKING_COST,
    Layout,
    choose_layout,
    may_pack,
    pass_share,
    try_packing,
)
from .refinement import Refinement, may_round
from .row_action import RowAction

# At 0.7 the passes are 2% fewer, and at 0.6 some real problems diverge.
LEVERAGE = 0.85
# Mixing x and v twice in a pass, not once, saves 3% of the passes. That repays it where A has
# this many entries for each unknown. Four times save no more.
CHEAP_MIXING = 32
# Above this λ, shuffled projections need no more passes without momentum.
NO_MOMENTUM = 0.45
# A step that mixes costs this much more than a projection, for one right-hand side and for eight.
MIXING_STEP = {1: 1.25, 8: 1.7}
# What a row costs beyond its entries, in operations, when it comes from anywhere in memory.
STEP_COST = 25
# The rows of wide text have this many times the spread of a random matrix's.
WORSE_THAN_RANDOM = 3
# The estimate is 1.1 to 1.5 times the true gap. A check that comes that much early saves a quarter
# of the spread in passes, or costs one.
EARLY_CHECK, EARLY_CHECK_SPREAD = 1.3, 4

DampedKernel = BlockMomentum | Momentum | PackedBlockMomentum | PackedMomentum


class Scheme(NamedTuple):
    """How rows are drawn and stepped on, and what that promises."""

    blocks: bool  # whether all rows share one gamma, so that x and v can be mixed seldom
    spread: float  # the mean of the ratios; for blocks, their root mean square
    pass_cost: float  # in readings of A where it lies
    layout: Layout | None = None  # of the packed copy that the steps read

    @property
    def fold_cost(self) -> float:
        """Of dividing the error by e, at the worst."""
        return self.spread * self.pass_cost


def length_ratios(system: Preconditioner) -> Array:
    assert isinstance(system.operator, Rows)
    return hypot((free_columns(system) or system.operator).norms / system.damp, 1)


def spread_of(ratios: Array, blocks: bool) -> float:
    return math.sqrt(ratios @ ratios / len(ratios)) if blocks else float(ratios.mean())


def odds_of(ratios: Array, blocks: bool) -> Array:
    """Each row's visits in a pass."""
    shares = ratios / spread_of(ratios, blocks)
    return (1 + shares**2) / 2 if blocks else shares


def mixings(rows: Rows) -> int:
    return 1 + (rows.entries > CHEAP_MIXING * sum(rows.shape))


_SCHEMES: WeakKeyDictionary[Preconditioner, dict[object, Scheme]] = WeakKeyDictionary()


def cheapest_scheme(system: Preconditioner, columns: int, options: Options, workers: int) -> Scheme:
    """It is kept, as a plan asks at each review."""
    known = _SCHEMES.setdefault(system, {})
    call = (columns, options.rtol, options.M_kind, workers)
    if call not in known:
        rows = system.operator
        assert isinstance(rows, Rows)
        packs = may_pack(rows, options, columns)
        scheme = _compare_schemes(system, rows.batch(columns).lanes, packs)
        if packs and expected_passes(rows, scheme, options.rtol) >= FEWEST_PASSES:
            scheme = scheme._replace(layout=_layout(system, rows, scheme.blocks, workers))
        elif packs and is_single(rows.dtype):
            scheme = _compare_schemes(system, 1, False)
        known[call] = scheme
    return known[call]


def _layout(system: Preconditioner, rows: Rows, blocks: bool, workers: int) -> Layout:
    loads = None
    if workers > 1:
        ratios = length_ratios(system)
        odds = odds_of(ratios, blocks)
        # By blocks, relax / (2 - relax) is a row's squared ratio over the mean of those. While λ
        # is large, all rows are drawn and stepped on alike.
        loads = np.maximum(odds * (2 * odds - 1) if blocks else odds, 1)
    return choose_layout(rows, workers, may_round(rows, system.damp), loads)


def _compare_schemes(system: Preconditioner, lanes: int, packs: bool) -> Scheme:
    rows = system.operator
    assert isinstance(rows, Rows)
    ratios, lengths, (m, n) = length_ratios(system), rows.lengths(), rows.shape

    def scheme(blocks: bool) -> Scheme:
        share = float(odds_of(ratios, blocks) @ lengths) / max(rows.entries, 1)
        mixing = mixings(rows) * (m + n) / rows.pass_cost
        cost = share + mixing if blocks else share * MIXING_STEP[lanes]
        cost += STEP_COST * m / rows.pass_cost
        return Scheme(blocks, spread_of(ratios, blocks), cost)

    # Blocks turn the rounding of x into momentum, which single precision cannot afford. Packed
    # steps keep x in double precision.
    if (is_single(rows.dtype) and not packs) or m < 2 * SHORTEST_BLOCK:
        return scheme(False)
    return min(scheme(False), scheme(True), key=lambda scheme: scheme.fold_cost)


def hoped_spread(spread: float, m: int, n: int) -> float:
    """A wide A may need no damping, by Marchenko and Pastur's least singular value."""
    return min(spread, WORSE_THAN_RANDOM / (1 - math.sqrt(m / n))) if m < n else spread


def predicted_passes(spread: float, rtol: float) -> float:
    """Text and tomography take 0.85 to 1.2 times as many."""
    return spread * max(-math.log(rtol), 1)


def expected_passes(rows: Rows, scheme: Scheme, rtol: float) -> float:
    return predicted_passes(hoped_spread(scheme.spread, *rows.shape), max(rtol, rows.eps))


def predicted_cost(system: Preconditioner, columns: int, options: Options, workers: int) -> float:
    """In operations, for that many right-hand sides, with any packing."""
    rows, scheme = system.operator, cheapest_scheme(system, columns, options, workers)
    assert isinstance(rows, Rows)
    batch = rows.batch(columns)
    readings = scheme.pass_cost * expected_passes(rows, scheme, options.rtol)
    if scheme.layout:
        readings = readings * pass_share(scheme.layout.parts) + PACKING_COST
    return readings * rows.pass_cost * batch.groups * math.sqrt(batch.lanes)


def capped(ratios: Array, spread: float, blocks: bool) -> Array:
    """The ratios, with the largest cut down until they have that spread."""
    power = 2 if blocks else 1
    values, cap, count = ratios**power, spread**power, len(ratios) + 1
    while 0 < (above := int(np.count_nonzero(values > cap))) < count:
        count = above
        cap += (len(values) * spread**power - np.minimum(values, cap).sum()) / count
    return np.minimum(ratios, cap ** (1 / power))


class DampedArk(RowAction):
    """λ starts large, as A's own rows may well do more than the damping promises. It then stands
    for a cap on the ratios."""

    name = Ark.name
    tracks = Tracks.FIT
    # Its rate needs steps that are nearly independent. By tiles, a blur took 2.5 times the passes,
    # and a network did not converge.
    may_tile = False
    kernel: DampedKernel

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        system, packed = setup.preconditioner, None
        self.scheme = cheapest_scheme(system, len(starts), setup.options, setup.workers)
        if self.scheme.layout and (packed := try_packing(setup.rows, self.scheme.layout)) is None:
            self.scheme = _compare_schemes(system, 1, False)
        super().__init__(setup, starts)
        self.refinement: Refinement | None = None
        if packed:
            self.rhs = self.rhs.astype(float, copy=False)
            self.coupling = None if self.coupling is None else self.coupling.astype(float)
            if packed.single and not is_single(setup.rows.dtype):
                self.refinement = Refinement(setup.rows, system.damp, setup.workers)
        self.unit_weights, self.unit_rhs = self.weights.copy(), self.rhs.copy()
        self.given_rhs = self.unit_rhs
        self.importance = np.empty((0 if self.scheme.blocks else self.m, 2))
        self.kernel = self._make_kernel(packed)
        self.step = self.one_pass(self.kernel)
        for column, start in enumerate(starts):
            unit = self.preconditioner.damp * self.scales[column]
            self.estimates.reset(column, self.operator.norm(start.residual) / unit)
        guess, earlier = self.guessed_iterate(starts, self.kernel.iterate()), setup.earlier
        if guess is not None:  # what a good guess leaves is the slowest part of the error
            hoped = hoped_spread(self.scheme.spread, *self.operator.shape)
            earlier = Findings(lam=hoped**-2, leverage=LEVERAGE)
        self.adaptive = AdaptiveLam(
            self.m, self.unknowns, LEVERAGE, earlier, self.scheme.spread**-2
        )
        self.followed, self.passes_made = (0.0, 0.0), 0
        self._follow()
        if guess is not None:
            self.restart_from(guess)

    def first_odds(self) -> Array:
        self.ratios = length_ratios(self.preconditioner)
        self.odds = odds_of(self.ratios, self.scheme.blocks)
        return self.odds

    def _make_kernel(self, packed: PackedRows | None) -> DampedKernel:
        rows, coupling = self.setup.rows, self.coupling
        system = (self.weights, self.rhs, self.preconditioner.damp, self.estimates, self.m)
        if self.scheme.blocks:
            block = 2 * math.ceil(self.m / mixings(rows) / 2)  # dense rows go in pairs
            if packed:
                return PackedBlockMomentum(packed, *system, block, coupling=coupling)
            return BlockMomentum(self.batch, *system, block, coupling=coupling)
        if packed:
            return PackedMomentum(packed, *system, coupling=coupling, importance=self.importance)
        return Momentum(
            self.batch, *system, rows.dense, coupling=coupling, importance=self.importance
        )

    def restart_from(self, iterate: Array) -> None:
        """Set x and v to an array that is shaped as `iterate()` is, with `x = Aᴴy`."""
        self.kernel.restart(iterate)
        self._refine(1.0)

    def _refine(self, error: float) -> None:
        if self.refinement:
            assert isinstance(self.kernel, (PackedBlockMomentum, PackedMomentum))
            defect = self.refinement.refine(self.kernel, error)
            self.adaptive.forget()
            self.unit_rhs = self.given_rhs - (self.unit_weights * defect)[:, None]
            relaxed = self.weights / self.unit_weights
            np.multiply(self.unit_rhs, relaxed[:, None], out=self.rhs)

    def _follow(self) -> None:
        adaptive, blocks, ratios = self.adaptive, self.scheme.blocks, self.ratios
        self.review_at = self.passes_made + adaptive.window
        if self.followed == (adaptive.lam, adaptive.leverage):
            return
        self.lam, leverage = self.followed = adaptive.lam, adaptive.leverage
        if self.lam > adaptive.floor:
            ratios = capped(ratios, self.lam**-0.5, blocks)
        self.odds[:] = odds_of(ratios, blocks)
        if blocks:
            leverage = 1 / self.lam if self.lam > NO_MOMENTUM else leverage
            root_relax = ratios * np.sqrt(self.lam / self.odds)
            np.multiply(self.unit_weights, root_relax, out=self.weights)
            np.multiply(self.unit_rhs, root_relax[:, None], out=self.rhs)
            unit = spread_of(self.ratios / ratios, True) / math.sqrt(self.lam)
        else:
            self.importance[:, 0] = ratios / math.sqrt(leverage)
            self.importance[:, 1] = self.ratios / np.sqrt(self.odds) / self.scheme.spread
            unit = self.scheme.spread
        self.kernel.settle(self.lam, leverage)
        # A pass meets the residuals as they are half way through it.
        self.kernel.follow_gap(unit * math.exp(-adaptive.best / 2), 1.0)

    def advance(self, limit: int) -> int:
        done = super().advance(min(limit, self.review_at - self.passes_made))
        self.passes_made += done
        if self.passes_made == self.review_at:
            self._review()
        return done

    def _review(self) -> None:
        error = self.estimates.read(0)[1]
        stable = self.adaptive.observe(self.estimates.take_squared_residuals())
        if self.adaptive.diverges and (packed := self.without_batches()):
            iterate, self.followed = self.kernel.iterate(), (0.0, 0.0)
            self.replace_kernel(self._make_kernel(packed))
            self.kernel.restart(iterate)
        elif not stable:
            self.kernel.restart(self.kernel.iterate())
        elif self.refinement and error < self.refinement.due_below:
            self._refine(error)
        self._follow()

    @property
    def iteration_cost(self) -> float:
        return super().iteration_cost * self.scheme.pass_cost

    def gradient_scale(self, column: int) -> tuple[float, float]:
        return EARLY_CHECK if self.scheme.spread > EARLY_CHECK_SPREAD else 1.0, 0.0

    def findings(self, column: int) -> Findings:
        return Findings(None, *self.followed)

    def iterate(self) -> Array:
        return self.kernel.iterate().astype(self.batch.dtype, copy=False)

    def work(self, iterations: int) -> Work:
        entries, updated = self.visited()
        costs = (4, 5, 6) if self.scheme.blocks else Ark.costs
        steps = self.m * self.passes_made
        return Work(self.passes_made, costs[0] * entries + costs[1] * updated + costs[2] * steps)


class PlannedArk(DampedArk):
    """For `auto`, which chose it by its known rate."""

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        if setup.options.rng is None:  # who names no random method expects the same x each time
            setup = setup._replace(stream=RandomStream(0))
        super().__init__(setup, starts)

    def forecast(self, column: int, by_trend: float) -> float:
        """The estimate swings too much to show a stall, so the promise is the measure."""
        spread, rtol = self.scheme.spread, max(self.setup.options.rtol, self.operator.eps)
        error = self.estimates.read(column)[1] or rtol
        needed = min(by_trend, predicted_passes(spread, rtol / error))
        promised = predicted_passes(hoped_spread(spread, *self.operator.shape), rtol)
        return needed if self.passes_made + needed <= tuning.MOST_OVERRUN * promised else math.inf
