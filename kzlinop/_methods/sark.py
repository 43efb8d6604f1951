"""ARK with cached updates: Algorithm 4 of Liu and Wright, "An Accelerated Randomized
Kaczmarz Algorithm"."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from .. import _kernels
from .._lazy import lazy
from .ark import Ark

if TYPE_CHECKING:
    from .._kernels import Accelerated


class Sark(Ark):
    name = "sark"
    costs = (10, 3)

    @lazy
    def row_length(self) -> float:
        return max(self.setup.rows.entries / max(self.m, 1), 1)

    @lazy
    def cycle(self) -> int:
        density = min(self.row_length / self.unknowns, 1)
        return self.setup.options.cycle or round(2 / math.sqrt(density))

    def make_kernel(self) -> Accelerated:
        kernel: Accelerated = _kernels.CachedMomentum(*self.system, max(self.m, 1), self.cycle)
        return kernel

    @property
    def iteration_cost(self) -> float:
        filled = min(self.cycle * self.row_length / 2, self.unknowns)
        return super().iteration_cost + self.m * (filled + self.unknowns / self.cycle)
