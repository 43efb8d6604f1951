"""Diagonal scalings. The kernels apply them as they read A."""

from __future__ import annotations

import math

import numpy as np

from .. import _tuning as tuning
from .._floats import hypot
from .._operators import Operator, Rows, scaled
from .._operators.opaque import NORM_PROBES
from .._typing import Array
from .base import UNLIMITED, Budget, Preconditioner, Price, Unsuitable


class ColumnScaling(Preconditioner):
    """The method works on `A @ diag(columns)`: the caller's diagonal, or unit columns.

    The nearest solution is then the nearest in the scaled variables, which only a caller who
    `asked` for the scaling expects.
    """

    columns: Array

    def __init__(
        self, operator: Operator, damp: float, diagonal: Array | None = None, asked: bool = False
    ) -> None:
        super().__init__(operator, damp)
        self.unscaled, self.diagonal, self.keeps_nearest = operator, diagonal, asked
        self.name = "columns" if diagonal is None else "diagonal"

    def setup(self, budget: Budget = UNLIMITED) -> None:
        columns = self.diagonal
        if columns is None:
            columns = self.unscaled.unit_scale(self.damp)
            # Any scale will do for a zero column, as long as it can be undone.
            columns[columns == 0] = columns.max(initial=0) or 1
        self.columns, self.operator = columns, scaled(self.unscaled, None, columns)

    def restore(self, correction: Array) -> Array:
        return super().restore(correction) * self.columns


class UnevenColumns(ColumnScaling):
    """Unit columns, for a plan to try. It declines columns that are about equally long already."""

    def __init__(self, operator: Operator, damp: float) -> None:
        super().__init__(operator, damp)
        passes = NORM_PROBES / 2 if operator.opaque else 1
        self.price = Price(analysis=passes * operator.pass_cost)

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        if column_spread(self.unscaled, self.damp) < tuning.EVEN_COLUMNS:
            raise Unsuitable("the columns are about equally long")
        self.price = Price()


class RowScaling(Preconditioner):
    """CG on rows of norm 1.

    That keeps the nearest solution of a consistent system, but changes a least-squares one.
    """

    name = "rows"
    operator: Rows
    keeps_nearest = True

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return isinstance(operator, Rows) and not damp

    def setup(self, budget: Budget = UNLIMITED) -> None:
        self.row_weights = self.operator.inverse_norms()


def column_spread(operator: Operator, damp: float) -> float:
    """The ratio of the columns' norms, without the few outlying ones that CG disposes of."""
    norms = hypot(operator.column_norms(), damp)
    if not len(norms := norms[norms > 0]):
        return 1.0
    outliers = int(math.sqrt(len(norms)) / 4)
    low, high = np.partition(norms, [outliers, -1 - outliers])[[outliers, -1 - outliers]]
    return max(float(high / low) / (tuning.PROBED_SPREAD if operator.opaque else 1), 1.0)
