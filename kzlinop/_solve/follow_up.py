"""Solves that follow the caller's own, and go on from its x.

They run on the same driver, so they share its iterations, its stages and its watchers. Each has its
own problem and its own test, and the caller's `Solution` takes its x only if that is better. So a
follow-up that fails loses nothing.
"""

from __future__ import annotations

from collections.abc import Sequence

from .._driver import Driver, Solution
from .._heavy_rows import cut_down
from .._problem import Iterate, Problem
from .._result import Status
from .._stopping import Residual
from .._stopping.residual import DIRECT_ACCURACY
from .._stopping.success import earned_status
from .._strategy import Context, carry_out

# A solve that is already a success should not run for many seconds to improve on it. Without a
# maxiter, it gets this many times the iterations so far or the unknowns, and at least that many.
MOST_EFFORT, LEAST_ITERATIONS = 10, 5000


def follow_up(context: Context, driver: Driver) -> list[Solution]:
    """Solve the context's problems, while the other right-hand sides stand still. Collective."""
    if context.options.M_kind is not None and context.operator.recovered():
        context = context.on_rows()
    callers = driver.solutions.copy()
    solutions = [Solution(s.problem, s.best._replace(met=True)) for s in callers]
    for problem in context.problems:
        start = Residual().check(problem, problem.measure(problem.x0))
        solutions[problem.column] = Solution(problem, start)
    driver.solutions[:] = solutions  # in place, as the watchers hold the same list
    try:
        carry_out(context, driver)
    finally:
        driver.solutions[:] = callers
    return [solutions[problem.column] for problem in context.problems]


def fit_from(problem: Problem, start: Iterate, atol: float) -> Problem:
    """The problem with that start, and a tolerance on the residual that is too small to hide a
    wrong fit: `rtol**2 * |b|`, `atol` or the rounding error. Collective."""
    operator = problem.operator
    size = operator.norm(cut_down(operator, problem.b))  # heavy rows must not loosen it
    tolerance = max(problem.rtol**2 * size, atol, DIRECT_ACCURACY * operator.eps * problem.b_norm)
    if tolerance < min(start.rounding_bound, start.norm):
        tolerance = max(tolerance, problem.rounding_level(start))
    return problem._replace(x0=start.x, tolerance=min(tolerance, problem.tolerance))


def grant_small_residual(problem: Problem, fit: Solution) -> None:
    """A residual within the tolerance of `problem` is `CONVERGED`, however the fit has ended."""
    if not fit.nearest:
        return
    verdict = Residual().check(problem, fit.best.iterate)
    within, minimal = verdict.iterate.norm <= problem.tolerance, fit.best.status is not None
    if status := earned_status(within, verdict.status is not None, minimal):
        fit.best = verdict._replace(status=status)


def finish_fits(context: Context, driver: Driver) -> None:
    """For `lstsq=True`. Where b has a large offset, a residual within `rtol * |b|` may still be
    far above the noise, so those solves go on until the fit is right. Collective."""
    problems = [
        problem
        for s in _unfitted(driver.solutions)
        if (problem := fit_from(s.problem, s.best.iterate, context.options.atol)).tolerance
        < max(s.best.iterate.norm, s.best.hidden)
    ]
    if driver.halt or not problems:
        return
    if context.options.maxiter is None:
        further = max(MOST_EFFORT * max(driver.iterations, len(problems[0].x0)), LEAST_ITERATIONS)
        driver.maxiter = min(driver.maxiter, driver.iterations + further)
    setup = context.setup._replace(maxiter=driver.maxiter)
    for fit in follow_up(Context(context.cache, setup, context.names, problems), driver):
        solution = driver.solutions[fit.problem.column]
        grant_small_residual(solution.problem, fit)
        if fit.best.status is Status.CONVERGED and fit.best.fits_as_well(solution.best, 0):
            solution.adopt(fit)


def _unfitted(solutions: Sequence[Solution]) -> list[Solution]:
    """The test for non-smooth terms goes on to the minimum by itself."""
    converged = [s for s in solutions if s.status is Status.CONVERGED]
    return [s for s in converged if s.best.fit_gap > 1 and s.problem.nonsmooth is None]
