"""With `outliers`: the least-squares fit of the rows that a robust fit has kept.

A robust fit finds the wrong rows, but it is not the best fit of the others where they are noisy.
So an ordinary solve follows, in which the rejected rows have no weight. Its residual may show that
other rows are to be rejected, and then it is repeated.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._driver import Driver, Outcome, Solution
from .._methods import candidates
from .._operators import scaled
from .._options import Options
from .._precondition import build, supplied
from .._problem import Iterate, Problem
from .._stopping import Residual
from .._strategy import Cache, Context
from .._terms.selection import NEGLIGIBLE, Selection
from .._typing import Array
from .follow_up import fit_from, follow_up, grant_small_residual

# The rejected rows usually settle after one fit or two. A row at the threshold may never do so.
MOST_FITS = 8


def options_of_refit(options: Options) -> Options:
    """With "auto", the options for rk describe only the robust fit."""
    options = dataclasses.replace(options, outliers=0.0, lstsq=True, atol=0.0, workers=1)
    if options.method == "auto":
        return dataclasses.replace(options, relax=1.0, sampling="shuffle")
    return options


def refit_kept_rows(context: Context, driver: Driver) -> None:
    for solution in driver.solutions.copy():
        if (selection := solution.problem.selection) and _is_due(solution, selection, context):
            _refit(context, driver, solution, selection)


def _is_due(solution: Solution, selection: Selection, context: Context) -> bool:
    """Exact data leave nothing to refit, and the x of a named rk stands if it is a success."""
    problem, best = solution.problem, solution.best
    if selection.noisy:
        # A robust fit that has stalled is near enough, since the refit sorts the rows again.
        return best.met or solution.cause is Outcome.TOO_SLOW or not problem.operator.frobenius
    if not best.status or context.options.method != "auto" or selection.one_sided is not None:
        return False
    exact = best.iterate.norm <= 10 * NEGLIGIBLE * problem.tolerance
    return not exact and best.iterate.norm > problem.rounding_level(best.iterate)


def _refit(context: Context, driver: Driver, solution: Solution, selection: Selection) -> None:
    problem, iterate, fitted = solution.problem, solution.best.iterate, None
    start = solution.start.iterate.x
    for _ in range(MOST_FITS):
        rejected = selection.wrong_rows(iterate.residual)
        if fitted is not None and (driver.halt or np.array_equal(rejected, fitted)):
            return
        fit, fitted = _fit_without(rejected, context, driver, problem, iterate), rejected
        iterate = problem.measure(fit.best.iterate.x)
        if not selection.noisy:
            # The test of success is still that of the rows nearest x.
            status = Residual().check(problem, iterate).status
            if not (fit.nearest and status):
                return
            fit.best = fit.best._replace(status=status)
        solution.problem = problem._replace(selection=selection._replace(left_out=rejected))
        # The start is compared with x on the same rows.
        solution.start = solution.start._replace(iterate=solution.problem.measure(start))
        fit.best = fit.best._replace(iterate=fit.best.iterate._replace(residual=iterate.residual))
        solution.adopt(fit)
        if not fit.best.status:
            return


def _fit_without(
    rejected: Array, context: Context, driver: Driver, problem: Problem, start: Iterate
) -> Solution:
    options = options_of_refit(context.options)
    cache = Cache(scaled(problem.operator, (~rejected).astype(np.float64)), 0.0)
    base, kind = cache.plain, options.M_kind
    if kind not in ("auto", None):
        build(base := supplied(options, cache.operator))
    b = np.where(rejected, 0, problem.b)
    b_norm = cache.operator.norm(b)
    kept = problem._replace(
        operator=cache.operator, b=b, b_norm=b_norm, selection=None,
        tolerance=max(problem.rtol * b_norm, context.options.atol),
    )  # fmt: skip
    # As in any solve, b = 0 gives x = 0. No other x could meet a tolerance of zero.
    x = start.x if b_norm else problem.clipped(np.zeros_like(start.x))
    setup = context.setup._replace(preconditioner=base, options=options)
    names, posed = candidates(options, False), fit_from(kept, kept.measure(x), 0.0)
    (fit,) = follow_up(Context(cache, setup, names, [posed]), driver)
    grant_small_residual(kept, fit)
    return fit
