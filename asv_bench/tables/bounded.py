"""Non-negative least squares, beside L-BFGS-B, `lsq_linear` and `nnls`."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Sequence

import numpy as np
from benchmarks.bounded import MIXTURES, PIXELS, Nonnegative, available, mixtures, nonnegative
from benchmarks.common import race

from . import header, milliseconds, row

ERROR = 1e-5
LBFGSB_SECONDS, LSQ_LINEAR_SECONDS = 60, 10
# What is quicker than this in all is run again, and its best time counts.
REPEAT_SECONDS = 1


def timed_solve(problem: Nonnegative, rtol: float) -> tuple[float, float]:
    """The best time, and the objective."""
    results = [problem.solve(rtol)]
    while sum(result.elapsed for result in results) < REPEAT_SECONDS:
        results.append(problem.solve(rtol))
    return min(result.elapsed for result in results), problem.objective(results[0].x)


def timed_lbfgsb(problem: Nonnegative, targets: Sequence[float]) -> list[float]:
    runs, began = [], time.perf_counter()
    while time.perf_counter() - began < REPEAT_SECONDS:
        runs.append(problem.lbfgsb(targets, LBFGSB_SECONDS))
    return [min(times) for times in zip(*runs, strict=True)]


def against_scipy() -> None:
    """To an error `sqrt(f - f*)` of 1e-5 times |r*|, which is the default rtol, or times |b|."""
    header(
        "Milliseconds to the non-negative minimum",
        "problem", "`solve`, 1e-5·‖r‖", "L-BFGS-B", "speed-up",
        "`solve`, 1e-5·‖b‖", "L-BFGS-B", "speed-up", "`lsq_linear`", "its error / ‖r‖",
    )  # fmt: skip
    speedups = [problem_row(name) for name in available()]
    if speedups:
        means = [
            f"{statistics.geometric_mean(column):.1f}" for column in zip(*speedups, strict=True)
        ]
        row("geometric mean", "", "", means[0], "", "", means[1], "", "")


def problem_row(name: str) -> list[float]:
    problem = nonnegative(name)
    least = problem.objective(problem.solve(1e-8).x)
    errors = [ERROR * math.sqrt(least), ERROR * float(np.linalg.norm(problem.b))]
    targets = [least + error**2 for error in errors]
    cells, speedups = [], []
    for error, target, theirs in zip(errors, targets, timed_lbfgsb(problem, targets), strict=True):
        ours, objective = timed_solve(problem, error / math.sqrt(least))
        if objective > target:
            raise RuntimeError(f"solve missed the objective on {name}")
        above = "> " if theirs == math.inf else ""
        theirs = min(theirs, LBFGSB_SECONDS)
        speedups.append(theirs / ours)
        cells += [milliseconds(ours), above + milliseconds(theirs), f"{above}{theirs / ours:.1f}"]
    seconds, x = problem.lsq_linear(LSQ_LINEAR_SECONDS)
    if x is None:
        cells += [f"> {milliseconds(seconds)}", ""]
    else:
        error = math.sqrt(max(problem.objective(x) / least - 1, 0))
        cells += [milliseconds(seconds), f"{error:.0e}"]
    row(name, *cells)
    return speedups


def against_nnls() -> None:
    header(
        f"Milliseconds for {PIXELS:,} right-hand sides",
        "A", "`solve`", "loop over `nnls`", "speed-up",
    )  # fmt: skip
    for name in MIXTURES:
        problem = mixtures(name)
        A, B = problem
        ours, theirs = (
            np.linalg.norm(B - A @ X, axis=0) for X in (problem.solve(), problem.nnls())
        )
        if (ours > theirs * math.hypot(1, ERROR) + 1e-14 * np.linalg.norm(B, axis=0)).any():
            raise RuntimeError(f"solve fits worse than nnls on {name}")
        ours, theirs = race(problem.solve, problem.nnls, seconds=0.5)
        row(name, milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.1f}")
