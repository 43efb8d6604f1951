"""Dense LU, through LAPACK, for a square matrix of full rank."""

from __future__ import annotations

from .._floats import inverses, widened
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .base import Unsuitable
from .dense import rank_tolerance, scaled_dense
from .factor import (
    MATRIX_FLOPS,
    OVERHEAD,
    Factor,
    Side,
    complex_factor,
)


class DenseLu(Factor):
    """LU of a square matrix of full rank, with its rows and columns scaled."""

    side = Side.BOTH
    exact = True

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return (
            isinstance(operator, Rows)
            and operator.comm.serial
            and not (damp or operator.mapped)
            and operator.shape[0] == operator.shape[1]
        )

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        n, weight = operator.shape[1], complex_factor(operator)
        self.longest_step = weight * 2 * n**3 / 3 / MATRIX_FLOPS
        self.cost = OVERHEAD + self.longest_step + 6 * n * n
        self.solve_cost = weight * n * n / 2
        self.bytes = n * n * widened(operator.dtype).itemsize

    def setup(self) -> None:
        rows = self.operator
        self.rows = rows.inverse_norms()
        self.columns_scale = inverses(rows.column_norms(self.rows), widened(rows.dtype))
        matrix = scaled_dense(rows.whole(), self.rows[:, None])
        matrix *= self.columns_scale
        self.lu = lapack.Lu(matrix)
        self.scaled_condition = self.lu.condition
        # That estimate is in the 1-norm, so it errs on the side of caution.
        if not self.scaled_condition * rank_tolerance(rows) < 1:
            raise Unsuitable("A is singular, to working precision")
        self.ready = True

    def solve(self, vectors: Array) -> Array:
        return self.lu.solve((vectors * self.rows).T).T * self.columns_scale
