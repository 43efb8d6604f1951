"""Dense LU, through LAPACK, for a square matrix of full rank."""

from __future__ import annotations

import numpy as np

from .._factorization import require_room
from .._floats import inverses, widened
from .._heavy_rows import rank_tolerance
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .base import UNLIMITED, Budget, Price, Unsuitable
from .dense import row_pieces, scaled_dense
from .factor import (
    MATRIX_FLOPS,
    OVERHEAD,
    Factor,
    Side,
    complex_factor,
)

# Rows that repay the slicing of a sparse matrix.
LEAST_PIECE = 32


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
        lu = weight * 2 * n**3 / 3 / MATRIX_FLOPS
        self.price = Price(OVERHEAD + lu + 6 * n * n, n * n * widened(operator.dtype).itemsize, lu)
        self.solve_cost = weight * n * n / 2

    def setup(self, budget: Budget = UNLIMITED) -> None:
        require_room(self.price.bytes)
        rows = self.operator
        self.rows = rows.inverse_norms()
        self.columns_scale = inverses(rows.column_norms(self.rows), widened(rows.dtype))
        matrix, start = np.empty(rows.shape, widened(rows.dtype)), 0
        for piece in row_pieces(rows, LEAST_PIECE):
            span = slice(start, start := start + piece.shape[0])
            scaled_dense(piece, self.rows[span, None], matrix[span])
        matrix *= self.columns_scale
        lu = lapack.Lu(matrix)
        self.scaled_condition = lu.condition
        # That estimate is in the 1-norm, so it errs on the side of caution.
        if not self.scaled_condition * rank_tolerance(rows) < 1:
            raise Unsuitable("A is singular, to working precision")
        self.lu = lu

    def solve(self, vectors: Array) -> Array:
        return self.lu.solve((vectors * self.rows).T).T * self.columns_scale
