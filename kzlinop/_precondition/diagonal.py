"""Diagonal scalings. The kernels apply them as they read A."""

from __future__ import annotations

import math

import numpy as np

from .._floats import hypot, inverses
from .._operators import Operator, Rows, scaled
from .._problem import Problem
from .._tuning import PROBED_SPREAD
from .._typing import Array
from .base import Preconditioner


class ColumnScaling(Preconditioner):
    """The method works on `A @ diag(columns)`: the caller's diagonal, or unit columns.

    The nearest solution is then the nearest in the scaled variables, which only a caller who
    `asked` for the scaling expects.
    """

    columns: Array
    ready = False

    def __init__(
        self, operator: Operator, damp: float, diagonal: Array | None = None, asked: bool = False
    ) -> None:
        super().__init__(operator, damp)
        self.unscaled, self.diagonal, self.keeps_nearest = operator, diagonal, asked
        self.name = "columns" if diagonal is None else "diagonal"

    def setup(self) -> None:
        columns = self.diagonal
        if columns is None:
            columns = inverses(hypot(self.unscaled.column_norms(), self.damp), self.unscaled.dtype)
            # Any scale will do for a zero column, as long as it can be undone.
            columns[columns == 0] = columns.max(initial=0) or 1
        self.columns, self.operator = columns, scaled(self.unscaled, None, columns)
        self.ready = True

    def restore(self, correction: Array) -> Array:
        return super().restore(correction) * self.columns


class UnitRows(Preconditioner):
    """CG on rows of norm 1.

    That keeps the nearest solution of a consistent system, but changes a least-squares one.
    """

    name = "rows"
    operator: Rows
    ready = False

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return isinstance(operator, Rows) and not damp

    def setup(self) -> None:
        self.row_weights, self.ready = self.operator.inverse_norms(), True


def column_spread(problem: Problem) -> float:
    """The ratio of the columns' norms, without the few outlying ones that CG disposes of."""
    norms = problem.column_norms()
    if not len(norms := norms[norms > 0]):
        return 1.0
    outliers = int(math.sqrt(len(norms)) / 4)
    low, high = np.partition(norms, [outliers, -1 - outliers])[[outliers, -1 - outliers]]
    return max(float(high / low) / (PROBED_SPREAD if problem.operator.opaque else 1), 1.0)
