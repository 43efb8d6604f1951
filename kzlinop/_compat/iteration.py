"""CG that stops by SciPy's rules, and reports on itself as the plan's other runs do."""

from __future__ import annotations

import math

from .._driver import Progress, Report
from .._driver.forecast import Trend, forecast, slowed
from .recurrences import Recurrence
from .rules import FITTED, LIMIT, SOLVED, Answer, Rules, State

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
# The Python in an iteration, in operations.
ITERATION_OVERHEAD = 3000
# Every iteration is shown up to this one, and then only its multiples.
SHOWN = 10


def show_row(*cells: object) -> None:
    print(*(f"{cell:>11.3e}" if isinstance(cell, float) else f"{cell!s:>11}" for cell in cells))


class Iteration:
    def __init__(self, cg: Recurrence, rules: Rules, show: bool) -> None:
        self.cg, self.rules, self.show, self.margin = cg, rules, show, Margin(cg, rules)
        self.cost = cg.method.iteration_cost + ITERATION_OVERHEAD
        self.residual = cg.request.residual_norm
        self.answer: Answer | None = None
        self.misses = [rules.misses(State(self.residual, math.inf, 0, 0, 1), cg.request.b_norm)]
        self.reviews = [0]

    def advance(self, until: float) -> Answer | None:
        """Up to that iteration, or until a rule holds: then there is an answer."""
        cg, rules, request = self.cg, self.rules, self.cg.request
        free = not rules.may_regularize
        while not self.answer and cg.iterations < until:
            state, count = cg.advance(), cg.iterations
            fall, self.residual = state.residual / self.residual, state.residual
            if self.show and (count <= SHOWN or count % SHOWN == 0):
                show_row(count, *state)
            istop = rules.verdict(state, request.b_norm) or cg.ending
            istop = istop or LIMIT * (count >= rules.limit)
            if istop and not (free and self.margin.is_owed(istop, state, fall)):
                step = cg.step()
                self.answer = Answer(step, istop, count, request.measure(step), *state[3:])
            elif count >= until:
                self.misses.append(rules.misses(state, request.b_norm))
                self.reviews.append(count)
        return self.answer

    def report(self, progress: Progress) -> Report:
        """On the iterations since the review before the last."""
        method, (then, now) = self.cg.method, self.reviews[-2:]
        trends = [
            Trend(before, after, 1.0) for before, after in zip(*self.misses[-2:], strict=True)
        ]
        left = self.rules.limit * (1 + LIMIT_SHARE) - now
        remaining = min(slowed(forecast(trends, now - then, now), now), left) * self.cost
        method.repack(now * self.cost, remaining)
        return Report(method.name, (progress,), now, self.cost, now * self.cost, remaining)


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
