"""With `lstsq=False`, a system with no solution is a failure. Its x is still the least-squares one.

A row method stalls on such a system, and a witness then runs beside it. Once the witness's residual
levels off, a follow-up solve by "auto" takes over. That either proves that there is no solution,
or finds one, in which case the row method goes on where it was.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from .. import _tuning as tuning
from .._driver import Driver, Solution
from .._methods import RandomStream, candidates
from .._problem import Problem
from .._result import Status
from .._strategy import Context
from .._strategy.goal import Goal
from .follow_up import follow_up


def settle_noisy(context: Context, driver: Driver, goals: Sequence[Goal]) -> None:
    """For goals that look as if they have no solution. Collective."""
    problems = [goal.problem for goal in goals]
    fits = _least_squares(context, driver, problems, tuning.PROOF_TOLERANCE)
    for goal, fit in zip(goals, fits, strict=True):
        if fit.status is Status.LEAST_SQUARES:
            goal.fail(Status.INCONSISTENT)
        if goal.settled or driver.halt:
            _take(driver.solutions[goal.problem.column], fit)


def fit_inconsistent(context: Context, driver: Driver) -> None:
    """The minimum that was the proof may not be the nearest, or not right to `rtol`. Collective."""
    if driver.halt or context.options.selects or context.nonsmooth is not None:
        return
    rtol, problems = min(context.options.rtol, tuning.PROOF_TOLERANCE), []
    for solution in (s for s in driver.solutions if s.status is Status.INCONSISTENT):
        if not solution.is_minimum:
            problems.append(solution.problem)
        elif rtol < tuning.PROOF_TOLERANCE:
            problems.append(solution.problem._replace(x0=solution.best.iterate.x))
    for fit in _least_squares(context, driver, problems, rtol) if problems else ():
        _take(driver.solutions[fit.problem.column], fit)


def _least_squares(
    context: Context, driver: Driver, problems: Sequence[Problem], rtol: float
) -> list[Solution]:
    """With the caller's M, but none of the options of a row method."""
    options = dataclasses.replace(context.options, lstsq=True, rtol=rtol)
    if not context.method.tracks.minimizes:
        options = dataclasses.replace(
            options, method="auto", lam="auto", sampling="shuffle", cycle=None, relax=1.0
        )
    # The row method's own random numbers are left as they are, in case it goes on.
    setup = context.setup._replace(options=options, stream=RandomStream(0))
    return follow_up(Context(context.cache, setup, candidates(options, True), problems), driver)


def _take(solution: Solution, fit: Solution) -> None:
    """Its x, if that is better. A least-squares solution is no success here."""
    if fit.best.status or (not solution.is_minimum and fit.best.fits_as_well(solution.best)):
        solved = fit.best.status is Status.CONVERGED
        solution.best = fit.best if solved else fit.best._replace(status=None)
        solution.method, solution.nearest = fit.method or solution.method, fit.nearest
        solution.condition = fit.condition
