"""The sparse factorizations, as preconditioners."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import scipy.sparse

from .. import _tuning as tuning
from .._factorization import NONE_KEPT, FactorizationFailed, Postponed, SparseCholesky, SparseLU
from .._factorization.costs import DENSE_GRAM_ENTRY, GRAM_PAIR
from .._floats import DOUBLE_EPS
from .._operators import Operator, Rows
from .._typing import Array
from .base import UNLIMITED, Budget, Preconditioner, Price, Unsuitable
from .factor import OVERHEAD, Factor, Side

# What it costs, for each entry, to store the transpose.
TRANSPOSING = 10
# The Python around the analysis, the factorization and its iterations.
LEAST_COST = 10 * OVERHEAD
# A condition number below this is not worth the solves that it takes to scale it.
HARMLESS = 1e3


class Ordered(Preconditioner):
    """It rests on an ordering and a symbolic factor, which an earlier solve may have left."""

    analyses = NONE_KEPT


class SparseFactor(Factor, Ordered):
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
        # Even to predict the analysis takes a look at the matrix.
        look = TRANSPOSING * operator.entries
        self.price = Price(LEAST_COST + 2 * look, analysis=look)

    @abstractmethod
    def make_plan(self) -> Any:
        """The planning object of `_factorization`."""

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        """The first call predicts the cost of the analysis, and the next carries it out."""
        if self.plan is None:
            self.plan = plan = self.make_plan()
            self.price = Price(
                LEAST_COST + plan.least_cost, 0, plan.longest_step, plan.analysis_cost
            )
            return
        plan = self.plan
        try:
            fits = plan.analyse(*budget)
        except Postponed:
            harder = tuning.HARDER_ORDERING * budget.patience
            self.price = self.price._replace(cost=harder, analysis=harder)
            return
        if not fits:
            raise Unsuitable(plan.refusal)
        self.solve_cost = plan.solve_cost
        self.price = Price(2 * OVERHEAD + plan.cost, plan.bytes, plan.longest_step, None, plan.held)

    def release(self) -> None:
        self.plan, self.price = None, self.price._replace(held=0.0)

    def setup(self, budget: Budget = UNLIMITED) -> None:
        try:
            while self.plan is None or self.price.analysis is not None:
                self.analyse(budget._replace(patience=math.inf))
            self.factor = self.plan.factor(budget.memory, budget.cost)
        except FactorizationFailed as error:
            raise Unsuitable(str(error)) from error
        finally:
            # Whatever is tried next needs the room. Another try at this one starts afresh.
            self.release()
        self.nullity = getattr(self.factor, "nullity", 0)
        self.needs_refinement = bool(getattr(self.factor, "needs_refinement", False))

    @property
    def scaled_condition(self) -> float:  # type: ignore[override]
        raw = self.estimate_condition()
        return raw if raw < HARMLESS else float(min(self.factor.condition, raw))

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

    def _data_eps(self) -> float:
        # The entries are rounded once, and all that follows is in double precision. So single
        # precision needs less margin than the factorization allows for, and has less to spare.
        return max(self.operator.eps / 8, DOUBLE_EPS)

    def make_plan(self) -> Any:
        return SparseCholesky(self.operator.whole(), self.damp, self._data_eps(), self.analyses)

    def without_null(self, vectors: Array) -> Array:
        return _by_rows(self.factor.without_null, vectors)


class SparseRowGram(SparseGram):
    """Cholesky of AAᴴ."""

    side = Side.ROWS

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        m, n = operator.shape
        return SparseFactor.suits(operator, damp) and m < n

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        # Columns of equal length make the fewest pairs. That may spare the transpose.
        m, n = operator.shape
        gram = min(GRAM_PAIR * operator.entries**2 / (2 * n), DENSE_GRAM_ENTRY * m * m)
        self.price = self.price._replace(analysis=TRANSPOSING * operator.entries + gram)

    def make_plan(self) -> Any:
        adjoint = scipy.sparse.csr_array(self.operator.whole().T.conj(copy=False))
        return SparseCholesky(adjoint, self.damp, self._data_eps(), self.analyses)


class SparseLu(SparseFactor):
    """LU of a square matrix of full rank, which does not square the condition number."""

    side = Side.BOTH

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        m, n = operator.shape
        return SparseFactor.suits(operator, damp) and m == n and not damp

    def make_plan(self) -> Any:
        return SparseLU(self.operator.whole(), self.operator.eps, self.analyses)
