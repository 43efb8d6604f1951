"""A forward and a backward sweep over the columns, which is SSOR on AᴴA.

An iteration reads one triangle of the Gram matrix twice, by Eisenstat's trick, with ω = 1.4. It
runs on one thread and one rank, for one right-hand side after another. Long rows fill that
triangle, so `auto` passes it over if an iteration is predicted to cost more than four of plain
CG's. The triangle counts towards the limit on memory, and the evidence for a fit comes from
products with A itself.

Sweeps leave a null-space component in x. Where `substitution` finds the whole null space, beyond
any doubt from rounding, x is kept orthogonal to it. Otherwise further solves restore the nearest
solution, as for scaled columns, and the sweeps run only in place of those.
"""

from __future__ import annotations

import numpy as np

from .._factorization import costs
from .._factorization.arrays import Compressed
from .._factorization.gram import SAMPLE, lower_gram, sampled_entries
from .._factorization.substitution import NullVectors
from .._floats import inverses, is_single
from .._lazy import lazy
from .._operators import Operator, Rows
from .._operators.base import COMPLEX
from .._typing import Array
from .base import UNLIMITED, Budget, Preconditioner, Price, Unsuitable
from .null_space import QUICK_ENTRY, find_null_vectors
from .sparse import LEAST_COST, SparseGram

# The iterations on a social network, an LP and a tomography were 35, 97 and 115 with 1; 36, 102
# and 79 with 1.4; and 46, 124 and 70 with 1.6.
RELAXATION = 1.4
# In operations: an entry of the triangle and a column, in an iteration.
SWEEP_ENTRY, SWEEP_COLUMN = 1.2, 8


class ColumnSweeps(Preconditioner):
    """Holds a triangle of the Gram matrix of unit columns, which is small if the rows are short.

    Sweeps leave a null-space component. If the analysis finds that space, `restore` removes it.
    """

    name = "ssor"
    operator: Rows
    lower: Compressed  # times `RELAXATION`
    null: NullVectors | None = None

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        if damp or operator.stack or is_single(operator.dtype) or operator.shape[0] >= 2**31:
            return False
        return SparseGram.suits(operator, damp)

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        self.weight = COMPLEX if operator.dtype.kind == "c" else 1
        self.price = Price(analysis=self.weight * QUICK_ENTRY * operator.entries + costs.CALL)
        # Rows of equal length have the fewest pairs.
        length = operator.entries / max(operator.shape[0], 1)
        self._expect(operator.entries * (length + 1) / 2, 0)

    def _expect(self, pairs: float, entries: float) -> None:
        """From the products of two entries of a row, and the entries of the triangle."""
        operator, (m, n) = self.operator, self.operator.shape
        forming = costs.GRAM_ENTRY * operator.entries + costs.GRAM_PAIR * pairs
        self.sweep_cost = (
            self.weight * (SWEEP_ENTRY * entries + SWEEP_COLUMN * n) + costs.SOLVE_CALL
        )
        # The triangle grows by doubling, beside a copy of A and its transposed pattern.
        entry = operator.dtype.itemsize + 4
        self.beside = (entry + 8) * operator.entries + 32 * m + 8 * entry * n
        self.entry_bytes = 3 * entry
        self.price = self.price._replace(
            cost=self.weight * forming + LEAST_COST, bytes=self.beside + self.entry_bytes * entries
        )

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        """Without the null space it is seldom chosen, so a bound on its size must do."""
        operator, matrix = self.operator, self.operator.whole()
        n, lengths = operator.shape[1], np.diff(matrix.indptr).astype(np.float64)
        self.pairs = (float(lengths @ lengths) + operator.entries) / 2
        self.most = entries = min(self.pairs - operator.entries + n, n * (n + 1) / 2)
        if (null := find_null_vectors(operator, budget.memory)).complete:
            self.null = null
            if entries > operator.entries and n > SAMPLE:
                entries = min(entries, sampled_entries(Compressed.of(matrix), n))
        self._expect(self.pairs, entries)
        self.keeps_nearest, self.price = self.null is not None, self.price._replace(analysis=None)

    @lazy
    def scale(self) -> Array:
        return inverses(self.operator.column_norms(), self.operator.dtype)

    def setup(self, budget: Budget = UNLIMITED) -> None:
        if self.price.analysis is not None:
            self.analyse(budget)
        rows, n = Compressed.of(self.operator.whole()), self.operator.shape[1]
        counts = np.bincount(rows.indices, minlength=n)
        limit = (budget.memory - self.beside) / self.entry_bytes
        if (lower := lower_gram(rows, self.scale, counts, self.most, limit)) is None:
            raise Unsuitable("the Gram matrix would exceed the limit on memory")
        lower.data[:] *= RELAXATION
        self._expect(self.pairs, lower.data.size)
        self.lower = lower

    def restore(self, correction: Array) -> Array:
        correction = correction * self.scale
        return self.null.remove_from(correction) if self.null else correction
