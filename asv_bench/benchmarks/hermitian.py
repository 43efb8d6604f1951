"""Hermitian systems, beside SciPy's `cg` and `minres` at the same true residual."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import problems
from scipy.sparse.linalg import LinearOperator, cg, minres

from kzlinop import solve

RTOL = 1e-6
MOST_ITERATIONS = 5000
SYSTEMS = {
    "kernel": lambda: problems.kernel_matrix(2000),
    "kernel, little noise": lambda: problems.kernel_matrix(1000, 1e-4),
    "3-D Laplacian": lambda: problems.laplacian(48),
    "saddle point": lambda: problems.saddle_point(24),
}


class Products(LinearOperator):
    """It counts them, and has no adjoint."""

    def __init__(self, A: Any) -> None:
        super().__init__(A.dtype, A.shape)
        self.multiply, self.count = A.dot, 0

    def _matvec(self, x: Any) -> Any:
        self.count += 1
        return self.multiply(x)


def system(name: str) -> tuple[Any, Any]:
    A = SYSTEMS[name]()
    return A, np.random.default_rng(1).standard_normal(A.shape[0])


def run_scipy(solver: Callable[..., Any], A: Any, b: Any, iterations: int, **options: Any) -> Any:
    """For that many iterations, whatever its own test says."""
    tolerance = "rtol" if "rtol" in inspect.signature(solver).parameters else "tol"
    return solver(A, b, maxiter=iterations, **{tolerance: 1e-30}, **options)[0]


def iterations_of(solver: Callable[..., Any], A: Any, b: Any) -> float:
    """Until the true residual meets the tolerance. Each takes one product."""
    operator = Products(A)

    def look(x: Any) -> None:
        if np.linalg.norm(b - A @ x) <= RTOL * np.linalg.norm(b):
            raise StopIteration

    try:
        run_scipy(solver, operator, b, MOST_ITERATIONS, callback=look)
    except StopIteration:
        return operator.count
    return math.inf


def solved(A: Any, b: Any, **options: Any) -> Any:
    result = solve(A, b, rtol=RTOL, **options)
    if not result.success:
        raise RuntimeError(result.message)
    return result


def our_products(A: Any, b: Any) -> int:
    """All those of the call. `M=None` keeps it from recovering a sparse matrix."""
    solved(operator := Products(A), b, M=None)
    return operator.count


class Hermitian:
    params = list(SYSTEMS)
    param_names = ["system"]

    def setup(self, name):
        self.A, self.b = system(name)

    def time_auto(self, _):
        solved(self.A, self.b)

    def track_products_over_scipy(self, _):
        theirs = min(iterations_of(solver, self.A, self.b) for solver in (cg, minres))
        return our_products(self.A, self.b) / theirs

    track_products_over_scipy.unit = "ratio"
