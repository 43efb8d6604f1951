"""Gram matrices of sparse matrices."""

from typing import Any

import numpy as np

from .._typing import Array
from . import compiled, costs
from .arrays import Compressed, grown, offsets
from .limits import Limits
from .room import require_room

# Columns whose exact degrees foretell the size of a Gram matrix: the bits of a word, but its sign.
SAMPLE = 63
# The largest few of them are not counted, as they may be dense columns that stand for no others.
OUTLIERS = 4
# A Gram matrix that cannot have more entries than this many times B's is formed without a sample.
SURELY_SMALL = 4


def long_row(n: int) -> int:
    """The length from which a row's outer product is cheaper by the BLAS, zeros and all."""
    return n // 5 + 8


def dense_gram(B: Any, column_scale: Array, out: Array) -> None:
    """Add (BD)ᴴ(BD), for D = diag(column_scale), to the upper triangle of `out`."""
    n = B.shape[1]
    scale = np.ascontiguousarray(column_scale, np.float64)
    dtypes = (np.complex128,) if B.dtype.kind == "c" else (np.float64, np.complex128)
    if out.shape != (n, n) or out.dtype not in dtypes or not out.flags.f_contiguous:
        raise ValueError(f"out must be {n} × {n}, in Fortran order and B's double precision")
    if scale.shape != (n,):
        raise ValueError(f"column_scale must have shape ({n},), not {scale.shape}")
    compiled.add_dense_gram(
        np.ascontiguousarray(B.indptr, np.int64),
        np.ascontiguousarray(B.indices, np.int32),
        np.ascontiguousarray(B.data, out.dtype),
        scale,
        long_row(n),
        out,
    )


def product_cost(lengths: Array, n: int, is_complex: bool) -> tuple[float, bool]:
    """The cost of the Gram matrix of rows of these lengths, and whether to form it dense."""
    pairs = lengths * (lengths + 1.0) / 2
    sparse = costs.GRAM_PAIR * float(pairs.sum())
    dense = costs.DENSE_GRAM_ENTRY * n * n
    if dense < sparse:
        dense += float(np.minimum(costs.GRAM_PAIR * pairs, costs.BLAS_FLOP * n * n).sum())
    cost = min(sparse, dense) + costs.GRAM_ENTRY * float(lengths.sum())
    return cost * costs.traffic_weight(is_complex), dense < sparse


def form_gram(
    B: Compressed, scale: Array, counts: Array, limits: Limits
) -> tuple[Compressed, Array] | None:
    """The columns and the diagonal of (BD)ᴴ(BD), unless it or its factor must exceed the limits.

    `counts` holds the number of entries in each column of B.
    """
    n, dtype = scale.size, B.data.dtype
    lengths = B.indptr[1:] - B.indptr[:-1]
    # A triangle is held together with the whole matrix, at first as a list and then as a factor.
    entry_limit = min(
        limits.memory / (3 * (dtype.itemsize + 4)),
        (n * max(limits.cost, 0) / (costs.BLAS_FLOP * costs.flop_weight(dtype.kind == "c"))) ** 0.5,
    )
    if n * n / 2 <= entry_limit and product_cost(lengths, n, dtype.kind == "c")[1]:
        return _full_gram(B, scale)
    lower = lower_gram(B, scale, counts, float(lengths @ (lengths - 1.0)) / 2 + n, entry_limit)
    if lower is None:
        return None
    size = 2 * lower.data.size - n
    G = Compressed(np.empty(n + 1, np.int64), np.empty(size, np.int32), np.empty(size, dtype))
    compiled.mirror(*lower, *G)
    return G, lower.data[lower.indptr[:-1]].real


def _full_gram(B: Compressed, scale: Array) -> tuple[Compressed, Array]:
    n = scale.size
    require_room(2 * n * n * B.data.itemsize)
    G = np.zeros((n, n), B.data.dtype, order="F")
    compiled.add_dense_gram(*B, scale, long_row(n), G)
    diagonal = G.diagonal().real.copy()
    G += G.conj().T
    np.fill_diagonal(G, diagonal)
    indices = np.tile(np.arange(n, dtype=np.int32), n)
    return Compressed(n * np.arange(n + 1, dtype=np.int64), indices, G.ravel("F")), diagonal


def sampled_entries(B: Compressed, n: int) -> float:
    """A guess, on the low side, of the entries in a triangle of the Gram matrix."""
    sample, met = np.zeros((2, n), np.int64)
    bits = np.int64(1) << np.arange(SAMPLE, dtype=np.int64)
    sample[np.random.default_rng(0).choice(n, SAMPLE, replace=False)] = bits
    compiled.sample_degrees(B.indptr, B.indices, sample, met)
    met = met[met != 0]
    degrees = sorted(np.count_nonzero(met & bit) for bit in bits)
    return float(sum(degrees[:-OUTLIERS])) * n / SAMPLE / 2


def lower_gram(
    B: Compressed, scale: Array, counts: Array, most: float, entry_limit: float
) -> Compressed | None:
    n, dtype = scale.size, B.data.dtype
    size = most = min(most, n * (n + 1) / 2)
    if n > SAMPLE and most > SURELY_SMALL * B.data.size:
        size = SURELY_SMALL * B.data.size
        if most > entry_limit:
            sampled = sampled_entries(B, n)
            if sampled > entry_limit:
                return None
            size = max(size, 2 * sampled)
    starts = offsets(counts)
    rows = np.empty(B.data.size, np.int32)
    compiled.list_column_rows(B.indptr, B.indices, starts.copy(), rows)
    cursors = B.indptr[:-1].copy()
    indptr = np.zeros(n + 1, np.int64)
    indices, data = np.empty(0, np.int32), np.empty(0, dtype)
    column = 0
    while column < n:
        used = indptr[column]
        if used > entry_limit or entry_limit < n:
            return None
        # The compiled loop starts a column only if a full one would fit.
        capacity = int(min(size, most, entry_limit)) + n + 1
        indices, data = grown(indices[:used], capacity), grown(data[:used], capacity)
        column = compiled.lower_gram(
            *B, scale, starts, rows, cursors, column, indptr, indices, data
        )
        size *= 2
    return Compressed(indptr, indices[: indptr[n]], data[: indptr[n]])
