"""A status in words, with what to try."""

from __future__ import annotations

from .._driver import Outcome, Solution
from .._floats import CANCELLATION, DOUBLE_EPS
from .._options import Options
from .._precondition import Factor
from .._result import SUCCESS, Status
from .._stopping import has_true_adjoint
from .selected import describe_selected
from .tiny_rows import tiny_rows_warning

# From this condition number on, it may be why an iterative solve failed.
ILL_CONDITIONED = 1e4
# Past 1 / eps to this power, a matrix can hardly be told from a singular one.
NEAR_SINGULAR = 0.8


def describe(
    solution: Solution, norm: float, options: Options, maxiter: int | None, factor: Factor | None
) -> str:
    """`maxiter` is None if `compare` cut the solve off. Collective."""
    if solution.problem.selection is not None:
        own = describe_selected(solution, norm, maxiter)
        return own or _status(solution, norm, options, maxiter)
    if solution.problem.nonsmooth is not None:
        return _nonsmooth(solution, norm, options, maxiter)
    text = _status(solution, norm, options, maxiter)
    if solution.status not in SUCCESS:
        text += tiny_rows_warning(solution.problem, solution.method or options.method)
    return text + conditioning(solution, factor)


def condition_of(solution: Solution, factor: Factor | None) -> float | None:
    if factor is None or factor.row_weights is not None:  # which make another matrix of A
        return solution.condition
    return factor.estimate_condition()


def converged(norm: float) -> str:
    return f"Converged: the residual norm is {norm:.3g}."


def _status(solution: Solution, norm: float, options: Options, maxiter: int | None) -> str:
    status, problem = solution.status, solution.problem
    within = "" if problem.bounds is None else " within the bounds"
    if status is Status.CONVERGED:
        return converged(norm)
    if status is Status.LEAST_SQUARES:
        return f"Found the least-squares solution{within}: the residual norm is {norm:.3g}."
    where, tested = f"the residual norm is {norm:.3g}", solution.best.iterate.norm
    if norm <= problem.tolerance < tested:  # or else it would read as a success
        how = (
            f"with the {'penalty' if options.penalty else 'damping'} term"
            if problem.damp or problem.data_rows is not None
            else "as the working precision rounds it"
        )
        where += f" ({tested:.3g} {how})"
    where += f", against a tolerance of {problem.tolerance:.3g}"
    if solution.best.hidden > problem.tolerance:
        where += ", but heavy rows make that loose, and the light rows are not solved yet"
    if solution.best.optimality < 1:
        gradient = "|A^H r| / (|A| |r|)" if problem.bounds is None else "the projected gradient"
        where += f", and {gradient} is {solution.best.optimality:.3g}"
    if solution.best.met and not solution.nearest:
        where += "; x is a minimum, but may not be the one nearest x0, which M='columns' accepts"
    if solution.best is solution.start and status in (Status.STOPPED, Status.MAXITER):
        where += "; no iterate that was checked improved on the start, so x is the start"
    # A new x0 would move the centre of the damping, unless `prior` holds it.
    go_on = "To go on, pass x as x0" + (", and the same centre as prior" if problem.damping else "")
    if status is Status.STOPPED:
        return f"The callback stopped the solve; {where}. {go_on}."
    if solution.cause is Outcome.OUT_OF_MEMORY:
        return f"Ran out of memory: {where}. Free some. {go_on}."
    if (opaque := problem.operator.opaque) and not opaque.is_linear:
        return f"A's products are not linear, or not repeatable: {where}. Check its matvec."
    if not has_true_adjoint(problem):
        return _wrong_adjoint(solution, where, maxiter)
    if status is Status.INCONSISTENT:
        remedy = "Use lstsq=True, or a looser tolerance"
        if solution.is_minimum:
            remedy = "x is the least-squares solution, which lstsq=True makes a success"
        return f"A x = b has no solution{within}: {where}. {remedy}."
    if status is Status.STAGNATED and solution.best.hidden > problem.tolerance:
        default = options.method == options.M_kind == "auto"
        remedy = "Make the heavy rows lighter" if default else "Try method='auto' with M='auto'"
        return f"Rounding error stops progress: {where}. {remedy}, or set atol."
    if status is Status.STAGNATED:
        wider = ", or use float64" if problem.operator.eps > DOUBLE_EPS else ""
        return f"Rounding error stops progress: {where}. Loosen rtol or atol{wider}."
    if status is Status.BREAKDOWN:
        if solution.method in ("ark", "sark") or options.method in ("ark", "sark"):
            remedy = "Try sampling='uniform', lam='auto' or method='cgmn'"
        else:
            remedy = "Check that A and its adjoint belong together, and rescale A and b"
        return f"The iteration diverged or overflowed: at best {where}. {remedy}."
    if maxiter is None:
        return f"Cut off as far slower than the rest: {where}. Use solve to let it finish."
    if problem.bounds is not None and solution.method in ("rk", ""):
        remedy = (
            "The bounds may exclude every solution: set atol to the noise level, or use "
            "method='auto' with lstsq=True for the best fit within them"
        )
    elif options.method == "auto":
        remedy = "Raise maxiter, loosen the tolerance, or try M='factor'"
    else:
        remedy = "Raise maxiter, loosen the tolerance, or try method='auto'"
    if solution.cause is Outcome.TOO_SLOW:
        return f"Too slow to finish within maxiter={maxiter}: {where}. Try method='auto'."
    return f"Reached maxiter={maxiter}: {where}. {remedy}."


