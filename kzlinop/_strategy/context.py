"""What a plan knows: the solve at hand, and what earlier ones on this matrix have built."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import TypeVar
from weakref import WeakKeyDictionary

from .. import _tuning as tuning
from .._factorization import NONE_KEPT, Analyses
from .._lazy import lazy
from .._methods import METHODS, Cgnr, Findings, Setup
from .._methods.cgmn import is_tall
from .._operators import Operator, Rows
from .._operators.stored import in_memory
from .._precondition import Factor, Identity, Preconditioner
from .._precondition.newton import NewtonSystem
from .._precondition.sparse import Ordered
from .._problem import Problem
from .limits import default_maxiter, memory_limit, worthwhile_workers

P = TypeVar("P", bound=Preconditioner)


class Cache:
    """What solves on one matrix, with one damping, have built or found out."""

    _on_rows: Cache | None = None

    def __init__(self, operator: Operator, damp: float, analyses: Analyses = NONE_KEPT) -> None:
        self.operator, self.damp = operator, damp
        self.analyses = analyses  # shared with the caches for other dampings, weights and values
        self.plain: Preconditioner = Identity(operator, damp)
        self.built: dict[object, Preconditioner] = {}  # by their class, if they have served
        self.unsuitable: set[type[Preconditioner]] = set()
        self.winner: object = None  # the candidate that last met its test, if it needed no set-up

    @lazy
    def findings(self) -> WeakKeyDictionary[Preconditioner, dict[str, Findings]]:
        """Those of the last success with each preconditioner, by the name of the method."""
        return WeakKeyDictionary()

    def on_rows(self) -> Cache:
        """The one for the operator's rows, once they have been recovered. Until then, this one."""
        if self._on_rows is None and (rows := self.operator.recovered()) is not None:
            self._on_rows = Cache(rows, self.damp, self.analyses)
        return self._on_rows or self

    @lazy
    def undamped(self) -> Cache:
        return Cache(self.operator, 0.0, self.analyses)


class Context:
    """One solve. `names` are the methods that honour its options, best first."""

    is_main = True  # or else its problems are on the side, while the caller's x stands still

    def __init__(
        self, cache: Cache, setup: Setup, names: tuple[str, ...], problems: Sequence[Problem]
    ) -> None:
        self.cache, self.operator, self.damp = cache, cache.operator, cache.damp
        self.setup, self.base = setup, setup.preconditioner  # the caller's M, or none
        self.options = options = setup.options
        self.names, self.problems = names, problems
        self.methods = [METHODS[name].method for name in names]
        self.method = self.methods[0]
        self.maxiter, self.workers = setup.maxiter, setup.workers
        self.bounded = setup.bounds is not None
        self.nonsmooth = problems[0].nonsmooth if problems else None
        # Whether a least-squares solution is a success.
        self.minimizes = self.damp > 0 or (options.lstsq is not False and not options.selects)
        # Whether any minimum will do. Otherwise it must be the one nearest the origin.
        self.takes_any_minimum = self.bounded or options.inequalities is not None
        self.takes_any_minimum |= self.nonsmooth is not None
        self.damped = bool(self.damp or self.operator.stack)
        self.expects_noise = self.damped or (options.lstsq is True and is_tall(self.operator))
        # Whether the choice of method is open, and that of a preconditioner too.
        self.chooses = options.method == "auto" and self.method is Cgnr
        self.chooses &= options.M_kind != "operator"
        self.may_build = self.chooses and options.M_kind == "auto"
        # An atol above the relative tolerance is a noise level, where the early iterate is wanted.
        self.has_noise_level = options.atol > 0 and any(
            tuning.NOISE_LEVEL * problem.b_norm < options.atol == problem.tolerance
            for problem in problems
        )
        # Whether a factorization costs so few passes that x should be as accurate as LAPACK's.
        self.direct = (
            self.may_build
            and isinstance(self.operator, Rows)
            and has_short_side(self.operator.total_rows, self.operator.shape[1])
            and not (self.has_noise_level or self.maxiter < tuning.SMALL_LIMIT)
        )

    @lazy
    def least_damp(self) -> float:
        """It is positive if damping makes the minimum unique. Collective."""
        return self.operator.stack.least_damp() if self.operator.stack else self.damp

    @property
    def may_recover(self) -> bool:
        """Whether the plan may recover the rows of an operator that offers only products."""
        return self.may_build and self.is_main and self.operator.opaque is not None

    @property
    def has_free_unknowns(self) -> bool:
        """Whether some are damped, and others not."""
        return self.operator.stack is not None and not self.operator.stack.damp.all()

    @property
    def longest_stall(self) -> float:
        """The iterations after which a row method that has stalled is given up."""
        return tuning.PATIENCE_SHARE * max(self.maxiter, default_maxiter(self.operator, False))

    def is_beyond_maxiter(self, preconditioner: Preconditioner) -> bool:
        """Whether its set-up costs more than all the iterations that the caller allows."""
        allowed = self.maxiter * self.operator.pass_cost
        return self.may_build and preconditioner.price.cost > allowed

    def on_rows(self) -> Context:
        """The same solve, once the operator's rows have been recovered."""
        cache = self.cache.on_rows()
        workers = worthwhile_workers(cache.operator, len(self.problems), self.options.threads)
        problems = [p._replace(operator=cache.operator, workers=workers) for p in self.problems]
        setup = self.setup._replace(preconditioner=cache.plain, workers=workers)
        return Context(cache, setup, self.names, problems)

    def on_the_side(self) -> Context:
        """For systems with the same matrix and no damping, that have a solution."""
        side = copy.copy(self)
        side.is_main = side.has_noise_level = False
        if self.damp:
            side.cache, side.base = self.cache.undamped, copy.copy(self.base)
            side.damp = side.base.damp = 0.0
        return side

    @lazy
    def memory(self) -> float:
        """The bytes that a preconditioner may take. Collective."""
        if (kind := self.options.M_kind) in ("factor", None):
            return math.inf if kind else tuning.ALLOWANCE
        return memory_limit(self.operator)

    @lazy
    def _to_factor(self) -> Operator:
        """Where a factor is demanded, a copy of rows on disk takes less than a dense one would."""
        operator = self.operator
        demanded = self.options.M_kind == "factor" and not self.bounded
        if demanded and isinstance(operator, Rows) and operator.shape[1] ** 2 > operator.entries:
            return in_memory(operator)
        return operator

    def preconditioner(self, kind: type[P]) -> P | None:
        """One that was built before, or a new one; None if it does not suit A. Collective."""
        cache = self.cache
        if (known := cache.built.get(kind)) is not None:
            return known  # type: ignore[return-value]
        operator = self._to_factor if issubclass(kind, Factor) else self.operator
        if kind in cache.unsuitable or not kind.suits(operator, self.damp):
            return None
        new = kind(operator, self.damp)
        if isinstance(new, Ordered):
            new.analyses = cache.analyses
        if isinstance(new, NewtonSystem) and self.nonsmooth is not None:
            new.expect(self.nonsmooth)
        return new

    def permits(self, preconditioner: Preconditioner) -> bool:
        """Whether its set-up fits in memory, and would not hold up Ctrl-C for long. Collective."""
        price = preconditioner.price
        quick = price.longest_step <= tuning.LONGEST_STEP or self.options.M_kind == "factor"
        return preconditioner.ready or (quick and price.bytes <= self.memory)


def has_short_side(m: int, n: int) -> bool:
    side, short = min(m, n), tuning.SHORT_SIDE
    return side <= short or (side <= 2 * short and max(m, n) >= tuning.SLENDER * side)
