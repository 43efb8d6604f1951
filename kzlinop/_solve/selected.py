"""The start and the report of a solve with inequalities or outliers."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .. import _tuning as tuning
from .._driver import Outcome, Shaping, Solution
from .._methods.kept_rows import KeptRows, Undecided
from .._precondition import Factor
from .._precondition.diagonal import column_spread
from .._problem import Problem
from .._result import Result, Status
from .._stopping import Residual
from .._terms.selection import NEGLIGIBLE, Selection

WEAKER = (
    "Warning: the kept rows determine x less than A does. Some combination of the unknowns rests "
    "mostly on rejected rows, or on one row that only they could check, and so may be wrong."
)
TOO_MANY = (
    "Warning: more rows lie far outside the noise than outliers allows for, so some of them were "
    "fitted. Raise outliers, or give weights if the noise differs from row to row."
)
UNKNOWN = "Warning: the kept rows may determine x less than A does; it would cost too much to tell."


def begin_selected(problem: Problem, selection: Selection, atol: float) -> Solution:
    """The problem as the selection changes it, and the verdict on its start."""
    b_norm = problem.operator.norm(selection.trusted(problem.b))
    x0 = problem.clipped(problem.x0)
    image = problem.operator.norm(problem.operator.residual(x0, None)) if x0.any() else 0.0
    if selection.outliers and np.count_nonzero(problem.b) <= selection.outliers:
        # All of b may be wrong, and then only the start has a scale.
        b_norm = min(b_norm, image or math.inf)
    tolerance = max(problem.rtol * b_norm, atol)
    precision = tolerance * (min(problem.rtol, NEGLIGIBLE) if selection.noisy else NEGLIGIBLE)
    eps = problem.operator.eps
    selection = selection.for_column(problem.b, b_norm + image, tolerance, precision, eps)
    problem = problem._replace(selection=selection, b_norm=b_norm, tolerance=tolerance)
    start = problem.measure(x0.copy())
    if start.norm == math.inf:
        raise ValueError("A @ x0 overflows; start from a smaller x0")
    if not (b_norm or atol):
        # With b = 0 the tolerance would be zero, but an inequality can be met only to rounding.
        problem = problem._replace(tolerance=start.rounding_bound)
    return Solution(problem, Residual().check(problem, start))


def report_rejected(
    result: Result, solutions: Sequence[Solution], m: int, shape: Shaping, factor: Factor | None
) -> None:
    """Add the mask of the rows that were left out, and a warning if x has lost by that."""
    masks, warned = np.zeros((m, len(solutions)), bool), dict[str, list[int]]()
    for column, solution in enumerate(solutions):
        problem, residual = solution.problem, solution.best.iterate.residual
        selection = problem.selection
        assert selection is not None
        masks[:, column] = rejected = selection.rejected(residual)
        if solution.best.status and rejected.any():
            if selection.noisy and selection.beyond_noise(residual).sum() > selection.outliers:
                warned.setdefault(TOO_MANY, []).append(column)
            try:
                if KeptRows(problem, rejected, factor, result.iterations).determine_less():
                    warned.setdefault(WEAKER, []).append(column)
            except (Undecided, MemoryError):
                warned.setdefault(UNKNOWN, []).append(column)
    result.rejected = masks[:, 0] if shape.vector else masks
    for warning, columns in warned.items():
        which = ", ".join(map(str, columns[:5])) + (", ..." if columns[5:] else "")
        result.message += f" {warning}" if shape.vector else f" Column {which}: {warning}"


def describe_selected(solution: Solution, norm: float, maxiter: int | None) -> str | None:
    """None where the usual words will do."""
    status, problem = solution.status, solution.problem
    selection = problem.selection
    assert selection is not None
    what = "the residual norm" if selection.one_sided is None else "the norm of the violations"
    if selection.left_out is not None:
        what += f", without the {np.count_nonzero(selection.left_out)} rejected rows,"
    elif selection.outliers is not None:
        what += f", without the {selection.outliers} farthest rows,"
    if status is Status.LEAST_SQUARES:
        return f"Found the least-squares solution of the kept rows: {what} is {norm:.3g}."
    if status is Status.CONVERGED:
        text = f"Converged: {what} is {norm:.3g}."
        kept = np.count_nonzero(selection.row_norms) - (selection.outliers or 0)
        if selection.outliers and kept <= problem.operator.shape[1]:
            text += " No more rows are kept than there are unknowns, so wrong ones may fit too."
        return text
    where = f"{what} is {norm:.3g}, against a tolerance of {problem.tolerance:.3g}"
    if status is Status.INCONSISTENT:
        within = "" if problem.bounds is None else " within the bounds"
        return f"No x{within} satisfies the system: {where}. Drop rows, or loosen the tolerance."
    if status is not Status.MAXITER or maxiter is None:
        return None
    ending = "Stalled" if solution.cause is Outcome.TOO_SLOW else f"Reached maxiter={maxiter}"
    if selection.outliers is None:
        remedy = "The system may be infeasible. Raise maxiter, or use scipy.optimize.linprog"
    elif selection.noisy:
        remedy = "Raise maxiter, or try method='auto' with M='auto'"
    else:
        remedy = "Raise outliers or maxiter, or pass lstsq=True if the good rows are noisy"
    if column_spread(problem.operator, problem.damp) > tuning.UNEVEN_COLUMNS:
        remedy += ". The columns differ much in size, which M='auto' and 'columns' allow for"
    return f"{ending}: {where}. {remedy}."
