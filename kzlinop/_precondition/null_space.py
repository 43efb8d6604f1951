"""What the rows of a sparse matrix reveal of its null space. It is found once for each matrix."""

from __future__ import annotations

from .._factorization.arrays import Compressed
from .._factorization.substitution import NullVectors, null_vectors, zero_columns
from .._floats import is_single
from .._operators import Operator, Rows
from .base import UNLIMITED, Budget, Preconditioner, Price
from .sparse import SparseFactor

# In operations for each entry of A: a search with the rows in one order, and a thorough one.
QUICK_ENTRY, THOROUGH_ENTRY = 16, 100


def known_null_vectors(operator: Operator) -> NullVectors:
    """Those that have been found so far. At first they are only the zero columns. Collective."""
    found: tuple[NullVectors, bool] | None = operator.facts.get(NullVectors)
    return found[0] if found else zero_columns(operator.unit_scale(0.0))


def find_null_vectors(operator: Rows, memory: float, thorough: bool = False) -> NullVectors:
    if not _has_searched(operator, thorough):
        rows, scale = Compressed.of(operator.whole()), operator.unit_scale(0.0)
        null = null_vectors(rows, scale, memory - rows.nbytes, thorough, is_single(operator.dtype))
        operator.facts[NullVectors] = null, thorough or null.complete
    return known_null_vectors(operator)


def _has_searched(operator: Operator, thorough: bool) -> bool:
    return NullVectors in operator.facts and operator.facts[NullVectors][1] >= thorough


class NullSpaceSearch(Preconditioner):
    """The search as a set-up, which the driver runs and shows. It is thorough if the budget's
    patience allows."""

    name = "null space"
    operator: Rows

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return SparseFactor.suits(operator, damp) and not _has_searched(operator, True)

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        copies = 2 * (operator.dtype.itemsize + 12) * operator.entries
        self.price = Price(QUICK_ENTRY * operator.entries, copies)

    def setup(self, budget: Budget = UNLIMITED) -> None:
        thorough = budget.patience >= THOROUGH_ENTRY * self.operator.entries
        find_null_vectors(self.operator, budget.memory, thorough)
