"""Starts for a quadratic problem at a new scale, from its solutions at other scales.

The solution is a rational function of the scale, so a few solutions span the next to several
digits. The best combination of them is a Galerkin projection, which takes no product with A.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from .._floats import DOUBLE_EPS
from .._typing import Array

# Solutions that are combined. Each takes a few vectors, and more of them save few iterations.
WINDOW = 8


class Sample(NamedTuple):
    scale: float
    x: Array
    residual: Array  # of the rows of A
    dual: Array  # the same, as a method that solves the dual problem has found it
    rows: Array  # the regularizer's residuals, at a scale of 1


class Subspace:
    """The latest solutions for one right-hand side, with their inner products.

    The coefficients are real, which serves complex problems too, as the scale is real.
    """

    def __init__(self, centre_residual: Array | None, eps: float) -> None:
        """The residual at the centre of the damping is needed for dual starts alone."""
        self.centre_residual, self.noise = centre_residual, max(DOUBLE_EPS, eps * eps)
        self.samples: list[Sample] = []
        self.residual_gram = self.dual_gram = self.rows_gram = np.zeros((0, 0))
        self.overlaps: list[float] = []  # of each dual with the residual at the centre

    def add(self, sample: Sample) -> None:
        kept = slice(1 - WINDOW, None)
        self.samples = samples = [*self.samples[kept], sample]
        self.residual_gram = _bordered(
            self.residual_gram[kept, kept], [s.residual for s in samples]
        )
        self.rows_gram = _bordered(self.rows_gram[kept, kept], [s.rows for s in samples])
        if self.centre_residual is not None:
            self.dual_gram = _bordered(self.dual_gram[kept, kept], [s.dual for s in samples])
            self.overlaps = [*self.overlaps[kept], _dot(sample.dual, self.centre_residual)]

    def primal(self, scale: float) -> Array | None:
        """The affine combination with the least objective."""
        gram = self.residual_gram + scale * scale * self.rows_gram
        weights = self._solve(gram, np.ones(len(gram)))
        if weights is None or not weights.sum() > 0:
            return None
        return _combination(weights / weights.sum(), [sample.x for sample in self.samples])

    def dual(self, scale: float) -> Array | None:
        """The combination of duals that is best for the dual problem.

        Each is `scale**2 * y`, for the y that maximizes
        `2 y·r₀ − scale**2 |y|**2 − |rows|**2`, where `rows` is linear in y.
        """
        if self.centre_residual is None:
            return None
        squares = np.array([sample.scale for sample in self.samples]) ** 2
        gram = scale * scale * self.dual_gram + self.rows_gram * np.outer(squares, squares)
        weights = self._solve(gram, scale * scale * np.array(self.overlaps))
        if weights is None:
            return None
        return _combination(weights, [sample.dual for sample in self.samples])

    def _solve(self, gram: Array, rhs: Array) -> Array | None:
        """Samples are nearly dependent, so the shift keeps their rounding from being magnified."""
        lengths = np.sqrt(gram.diagonal())
        if not (len(gram) and 0 < lengths.min() <= lengths.max() < math.inf):
            return None
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        values = np.abs(values) + WINDOW * self.noise
        weights: Array = vectors @ (vectors.T @ (rhs / lengths) / values) / lengths
        return weights if np.isfinite(weights).all() else None


def _dot(u: Array, v: Array) -> float:
    return float(np.vdot(u, v).real)


def _bordered(gram: Array, vectors: list[Array]) -> Array:
    """The Gram matrix of the vectors, given that of all but the last."""
    larger = np.empty((len(vectors), len(vectors)))
    larger[:-1, :-1] = gram
    larger[-1] = larger[:, -1] = [_dot(vector, vectors[-1]) for vector in vectors]
    return larger


def _combination(weights: Array, vectors: list[Array]) -> Array:
    """In double precision, as the terms cancel."""
    total = np.zeros(len(vectors[0]), np.result_type(vectors[0], np.float64))
    add = get_blas_funcs("axpy", (total,))
    for weight, vector in zip(weights, vectors, strict=True):
        total = add(vector, total, a=weight) if len(total) else total
    return total.astype(vectors[0].dtype, copy=False)
