"""What a strategy knows: the solve at hand, and what earlier ones on this matrix left."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

from .._driver import Budget, Solution
from .._operators import Operator
from .._options import Options
from .._precondition import DenseGram, DenseQr, Factor, Preconditioner, Unsuitable
from .._stopping import Criterion, LeastSquares, Residual

P = TypeVar("P", bound=Preconditioner)

# A criterion may measure with a dense factorization of this many entries, or of this many
# vectors of length m + n: memory then stays O(m + n).
SMALL_ENTRIES, SMALL_VECTORS = 40_000, 4
# And of this price, or that of this many passes, which is less than other evidence costs.
SMALL_PRICE, SMALL_PASSES = 5e7, 100


def unfinished(solutions: Iterable[Solution]) -> list[Solution]:
    return [solution for solution in solutions if not solution.done]


class Cache:
    """What solves on one matrix, with one damping, have built or found out."""

    def __init__(self, operator: Operator, damp: float) -> None:
        self.operator, self.damp = operator, damp
        self.plain = Preconditioner(operator, damp)
        self.built: dict[object, Preconditioner] = {}
        self.unsuitable: set[type[Factor]] = set()
        self.factor: Factor | None = None  # the one that last solved the system
        self.method: str | None = None  # what "auto" iterated with, for A x = b

    def keep(self, key: object, make: Callable[[], P]) -> P:
        if key not in self.built:
            self.built[key] = make()
        return self.built[key]  # type: ignore[return-value]

    def built_factor(self) -> Factor | None:
        return next((p for p in list(self.built.values()) if isinstance(p, Factor)), None)

    def small_factor(self) -> DenseGram | DenseQr | None:
        """An exact dense factorization, if it is cheap enough to measure with. Collective."""
        operator = self.operator
        m, n = operator.total_rows, operator.shape[1]
        small = 0 < n * min(m, n) <= max(SMALL_ENTRIES, SMALL_VECTORS * (m + n))
        for kind in (DenseGram, DenseQr):
            factor = self.built.get(kind)
            if factor is None and small and kind not in self.unsuitable:
                if not kind.suits(operator, self.damp) or operator.frobenius == 0:
                    continue
                factor = kind(operator, self.damp)  # type: ignore[arg-type]
                if factor.cost > max(SMALL_PRICE, SMALL_PASSES * operator.pass_cost):
                    continue
                try:
                    factor.setup()
                except Unsuitable:
                    self.unsuitable.add(kind)
                    continue
                self.built[kind] = factor
            if factor is not None:
                return factor  # type: ignore[return-value]
        return None


class Context:
    """One solve. `names` are the methods that may run, best first."""

    __slots__ = (
        "base",
        "budget",
        "cache",
        "chooses",
        "minimizes",
        "names",
        "operator",
        "options",
        "workers",
    )

    def __init__(
        self,
        cache: Cache,
        base: Preconditioner,
        options: Options,
        names: tuple[str, ...],
        budget: Budget,
        workers: int,
    ) -> None:
        self.cache, self.operator, self.options = cache, cache.operator, options
        self.base = base  # the caller's preconditioner, or none
        self.names, self.budget, self.workers = names, budget, workers
        # Whether the choice of method is open, and whether a least-squares solution is a success.
        self.chooses = options.method == "auto" and names[0] == "cgnr"
        self.chooses &= options.M_kind != "operator"
        self.minimizes = options.damp > 0 or options.may_minimize

    def derived(self, key: str, make: Callable[[], P]) -> P:
        """A preconditioner on top of the caller's, which is kept unless that may change."""
        return self.cache.keep(key, make) if self.base is self.cache.plain else make()

    def criterion(self, residual: Residual | None = None) -> Criterion:
        """The test of success."""
        residual = residual or Residual()
        return LeastSquares(residual, self.cache.small_factor) if self.minimizes else residual
