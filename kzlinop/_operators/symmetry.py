"""Whether a matrix is Hermitian, by a test that costs next to nothing where it is not."""

from __future__ import annotations

import math

import numpy as np

from .._factorization.arrays import probe
from .base import Operator, Products, Rows
from .stored import StoredRows

# A matrix is Hermitian if it is so to this many units of rounding.
ROUNDINGS = 1000
# Entries that differ from their mirror images by this share of their row end the test at once.
PLAINLY = 1e-3


def is_hermitian(operator: Operator, tolerance: float = 0.0) -> bool:
    """Up to rounding, or to that relative tolerance. It takes two products at most, once."""
    if asymmetry not in operator.facts:
        operator.facts[asymmetry] = asymmetry(operator)
    hermitian: bool = operator.facts[asymmetry] <= max(tolerance, ROUNDINGS * operator.eps)
    if hermitian and isinstance(operator, Products):
        operator.hermitian = True
    return hermitian


def product_error(operator: Operator) -> float:
    """Relative to |A|, for a matrix that is taken to be Hermitian."""
    return operator.eps if is_hermitian(operator) else float(operator.facts[asymmetry])


def asymmetry(operator: Operator) -> float:
    """About `|A - Aᴴ| / |A|`: in the worst row if A has rows, and otherwise over all of it."""
    m, n = operator.shape
    if not (operator.comm.serial and m == n > 0):
        return math.inf
    if isinstance(operator, Products):
        # For random vectors, either side of uᴴ(A v) = (A u)ᴴv has the size |A v| |u| / √n.
        (u, of_u), (v, of_v) = operator.forward_samples
        norm = operator.kernels.norm
        size = max(norm(of_u), norm(of_v)) * norm(u) / math.sqrt(n)
        return float(abs(np.vdot(u, of_v) - np.vdot(of_u, v)) / size) if size else 0.0
    if not isinstance(operator, Rows) or _has_unlike_entries(operator):
        return math.inf
    v = (probe(n) / math.sqrt(n)).astype(operator.dtype)
    defects = np.abs(operator.residual(v, None) - operator.adjoint(v))
    uneven = defects != 0
    return float((defects[uneven] / operator.norms[uneven]).max(initial=0)) * math.sqrt(n)


def typical_gain(operator: Operator) -> float:
    """The root mean square of the singular values of a square matrix."""
    if isinstance(operator, Products):
        v, image = operator.forward_samples[0]
        return float(operator.kernels.norm(image) / operator.kernels.norm(v))
    return operator.frobenius / math.sqrt(operator.shape[1])


def _has_unlike_entries(rows: Rows) -> bool:
    """Among the first and last entries of the middle row, and their mirror images."""
    if not isinstance(rows, StoredRows):
        return False
    i = rows.shape[0] // 2
    limit = PLAINLY * rows.norms[i]
    if rows.dense:
        (A,) = rows.arrays
        return any(abs(A[i, j] - A[j, i].conjugate()) > limit for j in (i - 1, 0))
    values, columns, starts = rows.arrays
    for k in (starts[i], starts[i + 1] - 1) if starts[i] < starts[i + 1] else ():
        row = slice(starts[columns[k]], starts[columns[k] + 1])
        if abs(values[k] - values[row][columns[row] == i].sum().conjugate()) > limit:
            return True
    return False
