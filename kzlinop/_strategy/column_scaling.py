"""Least squares for `method="auto"`: CG, on unit columns where that pays."""

from __future__ import annotations

from collections.abc import Sequence

from .._driver import Adoption, Run, Solution, Stage
from .._methods import Cgmn, Cgnr
from .._operators import Rows
from .._problem import Iterate
from .._stopping import Residual
from . import cost
from .context import Context, unfinished
from .least_squares import by_cg, minimum_criterion, reached, unit_columns
from .nearest import (
    accept,
    is_unique,
    move_to_nearest,
    probe_null_space,
    second_stage,
    without_null,
)
from .restarts import Plan, converge


def minimize_cheaply(context: Context, stage: Stage, solutions: Sequence[Solution]) -> Plan[None]:
    """Plain CG, or CG on unit columns where that pays for finding the nearest solution after."""
    options = context.options
    # A solve that maxiter may cut short keeps to plain CG, whose iterates are regularized.
    if options.M_kind == "auto" and not options.maxiter:
        run = yield stage._replace(budget=cost.first_review(context.operator))
        while run.live and not cost.is_worth_leaving(run, cost.OTHER_SWEEPS * cost.NEAREST_SOLVES):
            run = yield run.resumed(run.method.iterations)
        if not (solutions := unfinished(solutions)):
            return
        gain = cost.gain_from_unit_columns(solutions[0].problem)
        pays = gain > cost.NEAREST_SOLVES
        if pays and gain < cost.SURE_GAIN and run.live:
            pays = yield from _scaling_pays(context, run)
        if pays and (solutions := unfinished(solutions)):
            yield from _on_unit_columns(context, solutions)
        if not unfinished(solutions):
            return
        stage = run.resumed()
    yield from by_cg(context, stage)


def _scaling_pays(context: Context, plain: Run) -> Plan[bool]:
    """Whether CG on unit columns catches up with plain CG in a fraction of its iterations."""
    if (more := cost.TRIAL - plain.method.iterations) > 0:
        plain = yield plain.resumed(more)
    if not plain.live:
        return False
    leaders = plain.live.copy()
    solutions = [tracker.solution for tracker in leaders]
    budget = plain.method.iterations // (cost.NEAREST_SOLVES + 1)
    starts = [tracker.first.iterate for tracker in leaders]
    stage = Stage(Cgnr, unit_columns(context), Residual(), solutions, budget, starts)
    trial = yield stage._replace(adoption=Adoption.NEVER)
    pairs = zip(leaders, trial.trackers, strict=True)
    return all(scaled.share_left() <= unscaled.share_left() for unscaled, scaled in pairs)


def _on_unit_columns(context: Context, solutions: Sequence[Solution]) -> Plan[None]:
    budget, scaling = context.budget, unit_columns(context)
    began = budget.spent
    stage = Stage(Cgnr, scaling, minimum_criterion(context), solutions)
    minima: dict[Solution, Iterate] = reached((yield from converge(context, stage)), adopted=True)
    for solution, minimum in minima.items():
        if is_unique(context, solution.problem, minimum):
            accept(context, solution, minimum)
    if not (minima := {s: minimum for s, minimum in minima.items() if not s.done}):
        return

    # Sweeps on the rows may be quick. If not, a few more solves like that one show the null space.
    method = Cgmn if isinstance(context.operator, Rows) else Cgnr
    allowed = (budget.spent - began) * cost.PROBE_SOLVES
    run = yield second_stage(context, method, minima)._replace(budget=4, pauses_on_stall=False)
    while (
        run.live and (run.method.iterations + run.forecast()) * run.method.iteration_cost < allowed
    ):
        run = yield run.resumed(run.method.iterations)
    if not (minima := {s: minimum for s, minimum in minima.items() if not s.done}):
        return
    scaling = context.cache.keep("undamped columns", scaling.undamped)
    basis = yield from probe_null_space(context, scaling, next(iter(minima)).problem)
    if basis is not None:
        for solution, minimum in minima.items():
            x = without_null(context, solution.problem, minimum.x, basis)
            accept(context, solution, minimum, x)
    yield from move_to_nearest(
        context, method, {s: x for s, x in minima.items() if not s.done}, True
    )
