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

from .._floats import hypot, is_single
from .._kernels import BlockMomentum, Momentum
from .._operators import Rows
from .._precondition import Preconditioner, Start
from .._precondition.damped_rows import free_columns
from .._typing import Array
from .ark import SHORTEST_BLOCK, Ark
from .base import Findings, RandomStream, Setup, Tracks, Work
from .lam import AdaptiveLam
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
# A run that `auto` chose is given up once it looks set to take this many times its prediction.
MOST_OVERRUN = 8
# The estimate is 1.1 to 1.5 times the true gap. A check that comes that much early saves a quarter
# of the spread in passes, or costs one.
EARLY_CHECK, EARLY_CHECK_SPREAD = 1.3, 4


class Scheme(NamedTuple):
    """How rows are drawn and stepped on, and what that promises."""

    blocks: bool  # whether all rows share one gamma, so that x and v can be mixed seldom
    spread: float  # the mean of the ratios; for blocks, their root mean square
    pass_cost: float  # in readings of A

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


_SCHEMES: WeakKeyDictionary[Preconditioner, dict[int, Scheme]] = WeakKeyDictionary()


def cheapest_scheme(system: Preconditioner, lanes: int) -> Scheme:
    """It is kept, as a plan asks at each review."""
    known = _SCHEMES.setdefault(system, {})
    if lanes not in known:
        known[lanes] = _compare_schemes(system, lanes)
    return known[lanes]


def _compare_schemes(system: Preconditioner, lanes: int) -> Scheme:
    rows = system.operator
    assert isinstance(rows, Rows)
    ratios, lengths, (m, n) = length_ratios(system), rows.lengths(), rows.shape

    def scheme(blocks: bool) -> Scheme:
        share = float(odds_of(ratios, blocks) @ lengths) / max(rows.entries, 1)
        mixing = mixings(rows) * (m + n) / rows.pass_cost
        cost = share + mixing if blocks else share * MIXING_STEP[lanes]
        cost += STEP_COST * m / rows.pass_cost
        return Scheme(blocks, spread_of(ratios, blocks), cost)

    # Blocks turn the rounding of x into momentum, which single precision cannot afford.
    if is_single(rows.dtype) or m < 2 * SHORTEST_BLOCK:
        return scheme(False)
    return min(scheme(False), scheme(True), key=lambda scheme: scheme.fold_cost)


def hoped_spread(spread: float, m: int, n: int) -> float:
    """A wide A may need no damping, by Marchenko and Pastur's least singular value."""
    return min(spread, WORSE_THAN_RANDOM / (1 - math.sqrt(m / n))) if m < n else spread


def predicted_passes(spread: float, rtol: float) -> float:
    """Text and tomography take 0.85 to 1.2 times as many."""
    return spread * max(-math.log(rtol), 1)


def predicted_cost(system: Preconditioner, columns: int, rtol: float) -> float:
    """In operations, for that many right-hand sides."""
    batch = system.operator.batch(columns)
    scheme = cheapest_scheme(system, batch.lanes)
    one_pass = scheme.pass_cost * system.operator.pass_cost * batch.groups * math.sqrt(batch.lanes)
    return predicted_passes(hoped_spread(scheme.spread, batch.m, batch.n), rtol) * one_pass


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

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.unit_weights, self.unit_rhs = self.weights.copy(), self.rhs.copy()
        self.kernel: BlockMomentum | Momentum
        if self.scheme.blocks:
            block = 2 * math.ceil(self.m / mixings(setup.rows) / 2)  # dense rows go in pairs
            self.kernel = BlockMomentum(*self.system, self.m, block, coupling=self.coupling)
        else:
            self.importance = np.empty((self.m, 2))
            self.kernel = Momentum(
                *self.system, self.m, setup.rows.dense,
                coupling=self.coupling, importance=self.importance,
            )  # fmt: skip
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
            self.kernel.restart(guess)

    def first_odds(self) -> Array:
        self.ratios = length_ratios(self.preconditioner)
        self.scheme = cheapest_scheme(self.preconditioner, self.batch.lanes)
        self.odds = odds_of(self.ratios, self.scheme.blocks)
        return self.odds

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
            if not self.adaptive.observe(self.estimates.take_squared_residuals()):
                self.kernel.restart(self.kernel.iterate())
            self._follow()
        return done

    @property
    def iteration_cost(self) -> float:
        return super().iteration_cost * self.scheme.pass_cost

    def gradient_scale(self, column: int) -> tuple[float, float]:
        return EARLY_CHECK if self.scheme.spread > EARLY_CHECK_SPREAD else 1.0, 0.0

    def findings(self, column: int) -> Findings:
        return Findings(None, *self.followed)

    def iterate(self) -> Array:
        return self.kernel.iterate()

    def work(self, iterations: int) -> Work:
        entries, updated = self.kernel.visited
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
        return needed if self.passes_made + needed <= MOST_OVERRUN * promised else math.inf
