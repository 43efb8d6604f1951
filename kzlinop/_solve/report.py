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
    solutions, iterations, monitor = driver.solutions, driver.budget.iterations, driver.monitor
    norms = [_final_norm(solution) for solution in solutions]
    history = monitor.finish(iterations, driver.work, norms)
    statuses = [solution.status for solution in solutions]
    failed = [j for j, status in enumerate(statuses) if status not in SUCCESS]
    conditions = [_condition(context, solution) for solution in solutions]
    condition = max(filter(None, conditions), default=None)

    def message_of(j: int) -> str:
        limit = None if monitor.cut_off else driver.budget.limit
        return describe(solutions[j], norms[j], context.options, limit, conditions[j])

    if shape.vector:
        message, method = message_of(0), solutions[0].method
    else:
        message = f"Solved {len(solutions) - len(failed)} of {len(solutions)} columns."
        for j in {statuses[j]: j for j in reversed(failed)}.values():
            message += f" Column {j}: {message_of(j)}"
        if solutions and not failed:
            message += conditioning(solutions[0], conditions[0])
        ran = [solution.method for solution in solutions if solution.method]
        method = max(ran, key=ran.count, default="")
    return Result(
        shape.unknowns([solution.best.iterate.x for solution in solutions]),
        not failed,
        shape.numbers(statuses, object),
        message,
        -1 if Status.BREAKDOWN in statuses else max(iterations, 1) if failed else 0,
        iterations,
        shape.numbers(norms),
        method or context.names[0],
        driver.lam,
        monitor.elapsed,
        history,
        tuple(driver.stages),
        condition,
    )


def _final_norm(solution: Solution) -> float:
    iterate = solution.best.iterate
    if (
        solution.status is Status.CONVERGED
        or iterate.residual_norm > TRUSTED * iterate.rounding_bound
    ):
        return iterate.residual_norm
    return solution.problem.measure(iterate.x, precise=True).residual_norm


def _condition(context: Context, solution: Solution) -> float | None:
    """From a factorization if there is one, or if a cheap one can explain a failure."""
    if solution.factor is None and context.cache.built:
        solution.factor = context.cache.built_factor()
    if solution.factor is None and solution.status not in (*SUCCESS, Status.STOPPED):
        cut_short = solution.status is Status.MAXITER and context.options.maxiter
        solution.factor = None if cut_short else context.cache.small_factor()
    if solution.factor is None:
        return solution.condition
    return solution.factor.estimate_condition()
