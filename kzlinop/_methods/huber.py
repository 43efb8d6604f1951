"""An L1 fit, as the end of a path of Huber fits (Madsen and Nielsen).

Huber's loss is quadratic within a band, and linear outside it. So no row pulls harder than the
band is wide, and unlike in quantile Kaczmarz, none is ever ignored. As the band narrows, the
minimum moves straight towards the least-squares fit of the rows inside it. If those agree, and
the others stay on their sides, that fit is an L1 minimum.

The rows are first cut down to their median norm on unit columns, so units do not matter. Each
Huber fit is by nonlinear CG. If the rows within the band never agree, the nearest rows that the
test keeps are fitted by least squares, until that set stops changing. It runs after quantile
Kaczmarz has met the tolerance or stalled, or under `auto` if that looks slower.

With `lstsq=True` it runs first, and only until the band is narrower than the noise. That shows the
wrong rows, and an ordinary solve then fits the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._floats import power_of_two
from .._kernels import Termination
from .._operators import Rows
from .._precondition import Factor, Start
from .._stopping import Residual
from .._terms.selection import Selection, equilibrating_weights, largest_kept
from .._typing import Array
from .base import Method, Setup, Tracks, Work
from .clipped import Descent, LossTerms, clipped, cost_beside
from .features import ANY_ROWS

# Each band is this many times narrower than the last.
NARROWING = 8
# A band of this many times the quantile holds the tail of the good rows too.
TAIL = 4
# Once the quantile is this many times the band, the L1 fit leaves more rows unmet than `outliers`
# allows for, and a narrower band would not change that.
MISSED = 30
# Noisy rows never agree. A band this much narrower than their median shows the wrong ones.
NOISY_MISSED = 2
# A fit is found once its gradient is this share of the pull of one row: as a factorization
# measures it, and on unit columns, where ill-conditioning can hide much.
FACTORED_GRADIENT, PLAIN_GRADIENT = 1e-3, 1e-7
# Noisy rows are fitted again afterwards, so there a rougher fit on unit columns will do.
NOISY_GRADIENT = 1e-4
# Trimming goes on while each round leaves less than this share of the residual.
TRIMMING_GAIN = 0.99
# The good rows are scaled to about 1. A larger excess than this is cut down to it, which changes
# no slope of the loss, and keeps its square from overflowing.
GROSS = 1e100
# The recurrence for the residual may be wrong by this many roundings of its first value.
DRIFT = 100


class Path(Descent):
    """For one right-hand side. Each generator pauses before each step of CG."""

    heeds_bounds = True

    def __init__(
        self,
        terms: LossTerms,
        precondition: Callable[[Array], Array],
        excess: Array,
        selection: Selection,
        factored: bool,
        noise: float,
    ) -> None:
        """Rows agree if the norm of their excess is within `noise`."""
        super().__init__(terms, precondition, excess)
        self.sides, self.outliers = terms.floor(selection.one_sided), selection.beyond_median
        self.noisy, self.factored, self.noise = selection.noisy, factored, noise

    def follow_freely(self, rejected: Array | None = None) -> Iterator[None]:
        """Without the bounds, and again with them only if x ends outside.

        This needs rows of full rank. Their factorization is a poor preconditioner once the bounds
        take part, so it is worth trying without them.
        """
        self.heeds_bounds = False
        yield from self.follow(rejected)
        self.heeds_bounds = True
        if (self.excess[self.terms.of_rows :].real > TAIL * self.noise).any():
            yield from self.follow()

    def follow(self, rejected: Array | None = None) -> Iterator[None]:
        """`rejected` is given if the start already meets the tolerance without those rows.

        If the first Huber fit leaves them all outside its band, the start is an L1 minimum, and is
        returned as it is.
        """
        if rejected is not None and not rejected.any():
            return
        start = self.moved, self.excess
        first = band = TAIL * max(self._quantile(), self.noise)
        self.begin(*self._within(band))
        while not self._is_flat(band):
            yield
            self.step()
            # A start that leaves out good rows has a tiny quantile, until they pull x away. Then
            # the band grows halfway, in digits, to the size of an entry of b.
            if (quantile := self._quantile()) > band:
                band = max(TAIL * quantile, math.sqrt(quantile / math.sqrt(self.terms.of_rows)))
                self.begin(*self._within(band))
        if rejected is not None and band == first and self._are_outside(rejected, band):
            self.moved, self.excess = start
            return
        while self._quantile() <= (NOISY_MISSED if self.noisy else MISSED) * band:
            moved, excess, pulls = self.moved, self.excess, self._violations()
            outside = np.abs(pulls) > band
            yield from self._least_squares(outside)
            quantile = self._quantile()
            sides = pulls[outside].conj() / np.abs(pulls[outside])
            crossed = ((sides * self.excess[: len(pulls)][outside]).real < -band).any()
            if band <= self.noise or (quantile <= self.noise and not crossed):
                break
            band = band / NARROWING if crossed else min(band / NARROWING, TAIL * quantile)
            onward = self.moved - moved, self.excess - excess
            self.moved, self.excess = moved, excess
            self.search(*onward, *self._within(band))
            self.begin(*self._within(band))
            while not self._is_flat(band):
                yield
                self.step()
        if not self.noisy:
            yield from self._trim()

    def _trim(self) -> Iterator[None]:
        """Fit the nearest rows while that helps: Rousseeuw and Van Driessen's concentration steps.

        This is for rows that never came to agree, because the good ones are noisy or the wrong ones
        pull too hard.
        """
        before = math.inf
        while self.noise < (norm := self.trimmed_norm()) < TRIMMING_GAIN * before:
            before = norm
            yield from self._least_squares(np.abs(self._violations()) > self._quantile())

    def _least_squares(self, left_out: Array) -> Iterator[None]:
        self.begin(*self._within(np.where(left_out, 0, np.inf)))
        while (norm := float(np.linalg.norm(self.slopes))) > self.noise:
            if self._is_flat(norm):
                return
            yield
            self.step()

    def _within(self, band: float | Array) -> tuple[Array, Array]:
        """The floor and the ceiling of the slopes. A bound may pull as hard as all rows do."""
        hold = np.max(band) * math.sqrt(self.terms.of_rows) if self.heeds_bounds else 0.0
        ceiling = np.full(self.terms.count, hold)
        ceiling[: self.terms.of_rows] = band
        return np.maximum(-ceiling, self.sides), ceiling

    def _violations(self) -> Array:
        return clipped(self.excess, self.sides, np.inf)[: self.terms.of_rows]

    def _are_outside(self, rows: Array, band: float) -> bool:
        """A zero row has no weight, and so no excess."""
        return bool((np.abs(self._violations()) > band)[rows & (self.terms.weights > 0)].all())

    def trimmed_norm(self) -> float:
        distances = np.abs(self._violations())
        return float(np.linalg.norm(distances[distances <= self._quantile()]))

    def _quantile(self) -> float:
        return float(largest_kept(np.abs(self._violations()), self.outliers))

    def _is_flat(self, pull: float) -> bool:
        if self.factored:
            return not math.sqrt(self.square) > FACTORED_GRADIENT * pull
        share = NOISY_GRADIENT if self.noisy else PLAIN_GRADIENT
        return not np.linalg.norm(self.gradient * self.terms.columns) > share * pull


class HuberFit(Method):
    """On equilibrated rows, so that each has one vote, whatever its units."""

    name = "huber"
    supports = ANY_ROWS | {"outliers", "inequalities", "bounds"}
    tracks, keeps_nearest, krylov, restarts = Tracks.NOTHING, True, True, True

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.scales: list[float] = []
        assert starts[0].problem is not None
        rows, weights = starts[0].problem.operator, self.preconditioner.row_weights
        assert isinstance(rows, Rows)
        self.factored = isinstance(self.preconditioner, Factor)
        weights = equilibrating_weights(rows) if weights is None else weights
        self.terms = LossTerms(rows, weights, setup.bounds)
        self.precondition = self.terms.inverse(self.preconditioner)
        self.estimates.heed_thresholds = False
        self.paths, self.walks = zip(*map(self._begin, starts), strict=True)
        self.first_norms = [path.trimmed_norm() for path in self.paths]
        for column in range(len(starts)):
            self._step(column)

    def _begin(self, start: Start) -> tuple[Path, Iterator[None]]:
        problem, terms = start.problem, self.terms
        assert problem is not None
        selection, norm = problem.selection, problem.operator.kernels.norm
        assert selection is not None
        size = norm(selection.trusted(terms.weights * problem.b))
        size = min(size, problem.b_norm * float(terms.weights.max()))
        self.scales.append(
            power_of_two(max(size, norm(terms.weights * problem.counted(start.residual))))
        )
        excess = terms.excess(start.x, start.residual) / self.scales[-1]
        limit = np.full(terms.count, GROSS)
        noise = problem.operator.eps * (size / self.scales[-1] or 1)
        # A factorization gains digits so quickly that it goes on to rounding level.
        if not self.factored and terms.weights.any():
            least_weight = terms.weights[terms.weights > 0].min()
            noise = max(noise, selection.precision * least_weight / self.scales[-1])
        excess = clipped(excess, -limit, limit)
        path = Path(terms, self.precondition, excess, selection, self.factored, noise)
        # The x of a named rk is kept if it meets the tolerance. "auto" goes on to rounding level.
        test = Residual(direct=self.setup.options.method == "auto")
        good_enough = not selection.noisy and test.check(problem, problem.measure(start.x)).gap <= 1
        determined = isinstance(self.preconditioner, Factor) and not self.preconditioner.nullity
        follow = path.follow_freely if determined else path.follow
        return path, follow(selection.rejected(start.residual) if good_enough else None)

    def _step(self, column: int) -> None:
        path, termination = self.paths[column], Termination.RUNNING
        try:
            next(self.walks[column])
        except StopIteration:
            drift = DRIFT * self.operator.eps * self.first_norms[column]
            agree = path.trimmed_norm() <= max(path.noise, drift)
            termination = Termination.ROUNDING if agree else Termination.ORTHOGONAL
        self.estimates.report(column, max(path.progress, 1e-300), math.inf, termination)

    def advance(self, limit: int) -> int:
        for column in self.estimates.running():
            self._step(column)
        return 1

    def correction(self, column: int) -> Array:
        moved = self.paths[column].moved * self.scales[column]
        return moved.astype(self.operator.dtype, copy=False)

    @property
    def iteration_cost(self) -> float:
        solve = getattr(self.preconditioner, "solve_cost", 0)
        return len(self.paths) * cost_beside(2 * self.operator.pass_cost + solve, self.terms.count)

    def work(self, iterations: int) -> Work:
        solve = getattr(self.preconditioner, "solve_cost", 0)
        each = 4 * self.operator.entries + 2 * solve + 20 * self.terms.count
        return Work(2 * iterations, each * iterations)
