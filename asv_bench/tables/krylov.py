"""Beside SciPy's `cg` and `minres`: Hermitian systems, large undamped fits, and multigrid."""

from __future__ import annotations

import contextlib
import math
from functools import partial
from typing import Any

import numpy as np
import problems
import scipy.sparse
from benchmarks import hermitian, undamped
from benchmarks.common import race, timed
from benchmarks.damped import SOLVED, solved
from scipy.sparse.linalg import cg, minres

from . import header, milliseconds, row


def _stages(result: Any) -> str:
    totals: dict[str, int] = {}
    for stage in result.stages:
        name = stage.preconditioner or stage.method
        totals[name] = totals.get(name, 0) + stage.iterations
    return ", ".join(f"{name} {count}" for name, count in totals.items() if count)


def _check(problem: problems.Workload, x: Any) -> None:
    if problem.error(x) * np.linalg.norm(problem.b) > SOLVED * problem.least_residual:
        raise RuntimeError("the fit is not right")


def hermitian_systems() -> None:
    header(
        "Hermitian systems", "system", "products: `cg`", "`minres`", "`solve`", "ms: `cg`",
        "`minres`", '`method="minres"`', "`solve`", "stages",
    )  # fmt: skip
    for name in hermitian.SYSTEMS:
        A, b = hermitian.system(name)
        counts = {solver: hermitian.iterations_of(solver, A, b) for solver in (cg, minres)}
        runs = [
            partial(hermitian.run_scipy, solver, A, b, min(count, hermitian.MOST_ITERATIONS))
            for solver, count in counts.items()
        ]
        auto = partial(hermitian.solved, A, b)
        times = race(*runs, partial(auto, method="minres"), auto, seconds=0, rounds=2)
        row(
            name, *("–" if count == math.inf else count for count in counts.values()),
            hermitian.our_products(A, b), *map(milliseconds, times), _stages(auto()),
        )  # fmt: skip


def nearest_solutions() -> None:
    header(
        "Large undamped fits", "problem", "nonzeros", "CG on unit columns, ms", "`solve`, ms",
        "`solve` ÷ CG", "stages",
    )  # fmt: skip
    for name in [*problems.fields_index(), *undamped.STAND_INS]:
        problem, needed = undamped.problem_named(name)
        ours, result = timed(partial(solved, *problem[:3]))
        _check(problem, result.x)
        theirs = undamped.seconds_of_scaled_cg(problem, needed)
        row(
            name, f"{problem.A.nnz:,}", milliseconds(theirs), milliseconds(ours),
            f"**{ours / theirs:.2f}**", _stages(result),
        )  # fmt: skip


def _cycles_needed(problem: problems.Workload, normal: Any, cycle: Any, least: Any) -> int:
    """Those after which SciPy's `cg` has the fit, by its distance from a better one."""
    errors = []

    def look(x: Any) -> None:
        errors.append(np.linalg.norm(problem.A @ (x - least)) / problem.least_residual)
        if errors[-1] <= SOLVED:
            raise StopIteration

    with contextlib.suppress(StopIteration):
        hermitian.run_scipy(cg, normal, problem.A.T @ problem.b, 1000, M=cycle, callback=look)
    return len(errors)


def _multigrid(A: Any) -> tuple[Any, Any]:
    import pyamg

    normal = scipy.sparse.csr_matrix(A.T @ A)
    return normal, pyamg.smoothed_aggregation_solver(normal).aspreconditioner()


def multigrid() -> None:
    header(
        "With PyAMG, set-up included", "problem", "cycles: `cg`", "`solve`", "ms: `cg`", "`solve`",
        "`solve` ÷ `cg`",
    )  # fmt: skip
    for name in [name for name in undamped.FIELDS[:2] if name in problems.fields_index()] or [
        "unwrapping"
    ]:
        problem = undamped.problem_named(name)[0]
        setup, (normal, cycle) = timed(partial(_multigrid, problem.A))
        ours, result = timed(partial(solved, *problem[:3], normal_preconditioner=cycle))
        _check(problem, result.x)
        needed = _cycles_needed(problem, normal, cycle, result.x)
        run = partial(hermitian.run_scipy, cg, normal, problem.A.T @ problem.b, needed, M=cycle)
        ours, theirs = ours + setup, timed(run)[0] + setup
        row(
            name, needed, result.iterations, milliseconds(theirs), milliseconds(ours),
            f"**{ours / theirs:.2f}**",
        )  # fmt: skip
