"""Factorizations of A with balanced rows, so that each row has one vote."""

from __future__ import annotations

import math

from .._operators import Operator, Rows, scaled
from .._selection import balancing_weights
from .._typing import Array
from .base import Start
from .dense_gram import DenseGram
from .dense_qr import DenseQr
from .diagonal import ColumnScaling
from .factor import Factor
from .sparse import SparseGram


class Balanced(Factor):
    """The weights cost passes and change no cost, so they wait until it is chosen."""

    def _weights(self) -> Array:
        return balancing_weights(self.operator)

    def _balance(self) -> None:
        if self.row_weights is None:
            self.row_weights = self._weights()
            view = scaled(self.operator, self.row_weights)
            assert isinstance(view, Rows)
            self.operator = view

    def analyse(self, patience: float = math.inf) -> None:
        self._balance()
        super().analyse(patience)

    def setup(self) -> None:
        self._balance()
        super().setup()


class BalancedGram(Balanced, DenseGram):
    pass


class BalancedQr(Balanced, DenseQr):
    pass


class BalancedSparseGram(Balanced, SparseGram):
    pass


class LightenedQr(BalancedQr):
    """With heavy rows cut down to size, which changes no solution of A x = b."""

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        undamped = not (damp or operator.stack)
        return undamped and DenseQr.suits(operator, damp) and operator.heavy_rows is not None

    def _weights(self) -> Array:
        assert self.operator.heavy_rows is not None
        return self.operator.heavy_rows.weights

    def transform(self, start: Start) -> Start:
        residual = start.residual * self.row_weights
        return start._replace(residual=residual, norm=self.operator.norm(residual))


class ScaledUnknowns(ColumnScaling):
    """Unit columns, as a last resort. x is then the nearest in the scaled variables."""

    def __init__(self, operator: Operator, damp: float) -> None:
        super().__init__(operator, damp, asked=True)
