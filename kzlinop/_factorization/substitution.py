"""The null space of a large sparse matrix, by substitution, where a factorization would fill in.

Each row of `A x = 0` in turn gives one unknown as a formula in those that are still free. A row
that is not needed for that cancels, and at the end each free unknown gives a null vector. Only the
formulas are kept, and they stay short if the rows soon tie the unknowns together. So it is with
networks, with fixed effects and their covariates, and with differences as a regularizer.

Where a formula grows too long, its unknowns are set to zero. What is found is then still null, and
often includes the many vectors with few entries, but it is not the whole null space.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._floats import DOUBLE_EPS
from .._kernels.substitution import LONGEST_FORMULA, Substitution, spreading_order
from .._typing import Array
from .arrays import Compressed, adjoint_times, norm, offsets, probe
from .limits import MAX_DIMENSION, FactorizationFailed, Limits
from .projector import Projector

# For each entry of A: the terms that formulas may take up, and those that may be added up before
# no formula grows any more. Fixed effects with up to five factors took at most 0.5 and 4.4.
TERMS, WORK = 2, 8
# The operations that the set-up of a projection may take: for each entry of A, and in any case.
PROJECTION_ENTRY, PROJECTION_COST = 200, 1e8
# The bytes for each unknown, row and entry of A, beside the terms.
UNKNOWN_BYTES, ROW_BYTES, ENTRY_BYTES = 160, 64, 16
# The norm of the inverse of the rows that were used, for unit columns. Beyond this, A may have
# further singular values at rounding level, which exact elimination does not show.
LARGEST_INVERSE, LARGEST_SINGLE_INVERSE = 1e9, 1e6
# What A, with unit columns, may leave of a vector's part in the null space.
ROUNDING = 256 * DOUBLE_EPS


class NullVectors(NamedTuple):
    """A subspace of the null space. It includes the zero columns, which `dimension` leaves out."""

    remove_from: Callable[[Array], Array]  # a vector, less its orthogonal projection on it
    dimension: int
    complete: bool  # whether it is the whole null space, beyond any doubt from rounding


def zero_columns(scale: Array) -> NullVectors:
    """The null vectors that need no search. `scale` is 0 for those columns."""
    live = scale > 0
    return NullVectors(lambda x: x * live, 0, not live.any())


def null_vectors(
    rows: Compressed, scale: Array, memory: float, thorough: bool = False, single: bool = False
) -> NullVectors:
    """As many as can be found for the price of 10 to 20 iterations of CG, or up to 50 if it is to
    be `thorough`.

    `scale` gives unit columns, and is 0 for zero columns. If the solve is in `single` precision,
    larger singular values are at rounding level.
    """
    m, n, entries = rows.indptr.size - 1, scale.size, rows.data.size
    best = zero_columns(scale)
    memory -= UNKNOWN_BYTES * n + ROW_BYTES * m + ENTRY_BYTES * entries
    room = min(n + TERMS * entries, memory / (rows.data.itemsize + 8), MAX_DIMENSION)
    lengths = rows.lengths
    has_short_rows = ((lengths > 0) & (lengths <= LONGEST_FORMULA)).any()
    if room < n or m > MAX_DIMENSION or not has_short_rows:
        return best
    for order in _orders(rows, n, thorough):
        basis, inverse = _substitute(rows, scale, order, int(room))
        complete = inverse <= (LARGEST_SINGLE_INVERSE if single else LARGEST_INVERSE)
        if complete or basis.shape[1] > best.dimension:
            remove_from = _projection(rows, basis, scale, memory)
            if remove_from is not None:
                best = NullVectors(remove_from, basis.shape[1], complete)
        if best.complete:
            break
    return best


def _orders(rows: Compressed, n: int, thorough: bool) -> Iterator[Array]:
    """The shortest rows first, as they pass on the least error. Then an order that follows the
    columns, which keeps the formulas short where there are several factors with many levels."""
    lengths = np.minimum(rows.lengths, LONGEST_FORMULA + 1).astype(np.uint8)
    yield lengths.argsort(kind="stable").astype(np.int32)
    if thorough:
        pattern = rows._replace(data=np.ones(rows.data.size, bool)).as_csr(n).tocsc()
        starts, members = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
        del pattern
        yield spreading_order(rows.indptr, rows.indices, starts, members)


def _substitute(rows: Compressed, scale: Array, order: Array, room: int) -> tuple[Any, float]:
    """Null vectors as the columns of a CSR array, and about the norm of the inverse of the rows
    that were used. That is infinite if null vectors may have been lost."""
    n, live = scale.size, scale > 0
    done = Substitution(rows, scale, probe(n), room, WORK * rows.data.size)
    waiting = order[: done.use(order, False)]
    if waiting.size:
        done.use(waiting, True)
    inverse = math.inf if done.restricted else norm(done.shifts[live] / scale[live])

    starts, lengths = done.unknowns[:, 0], done.unknowns[:, 1]
    is_free = (lengths < 0) & live
    free = np.flatnonzero(is_free)
    done.terms[starts[free], 0], done.weights[starts[free]] = free, 1  # each is its own formula
    lengths = np.where(is_free, 1, np.maximum(lengths, 0))
    indptr = offsets(lengths)
    places = np.arange(indptr[-1]) + (starts - indptr[:-1]).repeat(lengths)
    kept = is_free[done.terms[places, 0]]  # the others were set to zero at the very end
    indptr, places = offsets(kept)[indptr], places[kept]
    vectors = (is_free.cumsum(dtype=np.int32) - np.int32(1))[done.terms[places, 0]]
    return Compressed(indptr, vectors, done.weights[places]).as_csr(free.size), inverse


def _projection(
    rows: Compressed, basis: Any, scale: Array, memory: float
) -> Callable[[Array], Array] | None:
    """What removes the span of the basis from a vector. None if A does not confirm that it is null.

    Vectors that are each null but nearly dependent may have a combination that is not. So the
    test is made on what the projection removes.
    """
    n, live = scale.size, scale > 0
    if not np.isfinite(basis.data).all():
        return None
    try:
        project = _projector(
            basis, Limits(memory, PROJECTION_ENTRY * rows.data.size + PROJECTION_COST)
        )
    except (FactorizationFailed, np.linalg.LinAlgError):
        return None

    def remove_from(x: Array) -> Array:
        x = (x * live).astype(np.result_type(x, rows.data), copy=False)
        return project(x[:, None])[:, 0] if basis.nnz else x

    if not basis.nnz:
        return remove_from
    start = probe(2 * n)[n:] * scale
    null = start - remove_from(start)
    size = max(norm(null[live] / scale[live]), math.sqrt(n))
    return remove_from if norm(rows.as_csr(n) @ null) <= ROUNDING * size else None


def _projector(basis: Any, limits: Limits) -> Callable[[Array], Array]:
    n, count = basis.shape
    if np.diff(basis.indptr).max(initial=0) > 1:
        return Projector(sp.csc_array(basis), np.zeros((n, 0), basis.dtype), np.ones(n), limits)
    # Vectors that share no unknown are orthogonal already, as those of a network are.
    squares = np.bincount(basis.indices, np.abs(basis.data) ** 2, count)
    basis.data /= np.where(np.isfinite(squares), np.sqrt(squares), np.nan)[basis.indices]
    return lambda X: X - basis @ adjoint_times(basis, X)
