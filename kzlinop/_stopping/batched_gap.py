"""The test of success with equalities, for many right-hand sides at once.

If x minimizes `Q = F + ½‖W (C x − d) + u₀ / W‖²` to within e, then with `u = u₀ + W² (C x − d)`
its duality gap is at most `e + |u|·|C x − d| + ½‖W (C x − d)‖²`. This grants no more than the test
for a single right-hand side, which deals with whatever is not settled here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._options import Options
from .._result import Status
from .._terms.nonsmooth import ConstraintBlock
from .._typing import Array
from .success import earned_status


class StiffSolutions(NamedTuple):
    """Minima of Q. Each right-hand side is a column of the arrays."""

    x: Array
    norm: Array  # the root of 2 F
    multipliers: Array
    lengths: Array  # W
    status: Array  # what each has earned as a minimum of Q
    rtol: float  # at which it has

    def statuses(
        self, block: ConstraintBlock, x: Array, norm: Array, b_norm: Array, options: Options
    ) -> Array:
        """For those minima as they are rounded to the working type, with the true `norm`."""
        limits, u, objective = block.upper[:, None], self.multipliers, norm * norm / 2
        holds = np.abs(block.given @ x - limits) <= options.rtol * (block.magnitudes @ np.abs(x))
        violations = np.abs(block.given @ self.x - limits)
        stiff_part = np.sum((u / self.lengths) ** 2, axis=0) / 2
        gap = np.sum(np.abs(u) * violations + (self.lengths * violations) ** 2 / 2, axis=0)
        gap += self.rtol**2 * (objective + stiff_part) + np.abs(objective - self.norm**2 / 2)
        minimal = (self.status == Status.LEAST_SQUARES) & (gap <= options.rtol * objective)
        within = holds.all(axis=0) & (norm <= np.maximum(options.rtol * b_norm, options.atol))
        solved, minimizes = self.status == Status.CONVERGED, options.lstsq is not False
        status: Array = earned_status(within, solved, minimal & holds.all(axis=0), minimizes)
        return status
