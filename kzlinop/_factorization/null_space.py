"""The null space of B, from the variables that the Cholesky factorization has removed.

A removed variable j gives a candidate z = L⁻ᴴeⱼ, which is often sparse. The Gram
matrix cannot tell whether ‖Bz‖ is 1e-8 or zero, so each candidate is refined and judged on B.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from .._typing import Array
from . import costs
from .arrays import Compressed, offsets
from .limits import Limits
from .normal import NormalFactor, NormalMatrix, UnitColumnProducts

# Entries below the first of these fractions of a candidate are made zero: they are mostly rounding,
# which would fill the basis, and which a column of tiny units would magnify. If the candidate then
# fails, it is tried again with the second.
DROP_TOLERANCES = (1e-10, 1e-15)
SPARSE_REFINEMENTS = 3
# Rounding in the factor and the dropped entries do not leave a null vector a residual this large.
FAR_FROM_NULL = 1e-8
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


class NullVectors(NamedTuple):
    """For B with unit columns. The null space is spanned by `sparse` and `dense` together."""

    sparse: Any  # a CSC array
    dense: Array
    small: Array  # the other directions that the factor lacks, orthonormal
    singular_values: Array  # what B makes of those


def find_null_space(
    normal: NormalMatrix, factor: NormalFactor, tolerance: float, limits: Limits
) -> NullVectors:
    B = normal.products()
    sparse, found = _sparse_null_vectors(normal, B, factor, tolerance, limits)
    rest = np.setdiff1d(factor.removed, found, assume_unique=True)
    if rest.size == 0:
        none = np.zeros((normal.size, 0), normal.dtype)
        return NullVectors(sparse, none, none, np.zeros(0))
    limits.less(_bytes(normal, sparse.nnz)).require_dense(
        "the null space", max(B.count, normal.size), rest.size, normal.dtype.itemsize
    )
    V, sigma = _singular_vectors(B, factor, rest, tolerance)
    null = sigma <= max(tolerance, LEAST_SINGULAR_VALUE)
    dense = _without_rounding(B, V[:, null], max(tolerance, 2 * sigma[null].max(initial=0)))
    return NullVectors(sparse, dense, V[:, ~null], sigma[~null])


def vector_cost(normal: NormalMatrix, entries: int) -> float:
    """Of finding, refining and judging one dense vector of candidates."""
    solve = normal.supernodes.solve_cost - costs.SOLVE_CALL
    return solve + costs.NULL_ENTRY * entries + costs.NULL_COLUMN * normal.size


def _bytes(normal: NormalMatrix, entries: int) -> float:
    """For a sparse basis, with the copies that its projector makes."""
    return 5.0 * entries * (normal.dtype.itemsize + 8)


def _sparse_null_vectors(
    normal: NormalMatrix,
    B: UnitColumnProducts,
    factor: NormalFactor,
    tolerance: float,
    limits: Limits,
) -> tuple[Any, Array]:
    """The candidates that are null vectors as they stand, and their variables."""
    n = normal.size
    vector_bytes = (B.count + 10 * n) * normal.dtype.itemsize
    room = int(min(BLOCK_ENTRIES // (B.count + n), limits.memory / 2 / vector_bytes))
    width = max(1, min(BLOCK_VECTORS, room))
    limits = limits.less(width * vector_bytes)
    cost = vector_cost(normal, B.entries)

    def require(entries: int) -> None:
        limits.require("the null space", _bytes(normal, entries), cost * entries / n)

    passed = [Compressed(np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0, normal.dtype))]
    variables = factor.removed
    for drop in DROP_TOLERANCES:
        Z = factor.L.inverse_columns(variables, drop, require)
        # Candidates that share no row of B can share a dense vector.
        colours = normal.supernodes.colour_apart(Z)
        count = int(colours.max()) + 1
        limits.require("the null space", 0, cost * count)
        settled = np.zeros(n, bool)
        for start in range(0, count, width):
            block = (colours >= start) & (colours < start + width)
            null, spurious = _verify(B, factor, Z.select(block), colours[block], drop, tolerance)
            passed += null
            settled[spurious] = True
        settled[np.concatenate([_variables(part) for part in passed])] = True
        variables = variables[~settled[variables]]
        if variables.size == 0:
            break
    Z = Compressed(
        offsets(np.concatenate([part.lengths for part in passed])),
        np.concatenate([part.indices for part in passed]),
        np.concatenate([part.data for part in passed]),
    )
    if len(B.dense):
        Z = Z.select(np.linalg.norm(Z.as_csr(n) @ B.dense.T, axis=1) <= tolerance * _norms(Z))
    return Z.as_csr(n).T, _variables(Z)


def _variables(Z: Compressed) -> Array:
    """The removed variable of each candidate, which is its first entry."""
    return Z.indices[Z.indptr[:-1]]


def _norms(Z: Compressed) -> Array:
    return np.sqrt(Z.sums(abs(Z.data) ** 2))


def _verify(
    B: UnitColumnProducts,
    factor: NormalFactor,
    Z: Compressed,
    colours: Array,
    drop: float,
    tolerance: float,
) -> tuple[list[Compressed], Array]:
    """Refine the rows of Z, each on its own pattern, until the sparse rows of B annihilate them.

    Returns those that pass, and the variables of those that a finer `drop` could not help.
    """
    norms = _norms(Z)
    spurious = [_variables(Z)[~(norms <= MAX_GROWTH)]]
    passed: list[Compressed] = []
    again, previous = norms <= MAX_GROWTH, np.full(norms.size, np.inf)
    for _ in range(SPARSE_REFINEMENTS + 1):
        if not again.any():
            break
        Z, colours, norms, previous = Z.select(again), colours[again], norms[again], previous[again]
        distinct, column = np.unique(colours, return_inverse=True)
        places = Z.indices * np.intp(distinct.size) + column.repeat(Z.lengths)
        block = np.zeros((factor.L.size, distinct.size), Z.data.dtype)
        block.ravel()[places] = Z.data
        gradient = B.sparse_normal(block)
        residuals = abs(Z.sums(Z.data.conj() * gradient.take(places))) ** 0.5 / norms
        null = residuals <= tolerance
        passed.append(_without_zeros(Z.select(null)))
        far = ~(residuals <= max(FAR_FROM_NULL, tolerance))
        spurious.append(_variables(Z)[far])
        again = ~null & ~far & (residuals < previous / 2)
        # A candidate that is far from null would spoil the correction of others of its colour.
        if again.any() and not far.any():
            z = Z.data - factor.solve_sparse_rows(gradient).take(places)
            Z = Z._replace(data=z * (abs(z) > (drop * norms).repeat(Z.lengths)))
            previous = residuals
    return passed, np.concatenate(spurious)


def _without_zeros(Z: Compressed) -> Compressed:
    kept = Z.data != 0
    return Compressed(offsets(kept)[Z.indptr], Z.indices[kept], Z.data[kept])


def _singular_vectors(
    B: UnitColumnProducts, factor: NormalFactor, variables: Array, tolerance: float
) -> tuple[Array, Array]:
    """The right singular vectors and values of B within the span of these variables' candidates."""
    k = variables.size
    V = np.zeros((factor.L.size, k), factor.L.values.dtype)
    V[variables, np.arange(k)] = 1
    V = factor.L.backward(V)
    previous = np.inf
    for _ in range(MAX_REFINEMENTS):
        V = qr(V, mode="economic", check_finite=False)[0]
        gradient = B.normal(V)
        step = factor.solve(gradient.copy())
        V -= step
        change = abs(np.vdot(step, gradient)) ** 0.5
        if change <= tolerance or change > previous / 2:
            break
        previous = change
    R = np.zeros((k, k), V.dtype)
    R[: B.count] = np.linalg.qr(B.times(V), mode="r")
    _, sigma, Yh = np.linalg.svd(R)
    return V @ Yh.conj().T, sigma


def _without_rounding(B: UnitColumnProducts, N: Array, tolerance: float) -> Array:
    """Orthonormal null vectors, with exact zeros for the variables that none of them needs."""
    sizes = np.linalg.norm(N, axis=1, keepdims=True)
    for drop in DROP_TOLERANCES:
        if not ((sizes > 0) & (sizes <= drop)).any():
            break
        cleaned = N * (sizes > drop)
        if (np.linalg.norm(B.times(cleaned), axis=0) <= tolerance).all():
            return cleaned
    return N
