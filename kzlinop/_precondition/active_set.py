"""The exact minimum of a small dense problem within bounds.

It is the active-set method of Lawson and Hanson, with Stark and Parker's two-sided bounds. Each
change of the set updates a QR factorization of the free columns.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dger, dtrsv

from .._floats import DOUBLE_EPS
from .._typing import Array
from . import lapack

# A column this near the span of the others does not join them at the start, but only once its
# gradient shows a gain. Rounding error alone would otherwise move x far along it.
DOUBTFUL = 1e-6
# The rounding error in the gradient of a unit column, for a residual of norm 1.
GRADIENT_NOISE = 4 * DOUBLE_EPS
# Rounding can make the method cycle. It needs about one release for each variable.
MOST_RELEASES = 10


class ActiveSet:
    """Minimizes `|target - R d|` for `lower <= d <= upper`, from d = 0.

    R has columns of norm 1 or 0, and `target` is part of a residual of norm about 1. `lower` and
    `upper` are changed in place: they remain the room that each variable has, and 0 on a bound.
    """

    def __init__(
        self, R: Array, target: Array, lower: Array, upper: Array, rank_tolerance: float
    ) -> None:
        self.R, self.residual, self.lower, self.upper = R, target.copy(), lower, upper
        self.rank_tolerance = rank_tolerance
        self.moved = np.zeros(R.shape[1])
        self.gain = 0.0  # the fall of the squared residual, summed without cancellation
        self.releases = 0
        self.solved = self.cycling = False
        self._factor(np.flatnonzero((lower < 0) & (upper > 0)))
        self._descend()

    def _factor(self, inside: Array) -> None:
        k = len(self.R)
        self.T = np.zeros((k, k), order="F")
        self.free: list[int] = []
        if not len(inside):
            self.Q = np.eye(k, order="F")
            return
        columns, count = self.R[:, inside], len(inside)
        if count <= k:
            Q, T = scipy.linalg.qr(columns, check_finite=False)
        if count > k or np.abs(T.diagonal()).min() <= DOUBTFUL:
            Q, T, order = scipy.linalg.qr(columns, pivoting=True, check_finite=False)
            clear = np.abs(T.diagonal()) > max(DOUBTFUL, self.rank_tolerance)
            inside, count = inside[order], int(np.count_nonzero(clear))
        self.Q, self.free = np.asfortranarray(Q), inside[:count].tolist()
        self.T[:, :count] = T[:, :count]

    def _descend(self) -> None:
        """Go to the minimum over the free variables, and bind each one that is in the way."""
        while count := len(self.free):
            free, Q = np.array(self.free), self.Q[:, :count]
            part = self.residual @ Q
            step = dtrsv(self.T[:count, :count], part)
            room = np.where(step < 0, self.lower[free], self.upper[free])
            shares = np.where(step != 0, room / step, math.inf)
            first = int(shares.argmin())
            share = min(float(shares[first]), 1.0)
            step = np.clip(share * step, self.lower[free], self.upper[free])
            if share < 1:
                step[first] = room[first]
            self.moved[free] += step
            self.lower[free] -= step
            self.upper[free] -= step
            self.residual -= Q @ (share * part)
            self.gain += share * (2 - share) * float(part @ part)
            if not share < 1:
                return
            del self.free[first]
            if first < count - 1:
                self.Q, self.T[:, : count - 1] = scipy.linalg.qr_delete(
                    self.Q, self.T[:, :count], first, 1, "col", True, False
                )

    def release(self) -> None:
        """Free the variable with the steepest gradient and descend, or find that none gains."""
        slopes = self.residual @ self.R
        pulls = np.maximum(slopes * (self.upper > 0), -slopes * (self.lower < 0))
        pulls[self.free] = 0
        self.releases += 1
        self.cycling = self.releases > MOST_RELEASES * (len(pulls) + 10)
        while len(self.free) < len(self.R) and pulls.max() > GRADIENT_NOISE:
            column = int(pulls.argmax())
            if self._append(column, slopes[column]):
                self._descend()
                return
            pulls[column] = 0
        self.solved = True

    def _append(self, column: int, slope: float) -> bool:
        """By a Householder reflection. False if the free columns leave this one nothing to add."""
        count = len(self.free)
        rest, parts = self.Q[:, count:], self.R[:, column] @ self.Q
        normal = parts[count:]
        length = math.sqrt(normal @ normal)
        if length <= self.rank_tolerance or not slope * (self.residual @ rest @ normal) > 0:
            return False
        pivot = -math.copysign(length, normal[0])
        self.T[:, count] = 0
        self.T[:count, count], self.T[count, count] = parts[:count], pivot
        normal[0] -= pivot
        rest[:] = dger(1 / (pivot * normal[0]), rest @ normal, normal, a=rest, overwrite_a=True)
        self.free.append(column)
        return True

    def condition(self) -> float:
        """Of the free columns."""
        count = len(self.free)
        if not count:
            return 1.0
        return lapack.triangular_condition(np.asfortranarray(self.T[:count, :count]))
