"""A finished solve, turned into a `Result`."""

from __future__ import annotations

import numpy as np

from ._driver import Driver
from ._goals import Column
from ._result import SUCCESS, Result, Status


def make_result(driver: Driver, method: str) -> Result:
    """`method` is reported if none had to run."""
    columns, operand = driver.columns, driver.setup.operand
    vector, cut_off = driver.setup.vector, driver.monitor.cut_off
    norms = [column.final_norm() for column in columns]
    history = driver.monitor.finish(driver, norms)
    statuses = [column.status for column in columns]
    failed = [j for j, status in enumerate(statuses) if status not in SUCCESS]
    info = -1 if Status.BREAKDOWN in statuses else max(driver.iterations, 1) if failed else 0
    ran = [column.method for column in columns if column.method]
    if vector:
        x, message = columns[0].best.x, describe(columns[0], norms[0], cut_off)
    else:
        x = np.empty((operand.shape[1], len(columns)), operand.dtype)
        for j, column in enumerate(columns):
            x[:, j] = column.best.x
        message = f"Solved {len(columns) - len(failed)} of {len(columns)} columns."
        for j in {statuses[j]: j for j in reversed(failed)}.values():
            message += f" Column {j}: {describe(columns[j], norms[j], cut_off)}"
    return Result(
        x=x,
        success=not failed,
        status=statuses[0] if vector else np.array(statuses, dtype=object),
        message=message,
        info=info,
        iterations=driver.iterations,
        residual_norm=norms[0] if vector else np.array(norms),
        method=max(ran, key=ran.count, default=method),
        lam=driver.lam,
        elapsed=driver.monitor.elapsed,
        history=history,
    )


def describe(column: Column, norm: float, cut_off: bool) -> str:
    status, setup = column.status, column.setup
    if status is Status.CONVERGED:
        return f"Converged: the residual norm is {norm:.3g}."
    if status is Status.LEAST_SQUARES:
        return f"Found the least-squares solution: the residual norm is {norm:.3g}."
    where = f"the residual norm is {norm:.3g}, against a tolerance of {column.tolerance:.3g}"
    if column.least_squares and column.best.optimality < 1:
        where += f", and |A^H r| / (|A| |r|) is {column.best.optimality:.3g}"
    if status is Status.STOPPED:
        return f"The callback stopped the solve; {where}. Pass x as x0 to go on."
    if status is Status.INCONSISTENT:
        return f"A x = b has no solution: {where}. Use lstsq=True, or a looser tolerance."
    if status is Status.STAGNATED:
        wider = ", or use float64" if setup.operand.eps > 1e-10 else ""
        return f"Rounding error stops progress: {where}. Loosen rtol or atol{wider}."
    if status is Status.BREAKDOWN:
        if column.method in ("ark", "sark"):
            remedy = "Try sampling='uniform', lam='auto' or method='cgmn'"
        else:
            remedy = "Check that A and its adjoint belong together, and rescale A and b"
        return f"The iteration diverged or overflowed: at best {where}. {remedy}."
    if cut_off:
        return f"Cut off as far slower than the rest: {where}. Use solve to let it finish."
    if setup.bounds is not None:
        remedy = "The bounds may exclude every solution: set atol to the noise level"
    elif setup.options.method == "auto":
        remedy = "Raise maxiter, loosen the tolerance, or use a direct or preconditioned solver"
    else:
        remedy = "Raise maxiter, loosen the tolerance, or try method='auto'"
    return f"Reached maxiter={setup.maxiter}: {where}. {remedy}."
