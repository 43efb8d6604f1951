"""The rules that score the solutions along a path, and choose one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._result import Result
from .._typing import Array
from .family import Family
from .freedom import residual_freedom

# Two scores differ clearly if they are this many standard errors apart.
CLEAR = 2
# A cautious GCV goes this many above its least score. With two, a gravity survey of 100 points was
# undersmoothed in one draw of fourteen. With three, small regressions were oversmoothed as often.
CAUTION = 2.5
# On a severely ill-posed problem GCV hardly rises beyond its least. It is taken to be past that
# once this many degrees of freedom, and this factor in the scale, have gained nothing.
IDLE_FREEDOM, IDLE_SPAN = 4, 100
# The rows are dealt into this many folds. As many of them are left out in turn as it takes to
# predict this many rows.
FOLDS, ENOUGH_HELD_OUT = 5, 1000
# Points of the L-curve must be this many times rtol apart, or their errors would pass for a corner.
DISTINCT = 100


class Point(NamedTuple):
    """The solution at one scale."""

    scale: float
    result: Result
    residual: float  # its norm, over all right-hand sides
    size: float  # of the regularizer
    measured: Any  # what the rule found out besides; None if a solve failed


class Rule:
    """It is given the points that did not fail, the strongest first. This one chooses nothing."""

    name: str | None = None
    score_name = ""
    unit = 1.0  # scores that are squares are in units of its square, so that they cannot overflow

    def measure(self, scale: float, result: Result) -> Any:
        """What it needs to know beyond a successful result, or None if it cannot find that out."""
        return ()

    def scores(self, points: Sequence[Point]) -> Array:
        """NaN for a point that cannot be chosen."""
        return np.full(len(points), math.nan)

    def choose(self, points: Sequence[Point], scores: Array) -> int:
        """Some score is a number."""
        return int(np.nanargmin(scores))

    def has_passed_best(self, points: Sequence[Point], scores: Array) -> bool:
        """Whether weaker scales are unlikely to change the choice. Some score is a number."""
        return True


class Gcv(Rule):
    """Generalized cross-validation (Golub, Heath and Wahba): `m |r|² / trace(I − H)²`, where the
    influence matrix H maps b to the fit.

    Its minimum is often so flat that chance puts it at far too weak a scale. If `cautious`, the
    choice is the strongest scale whose score is not clearly above the least.
    """

    name, score_name = "gcv", "GCV"

    def __init__(self, family: Family, cautious: bool) -> None:
        self.rows, self.columns, self.cautious = len(family.rows), family.b.shape[1], cautious
        self.freedom, self.unit = residual_freedom(family), family.data_unit()

    def measure(self, scale: float, result: Result) -> float | None:
        return self.freedom.at(scale)

    def scores(self, points: Sequence[Point]) -> Array:
        residuals, freedom = np.array([(p.residual, p.measured) for p in points]).T
        return np.where(freedom > 0, self.rows * (residuals / self.unit / freedom) ** 2, math.nan)

    def choose(self, points: Sequence[Point], scores: Array) -> int:
        return self._strongest_within(CAUTION if self.cautious else 0, points, scores)

    def has_passed_best(self, points: Sequence[Point], scores: Array) -> bool:
        """The score rises clearly, or several further degrees of freedom have gained nothing."""
        held, last = points[self._strongest_within(CAUTION, points, scores)], points[-1]
        idle = (
            held.measured - last.measured >= IDLE_FREEDOM and held.scale >= IDLE_SPAN * last.scale
        )
        return idle or not scores[-1] <= self._above_least(CLEAR, points, scores)[-1]

    def _strongest_within(self, errors: float, points: Sequence[Point], scores: Array) -> int:
        return int(np.argmax(scores <= self._above_least(errors, points, scores)))

    def _above_least(self, errors: float, points: Sequence[Point], scores: Array) -> Array:
        """For each point, the score that is that many standard errors above the least.

        The noise that k further degrees of freedom absorb has a variance of 2k, in units of one
        row's. An estimate of k has the same for each probe, and counts twice in the score.
        """
        least, freedom = np.nanargmin(scores), np.array([point.measured for point in points])
        further = np.abs(freedom - freedom[least])
        variance = 2 * further * (1 / self.columns + 4 / self.freedom.probes)
        shares = np.sqrt(variance) / np.maximum(freedom, freedom[least])
        limits: Array = scores[least] * (1 + errors * shares)
        return limits


class Discrepancy(Rule):
    """Morozov's principle: the strongest scale whose residual is within the noise."""

    name, score_name = "discrepancy", "residual / noise"

    def __init__(self, noise: float) -> None:
        self.noise = noise

    def scores(self, points: Sequence[Point]) -> Array:
        return np.array([point.residual / self.noise for point in points])

    def choose(self, points: Sequence[Point], scores: Array) -> int:
        return int(np.argmax(scores <= 1)) if scores.min() <= 1 else len(points) - 1

    def has_passed_best(self, points: Sequence[Point], scores: Array) -> bool:
        return bool((scores[:-1] <= 1).any())


