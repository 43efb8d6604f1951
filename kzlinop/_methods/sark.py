"""ARK with cached updates: Algorithm 4 of Liu and Wright, "An Accelerated Randomized
Kaczmarz Algorithm".

It caches x and v − x in place of x and y, whose difference would be lost to rounding.
"""

from __future__ import annotations

import math

from .._kernels import Accelerated, CachedMomentum
from .._lazy import lazy
from .ark import Ark

# The time of a flush for each unknown, in that of a step for each cached entry: the caches are
# small enough to stay in the core's own.
FLUSH_COST = 3


class Sark(Ark):
    name = "sark"
    costs = (10, 2, 17)

    @lazy
    def row_length(self) -> float:
        return max(self.setup.rows.entries / max(self.m, 1), 1)

    @lazy
    def cycle(self) -> int:
        """By default, where the flush takes as long as the steps spend on the caches."""
        density = min(self.row_length / self.unknowns, 1)
        return self.setup.options.cycle or round(math.sqrt(2 * FLUSH_COST / density))

    def make_kernel(self) -> Accelerated:
        return CachedMomentum(*self.system, max(self.m, 1), self.cycle)

    @property
    def iteration_cost(self) -> float:
        filled = min(self.cycle * self.row_length / 2, self.unknowns)
        return super().iteration_cost + self.m * (filled + self.unknowns / self.cycle)
