"""Weights that give an operator's columns one size, while its entries are recovered.

An entry is found only to the rounding error of its row. That may swamp a small column, or part it
from others on which it depends, and a least-squares solution then blows up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .._inputs.precision import ROUNDING_RANGE
from .._kernels.peel import column_sums
from .._typing import Array
from .probing import (
    CHECK_SLACK,
    LOOSE_EXPONENT,
    MARGINS,
    ROW_EXPONENT,
    SIZE_PROBES,
    Noise,
    View,
    as_parts,
    probe,
)

# Down to this share of its rows, a column's errors stay below a factorization's rank tolerance.
# The second is for a forecast, which sees only the row where the share is largest.
FAINT, LOOKS_FAINT = 1 / 1024, 1 / 128
# Weights are not used if they make the rows' margins more than this many times wider.
NOISIER = 4
# How often the columns that look empty are searched, and how often all are weighted anew.
REFINEMENTS = 3

Rounds = Generator[None, None, Any]  # pauses between rounds, and returns a matrix


class Columns:
    """The sizes of a CSR matrix's columns, by themselves and beside their rows."""

    def __init__(self, matrix: Any, noise: Noise) -> None:
        counts, own, rows = column_sums(
            matrix.indptr.astype(np.intp),
            matrix.indices.astype(np.int32, copy=False),
            as_parts(matrix.data),
            noise.sizes,
            matrix.shape[1],
        )
        self.sizes = own / np.maximum(counts, 1)  # the mean of each one's entries
        self.are_faint = _are_faint(own / rows, FAINT)


class Equalizer:
    """Recovers a view's matrix by `peel`, with whatever weights its columns need."""

    def __init__(
        self,
        peel: Callable[[View, Noise], Rounds],
        view: View,
        noise: Noise,
        rng: np.random.Generator,
    ) -> None:
        self.peel, self.view, self.noise, self.rng = peel, view, noise, rng
        self.weighted = view, noise  # for the main peeling

    def recover(self, combinations: list[Array] | None = None) -> Rounds:
        """Random `combinations` of unit rows foretell the weights, which saves peeling twice."""
        foretold = self._foretold_weights(combinations) if combinations else None
        self._try_weights(foretold)
        matrix = yield from self.peel(*self.weighted)
        if isinstance(matrix, np.ndarray):
            return matrix
        columns = Columns(matrix, self.noise)
        unforeseen = columns.are_faint and foretold is None and self.view.known is None
        if unforeseen and self._try_weights(_evening_weights(columns.sizes, self.noise.eps)):
            del matrix
            matrix = yield from self.peel(*self.weighted)
            if isinstance(matrix, np.ndarray):
                return matrix
            columns = Columns(matrix, self.noise)
        return (yield from self._refine(matrix, columns.sizes))

    def _foretold_weights(self, combinations: list[Array]) -> Array | None:
        """None unless columns are faint in all their rows."""
        shares = np.max(np.abs(combinations), axis=0)
        if not _are_faint(shares, LOOKS_FAINT):
            return None
        probes = (probe(self.rng, self.view.shape[0]) for _ in range(SIZE_PROBES))
        norms = np.max([np.abs(self.view.combination(y)) for y in probes], axis=0)
        # A share above 1 comes from many entries, and it is their size that counts.
        return _evening_weights(norms / np.maximum(shares, 1), self.noise.eps)

    def _try_weights(self, weights: Array | None) -> bool:
        """Adopt them, unless they magnify the rounding errors, as they do before an FFT."""
        if weights is None:
            return False
        view = replace(self.view, weights=weights)
        noise = Noise(view, self.rng)
        if noise.relative > NOISIER * self.noise.relative:
            return False
        self.weighted = view, noise
        return True

    def _refine(self, matrix: Any, sizes: Array) -> Rounds:
        """Seek the entries of columns that were too faint for the weights so far."""
        eps, weights = self.noise.eps, self.weighted[0].weights
        for _ in range(REFINEMENTS):
            empty, known = sizes == 0, matrix
            if empty.all() or not empty.any():
                break
            matrix = yield from self._corrected(known, empty.astype(float))
            if matrix is known:
                break
            sizes = Columns(matrix, self.noise).sizes
        for _ in range(REFINEMENTS if (sizes > 0).any() else 0):
            before, weights, known = weights, _equalizing_weights(sizes, eps), matrix
            change = (weights if before is None else weights / before)[sizes > 0]
            if change.min() >= eps ** (ROW_EXPONENT - LOOSE_EXPONENT) * change.max():
                break
            matrix = yield from self._corrected(known, weights)
            if matrix is known:
                break
            sizes = Columns(matrix, self.noise).sizes
        return matrix

    def _corrected(self, known: Any, weights: Array) -> Rounds:
        """With what those weights bring to light; `known` itself if that is nothing."""
        view, first = replace(self.view, known=known, weights=weights), self.noise
        noise = Noise(view, self.rng, first.eps)
        if noise.relative > NOISIER * max(first.eps**LOOSE_EXPONENT / MARGINS, first.relative):
            return known
        matrix = yield from self.peel(view, noise)
        if matrix is known:
            return known
        # In a running sum, the large entries of a vector absorb the small ones without a trace.
        # Rows that this has spoilt disagree with the first products.
        spoilt = first.excess(first.images - matrix @ first.tests) > CHECK_SLACK
        return only_rows(~spoilt, matrix) + only_rows(spoilt, known) if spoilt.any() else matrix


def _equalizing_weights(sizes: Array, eps: float) -> Array:
    """Powers of two up to 1. Columns that look empty count as the largest."""
    exponents = np.frexp(np.where(sizes > 0, sizes, sizes.max()))[1]
    # The probes must not underflow.
    return np.ldexp(1.0, np.maximum(exponents.min() - exponents, round(5 * math.log2(eps))))


def _evening_weights(sizes: Array, eps: float) -> Array | None:
    """The same, but columns that may hold only rounding error count as the smallest true one."""
    real = sizes[sizes > ROUNDING_RANGE * eps * sizes.max()]
    return _equalizing_weights(np.maximum(sizes, real.min()), eps) if len(real) else None


def _are_faint(shares: Array, limit: float) -> bool:
    """One in a hundred may be so by chance."""
    filled = shares > 0
    return bool(np.count_nonzero(filled & (shares < limit)) > np.count_nonzero(filled) // 100)


def only_rows(chosen: Array, matrix: Any) -> Any:
    """A CSR copy, with the other rows empty."""
    matrix = scipy.sparse.csr_array(matrix, copy=True)
    matrix.data[np.repeat(~chosen, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return matrix
