"""The degrees of freedom that a fit leaves to the residual: `trace(I − H)`, where H maps b to the
fit. GCV needs them."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import svd, svdvals

from .._factorization import require_room
from .._floats import DOUBLE_EPS, widened
from .._operators import Operator, Rows
from .._result import Status
from .._typing import Array
from .family import Family

# Singular values cost this many operations for each entry and each unit of the shorter side.
SVD_COST = 0.2
# They are taken if that is below the first of these, or below this many passes over A and the last.
CHEAP, PASSES, LONGEST = 5e7, 300, 1e9
# The probes are enough to hold this many entries for the shorter side of A, up to this many probes.
PROBED_ENTRIES, MOST_PROBES = 4000, 16
# A probe is solved to within this many degrees of freedom, or this share of those that are left.
ABSOLUTE_ERROR, RELATIVE_ERROR = 0.05, 1e-3


class ExactFreedom:
    """From the generalized singular values of A and the regularizer's matrix."""

    probes = math.inf

    def __init__(self, A: Array, R: Array | float) -> None:
        self.rows, rounding = len(A), DOUBLE_EPS * max(A.shape)
        require_room(8 * (A.nbytes + np.size(R) * A.itemsize))
        if isinstance(R, float):
            data = svdvals(A, check_finite=False)
            self.ratios = R / data[data > rounding * data.max(initial=0)]
            return
        balance = np.linalg.norm(A) / np.linalg.norm(R) if A.any() and R.any() else 1.0
        stacked = np.vstack([A, balance * R])
        lengths = np.linalg.norm(stacked, axis=0)
        U, values, _ = svd(stacked / np.where(lengths > 0, lengths, 1), False, check_finite=False)
        U = U[:, values > rounding * values.max()]
        # Cosines and sines. Each is accurate where it is small, and neither follows from the other.
        data, penalty = np.zeros((2, U.shape[1]))
        for out, part in (data, U[: len(A)]), (penalty[::-1], U[len(A) :]):
            out[: min(part.shape)] = svdvals(part, check_finite=False) if part.size else 0
        self.ratios = (penalty * (penalty > rounding) / data / balance)[data > rounding]

    def at(self, scale: float) -> float:
        left = 1 / (1 + 1 / (scale * self.ratios) ** 2)
        return self.rows - len(left) + float(left.sum())


class ProbedFreedom:
    """Hutchinson's estimate. With random signs z for b, twice the least objective is zᴴ(I − H)z.

    The objective's error is the square of the fit's, so a loose tolerance serves. Every scale has
    the same z, so that their differences are more accurate than each.
    """

    def __init__(self, family: Family) -> None:
        self.rows, (m, n) = len(family.rows), family.system.source.shape
        self.probes = min(math.ceil(PROBED_ENTRIES / max(min(self.rows, n), 1)), MOST_PROBES)
        rng, shape = family.generator(), (self.rows, self.probes)
        signs = np.zeros((m, self.probes), family.dtype)
        signs[family.rows] = rng.choice([-1, 1], shape)
        if family.has_complex_rows:
            signs[family.rows] = (signs[family.rows] + 1j * rng.choice([-1, 1], shape)) / 2**0.5
        signs[family.rows] /= np.sqrt(family.weights[family.rows, None])
        self.family, self.latest = family.homogeneous(signs), float(self.rows)

    def at(self, scale: float) -> float | None:
        """None if a solve fails."""
        family = self.family
        while True:
            error = min(ABSOLUTE_ERROR, RELATIVE_ERROR * self.latest)
            result = family.solve(scale, rtol=math.sqrt(error / self.rows))
            if not result.success:
                return None
            penalty = scale * family.regularizer.size(family.as_columns(result.x))
            freedom = (float(np.sum(result.residual_norm**2)) + penalty**2) / self.probes
            # A residual within the tolerance is only a bound, so it is solved again, more tightly.
            self.latest = freedom
            if freedom < ABSOLUTE_ERROR**2:
                self.latest = ABSOLUTE_ERROR**2
                return 0.0
            if not np.all(result.status == Status.CONVERGED) or freedom > error:
                return freedom


def residual_freedom(family: Family) -> ExactFreedom | ProbedFreedom:
    """Exact where that is cheap."""
    regularizer, operator = family.regularizer.homogeneous(), family.operator()
    m, n = len(family.rows), family.system.source.shape[1]
    if operator is None:
        return ProbedFreedom(family)
    is_uniform = isinstance(regularizer.damp, float) and not regularizer.penalties
    if is_uniform:
        cost = SVD_COST * m * n * min(m, n)
    else:
        cost = 3 * SVD_COST * n * n * (m + n + sum(p.L.shape[0] for p in regularizer.quadratic))
    cost *= 4 if family.dtype.kind == "c" else 1
    cost += 0 if isinstance(operator, Rows) else n * operator.pass_cost
    if cost > max(CHEAP, min(PASSES * operator.pass_cost, LONGEST)):
        return ProbedFreedom(family)
    A = _dense(operator)[family.rows] * np.sqrt(family.weights[family.rows, None])
    return ExactFreedom(A, regularizer.damp if is_uniform else regularizer.rows(np.eye(n)))


def _dense(operator: Operator) -> Array:
    if not isinstance(operator, Rows):
        return operator.multiply(np.eye(operator.shape[1])).T.astype(widened(operator.dtype))
    A = np.empty(operator.shape, widened(operator.dtype))
    for span, block in operator.blocks():
        A[span] = block if isinstance(block, np.ndarray) else block.toarray()
    return A
