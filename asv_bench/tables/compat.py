"""`kzlinop.compat` beside SciPy's `lsqr` and `lsmr`, all at their defaults."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import problems
import scipy.sparse.linalg
from benchmarks.common import race, timed

from kzlinop import compat

from . import header, milliseconds, row

# Seconds for which the two take turns. One turn is enough for what is slower than that.
SECONDS = 3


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
            calls = [
                partial(getattr(m, function), *problem[:3]) for m in (scipy.sparse.linalg, compat)
            ]
            times, errors = [], []
            for call in calls:
                seconds, fit = timed(call)
                times.append(seconds)
                errors.append(f"{fit_error(problem, fit[0]):.1e}")
            if sum(times) < SECONDS:
                times = race(*calls, seconds=SECONDS)
            theirs, ours = times
            row(name, milliseconds(theirs), milliseconds(ours), f"{theirs / ours:.1f}", *errors)
