"""Weights that give an operator's columns one size, while its entries are recovered.

An entry is found only to the rounding error of its row. That may swamp a small column, or part it
from others on which it depends, and a least-squares solution then blows up.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._inputs.precision import ROUNDING_RANGE
from .._typing import Array
from .probing import SIZE_PROBES, Noise, View, probe

# Down to this share of its rows, a column's errors stay below a factorization's rank tolerance.
# The second is for a forecast, which sees only the row where the share is largest.
FAINT, LOOKS_FAINT = 1 / 1024, 1 / 128


def column_sizes(matrix: Any) -> Array:
    """The mean of each one's entries, for a CSR matrix."""
    n, columns = matrix.shape[1], matrix.indices.astype(np.intp)
    counts = np.bincount(columns, minlength=n)
    return np.bincount(columns, np.abs(matrix.data), n) / np.maximum(counts, 1)


def equalizing_weights(sizes: Array, eps: float) -> Array:
    """Powers of two up to 1. Columns that look empty get far the largest, in case they are not."""
    exponents, filled = np.frexp(sizes)[1], sizes > 0
    if filled.any() and not filled.all():
        exponents[~filled] = exponents[filled].min() + round(2 * math.log2(eps))
    # The probes must not underflow.
    return np.ldexp(1.0, np.maximum(exponents.min() - exponents, round(5 * math.log2(eps))))


def evening_weights(sizes: Array, eps: float) -> Array | None:
    """The same, but a column that is empty, or holds only rounding error, is not magnified."""
    real = sizes[sizes > ROUNDING_RANGE * eps * sizes.max()]
    return equalizing_weights(np.maximum(sizes, real.min()), eps) if len(real) else None


def has_faint_columns(matrix: Any, noise: Noise) -> bool:
    n, columns = matrix.shape[1], matrix.indices.astype(np.intp)
    rows = np.bincount(columns, np.repeat(noise.sizes, np.diff(matrix.indptr)), n)
    return _are_faint(np.bincount(columns, np.abs(matrix.data), n) / rows, FAINT)


def foretold_weights(view: View, noise: Noise, rng: np.random.Generator) -> Array | None:
    """From a few products with the adjoint. None unless columns are faint in all their rows."""

    def norms(rows: Array | float) -> Array:
        probes = (rows * probe(rng, view.shape[0]) for _ in range(SIZE_PROBES))
        return np.max([np.abs(view.combination(y)) for y in probes], axis=0)

    shares = norms(np.where(noise.sizes > 0, noise.relative / noise.margins, 0))
    if not _are_faint(shares, LOOKS_FAINT):
        return None
    # A share above 1 comes from many entries, and it is their size that counts.
    return evening_weights(norms(1.0) / np.maximum(shares, 1), noise.eps)


def _are_faint(shares: Array, limit: float) -> bool:
    """One in a hundred may be so by chance."""
    shares = shares[shares > 0]
    return bool(np.count_nonzero(shares < limit) > len(shares) // 100)
