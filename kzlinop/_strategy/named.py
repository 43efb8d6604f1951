"""The plan for a method that the caller named."""

from __future__ import annotations

from collections.abc import Sequence

from .._driver import Solution, Stage
from .._methods import Method
from .._stopping import Residual
from .consistent import solve_consistent, zero_rows_rule_out
from .context import Context, unfinished
from .least_squares import by_row_method, is_felt, minimize_by_cg, own_cg
from .restarts import Plan, converge, end_stalled, give_up, run_out


def named(context: Context, method: type[Method], solutions: Sequence[Solution]) -> Plan[None]:
    options, base = context.options, context.base
    if options.bounds is not None:
        # Nothing can show that the bounds exclude every solution, so a stall is no sign.
        give_up((yield from converge(context, Stage(method, base, Residual(), solutions))))
        return
    if method.minimizes:
        if not context.minimizes:
            stage = Stage(own_cg(context), base, Residual(), solutions)
            solutions = yield from solve_consistent(context, stage)
        if solutions:
            yield from minimize_by_cg(context, solutions)
        return

    if options.damp and base.columns is None and is_felt(context):
        # The slack variables cannot be rebuilt from x, so there is no restart in this form.
        stage = Stage(method, base, context.criterion(), solutions, pauses_on_stall=True)
        yield from run_out(context, (yield stage), end_stalled)
    elif not options.damp and options.lstsq is not True:
        hopeful = [
            s for s in solutions if not (context.minimizes and zero_rows_rule_out(context, s))
        ]
        stage = Stage(method, base, Residual(), hopeful, pauses_on_stall=True)
        if method.krylov:  # which finds out by itself, and has plateaus of its own
            stage = stage._replace(pauses_on_stall=False)
        yield from solve_consistent(context, stage)
    if solutions := unfinished(solutions):
        yield from by_row_method(context, method, solutions)
