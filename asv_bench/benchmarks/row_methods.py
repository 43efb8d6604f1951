"""What only row methods do: inequalities, outliers, greedy rows and a quick first image."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import problems
import scipy.sparse

from kzlinop import solve

from .common import matrix


def tall(name: str) -> Any:
    rng = np.random.default_rng(0)
    if name == "dense 5000x100":
        return rng.standard_normal((5000, 100))
    if name == "sparse 20000x300":
        return problems.sparse_gaussian(20_000, 300, 0.03)
    return matrix(name)


def inequalities(name: str) -> tuple[Any, Any]:
    """`A @ x <= b`, with a small feasible set far from zero."""
    A, rng = tall(name), np.random.default_rng(1)
    return A, A @ (10 * rng.standard_normal(A.shape[1])) + rng.random(A.shape[0])


class Corrupted(NamedTuple):
    A: Any
    b: Any
    clean: Any

    def error(self, x: Any) -> float:
        return float(np.linalg.norm(self.A @ x - self.clean) / np.linalg.norm(self.clean))


def corrupted(name: str, seed: int = 0) -> Corrupted:
    """A random tenth of b has errors of ten times its own size."""
    A, rng = tall(name), np.random.default_rng(seed + 1)
    clean = A @ rng.standard_normal(A.shape[1])
    b, wrong = clean.copy(), rng.choice(len(clean), len(clean) // 10, replace=False)
    b[wrong] += 10 * clean.std() * rng.standard_normal(len(wrong))
    return Corrupted(A, b, clean)


class Selected:
    params = (
        ["dense 5000x100", "sparse 20000x300", "abtaha2"],
        ["inequalities", "infeasible", "outliers", "greedy"],
    )
    param_names = ["matrix", "task"]

    def setup(self, name, task):
        self.expected, self.options = "CONVERGED", {"inequalities": True}
        if task == "outliers":
            self.A, self.b, _ = corrupted(name)
            self.options = {"outliers": 0.15}
        elif task == "greedy":
            self.A, self.options = tall(name), {"sampling": "greedy"}
            self.b = problems.right_side(self.A)
        else:
            self.A, self.b = inequalities(name)
        if task == "infeasible":  # the first row again, reversed and out of reach
            stack = scipy.sparse.vstack if scipy.sparse.issparse(self.A) else np.vstack
            self.A, self.b = stack([self.A, -self.A[:1]]), np.append(self.b, -self.b[0] - 1)
            self.expected = "INCONSISTENT"

    def track_iterations(self, name, task):
        result = solve(self.A, self.b, rtol=1e-8, rng=0, **self.options)
        if result.status.name != self.expected:
            raise RuntimeError(result.message)
        return result.iterations

    track_iterations.unit = "iterations"

    def time_solve(self, name, task):
        self.track_iterations(name, task)


class Tomography:
    def setup(self):
        self.A = problems.tomography(128, 96).astype(np.float32)
        self.b = problems.with_noise(self.A @ problems.phantom(128).ravel(), 0.01).astype("f")

    def time_two_nonnegative_passes(self):
        solve(self.A, self.b, bounds=(0, None), sampling="cyclic", rtol=0, maxiter=2)
