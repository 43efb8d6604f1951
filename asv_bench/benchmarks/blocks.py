"""Many noisy right-hand sides for a dense A, beside LAPACK."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from kzlinop import solve

from .common import race

# Rows, columns, rank and type.
MATRICES = {
    "tall": (1340, 270, 270, "float64"),
    "tall, float32": (1340, 270, 270, "float32"),
    "tall, complex": (670, 135, 135, "complex128"),
    "tall, rank 200": (1340, 270, 200, "float64"),
    "square": (400, 400, 400, "float64"),
    "wide": (270, 1340, 270, "float64"),
    "slender": (1340, 10, 10, "float64"),
}
COLUMNS = 2000


def dense_problem(name: str) -> tuple[Any, Any]:
    m, n, rank, dtype = MATRICES[name]
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> Any:
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if "complex" in dtype else real

    A = normal(m, n) if rank == min(m, n) else normal(m, rank) @ normal(rank, n)
    return A.astype(dtype), (A @ normal(n, COLUMNS) + normal(m, COLUMNS)).astype(dtype)


def beside_lstsq(A: Any, B: Any) -> list[float]:
    def ours() -> None:
        if not (result := solve(A, B)).success:
            raise RuntimeError(result.message)

    return race(ours, lambda: scipy.linalg.lstsq(A, B), seconds=0, rounds=2)


class DenseBlocks:
    params = list(MATRICES)
    param_names = ["matrix"]

    def setup(self, name):
        self.A, self.B = dense_problem(name)

    def track_over_lstsq(self, name):
        ours, theirs = beside_lstsq(self.A, self.B)
        return ours / theirs

    track_over_lstsq.unit = "ratio"
