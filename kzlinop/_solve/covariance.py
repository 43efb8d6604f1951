"""Blocks of the inverse of KᴴK, where K is the weighted A above the rows of its quadratic terms.

Entry (i, j) is `uᵢᴴuⱼ`, where uⱼ is the shortest solution of `Kᴴu = eⱼ`. That system has a
solution exactly if the data determine unknown j. So its true residual vouches for each column, and
tells which are not determined. All is for unit columns, so that no unit can hide a null vector.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._driver import Monitor
from .._floats import hypot, inverses, row_norms, widened
from .._inputs.arrays import as_array
from .._operators import Operator, Rows
from .._operators.base import BLOCK_ENTRIES
from .._options import Options
from .._precondition import Factor, Side
from .._result import Status
from .._strategy import Cache
from .._strategy.limits import memory_limit
from .._terms.reading import as_penalties
from .._typing import Array
from .system import System

# The residual that each system aims for, and the most that rounding may leave of it. The second is
# far below an entry of any plausible null vector, such as that of a million dummies.
AIM, MOST_RESIDUAL = 1e-9, 1e-6
# A factorization's null vector with an entry this large is no artefact of rounding.
CLEARLY_NULL = 1e-4
MOST_REFINEMENTS = 4
# A unit column depends on the others if it is within this many roundings of their span.
DEPENDENT = 16


def covariance(system: System, indices: Any, options: Options) -> Array:
    m, n = system.source.shape
    indices = _as_indices(indices, n)
    b = np.zeros(m, system.source.dtype)
    if (form := system.real_form(b, None, options)) and form.complex_unknowns:
        raise ValueError(
            "covariance needs a matrix, but A has complex unknowns and is linear only over the "
            "reals; give its real form"
        )
    # How to solve is the only option that is kept, beside those that make up K.
    how = Options(
        M="auto" if options.M_kind == "auto" else "factor" if options.M_kind == "factor" else None,
        workers=options.workers,
    )
    plain = dataclasses.replace(
        how, **_quadratic_terms(options), bounds=(None, None) if form else None
    )
    cache = system.pose(b, None, plain).cache.on_rows()
    K, chosen, places = Stacked(cache), *np.unique(indices, return_inverse=True)
    too_large = len(chosen) * K.height * K.dtype.itemsize > memory_limit(cache.operator)
    if too_large and how.M is not None and _factor_in(cache) is None:  # it needs no u to be kept
        noise = np.cos(np.arange(m) ** 1.5).astype(b.dtype)
        system.solve(noise, None, dataclasses.replace(plain, M="factor"), Monitor(how, 0.0))
        K = Stacked(cache := cache.on_rows())
    factor = _factor_in(cache)
    block = None if factor is None else _by_factor(K, factor, chosen)
    if block is None:
        block = _by_solves(K, chosen, how)
    variances = block.diagonal().real
    unknown = ~(variances < (DEPENDENT * cache.operator.eps) ** -2) | (K.scale[chosen] == 0)
    block = (block + block.conj().T) / 2 * K.scale[chosen] * K.scale[chosen, None]
    block[unknown] = block[:, unknown] = np.nan
    return block[np.ix_(places, places)]


def _quadratic_terms(options: Options) -> dict[str, Any]:
    penalties = [one for one in as_penalties(options.penalty) if one.is_quadratic]
    return {"weights": options.weights, "damp": options.damp, "penalty": penalties}


def _as_indices(given: Any, n: int) -> Array:
    if given is None or isinstance(given, slice):
        return np.arange(n)[given or slice(None)]
    indices = np.atleast_1d(as_array("indices", given))
    if indices.dtype.kind == "b" and indices.shape == (n,):
        return np.flatnonzero(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            f"indices must be a list of integers, a slice, or a mask of length {n}; "
            f"got shape {indices.shape} and type {indices.dtype}"
        )
    if len(outside := indices[(indices < -n) | (indices >= n)]):
        raise ValueError(f"indices must be below {n}, as A has that many columns; got {outside[0]}")
    return np.arange(n)[indices.astype(np.intp)]


class Stacked:
    """K with unit columns, in double precision. Vectors are the rows of an array."""

    def __init__(self, cache: Cache) -> None:
        self.top: Operator = cache.operator
        self.damp, self.dtype, (m, n) = cache.damp, widened(self.top.dtype), self.top.shape
        self.scale = inverses(hypot(self.top.column_norms(), self.damp), self.dtype)
        self.height = m + (n if self.damp else 0)

    def _multiply(self, vectors: Array, adjoint: bool) -> Array:
        if isinstance(self.top, Rows):
            return self.top.multiply_in_double(vectors, adjoint)
        return self.top.multiply(vectors, adjoint).astype(self.dtype, copy=False)

    def times(self, z: Array) -> Array:
        z = z * self.scale
        image = self._multiply(z, False)
        return np.hstack([image, self.damp * z]) if self.damp else image

    def adjoint_times(self, u: Array) -> Array:
        m = self.top.shape[0]
        image = self._multiply(u[:, :m], True)
        return (image + self.damp * u[:, m:] if self.damp else image) * self.scale

    def adjoint(self, may_copy: bool) -> Any:
        """Kᴴ, as a matrix if A is one in memory."""
        n = len(self.scale)
        matrix = self.top.whole() if may_copy and isinstance(self.top, Rows) else None
        if matrix is None:
            return LinearOperator(
                (n, self.height),
                lambda u: self.adjoint_times(u.reshape(1, -1))[0],
                lambda z: self.times(z.reshape(1, -1))[0],
                dtype=self.dtype,
            )
        if isinstance(matrix, np.ndarray) and (len(matrix) >= n or not self.damp):
            stacked = np.vstack([matrix, self.damp * np.eye(n)]) if self.damp else matrix
            return (stacked * self.scale).conj().T
        parts = [scipy.sparse.csr_array(matrix), self.damp * scipy.sparse.identity(n)]
        stacked = scipy.sparse.vstack(parts, "csr") if self.damp else parts[0]
        return (stacked @ scipy.sparse.diags(self.scale)).conj().T.tocsr()


def _factor_in(cache: Cache) -> Factor | None:
    """One of KᴴK that an earlier solve has left."""
    built = (p for p in list(cache.built.values()) if isinstance(p, Factor))
    return next((p for p in built if p.side is Side.COLUMNS and p.row_weights is None), None)


def _units(n: int, indices: Array, dtype: np.dtype[Any]) -> Array:
    units = np.zeros((len(indices), n), dtype)
    units[np.arange(len(indices)), indices] = 1
    return units


def _by_factor(K: Stacked, factor: Factor, indices: Array) -> Array | None:
    """With u = Kz, and iterative refinement of z. None if the factorization is not accurate."""
    n, lengths = len(K.scale), np.where(K.scale > 0, 1 / K.scale, 1.0)
    block = np.full((len(indices), len(indices)), np.nan, K.dtype)
    width = max(BLOCK_ENTRIES // max(K.height, n), 1)
    for first in range(0, len(indices), width):
        units = _units(n, indices[first : first + width], K.dtype)
        null = units * lengths - factor.without_null(units * lengths)
        # With damping, the directions that a factorization drops have the largest variances.
        known = ~(row_norms(null / lengths) > CLEARLY_NULL) | bool(K.damp)
        units = residuals = units[known]
        z = np.zeros_like(units)
        for _ in range(MOST_REFINEMENTS if len(z) else 0):
            z += factor.solve(residuals * lengths) * lengths
            residuals = units - K.adjoint_times(K.times(z))
            if (row_norms(residuals) <= AIM).all():
                break
        if not (row_norms(residuals) <= MOST_RESIDUAL).all():
            return None
        block[:, first + np.flatnonzero(known)] = z[:, indices].T
    return block


def _by_solves(K: Stacked, indices: Array, options: Options) -> Array:
    units = _units(len(K.scale), indices, K.dtype).T
    options = dataclasses.replace(options, rtol=AIM)
    result = System(K.adjoint(may_copy=options.M is not None)).solve(
        units, None, options, Monitor(options, 0.0)
    )
    solved = result.residual_norm <= MOST_RESIDUAL
    # A least residual that is not zero shows a null vector. So does one that rounding holds up.
    ended = (result.status == Status.LEAST_SQUARES) | (result.status == Status.STAGNATED)
    if not (solved | ended).all():
        index = indices[np.argmin(solved | ended)]
        raise np.linalg.LinAlgError(f"the solve for index {index} failed. {result.message}")
    block: Array = result.x.conj().T @ result.x
    block[~solved, ~solved] = np.nan
    return block
