"""The sparse factorizations, as preconditioners."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import scipy.sparse

from .._factorization import FactorizationFailed, SparseCholesky, SparseLU
from .._operators import Operator, Rows
from .._typing import Array
from .base import Unsuitable
from .factor import OVERHEAD, Factor, Side

# What it costs, for each entry, to store the transpose.
TRANSPOSING = 10


class SparseFactor(Factor):
    analysed = False
    longest_step = bytes = 0.0

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return (
            isinstance(operator, Rows)
            and operator.comm.serial
            and not (operator.dense or operator.mapped)
        )

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        self.plan: Any = None
        # Even to price the analysis takes a look at the matrix.
        self.analysis_price = TRANSPOSING * operator.entries
        self.price = 2 * OVERHEAD + 2 * self.analysis_price

    @abstractmethod
    def make_plan(self) -> Any:
        """The planning object of `_factorization`."""

    def analyse(self) -> None:
        """The first call prices the analysis, and the second carries it out."""
        if self.plan is None:
            self.plan = self.make_plan()
            self.analysis_price = self.plan.analysis_cost
            self.price = OVERHEAD + self.plan.least_cost
            return
        if not self.plan.analyse(self.memory_limit):
            raise Unsuitable("the factor would need more memory than is allowed")
        self.price, self.solve_price = OVERHEAD + self.plan.cost, self.plan.solve_cost
        self.bytes, self.longest_step = self.plan.bytes, self.plan.longest_step
        self.analysed = True

    def setup(self) -> None:
        while not self.analysed:
            self.analyse()
        try:
            self.factor = self.plan.factor(self.memory_limit)
        except FactorizationFailed as error:
            raise Unsuitable(str(error)) from error
        self.nullity = getattr(self.factor, "nullity", 0)
        self.scaled_condition = self.factor.condition
        self.plan, self.ready = None, True

    def solve(self, vectors: Array) -> Array:
        return _by_rows(self.factor.solve, vectors)


def _by_rows(function: Any, vectors: Array) -> Array:
    return function(vectors[0])[None] if len(vectors) == 1 else function(vectors.T).T


class SparseGram(SparseFactor):
    """Cholesky of AᴴA."""

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        # Otherwise the null space alone would be most of the work.
        m, n = operator.shape
        return SparseFactor.suits(operator, damp) and (m >= n or damp > 0)

    def make_plan(self) -> Any:
        return SparseCholesky(self.operator.whole(), self.damp, self.operator.eps)

    def without_null(self, vectors: Array) -> Array:
        return _by_rows(self.factor.without_null, vectors)


class SparseRowGram(SparseGram):
    """Cholesky of AAᴴ."""

    side = Side.ROWS

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        m, n = operator.shape
        return SparseFactor.suits(operator, damp) and (m < n or (m == n and not damp))

    def make_plan(self) -> Any:
        adjoint = scipy.sparse.csr_array(self.operator.whole().T.conj(copy=False))
        return SparseCholesky(adjoint, self.damp, self.operator.eps)


class SparseLu(SparseFactor):
    """LU of a square matrix of full rank, which does not square the condition number."""

    side = Side.BOTH

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        m, n = operator.shape
        return SparseFactor.suits(operator, damp) and m == n and not damp

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        self.price *= 0.9  # so that it is priced before the Gram matrices

    def make_plan(self) -> Any:
        return SparseLU(self.operator.whole(), self.operator.eps)
