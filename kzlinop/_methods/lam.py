"""Estimates of λ, the least nonzero eigenvalue of AᴴA after rows are normalized."""

from __future__ import annotations

import math

from .base import Learnt

MAX_WARMUP = 300  # passes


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
    is less, and is raised when the residual rises.
    """

    def __init__(self, m: int, n: int, usual: float, learnt: Learnt) -> None:
        self.m, self.usual = max(m, 1), usual
        self.leverage = min(usual, max(n, 1) / self.m)
        self.lam = 1 / self.leverage  # which makes ARK plain RK
        if learnt.lam and learnt.leverage:
            self.lam = learnt.lam
            self.leverage = learnt.leverage if usual < 1 else max(learnt.leverage, self.leverage)
        self.previous: dict[int, float] = {}
        self.least: dict[int, float] = {}
        self.improved = False
        self._plan_window()

    def _plan_window(self) -> None:
        self.bold = self.leverage < self.usual
        self.best = math.sqrt(self.lam / self.leverage)
        # Passes between reviews: enough for a fall by e, and for a fair sample.
        self.window = math.ceil(max(1 / self.best, 48 / self.m))

    def observe(self, energies: dict[int, float]) -> bool:
        """Take each column's squared residuals, summed over a window. False if they rose."""
        rise = fall = 0.0
        for column, energy in energies.items():
            mean = energy / self.window
            if not mean < math.inf:
                rise = math.inf
            elif mean > 0:
                least = self.least.get(column, math.inf)
                rise = max(rise, mean / least)
                # An inconsistent column looks like λ = 0, so the fastest one decides. The
                # driver ends a solve in which all are inconsistent.
                fall = max(fall, self.previous.get(column, 0) / mean)
                self.previous[column], self.least[column] = mean, min(mean, least)
        self.improved = rise <= 1

        unstable = self.leverage < 1 and rise > (1 if self.bold else 4)
        if unstable:
            self.leverage = min(4 * self.leverage, self.usual) if self.bold else 1.0
            self.least.clear()
            self._change(min(self.lam, 1 / self.leverage))
        elif fall and (rate := math.log(max(fall, 1)) / (2 * self.window)) < 0.8 * self.best:
            self._change(max(self.leverage * rate * (2 * self.best - rate), self.lam / 4))
        return not unstable

    def _change(self, lam: float) -> None:
        self.lam = lam
        self.previous.clear()
        self._plan_window()
