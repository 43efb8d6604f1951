"""Estimates of λ, the least nonzero eigenvalue of AᴴA after rows are normalized."""

from __future__ import annotations

import math

from .base import Findings

MAX_WARMUP = 300  # passes
# λ is lowered once the residual falls at less than this share of the promised rate, which
# leaves room for the noise in one window.
SLOW = 0.8
# The most by which one review changes λ or the leverage, and the rise in the squared residual
# that noise can explain.
MAX_CHANGE = 4
# A rise in the squared residual that no noise explains.
DIVERGENCE = 100
# A λ within this factor of a known lower bound is not worth the passes that it takes to test it.
NEAR_FLOOR = 4
# Row steps in the shortest window that is a fair sample.
FAIR_SAMPLE = 48


def warmup_passes(maxiter: int) -> tuple[int, int]:
    """The paper's K₁ and K₂, in passes: RK gets a tenth of the budget, up to a cap."""
    last = min(math.ceil(maxiter / 10), MAX_WARMUP)
    return max(last - 10, 0), last


def warmup_estimate(before: float, after: float, passes: int, m: int) -> float:
    """The paper's cautious estimate from RK's residuals, or 0 if they did not fall."""
    if not 0 < after < before:
        return 0.0
    return -m * math.expm1(math.log(after / before) * 0.5 / (passes * m))


class AdaptiveLam:
    """Lowers λ when the residual falls more slowly than λ promises.

    ARK also rests on a bound ℓ for the rows' leverage, which the paper takes to be 1.
    With both right, the residual falls by exp(-best) a pass, where best = sqrt(λ / ℓ).
    If λ is too large it falls by exp(-rate), and λ_min ≈ ℓ * rate * (2 * best - rate).

    Too small an ℓ diverges. It starts at the mean leverage n / m, or at `usual` if that
    is less, and is raised when the residual rises. Damping puts a `floor` under λ.
    """

    def __init__(self, m: int, n: int, usual: float, earlier: Findings, floor: float = 0.0) -> None:
        self.m, self.usual, self.floor = max(m, 1), usual, floor
        self.leverage = min(usual, max(n, 1) / self.m)
        self.lam = 1 / self.leverage  # which makes ARK plain RK
        if earlier.lam and earlier.leverage:
            self.lam = earlier.lam
            self.leverage = earlier.leverage if usual < 1 else max(earlier.leverage, self.leverage)
        self.lam = self._above_floor(self.lam)
        self.previous: dict[int, float] = {}
        self.least: dict[int, float] = {}
        self.improved = self.diverges = False
        self._plan_window()

    def _above_floor(self, lam: float) -> float:
        return lam if lam > NEAR_FLOOR * self.floor else self.floor

    def _plan_window(self) -> None:
        self.bold = self.leverage < self.usual
        self.best = math.sqrt(self.lam / self.leverage)
        # Passes between reviews: enough for a fall by e, and for a fair sample.
        self.window = math.ceil(max(1 / self.best, FAIR_SAMPLE / self.m))

    def observe(self, squared_residuals: dict[int, float]) -> bool:
        """Take each column's squared residuals, summed over a window. False if they rose."""
        rise = fall = 0.0
        for column, squared in squared_residuals.items():
            mean = squared / self.window
            if not mean < math.inf:
                rise = math.inf
            elif mean > 0:
                least = self.least.get(column, math.inf)
                rise = max(rise, mean / least)
                # An inconsistent column looks like λ = 0, so the fastest one decides. The
                # strategy ends a solve in which all are inconsistent.
                fall = max(fall, self.previous.get(column, 0) / mean)
                self.previous[column], self.least[column] = mean, min(mean, least)
        # A bold guess at the leverage is expected to fail now and then.
        self.improved, self.diverges = rise <= 1, rise > DIVERGENCE and not self.bold

        unstable = self.leverage < 1 and rise > (1 if self.bold else MAX_CHANGE)
        if unstable:
            self.leverage = min(MAX_CHANGE * self.leverage, self.usual) if self.bold else 1.0
            self.least.clear()
            self._change(min(self.lam, 1 / self.leverage))
        elif fall and (rate := math.log(max(fall, 1)) / (2 * self.window)) < SLOW * self.best:
            self._change(max(self.leverage * rate * (2 * self.best - rate), self.lam / MAX_CHANGE))
        return not unstable

    def forget(self) -> None:
        """The equations have changed, so earlier residuals are no measure for later ones."""
        self.previous.clear()
        self.least.clear()

    def _change(self, lam: float) -> None:
        self.lam = self._above_floor(lam)
        self.previous.clear()
        self._plan_window()
