"""A finished solve, turned into a `Result`."""

from __future__ import annotations

from .._driver import Driver, Shaping, Solution
from .._result import SUCCESS, Result, Status
from .._strategy import Context
from .messages import conditioning, describe

# A residual norm that is less than this many times its rounding error is taken again.
TRUSTED = 100


def make_result(driver: Driver, context: Context, shape: Shaping) -> Result:
    """Collective."""
    if not shape.vector:
        return _of_many(driver, context, shape)
    (solution,), monitor, iterations = driver.solutions, driver.monitor, driver.budget.iterations
    status, x = solution.status, solution.best.iterate.x
    norm, condition = _final_norm(solution), _condition(context, solution)
    history = monitor.finish(iterations, driver.work, [norm]) if monitor.active else None
    limit = None if monitor.cut_off else driver.budget.limit
    success = solution.best.status is not None
    return Result(
        x if shape.restore is None else shape.restore(x),
        success,
        status,
        describe(solution, norm, context.options, limit, condition),
        0 if success else _failure_info([status], iterations),
        iterations,
        norm,
        solution.method or context.names[0],
        driver.lam,
        monitor.elapsed,
        history,
        tuple(driver.stages),
        condition,
    )


def _of_many(driver: Driver, context: Context, shape: Shaping) -> Result:
    solutions, iterations, monitor = driver.solutions, driver.budget.iterations, driver.monitor
    norms = [_final_norm(solution) for solution in solutions]
    statuses = [solution.status for solution in solutions]
    conditions = [_condition(context, solution) for solution in solutions]
    failed = [j for j, status in enumerate(statuses) if status not in SUCCESS]
    message = f"Solved {len(solutions) - len(failed)} of {len(solutions)} columns."
    for j in {statuses[j]: j for j in reversed(failed)}.values():
        text = describe(solutions[j], norms[j], context.options, driver.budget.limit, conditions[j])
        message += f" Column {j}: {text}"
    if solutions and not failed:
        message += conditioning(solutions[0], conditions[0])
    ran = [solution.method for solution in solutions if solution.method]
    history = monitor.finish(iterations, driver.work, norms)
    return Result(
        x=shape.unknowns([solution.best.iterate.x for solution in solutions]),
        success=not failed,
        status=shape.numbers(statuses, object),
        message=message,
        info=_failure_info(statuses, iterations) if failed else 0,
        iterations=iterations,
        residual_norm=shape.numbers(norms),
        method=max(ran, key=ran.count, default=context.names[0]),
        lam=driver.lam,
        elapsed=monitor.elapsed,
        history=history,
        stages=tuple(driver.stages),
        condition=max(filter(None, conditions), default=None),
    )


def _failure_info(statuses: list[Status | None], iterations: int) -> int:
    return -1 if Status.BREAKDOWN in statuses else max(iterations, 1)


def _final_norm(solution: Solution) -> float:
    iterate = solution.best.iterate
    if (
        solution.best.status is Status.CONVERGED
        or iterate.residual_norm > TRUSTED * iterate.rounding_bound
    ):
        return iterate.residual_norm
    return solution.problem.measure(iterate.x, precise=True).residual_norm


def _condition(context: Context, solution: Solution) -> float | None:
    """From a factorization if there is one, or if a cheap one can explain a failure."""
    if solution.factor is None and context.cache.built:
        solution.factor = context.cache.built_factor()
    if not (solution.factor or solution.best.status or solution.failure is Status.STOPPED):
        cut_short = solution.status is Status.MAXITER and context.options.maxiter
        solution.factor = None if cut_short else context.cache.small_factor()
    if solution.factor is None:
        return solution.condition
    return solution.factor.estimate_condition()
