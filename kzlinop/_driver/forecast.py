"""The one forecast: how many more iterations a run needs, at the rate since its last review."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from .. import _tuning as tuning


class Trend(NamedTuple):
    """An estimate, of the residual or of the gradient, that ends a run once it reaches its aim."""

    before: float
    now: float
    aim: float

    @property
    def fall(self) -> float:
        """In e-folds."""
        return _folds(self.before, self.now)


def forecast(trends: Iterable[Trend], span: int, made: int) -> float:
    """From the last `span` of the iterations `made`. Infinite if the run has stalled."""
    needed = min(
        (
            span * _folds(trend.now, trend.aim) / trend.fall
            for trend in trends
            if trend.aim > 0 and trend.now < tuning.STALL * trend.before and trend.fall
        ),
        default=math.inf,
    )
    return max(needed, tuning.LEAST_FORECAST * made)


def slowed(needed: float, made: int) -> float:
    """The rate so far is the best to hope for. Where even that needs many times the iterations
    made, the system is ill-conditioned, and a method slows down as it goes."""
    return needed * min(max(needed / made / tuning.STEADY, 1), tuning.MOST_SLOWING)


def has_levelled(residual: Trend, gradient: Trend) -> bool:
    """Noise puts a floor under the residual, and the gradient falls on towards zero."""
    return 2 * residual.fall < gradient.fall


def _folds(before: float, now: float) -> float:
    return math.log(before / now) if 0 < now < before < math.inf else 0.0
