"""When to factor, and which way.

Iterating is like renting, and factoring like buying. The price of each factorization is known
before it is paid, and the cost of iterating is what has been spent or is foreseen from the rate.
"""

from __future__ import annotations

import math

from .._operators import Rows
from .._operators.stored import in_memory
from .._precondition import FACTORS, Factor, Side, Unsuitable
from .._precondition.factor import OVERHEAD
from .context import Context

# The memory that "auto" may give a factorization: a multiple of A's, and some for small ones.
MEMORY_MULTIPLE, MEMORY_FLOOR = 40, 64e6
# A matrix on disk may not fit in memory, so its factor must be a small part of it.
MAPPED_SHARE, MAPPED_FLOOR = 1 / 8, 1e6
# The longest call that Ctrl-C cannot interrupt, in operations: a few seconds.
LONGEST_STEP = 3e9
# A forecast from a few iterations is rough. So it can bring a purchase forward only to where
# this share of the price has been spent, or where the price is that of this many passes.
LEAST_SPENT, FEW_PASSES = 1 / 16, 32
# An analysis waits for this much in any case, since even the smallest costs some of it.
LEAST_WAIT = 600_000
# Until it is analysed, a factorization is taken to cost this many times its analysis in all.
UNKNOWN = 3
# An ordering is postponed after this share of the price foreseen for it, and some of what
# iterating costs. An easy graph takes less, and a hard one fills in heavily.
PATIENCE = 0.75
# The iterations that must be left for CG to use a factorization.
FEW_STEPS = 3


def memory_limit(operator: Rows) -> float:
    """In bytes, the same on every rank. Collective."""
    entry = operator.dtype.itemsize + (0 if operator.all_dense else 4)
    size: float = operator.total_entries * entry
    if not operator.comm.serial:  # every rank holds the whole factor
        size /= len(operator.comm.gather(None))
    if any(operator.comm.gather(operator.mapped)):
        return MAPPED_SHARE * size + MAPPED_FLOOR
    return MEMORY_MULTIPLE * size + MEMORY_FLOOR


class Offers:
    """The factorizations that are still open, for one solve."""

    def __init__(self, context: Context, limited: bool = True) -> None:
        self.context, self.limited = context, limited
        cache, operator = context.cache, context.operator
        if (
            not (limited or cache.factor)
            and isinstance(operator, Rows)
            and operator.shape[1] ** 2 > operator.entries
        ):
            operator = in_memory(operator)  # which is less than a dense factor would take
        self.factors: list[Factor] = []
        self.pass_cost = operator.pass_cost
        if not isinstance(operator, Rows):
            return
        self.memory = memory_limit(operator) if limited else math.inf
        for kind in FACTORS:
            if kind not in cache.unsuitable and kind.suits(operator, cache.damp):
                factor = cache.built.get(kind) or kind(operator, cache.damp)
                assert isinstance(factor, Factor)
                if factor.ready:
                    self.factors.append(factor)
                elif self._within_limits(factor):
                    factor.memory_limit = self.memory
                    self.factors.append(factor)

    def _within_limits(self, factor: Factor) -> bool:
        return not self.limited or (
            factor.bytes <= self.memory and factor.longest_step <= LONGEST_STEP
        )

    def charge(self, factor: Factor) -> int:
        """What it counts against maxiter.

        Someone who stops CG early wants its smooth iterate. Past its finite termination there
        is nothing early left, and only the arithmetic counts.
        """
        operator, budget = self.context.operator, self.context.budget
        if not (self.limited and self.context.options.maxiter):
            return 0
        late = budget.iterations >= min(operator.total_rows, operator.shape[1])
        return math.ceil(max(factor.cost - late * OVERHEAD, 0) / self.pass_cost)

    def best(self, foreseen: float = math.inf, spent: float = math.inf) -> Factor | None:
        """The cheapest factorization, if it is worth more iterations of these prices."""
        while self.factors:
            factor = min(self.factors, key=self._rank)
            if not self._is_worth(factor, foreseen, spent):
                # An analysis is a gamble, which one whose price is known need not wait for.
                known = [
                    f for f in self.factors if f.analysed and self._is_worth(f, foreseen, spent)
                ]
                return min(known, key=self._rank, default=None)
            if factor.analysed:
                return factor
            try:
                factor.analyse(PATIENCE * factor.analysis_cost + spent / 2 + foreseen * LEAST_SPENT)
            except (Unsuitable, MemoryError):
                self.factors.remove(factor)
            else:
                if not self._within_limits(factor):
                    self.factors.remove(factor)
        return None

    def _is_worth(self, factor: Factor, foreseen: float, spent: float) -> bool:
        if self.limited and self.charge(factor) + FEW_STEPS > self.context.budget.left:
            return False
        if not factor.analysed and spent < LEAST_WAIT:
            return False
        price = self._cost(factor)
        due = price if factor.analysed else factor.analysis_cost
        if due > (
            spent if factor.postponed else max(spent / LEAST_SPENT, FEW_PASSES * self.pass_cost)
        ):
            return False
        # CG slows down as it goes, so once the price has been spent a lower forecast will do.
        return price <= (foreseen if spent < price else max(2 * foreseen, spent / 3))

    def _cost(self, factor: Factor) -> float:
        if factor is self.context.cache.factor:
            return 0.0
        if factor.ready:
            return OVERHEAD / 2
        return factor.cost if factor.analysed else max(factor.cost, UNKNOWN * factor.analysis_cost)

    def _rank(self, factor: Factor) -> float:
        """LU goes before a cheaper one, since it does not square the condition number."""
        return self._cost(factor) / (4 if factor.side is Side.BOTH else 1)
