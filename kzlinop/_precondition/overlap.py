"""Whether row steps with momentum will beat CG on a least-squares problem that has no damping.

Both take iterations in inverse proportion to the least singular value. CG's are also in proportion
to the largest, and those of row steps only to the norm of a row. That is far smaller where many
rows overlap, as the rays of a scan do.
"""

from __future__ import annotations

import math

from .._operators import Operator, Rows
from .._tuning import EVEN_COLUMNS
from .base import UNLIMITED, Budget, Preconditioner, Price, Unsuitable
from .diagonal import column_spread

# CG's iterations over the passes of proximal Kaczmarz were a third of the largest singular value
# over a row's norm, on scans and blurs for which that was 4 to 15.
LEAST_OVERLAP = 5
# CG soon removes a few large singular values. The squares of all must add up to this many times
# that of the largest.
LEAST_STABLE_RANK = 32
# With shorter rows or fewer entries, a shuffled pass costs well more than an iteration of CG.
SHORTEST_ROWS, FEWEST_ENTRIES = 16, 300_000


class OverlappingRows(Preconditioner):
    """It changes nothing. Its analysis declines a matrix on which CG is likely to be faster."""

    operator: Rows
    keeps_nearest = True

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        self.price = Price(analysis=1.5 * operator.pass_cost)

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        """A shuffle needs the rows in memory."""
        if not isinstance(operator, Rows) or operator.mapped or operator.calls_python:
            return False
        return operator.entries >= max(FEWEST_ENTRIES, SHORTEST_ROWS * operator.shape[0])

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        """One product bounds the largest singular value from below, and closely if A >= 0."""
        rows = self.operator
        if column_spread(rows, self.damp) >= EVEN_COLUMNS:
            raise Unsuitable("the columns need scaling")
        probe = (rows.column_norms() / rows.frobenius).astype(rows.dtype)
        share = max(rows.norm(rows.residual(probe, None)) / rows.frobenius, rows.shape[1] ** -0.5)
        typical = math.sqrt(rows.lengths() @ (rows.norms / rows.frobenius) ** 2 / rows.entries)
        if not LEAST_OVERLAP * typical <= share <= LEAST_STABLE_RANK**-0.5:
            raise Unsuitable("CG suits these singular values")
        self.price = Price()
