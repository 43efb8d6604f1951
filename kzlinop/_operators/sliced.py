"""Sliced copies of a sparse matrix, for a run of CG that is long enough to repay them.

Their products take eight rows at a time, and seldom mispredict the end of a row. Where
neighbouring rows have their entries on the same diagonals, they gather nothing either.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._kernels import (
    ROWS_IN_A_SLICE,
    Batch,
    DiagonalProduct,
    Diagonals,
    Matrix,
    OnePassCgls,
    SlicedProduct,
    Step,
)
from .._typing import Array
from .base import Operator, Rows
from .scaled import ScaledRows, scaled
from .stored import StoredRows

# The mispredicted branch where one slice differs in length from the last, in entries.
MISPREDICTION = 32
# Neighbouring rows tend to share cache lines of x, which is worth this much extra work.
LOCALITY = 1.2
# Slices that are padded to more than this many times the entries gain nothing.
MOST_PADDING = 1.5
# Scattering costs twice as much as gathering. So the adjoint gets a copy of its own, unless
# the two would overflow the shared cache.
CACHED_BYTES = 32e6
# Lanes that scatter into one column wait for each other. Where rows share more of their columns
# than this, as they do with an intercept and a few dummies, that costs more than slices save.
MOST_OVERLAP = 0.25
# A larger copy would hold up Ctrl-C while it is made.
MOST_BYTES = 1e9
NARROW = 1 << 16  # the longest vector that 16-bit indices reach
LONGEST = (1 << 31) - 1  # and that diagonals do
SAMPLE = 256  # values or rows that are enough to show what a matrix is like


class Slices(NamedTuple):
    rows: Array
    starts: Array


def suits_slices(operator: Operator, batch: Batch) -> bool:
    stored = operator.base if isinstance(operator, ScaledRows) else operator
    return (
        isinstance(stored, StoredRows)
        # Dense rows, runs of columns and eight right-hand sides fill the registers as it is.
        and not (stored.dense or stored.matrix.runs or batch.lanes > 1 or stored.mapped)
        and stored.comm.serial
        and 0 < _bytes(stored.arrays[0], stored.shape[1]) <= MOST_BYTES
    )


def sliced_products(
    operator: Rows, batch: Batch, weights: float | Array, cg: OnePassCgls
) -> list[Step]:
    """The steps for `cg.switch` on `W A`; none if they would be no faster."""
    if isinstance(weights, float):
        A, weight = operator.whole(), weights
    else:
        A, weight = scaled(operator, weights).whole(), 1.0  # type: ignore[attr-defined]
    A, most = A.astype(operator.dtype, copy=False), MOST_PADDING * operator.entries
    if (forward := _diagonals(A, most)) and (back := _diagonals(A.T.tocsr().conj(False), most)):
        return [
            DiagonalProduct(batch, forward, weight, cg.p, cg.q),
            DiagonalProduct(batch, back, weight, cg.r, cg.s),
        ]
    by_rows = arrange(np.diff(A.indptr))
    if by_rows.starts[-1] > most:
        return []
    values = A.data
    # Counts and signs lose nothing in single precision, and then take half of the bandwidth.
    if values.dtype == np.float64 and _is_single(values[:SAMPLE] * weight):
        weighted = values * weight
        if _is_single(weighted):
            values, weight = weighted.astype(np.float32), 1.0
    matrix = Matrix(batch.m, batch.n, values, A.indices, A.indptr)
    if sum(_bytes(values, length) for length in A.shape) <= CACHED_BYTES:
        by_columns = arrange(np.bincount(A.indices, minlength=A.shape[1]))
        if by_columns.starts[-1] <= most:
            return [
                SlicedProduct(batch, matrix, False, weight, *by_rows, cg.p, cg.q),
                SlicedProduct(batch, matrix, True, weight, *by_columns, cg.r, cg.s),
            ]
    if _overlap(A) > MOST_OVERLAP:
        return []
    return [SlicedProduct(batch, matrix, False, weight, *by_rows, cg.p, cg.q, cg.t)]


def products_by_diagonals(
    operator: Rows, batch: Batch, weight: float, pairs: Iterable[tuple[Array, Array]]
) -> list[Step]:
    """A step `q = weight * A x` for each pair of x and q; none unless A has few diagonals."""
    A = operator.whole().astype(operator.dtype, copy=False)
    copy = _diagonals(A, MOST_PADDING * operator.entries)
    return [DiagonalProduct(batch, copy, weight, x, q) for x, q in pairs] if copy else []


def _diagonals(A: Any, most: float) -> Diagonals | None:
    """None if that would pad it to more than so many entries."""
    m, n = A.shape
    if max(m, n) >= LONGEST:
        return None
    copy = Diagonals(Matrix(m, n, A.data, A.indices, A.indptr), int(most / ROWS_IN_A_SLICE))
    return copy if copy.complete else None


def _overlap(A: Any) -> float:
    """The share of its columns that a row has in common with another, from a sample."""
    rows = A[:: max(A.shape[0] // SAMPLE, 1)]
    counts = np.unique(rows.indices, return_counts=True)[1]
    return float(counts @ (counts - 1)) / max((rows.shape[0] - 1) * len(rows.indices), 1)


def _is_single(values: Array) -> bool:
    with np.errstate(over="ignore", under="ignore"):
        return np.array_equal(values.astype(np.float32), values)


def _bytes(values: Array, row_length: int) -> int:
    return values.size * (values.itemsize + (2 if row_length <= NARROW else 4))


def arrange(lengths: Array) -> Slices:
    """Slices for rows of these lengths: in their own order, or else sorted by length."""
    slices = _in_order(lengths, np.arange(len(lengths), dtype=np.uint32))
    changes = np.count_nonzero(np.diff(slices.starts, 2))
    if slices.starts[-1] + MISPREDICTION * changes <= LOCALITY * lengths.sum():
        return slices
    # NumPy sorts 16-bit keys in linear time.
    keys = lengths.astype(np.uint16) if lengths.max() < NARROW else lengths
    return _in_order(lengths, np.argsort(keys, kind="stable").astype(np.uint32))


def _in_order(lengths: Array, order: Array) -> Slices:
    # The first row also fills the lanes that are left over.
    rows = np.concatenate([order[:1].repeat(-len(order) % ROWS_IN_A_SLICE), order])
    longest = np.maximum.reduce(lengths[rows.reshape(-1, ROWS_IN_A_SLICE).T.copy()])
    starts = np.zeros(len(longest) + 1, np.int64)
    np.cumsum(longest, dtype=np.int64, out=starts[1:])
    return Slices(rows, starts * ROWS_IN_A_SLICE)
