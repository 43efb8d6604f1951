"""Non-negative least squares, set-up included, and SciPy's solvers for it."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import problems
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from kzlinop import solve

MATRICES = ("illc1850", "w8a")
WORKLOADS = {"movielens": 1.0, "seis_australia_smooth": 0.0, "ct_htc_60deg": 1.0}  # with damp


class Nonnegative(NamedTuple):
    """Minimize `|b - A x|**2 + damp**2 * |x|**2` for x >= 0."""

    A: Any
    b: Any
    damp: float

    def objective(self, x: Any) -> float:
        r = self.b - self.A @ x
        return float(r @ r + self.damp**2 * (x @ x))

    def solve(self, rtol: float = 1e-5, products_only: bool = False) -> Any:
        A = self.A
        if products_only:
            A = LinearOperator(A.shape, A.dot, A.T.dot, dtype=A.dtype)
        result = solve(A, self.b, bounds=(0, None), lstsq=True, damp=self.damp, rtol=rtol)
        if not result.success:
            raise RuntimeError(result.message)
        return result

    def lbfgsb(self, targets: Sequence[float], seconds: float) -> list[float]:
        """The time at which it first sees each objective; infinite if not within the limit."""
        times, transpose = [math.inf] * len(targets), self.A.T
        began = time.perf_counter()

        def value_and_gradient(x: Any) -> tuple[float, Any]:
            r = self.A @ x - self.b
            value = float(r @ r + self.damp**2 * (x @ x))
            now = time.perf_counter() - began
            for k, target in enumerate(targets):
                if value <= target:
                    times[k] = min(times[k], now)
            if max(times) < math.inf or now > seconds:
                raise TimeoutError
            return value / 2, transpose @ r + self.damp**2 * x

        n = self.A.shape[1]
        endless = {"ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
        with contextlib.suppress(TimeoutError):
            scipy.optimize.minimize(
                value_and_gradient, np.zeros(n), jac=True, method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(0, np.inf), options=endless,
            )  # fmt: skip
        return times

    def lsq_linear(self, seconds: float) -> tuple[float, Any]:
        """Its time and its x with the default options, or None for x at the limit."""
        A, b, n = self.A, self.b, self.A.shape[1]
        if self.damp:
            A = scipy.sparse.vstack([A, self.damp * scipy.sparse.identity(n)], format="csr")
            b = np.append(b, np.zeros(n))
        began = time.perf_counter()

        def product(x: Any) -> Any:
            if time.perf_counter() - began > seconds:
                raise TimeoutError
            return A @ x

        operator = LinearOperator(A.shape, product, A.T.dot, dtype=A.dtype)
        try:
            x = scipy.optimize.lsq_linear(operator, b, (0, np.inf)).x
        except TimeoutError:
            return seconds, None
        return time.perf_counter() - began, x


def available() -> list[str]:
    return [
        *(MATRICES if problems.matrix_folder() else ()),
        *(WORKLOADS if problems.workload_folder() else ()),
    ]


def nonnegative(name: str) -> Nonnegative:
    """asv skips a benchmark on `NotImplementedError`."""
    if name not in available():
        raise NotImplementedError("KZLINOP_MATRICES or KZLINOP_WORKLOADS is not set")
    if name in WORKLOADS:
        return Nonnegative(*problems.workload(name)[:2], WORKLOADS[name])
    b = problems.published_rhs(name)
    return Nonnegative(problems.real_matrix(name), 1.0 * (b > 0) if name == "w8a" else b, 0.0)


class Bounded:
    params = ([*MATRICES, *WORKLOADS], [False, True])
    param_names = ["problem", "products_only"]
    timeout = 300

    def setup(self, name, products_only):
        self.problem = nonnegative(name)

    def time_solve(self, name, products_only):
        self.problem.solve(products_only=products_only)

    def track_iterations(self, name, products_only):
        return self.problem.solve(products_only=products_only).iterations

    track_iterations.unit = "iterations"
