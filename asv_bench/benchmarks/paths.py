"""Twenty damps over two decades, and a `Solver` whose numbers change."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import problems
from scipy.sparse.linalg import LinearOperator

from kzlinop import Solver, path, solve

from .common import race
from .damped import problem_named
from .fits import KINDS

RTOL = 1e-6


def damps_of(problem: problems.Workload) -> Any:
    """From a third of the problem's own damp, so that the best one lies inside."""
    return problem.damp / 3 * np.logspace(0, 2, 20)


def behind_an_operator(A: Any) -> Any:
    return LinearOperator(A.shape, A.dot, A.T.dot, dtype=A.dtype)


def followed(A: Any, b: Any, damps: Any, rule: str | None) -> Any:
    found = path(A, b, damps, rule=rule, rtol=RTOL)
    if not all(result.success for result in found.results):
        raise RuntimeError(found.message)
    return found


class Paths:
    params = (["text", "scan"], ["matrix", "operator"], [None, "gcv"])
    param_names = ["problem", "form", "rule"]

    def setup(self, name, form, rule):
        problem = problem_named(name)
        self.b, self.damps = problem.b, damps_of(problem)
        self.A = problem.A if form == "matrix" else behind_an_operator(problem.A)

    def track_over_the_dearest_solve(self, name, form, rule):
        whole, dearest = race(
            lambda: followed(self.A, self.b, self.damps, rule),
            lambda: solve(self.A, self.b, damp=self.damps[0], rtol=RTOL),
            rounds=1,
        )
        return whole / dearest

    track_over_the_dearest_solve.unit = "ratio"


class NewNumbers:
    """A `Solver` factors again, with the ordering and the symbolic factor that it has kept."""

    params = (["pose graph", "fixed effects", "mesh"], ["damp", "weights", "values"])
    param_names = ["kind", "change"]

    def setup(self, kind, change):
        self.A, self.b = KINDS[kind](3)
        self.solver, self.steps = Solver(self.A, M="factor"), itertools.count(1)
        self.solver.solve(self.b, **self.changed(change))

    def changed(self, change):
        """The options of the next solve."""
        wobble = 1 + 0.01 * np.cos(next(self.steps) * np.arange(1, len(self.b) + 1))
        if change == "values":
            self.A.data *= wobble[0]
            return {}
        return {"damp": 0.01 * wobble[0]} if change == "damp" else {"weights": wobble}

    def time_solve(self, kind, change):
        self.solver.solve(self.b, **self.changed(change))

    def track_over_a_fresh_solve(self, kind, change):
        kept, fresh = race(
            lambda: self.time_solve(kind, change),
            lambda: solve(self.A, self.b, M="factor", **self.changed(change)),
            seconds=0.3,
        )
        return kept / fresh

    track_over_a_fresh_solve.unit = "ratio"
