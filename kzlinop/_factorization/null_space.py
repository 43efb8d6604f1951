"""The null space of B, from the variables that the Cholesky factorization has removed.

A removed variable j gives a candidate z = L⁻ᴴeⱼ, which is zero outside j's subtree. The Gram
matrix cannot tell whether ‖Bz‖ is 1e-8 or zero, so each candidate is refined and judged on B.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from .._typing import Array
from . import costs
from .arrays import offsets
from .limits import Limits
from .normal import NormalFactor, NormalMatrix, UnitRows

# Before each verdict, entries below these fractions of a candidate's norm are made zero. They are
# mostly rounding, which would fill the basis, and which a column of tiny units would magnify.
DROP_TOLERANCES = (1e-9, 1e-11, 1e-13, 1e-16)
# A candidate has a 1 where the others have 0. If it is far longer than that, they may be nearly
# dependent, and a combination of vectors that each pass need not pass.
MAX_GROWTH = 1e4
# Dense vectors that go through the factor and B together, and the most entries in such a block.
BLOCK_VECTORS = 64
BLOCK_ENTRIES = 2**22
# Each refinement gains a digit or more, as smaller pivots have been removed.
MAX_REFINEMENTS = 8
# A combination of candidates may magnify the errors of B's entries, so it is null up to this.
# The inverse of a smaller singular value would bring out nothing but rounding in any case.
LEAST_SINGULAR_VALUE = 1e-12


class NullSpace(NamedTuple):
    """For B with unit columns. The null space is spanned by `sparse` and `dense` together."""

    sparse: Any  # a CSC array
    dense: Array
    small: Array  # the other directions that the factor lacks, orthonormal
    singular_values: Array  # what B makes of those


def find_null_space(
    normal: NormalMatrix, factor: NormalFactor, tolerance: float, limits: Limits
) -> NullSpace:
    B = normal.unit_rows()
    sparse, found = _sparse_null_vectors(normal, B, factor, tolerance, limits)
    rest = np.setdiff1d(factor.removed, found, assume_unique=True)
    if rest.size == 0:
        none = np.zeros((normal.size, 0), normal.dtype)
        return NullSpace(sparse, none, none, np.zeros(0))
    limits.less(_bytes(normal, sparse.nnz)).require_dense(
        "the null space", max(B.count, normal.size), rest.size, normal.dtype.itemsize
    )
    V, sigma = _singular_vectors(B, factor, rest, tolerance)
    null = sigma <= max(tolerance, LEAST_SINGULAR_VALUE)
    dense = _without_rounding(B, V[:, null], max(tolerance, 2 * sigma[null].max(initial=0)))
    return NullSpace(sparse, dense, V[:, ~null], sigma[~null])


def vector_cost(normal: NormalMatrix, entries: int) -> float:
    """Of finding, refining and judging one dense vector of candidates."""
    solve = normal.supernodes.solve_cost - costs.SOLVE_CALL
    return solve + costs.NULL_ENTRY * entries + costs.NULL_COLUMN * normal.size


def _bytes(normal: NormalMatrix, entries: int) -> float:
    """For a sparse basis, with the copies that its projector makes."""
    return 4.0 * entries * (normal.dtype.itemsize + 8)


def _sparse_null_vectors(
    normal: NormalMatrix, B: UnitRows, factor: NormalFactor, tolerance: float, limits: Limits
) -> tuple[Any, Array]:
    """The candidates that are null vectors as they stand, and their variables."""
    n, removed = normal.size, factor.removed
    first = normal.supernodes.first_descendant[removed]
    # Disjoint subtrees share no sparse row of B, so candidates at one depth share a dense vector.
    depth = np.sort(first).searchsorted(removed, "right") - np.arange(removed.size) - 1
    depths = int(depth.max()) + 1
    vector_bytes = (B.count + 10 * n) * normal.dtype.itemsize
    limits.require("the null space", vector_bytes, depths * vector_cost(normal, B.entries))
    room = int(min(BLOCK_ENTRIES // (B.count + n), limits.memory / 2 / vector_bytes))
    width = max(1, min(BLOCK_VECTORS, room))
    limits = limits.less(width * vector_bytes)

    parts: list[tuple[Array, Array, Array, Array]] = []
    for start in range(0, depths, width):
        block = (depth >= start) & (depth < start + width)
        parts += _verify(B, factor, first[block], removed[block], depth[block], tolerance)
        limits.require("the null space", _bytes(normal, sum(part[0].size for part in parts)))
    data, rows, lengths, found = map(np.concatenate, zip(*parts, strict=True))
    Z = sp.csc_array((data, rows, offsets(lengths)), shape=(n, found.size))
    if len(B.dense) and found.size:
        squares = np.add.reduceat(abs(data) ** 2, Z.indptr[:-1])
        null = (abs(Z.T @ B.dense.T) ** 2).sum(axis=1) <= tolerance**2 * squares
        return Z[:, null.nonzero()[0]], found[null]
    return Z, found


def _verify(
    B: UnitRows, factor: NormalFactor, first: Array, last: Array, depth: Array, tolerance: float
) -> list[tuple[Array, Array, Array, Array]]:
    """Refine candidates on the subtrees first:last + 1, until the sparse rows annihilate them.

    Returns, in parts, the entries, rows, lengths and variables of those that pass.
    """
    L = factor.L
    kept = np.ones(L.size, bool)
    kept[factor.removed] = False
    parts = []
    z = gradient = np.zeros(0)
    for step, drop in enumerate(DROP_TOLERANCES):
        # z holds the candidates end to end, and `places` says where they lie in the dense block.
        levels, column = np.unique(depth, return_inverse=True)
        lengths = last + 1 - first
        starts = offsets(lengths)
        starts, total = starts[:-1], starts[-1]
        rows = np.arange(total) + (first - starts).repeat(lengths)
        places = rows * levels.size + column.repeat(lengths)
        shape = L.size, levels.size
        if step == 0:
            ones = np.ones(last.size, L.values.dtype)
            z = L.backward(_spread(ones, last * levels.size + column, shape)).take(places)
        else:
            half = L.forward(_spread(gradient, places, shape)).take(places) * kept[rows]
            z -= L.backward(_spread(half, places, shape)).take(places)
        sizes = abs(z)
        norms = np.sqrt(np.add.reduceat(sizes * sizes, starts))
        z *= sizes > (drop * norms).repeat(lengths)
        gradient = B.sparse_normal(_spread(z, places, shape)).take(places)
        residuals = abs(np.add.reduceat(z.conj() * gradient, starts)) ** 0.5

        modest = norms <= MAX_GROWTH
        passed = modest & (residuals <= tolerance * norms)
        stored = passed.repeat(lengths) & (z != 0)
        counts = np.add.reduceat(stored, starts, dtype=np.int64)
        parts.append((z[stored], rows[stored], counts[passed], last[passed]))
        again = modest & ~passed
        if not again.any():
            break
        entries = again.repeat(lengths)
        z, gradient = z[entries], gradient[entries]
        first, last, depth = first[again], last[again], depth[again]
    return parts


def _spread(values: Array, places: Array, shape: tuple[int, int]) -> Array:
    block = np.zeros(shape, values.dtype)
    block.ravel()[places] = values
    return block


def _singular_vectors(
    B: UnitRows, factor: NormalFactor, variables: Array, tolerance: float
) -> tuple[Array, Array]:
    """The right singular vectors and values of B within the span of these variables' candidates."""
    k = variables.size
    V = np.zeros((factor.L.size, k), factor.L.values.dtype)
    V[variables, np.arange(k)] = 1
    V = factor.L.backward(V)
    for _ in range(MAX_REFINEMENTS):
        V = qr(V, mode="economic", check_finite=False)[0]
        gradient = B.normal(V)
        step = factor.solve(gradient.copy())
        V -= step
        if abs(np.vdot(step, gradient)) <= k * (tolerance / 10) ** 2:
            break
    R = np.zeros((k, k), V.dtype)
    R[: B.count] = np.linalg.qr(B.times(V), mode="r")
    _, sigma, Yh = np.linalg.svd(R)
    return V @ Yh.conj().T, sigma


def _without_rounding(B: UnitRows, N: Array, tolerance: float) -> Array:
    """Orthonormal null vectors, with exact zeros for the variables that none of them needs."""
    sizes = np.linalg.norm(N, axis=1, keepdims=True)
    for drop in DROP_TOLERANCES:
        if not ((sizes > 0) & (sizes <= drop)).any():
            break
        cleaned = N * (sizes > drop)
        if (np.linalg.norm(B.times(cleaned), axis=0) <= tolerance).all():
            return cleaned
    return N
