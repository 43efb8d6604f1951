"""Iterative refinement, for damped row steps on values that were rounded to single precision.

Those steps solve the problem of the rounded matrix Ã, with `x = Ãᵀy`. A refinement sets x to `Aᵀy`,
and takes `(A - Ã) x` off the right-hand side. What error remains is in proportion to the further
change in x and y, so a few refinements reach the accuracy of double precision.
"""

from __future__ import annotations

import math

import numpy as np

from .._floats import SINGLE_EPS
from .._kernels import PackedBlockMomentum, PackedMomentum
from .._operators import Rows
from .._typing import Array

# A refinement is sure to divide the error by this much, or else the values are not rounded.
LEAST_GAIN = 100
# It is due once the error is within this factor of what the rounding typically causes. At 8,
# the jolt that it gives the iterates costs a tenth more passes.
MARGIN = 50


def may_round(rows: Rows, damp: float) -> bool:
    return LEAST_GAIN * SINGLE_EPS / 2 * rows.frobenius <= damp


class Refinement:
    def __init__(self, rows: Rows, damp: float, workers: int) -> None:
        self.rows, self.damp, self.workers = rows, damp, workers
        typical = SINGLE_EPS / 4 * rows.frobenius / damp / math.sqrt(min(rows.shape))
        self.fall = MARGIN * typical
        self.due_below = self.fall  # the relative error of the fit

    def refine(self, kernel: PackedBlockMomentum | PackedMomentum, error: float) -> Array:
        """Moves x and v alike, which keeps the momentum. Returns `(A - Ã) x`."""
        m, n = self.rows.shape
        self.due_below = self.fall * error
        iterate = kernel.iterate()[0, :, 0]
        x = self.rows.adjoint(iterate[n : n + m], self.workers) / self.damp
        change = np.zeros_like(iterate)
        change[:n] = x - iterate[:n]
        kernel.shift(change[:, None])
        return self.rows.residual(x, None, self.workers) - kernel.image()
