"""Large undamped fits with a null space: the real ones if KZLINOP_FIELDS is set, and stand-ins."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import problems
import scipy.sparse
from scipy.sparse.linalg import norm

from kzlinop import solve

from .common import race
from .damped import SOLVED, solved

SAMPLE = 30  # iterations
FIELDS = ["geo_claudius3d", "unwrap_mri3d", "fe_epinions"]
STAND_INS = {
    "two factors": lambda: problems.ratings(200_000, (80_000, 10_000)),
    "three factors": lambda: problems.ratings(200_000, (80_000, 20_000, 10_000)),
    "five factors": lambda: problems.ratings(200_000, (40_000, 10_000, 3000, 300, 12)),
    "unwrapping": lambda: problems.unwrapping(40),
}


def scaled_cg(A: Any, b: Any) -> Iterator[Any]:
    """The residuals of CG on columns of norm 1, which loses the nearest solution."""
    lengths = norm(A, axis=0)
    A = A @ scipy.sparse.diags(1 / np.where(lengths > 0, lengths, 1))
    x, r, transpose = np.zeros(A.shape[1]), b.copy(), A.T
    p = s = transpose @ r
    gamma = s @ s
    while True:
        q = A @ p
        alpha = gamma / (q @ q)
        x += alpha * p
        r -= alpha * q
        yield r
        s = transpose @ r
        gamma, previous = s @ s, gamma
        p = s + gamma / previous * p


def problem_named(name: str) -> tuple[problems.Workload, int]:
    """With the iterations that CG on unit columns needs."""
    if name not in STAND_INS:
        if name not in problems.fields_index():
            raise NotImplementedError("KZLINOP_FIELDS is not set")
        return problems.field(name), int(problems.fields_index()[name]["scaled_cg_iterations"])
    A, b = STAND_INS[name]()
    least = b - A @ solve(A, b, rtol=SOLVED / 100).x
    size = float(np.linalg.norm(least))
    errors = (np.linalg.norm(r - least) for r in scaled_cg(A, b))
    needed = next(count for count, error in enumerate(errors, 1) if error <= SOLVED * size)
    return problems.Workload(A, b, 0.0, size), needed


def seconds_of_scaled_cg(problem: problems.Workload, iterations: int) -> float:
    """From a sample of its iterations, without the scaling itself."""
    run = scaled_cg(problem.A, problem.b)
    next(run)
    return race(lambda: list(itertools.islice(run, SAMPLE)), seconds=0, rounds=2)[0] * (
        iterations / SAMPLE
    )


class NearestSolution:
    params = [*STAND_INS, *FIELDS]
    param_names = ["problem"]
    timeout = 300

    def setup(self, name):
        self.problem, self.iterations = problem_named(name)

    def track_time_over_scaled_cg(self, _):
        (ours,) = race(partial(solved, *self.problem[:3]), seconds=0, rounds=1)
        return ours / seconds_of_scaled_cg(self.problem, self.iterations)

    track_time_over_scaled_cg.unit = "ratio"
