"""`kzlinop.compat` beside SciPy's `lsqr` and `lsmr`, all at their defaults."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import problems
import scipy.sparse.linalg

from kzlinop import compat

from . import header, milliseconds, row

# What is quicker than this in all is run again, and its best time counts.
REPEAT_SECONDS = 0.5


def best_time(call: Callable[[], Any]) -> tuple[float, Any]:
    times: list[float] = []
    while sum(times) < REPEAT_SECONDS:
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return min(times), result


def fit_error(problem: problems.Workload, x: Any) -> float:
    """`|A(x - x*)| / |b|`, which this way of measuring resolves down to about 1e-8."""
    A, b, damp, least = problem
    residual = math.hypot(np.linalg.norm(b - A @ x), damp * np.linalg.norm(x))
    return math.sqrt(max(residual**2 - least**2, 0)) / float(np.linalg.norm(b))


def against_scipy() -> None:
    for function in ("lsqr", "lsmr"):
        header(
            f"`{function}` at its defaults: milliseconds, and the error of the fit over ‖b‖",
            "problem", "SciPy", "`compat`", "speed-up", "SciPy's error", "`compat`'s error",
        )  # fmt: skip
        for name in problems.workload_index():
            problem = problems.workload(name)
            (theirs, their_fit), (ours, our_fit) = (
                best_time(partial(getattr(module, function), *problem[:3]))
                for module in (scipy.sparse.linalg, compat)
            )
            errors = [f"{fit_error(problem, fit[0]):.1e}" for fit in (their_fit, our_fit)]
            row(name, milliseconds(theirs), milliseconds(ours), f"{theirs / ours:.1f}", *errors)