class LCurve(Rule):
    """Hansen's corner: the greatest curvature of log |r| against the log of the regularizer.

    That of a point is the curvature of the circle through it and its two neighbours.
    """

    name, score_name = "lcurve", "curvature"

    def __init__(self, rtol: float) -> None:
        self.resolution = DISTINCT * rtol

    def scores(self, points: Sequence[Point]) -> Array:
        steps = _steps(points)
        before, after = steps[:-1], steps[1:]
        curvature = 2 * (before * after.conj()).imag / np.abs(before * after * (before + after))
        distinct = np.minimum(np.abs(before), np.abs(after)) > self.resolution
        scores = np.full(len(points), math.nan)
        scores[1:-1] = np.where(distinct & np.isfinite(curvature), curvature, math.nan)
        return scores

    def choose(self, points: Sequence[Point], scores: Array) -> int:
        return int(np.nanargmax(scores))

    def has_passed_best(self, points: Sequence[Point], scores: Array) -> bool:
        """Beyond the corner, the curve is straighter and goes up more than it goes left."""
        last, most = _steps(points)[-1], np.nanmax(scores)
        return bool(most > max(2 * scores[-2], 0) and last.imag > abs(last.real))


def _steps(points: Sequence[Point]) -> Array:
    """From each point of the L-curve to the next, as complex numbers."""
    across, up = np.diff(np.log([(point.residual, point.size) for point in points]), axis=0).T
    return across + 1j * up


class Holdout(Rule):
    """The mean squared error, with any weights, on rows that a fit has not seen."""

    name, score_name = "holdout", "holdout error"

    def __init__(self, family: Family) -> None:
        if len(family.rows) < 2:
            raise ValueError("rule='holdout' needs at least two rows with a weight above 0")
        folds = min(FOLDS, len(family.rows))
        used = min(folds, math.ceil(folds * ENOUGH_HELD_OUT / len(family.rows)))
        dealt = np.array_split(family.generator().permutation(family.rows), folds)[:used]
        self.folds = [(rows, family.without(rows)) for rows in dealt]
        self.unit = family.data_unit()

    def measure(self, scale: float, result: Result) -> Array | None:
        """The squared error of each row that was left out."""
        errors = []
        for rows, family in self.folds:
            if not (fit := family.solve(scale)).success:
                return None
            misfit = family.b[rows] - family.times(fit.x)[rows]
            sizes = np.abs(misfit) / self.unit * np.sqrt(family.weights[rows, None])
            errors.append((sizes**2).sum(axis=1))
        return np.concatenate(errors)

    def scores(self, points: Sequence[Point]) -> Array:
        return np.array([point.measured.mean() for point in points])

    def has_passed_best(self, points: Sequence[Point], scores: Array) -> bool:
        excess = points[-1].measured - points[self.choose(points, scores)].measured
        return bool(excess.mean() > CLEAR * excess.std() / math.sqrt(len(excess)))
