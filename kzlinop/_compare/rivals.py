"""SciPy's `lsqr` and `lsmr`, held to this library's test of success for `compare`."""

from __future__ import annotations

import dataclasses
import math
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr, lsqr

from .._communicators import SERIAL
from .._driver import Driver, Monitor, Solution
from .._operators import Operator, Rows
from .._options import Options
from .._result import SUCCESS, History, Result, StageSummary, Status
from .._solve import Posed, System
from .._solve.messages import describe
from .._solve.report import objective_of
from .._stopping import NO_EVIDENCE, Evidence, Fit, Residual
from .._strategy import Context
from .._strategy.goal import Goal
from .._strategy.judges import build_judge
from .._typing import Array

RIVALS = ("lsqr", "lsmr")
# Their `istop`: a tolerance was met, the same for the gradient, rounding level, out of iterations.
_TOLERANCE_MET, _ORTHOGONAL, _ROUNDING, _OUT_OF_ITERATIONS = (1, 2), (2, 5), (4, 5), 7
# They stop on estimates, which are tightened by this much, so many times, until the test holds.
TIGHTENING, ATTEMPTS = 3.0, 12
# Their iterations are Python's, so the generous default maxiter would take too long.
DEFAULT_MAXITER = 20_000


def run_rival(
    name: str, system: System, b: Array, x0: Any, options: Options, limit: float
) -> tuple[Result, bool]:
    """The result, and whether the solver was cut off at `limit` operations."""
    with np.errstate(all="ignore"):
        posed = system.pose(b, x0, dataclasses.replace(options, M=None))
        (solution,), operator = posed.solutions, posed.cache.operator
        problem, start = solution.problem, Goal(solution.problem, solution.start).origin.iterate
        minimizes = options.lstsq is not False or options.damps or bool(options.penalty)
        test = _test(posed, options) if minimizes else Residual()
        m, n = operator.shape
        each = (4 * operator.entries + 6 * m + 10 * n) * (4 if operator.dtype.kind == "c" else 1)
        maxiter = options.maxiter or max(10 * n, DEFAULT_MAXITER)
        cap = int(max(min(maxiter, limit / max(each, 1)), 1))
        A = _as_scipy_would_get_it(system, operator, options, posed.shape.restore is not None)

        def run(tightening: float, iterations: int) -> tuple[Array, int, int, float]:
            settings: dict[str, Any] = {
                "damp": problem.damp,
                "atol": options.rtol * tightening if minimizes else 0,
                "btol": problem.tolerance / start.norm * tightening,
                "conlim": 0,
                "iter_lim" if name == "lsqr" else "maxiter": iterations,
            }
            solver: Any = lsqr if name == "lsqr" else lsmr
            began = perf_counter()
            step, reason, count = solver(A, start.residual, **settings)[:3]
            seconds = perf_counter() - began
            return (start.x + step).astype(operator.dtype), reason, count, seconds

        reason, count, seconds = _TOLERANCE_MET[0], 0, 0.0
        for attempt in range(ATTEMPTS + 1):
            if solution.best.status or reason not in _TOLERANCE_MET:
                break
            x, reason, count, seconds = run(TIGHTENING**-attempt * (attempt < ATTEMPTS), cap)
            iterate, evidence = problem.measure(x), NO_EVIDENCE
            if minimizes and reason in _ORTHOGONAL:
                # They are given the benefit of the doubt that a long run of cgnr gets.
                earlier = problem.measure(run(0, max(4 * count // 5, 1))[0])
                evidence = Evidence(settled=reason in _ROUNDING, earlier=earlier)
            verdict = test.check(problem, iterate, evidence)
            if verdict.iterate.norm < math.inf:
                solution.best = verdict

        # They take no callback, so each point of the history is a shorter run.
        norm = solution.best.iterate.residual_norm
        points = [(count, norm, seconds)] if count else []
        while points and (shorter := math.floor(points[0][0] / 1.5)):
            x, _, _, taken = run(0, shorter)
            points.insert(0, (shorter, problem.measure(x).residual_norm, taken))

        cut = not solution.best.status and reason == _OUT_OF_ITERATIONS and cap < maxiter
        solution.failure = _failure(solution, reason, minimizes)
        message = describe(solution, norm, options, None if cut else cap, None)
    iteration, norms, elapsed = np.array(points).reshape(-1, 3).T
    success = solution.status in SUCCESS
    return Result(
        x=posed.shape.unknowns([solution.best.iterate.x]),
        success=success,
        status=solution.status,
        message=message,
        info=0 if success else max(count, 1),
        iterations=count,
        residual_norm=norm,
        method=name,
        lam=None,
        elapsed=seconds,
        history=History(iteration.astype(int), norms, elapsed, iteration + 0.5, iteration * each),
        stages=(StageSummary(name, None, count, f"ended with istop={reason}"),),
        objective=objective_of(solution, norm),
    ), cut


def _test(posed: Posed, options: Options) -> Fit:
    context = Context(posed.cache, posed.setup, posed.names, [posed.solutions[0].problem])
    driver = Driver(SERIAL, 1, posed.solutions, Monitor(options, perf_counter()))
    return Fit(Residual(), options.rtol, build_judge(context, driver))


def _as_scipy_would_get_it(
    system: System, operator: Operator, options: Options, real_form: bool
) -> Any:
    source = system.source
    is_stacked = operator.shape != source.shape
    if options.weights is None and source.has_adjoint and not (real_form or is_stacked):
        return source.operator if source.matrix is None else source.matrix
    if isinstance(operator, Rows) and (matrix := operator.whole()) is not None:
        return matrix
    return LinearOperator(
        operator.shape,
        lambda v: operator.multiply(v.reshape(1, -1))[0],
        lambda v: operator.multiply(v.reshape(1, -1), adjoint=True)[0],
        dtype=operator.dtype,
    )


def _failure(solution: Solution, reason: int, minimizes: bool) -> Status:
    if reason == _OUT_OF_ITERATIONS:
        return Status.MAXITER
    iterate = solution.best.iterate
    if reason in (0, *_ORTHOGONAL) and not minimizes and iterate.norm > iterate.rounding_bound:
        return Status.INCONSISTENT
    return Status.STAGNATED
