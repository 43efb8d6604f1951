"""Weights that give an operator's columns one size, while its entries are recovered.

An entry is found only to the rounding error of its row. That may swamp a small column, or part it
from others on which it depends, and a least-squares solution then blows up.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from .precision import ROUNDING_RANGE
from .probing import Noise

# Down to this share of its rows, a column's errors stay below a factorization's rank tolerance.
FAINT = 1 / 128


def column_sizes(matrix: Any, rows: Array | None = None) -> Array:
    """The mean of each one's entries, for a CSR matrix with those weights on its rows."""
    n, columns = matrix.shape[1], matrix.indices.astype(np.intp)
    counts, values = np.bincount(columns, minlength=n), np.abs(matrix.data)
    if rows is not None:
        values *= np.repeat(rows, np.diff(matrix.indptr))
    return np.bincount(columns, values, n) / np.maximum(counts, 1)


def equalizing_weights(sizes: Array, eps: float) -> Array:
    """Powers of two up to 1. Columns that look empty get far the largest, in case they are not."""
    exponents, filled = np.frexp(sizes)[1], sizes > 0
    if filled.any() and not filled.all():
        exponents[~filled] = exponents[filled].min() + round(2 * math.log2(eps))
    # The probes must not underflow.
    return np.ldexp(1.0, np.maximum(exponents.min() - exponents, round(5 * math.log2(eps))))


def weights_if_faint(sizes: Callable[[Array], Array], noise: Noise) -> Array | None:
    """None unless some columns are faint in their rows. `sizes` estimates theirs, for given
    weights on the rows. One in a hundred may be far too small, or mere rounding error."""
    shares = sizes(np.where(noise.sizes > 0, noise.relative / noise.margins, 0))
    seen = shares[shares > 0]
    few = len(seen) // 100
    if not (len(seen) and np.partition(seen, few)[few] < FAINT):
        return None
    # A share above 1 comes from many entries, and it is their size that counts.
    norms = sizes(np.ones_like(noise.sizes)) / np.maximum(shares, 1)
    real = norms[norms > ROUNDING_RANGE * noise.eps * norms.max()]
    return equalizing_weights(np.maximum(norms, real.min()), noise.eps) if len(real) else None