def _wrong_adjoint(solution: Solution, where: str, maxiter: int | None) -> str:
    fault = (
        "rmatvec is not the adjoint of its matvec, by a relative "
        f"{solution.problem.operator.adjoint_mismatch():.1g} in a dot test, so no fit can be "
        "confirmed"
    )
    remedy = "Match them, or pass M='factor', which needs only matvec"
    if solution.status is Status.MAXITER and maxiter is not None:
        return f"Reached maxiter={maxiter}: {where}. A's {fault}. {remedy}."
    return f"A's {fault}: {where}. {remedy}."


def _nonsmooth(solution: Solution, norm: float, options: Options, maxiter: int | None) -> str:
    status, best, problem = solution.status, solution.best, solution.problem
    where = f"the objective is {best.iterate.norm * best.iterate.norm / 2:.6g}"
    if status is Status.LEAST_SQUARES:
        return f"Found the minimum: {where}, and the residual norm is {norm:.3g}."
    if solution.cause is Outcome.INFEASIBLE:
        within = "" if problem.bounds is None else " within the bounds"
        return f"No x{within} satisfies the constraints. Drop some, or widen their limits."
    if status is Status.INCONSISTENT:
        return (
            f"A x = b has no solution within the constraints: the residual norm is {norm:.3g}, "
            f"against a tolerance of {problem.tolerance:.3g}. Use lstsq=True."
        )
    if status not in (Status.MAXITER, Status.STAGNATED) or not has_true_adjoint(problem):
        return _status(solution, norm, options, maxiter)
    if best.violation:
        where += f", and a constraint is violated by a relative {best.violation:.1g}"
    elif best.optimality < 1:
        where += f", and its relative duality gap is {best.optimality:.1g}"
    if status is Status.STAGNATED:
        wider = ", or use float64" if problem.operator.eps > DOUBLE_EPS else ""
        return f"Rounding error stops progress: {where}. Loosen rtol{wider}, or try M='factor'."
    if maxiter is None:
        return f"Cut off as far slower than the rest: {where}. Use solve to let it finish."
    other = "M='factor'" if options.method == "auto" else "method='auto'"
    return f"Reached maxiter={maxiter}: {where}. Raise maxiter, loosen rtol, or try {other}."


def conditioning(solution: Solution, factor: Factor | None) -> str:
    """A warning, with a space before it, if A's conditioning matters to this result."""
    condition, problem = condition_of(solution, factor), solution.problem
    if problem.bounds is not None and solution.status in SUCCESS:
        return ""  # only the free columns' conditioning matters
    if condition is None or (factor is None and condition < CANCELLATION):
        return ""
    operator, failed = problem.operator, solution.status not in SUCCESS
    # The units of the columns are no ill-conditioning, except to a method that ignores them.
    inherent = condition if factor is None else factor.scaled_condition
    size = f"{'at least' if factor is None else 'about'} {condition:.1e}"
    remedy = "If b is noisy, regularize with damp, or stop early."
    if inherent > operator.eps**-NEAR_SINGULAR:
        return f" A is numerically singular: its condition number is {size}. {remedy}"
    if inherent > CANCELLATION:
        moved = solution.best.iterate.x - problem.origin
        terms = operator.kernels.norm(operator.column_norms() * moved)
        noise = solution.best.iterate.residual_norm * (solution.status is Status.LEAST_SQUARES)
        if terms > CANCELLATION * solution.start.iterate.norm or noise * inherent > 10 * terms > 0:
            return (
                f" A is ill-conditioned: its condition number is {size}, so x may be "
                f"dominated by noise. {remedy}"
            )
    if failed and inherent > ILL_CONDITIONED:
        return f" A is ill-conditioned: its condition number is {size}. {remedy}"
    if failed and condition > ILL_CONDITIONED:
        return f" A is badly scaled: its condition number is {size}. Try M='columns'."
    if factor is not None and factor.rank < min(operator.total_rows, operator.shape[1]):
        return (
            f" A is numerically singular, of rank {factor.rank}, with a condition number of {size} "
            "apart from that. Many x fit as well; drop dependent columns, or use damp, to choose."
        )
    return ""
