"""A finished solve, turned into a `Result`."""

from __future__ import annotations

import numpy as np

from .._driver import Driver, Outcome, Shaping, Solution
from .._precondition import Factor
from .._result import SUCCESS, Result, Status
from .._strategy import Context
from .._typing import Array
from .messages import condition_of, conditioning, describe

# A residual norm that is less than this many times its rounding error is taken again.
TRUSTED = 100


def make_result(driver: Driver, context: Context, shape: Shaping) -> Result:
    """Collective."""
    if not shape.vector:
        return _of_many(driver, context, shape)
    (solution,), monitor, iterations = driver.solutions, driver.monitor, driver.iterations
    status, x = solution.status, solution.best.iterate.x
    norm, factor = _final_norm(solution), _factor(driver, context)
    history = monitor.finish(iterations, driver.work, [norm]) if monitor.active else None
    limit = None if monitor.cut_off else context.maxiter
    success = solution.best.status is not None
    return Result(
        x if shape.restore is None else shape.restore(x),
        success,
        status,
        describe(solution, norm, context.options, limit, factor)
        + ("" if success else _shortage(driver)),
        0 if success else _failure_info([status], iterations),
        iterations,
        norm,
        solution.method or context.names[0],
        driver.lam,
        monitor.elapsed,
        history,
        tuple(driver.stages),
        condition_of(solution, factor),
        objective=objective_of(solution, norm),
        multipliers=_multipliers(solution),
        rank=_rank(factor, context),
    )


def _of_many(driver: Driver, context: Context, shape: Shaping) -> Result:
    solutions, iterations, monitor = driver.solutions, driver.iterations, driver.monitor
    norms = [_final_norm(solution) for solution in solutions]
    statuses = [solution.status for solution in solutions]
    factor = _factor(driver, context)
    failed = [j for j, status in enumerate(statuses) if status not in SUCCESS]
    settled, status = shape.settled, shape.statuses(statuses)
    message = f"Solved {len(status) - len(failed)} of {len(status)} columns."
    for j in {statuses[j]: j for j in reversed(failed)}.values():
        text = describe(solutions[j], norms[j], context.options, context.maxiter, factor)
        message += f" Column {settled.rest[j] if settled else j}: {text}"
    if solutions and not failed:
        message += conditioning(solutions[0], factor)
    ran = [solution.method for solution in solutions if solution.method]
    if settled:
        ran += [settled.stage.method] * (len(status) - len(solutions))
    known = factor.estimate_condition() if settled and factor else None
    history = monitor.finish(iterations, driver.work, norms)
    return Result(
        x=shape.unknowns([solution.best.iterate.x for solution in solutions]),
        success=not failed,
        status=status,
        message=message + (_shortage(driver) if failed else ""),
        info=_failure_info(statuses, iterations) if failed else 0,
        iterations=iterations,
        residual_norm=shape.numbers(norms),
        method=max(dict.fromkeys(ran), key=ran.count, default=context.names[0]),
        lam=driver.lam,
        elapsed=monitor.elapsed,
        history=history,
        stages=tuple(driver.stages),
        condition=max(filter(None, (condition_of(s, factor) for s in solutions)), default=known),
        objective=shape.objectives(list(map(objective_of, solutions, norms))),
        multipliers=shape.multipliers(list(map(_multipliers, solutions))),
        rank=_rank(factor, context),
    )


def objective_of(solution: Solution, residual_norm: float) -> float:
    """F, with a `residual_norm` that may be more accurate than the iterate's own."""
    whole, own = solution.best.iterate.norm, solution.best.iterate.residual_norm
    return float(max(whole - own, 0) * (whole + own) + residual_norm * residual_norm) / 2


def _multipliers(solution: Solution) -> Array | None:
    terms, known = solution.problem.nonsmooth, solution.best.multipliers
    if terms is None or terms.constraints is None or known is not None:
        return known
    # Only an x with F = 0 can succeed without a method's multipliers, and there they vanish.
    return np.full(terms.constraints.shape[0], 0.0 if solution.best.status else np.nan)


def _failure_info(statuses: list[Status | None], iterations: int) -> int:
    return -1 if Status.BREAKDOWN in statuses else max(iterations, 1)


def _final_norm(solution: Solution) -> float:
    iterate = solution.best.iterate
    stale = solution.problem.operator.is_copy and not solution.best.status
    if solution.best.status is Status.CONVERGED or (
        iterate.residual_norm > TRUSTED * iterate.rounding_bound and not stale
    ):
        return iterate.residual_norm
    return solution.problem.measure(iterate.x, precise=True).residual_norm


def _factor(driver: Driver, context: Context) -> Factor | None:
    """The one that knows most about A's conditioning."""
    kept = (built for built in list(context.cache.built.values()) if isinstance(built, Factor))
    factor = driver.factor or next(kept, None)
    try:
        if factor is not None and factor.row_weights is None:
            context.operator.comm.attempt(factor.estimate_condition)
    except MemoryError:
        return None
    return factor


def _rank(factor: Factor | None, context: Context) -> int | None:
    """Regularizers are part of what is factored, so they hide the rank of A."""
    regularized = context.damped or context.options.penalty or context.options.constraints
    return None if factor is None or regularized else factor.rank


def _shortage(driver: Driver) -> str:
    """For a failure: the stage that would have succeeded may have had no room."""
    said = any(solution.cause is Outcome.OUT_OF_MEMORY for solution in driver.solutions)
    short = driver.short_of_memory and not said
    return " A stage ran out of memory, so more of that may help." if short else ""
