"""What cgnr and cgmn share: CGLS on some matrix C whose rows span those of A."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._typing import Array
from .base import Method, Setup, Work

if TYPE_CHECKING:
    from .._kernels.portable import Batch


class Krylov(Method):
    krylov = True
    readings: int  # passes over A for C and Cᴴ together

    def __init__(self, setup: Setup, batch: Batch, unknowns: int, shift: float = 0.0) -> None:
        super().__init__(setup, batch)
        team = setup.operand.team
        combine = None
        if not team.alone:

            def combine(sums: Array, vector: Array | None) -> None:
                shared = () if vector is None else (vector[:, : batch.n],)
                team.add_up(sums, *shared)

        self.cg = self.step = self.kernels.Cgls(batch, self.gauge, unknowns, shift, combine)

    def iterate(self) -> Array:
        x: Array = self.cg.x
        return x

    def work(self) -> Work:
        m = self.setup.operand.total_rows
        passes = self.readings * (self.iterations + self.cg.refreshes / 2)
        vectors = 6 * m + 8 * self.batch.n
        if self.setup.options.damp:
            vectors += 10 * self.batch.n if self.minimizes else 16 * m
        each_pass = 4 * self.setup.operand.total_entries + (2 if self.readings == 1 else 6) * m
        return Work(passes, passes * each_pass + self.iterations * vectors)
