"""SciPy's `lsqr` and `lsmr`, held to this library's stopping test for `compare`."""

from __future__ import annotations

import math
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsmr, lsqr

from ._goals import Column, Reading
from ._options import Options
from ._report import describe
from ._result import SUCCESS, History, Result, Status
from ._system import System
from ._typing import Array

RIVALS = ("lsqr", "lsmr")
_OUT_OF_ITERATIONS = 7
_ORTHOGONAL = (2, 5)


def run_rival(
    name: str, system: System, b: Array, x0: Any, options: Options, limit: float
) -> tuple[Result, bool]:
    """The result, and whether the solver was cut off at `limit` operations."""
    with np.errstate(all="ignore"):
        setup, _, (column,) = system.pose(b, x0, options)
        if options.lstsq is not False or options.damp:
            column.allow_least_squares()
        operand, start = setup.operand, column.best
        m, n = operand.shape
        each = (4 * operand.entries + 6 * m + 10 * n) * (4 if operand.dtype.kind == "c" else 1)
        # Their iterations are Python's, so the generous default would take too long.
        maxiter = options.maxiter or max(10 * n, 20_000)
        setup.maxiter = cap = int(max(min(maxiter, limit / max(each, 1)), 1))
        A = system.source.operator if system.source.matrix is None else system.source.matrix

        def run(tightening: float, iterations: int) -> tuple[Array, int, int, float]:
            settings: dict[str, Any] = {
                "damp": options.damp,
                "atol": options.rtol * tightening if column.least_squares else 0,
                "btol": column.tolerance / start.norm * tightening,
                "conlim": 0,
                "iter_lim" if name == "lsqr" else "maxiter": iterations,
            }
            solver: Any = lsqr if name == "lsqr" else lsmr
            began = perf_counter()
            step, reason, count = solver(A, start.residual, **settings)[:3]
            seconds = perf_counter() - began
            return (start.x + step).astype(operand.dtype), reason, count, seconds

        # They stop on estimates, so tighten those until the true test holds.
        reason, count, seconds = 0, 0, 0.0
        reading: Reading = start
        for attempt in range(12):
            if column.status or (reason not in (1, 2) and attempt):
                break
            x, reason, count, seconds = run(3.0**-attempt, cap)
            reading = column.assess(x)

        # They take no callback, so each point of the history is a shorter run.
        points = [(count, reading.plain, seconds)] if count else []
        while points and (shorter := math.floor(points[0][0] / 1.5)):
            x, _, _, taken = run(0, shorter)
            points.insert(0, (shorter, column.true_norm(x), taken))

    cut = column.status is None and reason == _OUT_OF_ITERATIONS and cap < maxiter
    if column.status is None:
        column.best = reading if reading.norm < math.inf else column.best
        column.status = _failure(column, reason)
    iteration, norms, elapsed = np.array(points).reshape(-1, 3).T
    history = History(iteration.astype(int), norms, elapsed, iteration + 0.5, iteration * each)
    success = column.status in SUCCESS
    return Result(
        x=column.best.x,
        success=success,
        status=column.status,
        message=describe(column, column.best.plain, cut),
        info=0 if success else max(count, 1),
        iterations=count,
        residual_norm=column.best.plain,
        method=name,
        lam=None,
        elapsed=seconds,
        history=history,
    ), cut


def _failure(column: Column, reason: int) -> Status:
    if reason == _OUT_OF_ITERATIONS:
        return Status.MAXITER
    if reason in (0, *_ORTHOGONAL) and not column.least_squares and not column.best.at_floor:
        return Status.INCONSISTENT
    return Status.STAGNATED
