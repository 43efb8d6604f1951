"""Which stage comes next.

A strategy is a generator. It yields a stage, and is sent the run once that has ended, paused or
spent its budget. So a plan reads from top to bottom, and plans compose by `yield from`.
"""

from __future__ import annotations

from collections.abc import Sequence

from .._driver import Solution, Strategy
from .._methods import METHODS
from .._methods.selective import SelectiveRk
from .._operators import Rows
from .._result import Status
from .._stopping import NO_EVIDENCE
from .automatic import automatic
from .bounded import bounded
from .context import Cache, Context, unfinished
from .factoring import always_factored
from .named import named
from .selective import selective


def strategy(context: Context, solutions: Sequence[Solution]) -> Strategy:
    """The plan for these options."""
    solutions, operator, options = unfinished(solutions), context.operator, context.options
    if not solutions:
        return _accept_start(context, solutions)
    if options.bounds is not None and "cgnr" in context.names:
        return bounded(context, solutions)
    if isinstance(operator, Rows) and operator.frobenius == 0:
        return _accept_start(context, solutions)
    if options.M_kind == "factor":
        return _factored(context, solutions)
    if context.chooses:
        return automatic(context, solutions)
    if options.selects:
        return selective(context, solutions)
    if options.sampling == "greedy":
        return named(context, SelectiveRk, solutions)
    return named(context, METHODS[context.names[0]], solutions)


def _factored(context: Context, solutions: Sequence[Solution]) -> Strategy:
    yield from always_factored(context, solutions)
    if solutions := unfinished(solutions):
        yield from named(context, METHODS["cgnr"], solutions)


def _accept_start(context: Context, solutions: Sequence[Solution]) -> Strategy:
    """Where A is zero, every x is a minimum."""
    for solution in solutions:
        if context.minimizes:
            verdict = context.criterion().check(solution.problem, solution.start, NO_EVIDENCE)
            solution.offer(verdict, "")
        solution.give_up(Status.INCONSISTENT)
    yield from ()


__all__ = ["Cache", "Context", "strategy"]
