"""ARK with cached updates: Algorithm 4 of Liu and Wright, "An Accelerated Randomized
Kaczmarz Algorithm"."""

from __future__ import annotations

import math

from .._kernels import Accelerated, CachedMomentum
from .._lazy import lazy
from .ark import Ark


class Sark(Ark):
    name = "sark"
    honours = Ark.honours | {"cycle"}
    preference = 3
    costs = (10, 3)

    @lazy
    def row_length(self) -> float:
        return max(self.setup.rows.entries / max(self.m, 1), 1)

    @lazy
    def cycle(self) -> int:
        density = min(self.row_length / self.unknowns, 1)
        return self.setup.options.cycle or round(2 / math.sqrt(density))

    def make_kernel(self) -> Accelerated:
        return CachedMomentum(*self.system, max(self.m, 1), self.cycle)

    @property
    def iteration_price(self) -> float:
        filled = min(self.cycle * self.row_length / 2, self.unknowns)
        return super().iteration_price + self.m * (filled + self.unknowns / self.cycle)
