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

from .common import race

MATRICES = ("illc1850", "w8a")
WORKLOADS = {"movielens": 1.0, "seis_australia_smooth": 0.0, "ct_htc_60deg": 1.0}  # with damp
PIXELS = 2000
# The shape of A, and its kind.
MIXTURES = {
    "random 50 × 5": (50, 5, "random"),
    "random 200 × 12": (200, 12, "random"),
    "the same, with a row for a sum of one": (200, 12, "sum"),
    "Gaussian 100 × 25": (100, 25, "Gaussian"),
    "random 200 × 50": (200, 50, "random"),
    "random 60 × 50": (60, 50, "random"),
    "random 20 × 50": (20, 50, "random"),
    "decays 60 × 50": (60, 50, "decays"),
}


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


class Mixtures(NamedTuple):
    """Each column of B is a noisy, non-negative mixture of a few columns of A."""

    A: Any
    B: Any

    def solve(self) -> Any:
        result = solve(self.A, self.B, bounds=(0, None))
        if not result.success:
            raise RuntimeError(result.message)
        return result.x

    def nnls(self) -> Any:
        return np.array([scipy.optimize.nnls(self.A, b, maxiter=10_000)[0] for b in self.B.T]).T


def mixtures(name: str) -> Mixtures:
    (m, n, kind), rng = MIXTURES[name], np.random.default_rng(0)
    A = rng.standard_normal((m, n)) if kind == "Gaussian" else rng.random((m, n))
    if kind == "decays":
        A = np.exp(-np.logspace(-3, 1, m)[:, None] / np.logspace(-3, 1, n))
    X = rng.dirichlet(np.full(n, 1 / n), PIXELS).T
    B = A @ X + 0.01 * rng.standard_normal((m, PIXELS))
    if kind == "sum":
        A[-1] = B[-1] = 1e6
    return Mixtures(A, B)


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


class Unmixing:
    """Many right-hand sides for one small A, beside a Python loop over `nnls`."""

    params = [list(MIXTURES)]
    param_names = ["problem"]

    def setup(self, name):
        self.problem = mixtures(name)

    def time_solve(self, name):
        self.problem.solve()

    def track_speedup(self, name):
        ours, theirs = race(self.problem.solve, self.problem.nnls)
        return theirs / ours

    track_speedup.unit = "times as fast as nnls"
