"""Leaving the iteration for a factorization, where the cost model finds that cheaper."""

from __future__ import annotations

import math
from time import perf_counter
from typing import NamedTuple

from .._driver import Driver, Monitor
from .._options import Options
from .._precondition import Factor
from .._stopping import Residual
from .._strategy import Context
from .._strategy.factoring import FIRST_TRY, solve_factored
from .._strategy.offers import Offers
from .._typing import Array
from .arguments import Request
from .rules import FITTED, FITTED_TO_ROUNDING, SOLVED, SOLVED_TO_ROUNDING, Norms, Rules, State

# A factorization gains many digits with each step, so it is asked for this many.
TOLERANCE = 1e-10
# What a recomputed residual or gradient can be held to, whatever the caller's tolerances.
ATTAINABLE = 1e-14


class Answer(NamedTuple):
    step: Array  # from x0
    istop: int
    iterations: int
    norms: Norms
    A_norm: float
    condition: float


class Shortcut:
    """The factorizations on offer for one request. `known` is one that is already paid for."""

    def __init__(self, request: Request, rules: Rules, known: Factor | None = None) -> None:
        self.request, self.rules = request, rules
        rtol = min(max(min(rules.atol, rules.btol), ATTAINABLE), TOLERANCE)
        self.options = Options(rtol=rtol, lstsq=True, damp=request.damp)
        self._pose()
        if known is not None:
            self.context.cache.built[type(known)] = self.context.cache.factor = known
        self.offers = Offers(self.context)

    def _pose(self) -> None:
        options = self.options
        cache, setup, names, self.solutions, self.shape = self.request.system.pose(
            self.request.residual, None, options
        )
        self.monitor = Monitor(options, perf_counter())
        self.driver = Driver(setup._replace(maxiter=FIRST_TRY), self.solutions, self.monitor)
        self.context = Context(cache, cache.plain, options, names, self.driver.budget, 1)

    def attempt(self, foreseen: float, spent: float) -> Answer | None:
        """The solution, if a factorization is worth these costs of iterating and succeeds."""
        while (factor := self.offers.best(foreseen, spent)) is not None:
            # Left to itself, a failed factorization would be followed by another at any cost.
            others = [other for other in self.offers.factors if other is not factor]
            self.offers.factors = [factor]
            self.monitor.open(self.context.operator, self.solutions, self.shape, {})
            self.driver.carry_out(
                solve_factored(self.context, self.offers, factor, Residual(), self.solutions)
            )
            if factor.ready:
                return self._judge(factor)
            self.offers.factors = others
        return None

    def _judge(self, factor: Factor) -> Answer | None:
        request, rules = self.request, self.rules
        # Past conlim, the exact solution is the very thing that the caller is guarding against.
        if not (condition := factor.estimate_condition()) < rules.conlim:
            return None
        step = self.solutions[0].best.iterate.x
        norms = request.measure(step)
        A_norm = math.hypot(request.operator.frobenius, request.damp * math.sqrt(len(step)))
        slope = norms.gradient / norms.damped if norms.damped else 0.0
        state = State(norms.damped, slope, norms.x, A_norm, 1.0)
        # Only at this accuracy is it sure to be ahead of where the iteration would have ended.
        strict = rules._replace(atol=self.options.rtol, btol=self.options.rtol)
        if (istop := strict.verdict(state, request.b_norm)) not in (SOLVED, FITTED):
            return None
        if rules.verdict(state, request.b_norm) not in (SOLVED, FITTED):
            istop = SOLVED_TO_ROUNDING if istop == SOLVED else FITTED_TO_ROUNDING
        return Answer(step, istop, self.driver.budget.iterations, norms, A_norm, condition)
