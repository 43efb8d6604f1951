"""rk on selected rows: violated inequalities (Leventhal and Lewis), and the farthest of a sample
(De Loera, Haddock and Needell)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .. import _tuning as tuning
from .._floats import power_of_two
from .._kernels import Batch, Chain, RowSteps, SelectedProjections
from .._precondition import Start
from .._typing import Array
from .base import Setup, Work
from .rk import Rk

# Rows that compete for each greedy step. Each costs a reading of A for every iteration.
GREEDY_SAMPLE = 4


class SelectiveRk(Rk):
    """An iteration is m steps, so a greedy one reads A once for each row of a sample."""

    supports = Rk.supports | {"inequalities"}
    one_sided_relax: float | None = None  # the length of a step on an inequality, if not `relax`
    squared_distances: Array | None = None  # for a subclass that wants them noted

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        self.selection = starts[0].problem and starts[0].problem.selection
        self.passes = GREEDY_SAMPLE if setup.options.sampling == "greedy" else 1
        self.reach = np.full(len(starts), np.inf)
        super().__init__(setup, starts)
        self.step = reduce(Chain, [self.step] * self.passes)

    def lay_out(self, setup: Setup, columns: int) -> Batch:
        rows = setup.rows
        threads = rows.batch(columns, setup.workers, split=False).threads
        return Batch(rows.kernels, rows.dtype, *rows.shape, columns, 1, 1, threads)

    def load_weighted(
        self, out: Array, starts: Sequence[Start], weights: Array, order: Array | None = None
    ) -> list[float]:
        """Scaled by the part that counts, which a huge slack or outlier would drown."""
        if self.selection is None:
            return super().load_weighted(out, starts, weights, order)
        norms = []
        for column, start in enumerate(starts):
            norm = self.operator.norm(weights * self.selection.counted(start.residual))
            self.scales.append(power_of_two(norm))
            self.lane(out, column)[:] = weights * start.residual / self.scales[-1]
            norms.append(norm / self.scales[-1])
        return norms

    def projections(self) -> RowSteps:
        return SelectedProjections(
            *self.system, self.x, self.setup.options.relax, *self.limits, sample=self.passes,
            reach=self.reach, squared_distances=self.squared_distances,
            one_sided=None if self.selection is None else self.selection.one_sided,
            one_sided_relax=self.one_sided_relax or self.setup.options.relax,
        )  # fmt: skip

    def work(self, iterations: int) -> Work:
        read, updated = self.kernel.visited
        per_update = 2 if self.setup.bounds is None else 4
        passes = self.passes * iterations
        return Work(passes, 2 * read + per_update * updated + 6 * self.m * passes)


class OverRelaxedRk(SelectiveRk):
    """It steps past each violated inequality, into the feasible set."""

    one_sided_relax = tuning.OVER_RELAXATION
