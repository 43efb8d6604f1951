"""The public `RowOperator`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from .._inputs.arrays import working_type
from .._inputs.containers import as_matrix
from .._inputs.sparse import check_structure
from .._typing import Array
from .base import BLOCK_ENTRIES


class RowOperator(LinearOperator):  # type: ignore[misc]
    """A matrix that is too large to store, given by a function that returns its rows.

    Every method accepts it, and holds only one block of rows at a time. It is a full
    `scipy.sparse.linalg.LinearOperator`, so SciPy's solvers take it too.

    Parameters
    ----------
    shape : (int, int)
        The shape (m, n) of the matrix.
    rows : callable
        ``rows(indices)`` returns those rows, as a dense or sparse block of shape
        ``(len(indices), n)``. `indices` is an increasing array of distinct integers.
        A block holds about 500,000 entries. A row must be the same each time that it is
        asked for.
    dtype : dtype, optional
        The type of the entries; float64 by default.

    Examples
    --------
    Fit 40 Chebyshev polynomials to 20,000 samples, without storing their values:

    >>> import numpy as np
    >>> from numpy.polynomial.chebyshev import chebval, chebvander
    >>> from kzlinop import RowOperator, solve
    >>> t = np.linspace(-1, 1, 20_000)
    >>> A = RowOperator((20_000, 40), lambda indices: chebvander(t[indices], 39))
    >>> result = solve(A, np.exp(t), rtol=1e-10)
    >>> print(result.success, f"{chebval(1, result.x):.5f}")
    True 2.71828
    """

    def __init__(
        self, shape: tuple[int, int], rows: Callable[[Array], Any], dtype: DTypeLike = np.float64
    ) -> None:
        if not callable(rows):
            raise TypeError(f"rows must be a function of an array of indices; got {rows!r}")
        working_type("dtype", np.dtype(dtype))
        super().__init__(np.dtype(dtype), shape)
        if len(self.shape) != 2 or min(self.shape) < 0:
            raise ValueError(f"shape must be two integers >= 0; got {shape!r}")
        self._rows = rows

    def _fetch(self, indices: Array) -> Any:
        wanted = (len(indices), self.shape[1])
        block = as_matrix("the block from rows(indices)", self._rows(indices))
        if block.shape != wanted:
            raise ValueError(f"rows(indices) must return shape {wanted}; got {block.shape}")
        if not isinstance(block, np.ndarray):
            check_structure(block)
        working_type("the block from rows(indices)", block.dtype)
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError("rows(indices) returned complex values; give a complex dtype")
        return block

    def _blocks(self) -> Iterator[tuple[slice, Any]]:
        """Consecutive blocks, which grow for as long as the rows prove sparse."""
        m, n = self.shape
        start, size = 0, max(BLOCK_ENTRIES // max(n, 1), 1)
        while start < m:
            stop = min(start + size, m)
            block = self._fetch(np.arange(start, stop))
            yield slice(start, stop), block
            # The `size` of a sparse block counts its stored entries.
            size = max(min(BLOCK_ENTRIES * size // max(block.size, 4 * size), 2 * size), 1)
            start = stop

    def _multiply(self, X: Array, axis: int, adjoint: bool) -> Array:
        """The product along one axis of X. From SciPy 1.18 it may have any number of others."""
        X = np.moveaxis(np.asarray(X), axis, 0)
        columns = X.reshape(len(X), math.prod(X.shape[1:]))
        out = np.zeros((self.shape[adjoint], columns.shape[1]), np.result_type(self.dtype, X.dtype))
        for span, block in self._blocks():
            if adjoint:
                out += (block.T @ columns[span].conj()).conj()
            else:
                out[span] = block @ columns
        return np.moveaxis(out.reshape(len(out), *X.shape[1:]), 0, axis)

    def _matmat(self, X: Array) -> Array:
        return self._multiply(X, -2, adjoint=False)

    def _rmatmat(self, X: Array) -> Array:
        return self._multiply(X, -2, adjoint=True)

    # A vector lies along the last axis, or else comes as a single column.
    def _matvec(self, x: Array) -> Array:
        return self._multiply(x, -1 if x.shape[-1] == self.shape[1] else 0, adjoint=False)

    def _rmatvec(self, x: Array) -> Array:
        return self._multiply(x, -1 if x.shape[-1] == self.shape[0] else 0, adjoint=True)
