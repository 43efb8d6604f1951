"""Factorizations of A with equilibrated rows, so that no row outweighs the others."""

from __future__ import annotations

from .._heavy_rows import row_weights
from .._operators import Operator, Rows, scaled
from .._terms.selection import equilibrating_weights
from .._typing import Array
from .base import UNLIMITED, Budget, Start
from .dense_gram import DenseGram
from .dense_qr import DenseQr
from .diagonal import ColumnScaling
from .factor import Factor
from .sparse import SparseGram


class Equilibrated(Factor):
    """The weights take passes to find and do not change the price, so they are found only once the
    factorization is chosen."""

    def _weights(self) -> Array | None:
        return equilibrating_weights(self.operator)

    def _equilibrate(self) -> None:
        if self.row_weights is None:
            self.row_weights = self._weights()
            view = scaled(self.operator, self.row_weights)
            assert isinstance(view, Rows)
            self.operator = view

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        self._equilibrate()
        super().analyse(budget)

    def setup(self, budget: Budget = UNLIMITED) -> None:
        self._equilibrate()
        super().setup(budget)


class EquilibratedGram(Equilibrated, DenseGram):
    pass


class EquilibratedQr(Equilibrated, DenseQr):
    pass


class EquilibratedSparseGram(Equilibrated, SparseGram):
    pass


class RowScaledQr(EquilibratedQr):
    """With only the heavy rows scaled down, which changes no solution of A x = b."""

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        undamped = not (damp or operator.stack)
        return undamped and DenseQr.suits(operator, damp) and row_weights(operator) is not None

    def _weights(self) -> Array | None:
        return row_weights(self.operator)

    def transform(self, start: Start) -> Start:
        residual = start.residual * self.row_weights
        return start._replace(residual=residual, norm=self.operator.norm(residual))


class ScaledUnknowns(ColumnScaling):
    """Unit columns, as a last resort. x is then the nearest in the scaled variables."""

    def __init__(self, operator: Operator, damp: float) -> None:
        super().__init__(operator, damp, asked=True)
