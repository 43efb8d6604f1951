"""The loop: iterate until a rule holds, and now and then ask whether there is a cheaper way."""

from __future__ import annotations

import math

import numpy as np

from .._operators import Rows
from .._precondition import Factor
from .._precondition.factor import OVERHEAD
from .._strategy.factoring import REPACK_RETURN
from .arguments import Request
from .recurrences import Recurrence
from .rules import FITTED, LIMIT, REASONS, SOLVED, START, Rules, State
from .shortcut import Answer, Shortcut

# Once CG's gradients are this far from orthogonal, rounding shows in its iterates.
LOST_ORTHOGONALITY = 1e-7
# Then, to be no worse than an LSQR that was luckier, CG meets tolerances this much tighter,
# and then makes this share of its iterations again, and a few.
TIGHTER, EXTRA_SHARE, EXTRA = 0.8, 1 / 16, 2
# Rounding can delay CG by a quarter more than LSQR, so the default limit grows by this share.
LIMIT_SHARE = 1 / 3
# A step that leaves this little of the residual is CG's finite termination.
TERMINAL_FALL = 1e-2
# Fewer iterations than this give no rate to forecast from.
FIRST_REVIEW = 8
# A forecast is believed up to this many times the iterations made.
TRUSTED = 4
# Iterations are costed down by this, as a failed analysis must not use up the lead over SciPy.
CAUTION = 0.5
# The Python in an iteration, in operations.
ITERATION_OVERHEAD = 3000
# Every iteration is shown up to this one, and then only its multiples.
SHOWN = 10


def run(
    kind: type[Recurrence], request: Request, rules: Rules, show: bool, known: Factor | None = None
) -> Answer:
    if show:
        print(
            f"kzlinop.compat.{kind.__name__.lower()}: A is {request.shape[0]} by "
            f"{request.shape[1]}, damp {request.damp:g}, atol {rules.atol:g}, btol {rules.btol:g}, "
            f"conlim {rules.conlim:g}, at most {rules.limit:g} iterations"
        )
        _show_row("iteration", "|r|", "|A'r|/|r|", "|x|", "|A|", "cond(A)")
    answer = _iterate(kind, request, rules, show, known)
    if show:
        print(f"istop {answer.istop} after {answer.iterations} iterations: {REASONS[answer.istop]}")
        print(f"|r| = {answer.norms.residual:.6e}, |x| = {answer.norms.x:.6e}")
    return answer


def _show_row(*cells: object) -> None:
    print(*(f"{cell:>11.3e}" if isinstance(cell, float) else f"{cell!s:>11}" for cell in cells))


def _iterate(
    kind: type[Recurrence], request: Request, rules: Rules, show: bool, known: Factor | None
) -> Answer:
    operator, b_norm = request.operator, request.b_norm
    cg = kind(request) if request.residual_norm and operator.shape[1] and rules.limit > 0 else None
    if cg is None or not cg.gradient > 0:
        step = np.zeros(operator.shape[1], operator.dtype)
        return Answer(step, START, 0, request.measure(step), 0.0, 0.0)
    free = not rules.may_regularize
    planner = Planner(cg, rules, free and isinstance(operator, Rows))
    if known and planner.may_factor and (answer := planner.factor(0, 0, known)):
        return answer
    margin, review, residual = Margin(cg, rules), FIRST_REVIEW, request.residual_norm
    while True:
        state, count = cg.advance(), cg.iterations
        fall, residual = state.residual / residual, state.residual
        if show and (count <= SHOWN or count % SHOWN == 0):
            _show_row(count, *state)
        istop = rules.verdict(state, b_norm) or cg.ending or LIMIT * (count >= rules.limit)
        if istop and not (free and margin.is_owed(istop, state, fall)):
            break
        if count == review:
            review += review // 2
            if answer := planner.review(state):
                return answer._replace(iterations=count + answer.iterations)
    step = cg.step()
    return Answer(step, istop, count, request.measure(step), state.A_norm, state.condition)


class Margin:
    """The iterations past a rule that make up for rounding, so that the fit is never worse."""

    def __init__(self, cg: Recurrence, rules: Rules) -> None:
        self.cg, self.rules = cg, rules
        self.perturbed, self.end = False, math.inf

    def is_owed(self, istop: int, state: State, fall: float) -> bool:
        cg, rules, count = self.cg, self.rules, self.cg.iterations
        if cg.ending or count >= self.end or istop not in (SOLVED, FITTED, LIMIT):
            return False
        if istop == SOLVED and fall < TERMINAL_FALL:
            return False
        self.perturbed = self.perturbed or cg.overlap() > LOST_ORTHOGONALITY
        if self.perturbed and self.end == math.inf:
            tighter = rules._replace(atol=rules.atol * TIGHTER, btol=rules.btol * TIGHTER)
            if count >= rules.limit:
                self.end = count * (1 + LIMIT_SHARE) + EXTRA
            elif tighter.verdict(state, cg.request.b_norm):
                self.end = count * (1 + EXTRA_SHARE) + EXTRA
        return self.perturbed


class Planner:
    """Buys a factorization, or a faster copy of A, once the iterations ahead would cost more."""

    def __init__(self, cg: Recurrence, rules: Rules, may_factor: bool) -> None:
        self.cg, self.rules, self.may_factor = cg, rules, may_factor
        self.shortcut: Shortcut | None = None
        self.reviewed = 0
        self.distances = (math.inf, math.inf)

    def review(self, state: State) -> Answer | None:
        method = self.cg.method
        cost = method.iteration_cost + ITERATION_OVERHEAD
        foreseen, spent = self._forecast(state) * cost, self.cg.iterations * cost
        worth_asking = self.may_factor and min(foreseen, spent) > OVERHEAD
        if worth_asking and (answer := self.factor(CAUTION * foreseen, CAUTION * spent)):
            return answer
        if min(spent, foreseen / REPACK_RETURN) > method.repack_cost:
            method.repack()
        return None

    def factor(self, foreseen: float, spent: float, known: Factor | None = None) -> Answer | None:
        self.shortcut = self.shortcut or Shortcut(self.cg.request, self.rules, known)
        answer = self.shortcut.attempt(foreseen, spent)
        self.may_factor = bool(self.shortcut.offers.factors)
        return answer

    def _forecast(self, state: State) -> float:
        """The iterations to come, at the rate since the last review."""
        count, before = self.cg.iterations, self.distances
        span, self.reviewed = count - self.reviewed, count
        self.distances = self.rules.distances(state, self.cg.request.b_norm)
        needed = min(
            now * span / (then - now) if now < then else math.inf
            for now, then in zip(self.distances, before, strict=True)
        )
        return min(needed, self.rules.limit * (1 + LIMIT_SHARE) - count, TRUSTED * count)
