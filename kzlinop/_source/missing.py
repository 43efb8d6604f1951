"""Rows of weight zero that hold NaN or infinity, which is how people mark missing data.

Zero times NaN is NaN, so no scaling can drop such a row. It is replaced by a row of zeros.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._inputs.arrays import as_root_weights
from .._inputs.products import NoAdjoint, call, gaussian
from .._inputs.sparse import as_csr
from .._operators.base import Rows
from .._operators.row_operator import RowOperator
from .._operators.stored import StoredRows
from .._operators.streamed import StreamedRows
from .._typing import Array


def dropped_rows(weights: Any, m: int) -> Array | None:
    """The mask of the rows of weight zero, if there are any."""
    if weights is None:
        return None
    dropped = as_root_weights(weights, m) == 0
    return dropped if dropped.any() else None


def zeroed_rows(rows: Rows, missing: Array) -> Rows:
    """A copy of what is in memory. Other rows are zeroed a block at a time, as they are read."""
    dtype = rows.dtype
    fetch: Any
    if isinstance(rows, StreamedRows):
        fetch = rows.operator._fetch
    else:
        assert isinstance(rows, StoredRows)
        matrix = rows.arrays[0] if rows.dense else scipy.sparse.csr_array(rows.arrays, rows.shape)
        if not rows.mapped:
            return StoredRows(_zeroed(matrix, missing, dtype), dtype, rows.kernels, rows.comm)
        fetch = matrix.__getitem__
    blocks = RowOperator(rows.shape, lambda i: _zeroed(fetch(i), missing[i], dtype), dtype)
    return StreamedRows(blocks, dtype, rows.kernels, rows.comm)


def _zeroed(matrix: Any, missing: Array, dtype: np.dtype[Any]) -> Any:
    if not missing.any():
        return matrix
    if isinstance(matrix, np.ndarray):
        return np.where(missing[:, None], 0, matrix)
    copy = as_csr(matrix, dtype).copy()
    copy.data[np.repeat(missing, np.diff(copy.indptr))] = 0
    copy.eliminate_zeros()
    return copy


def zeroed_operator(operator: Any, dropped: Array, dtype: np.dtype[Any]) -> ZeroedOperator | None:
    """None if a product shows that no dropped row is missing."""
    probe = gaussian(np.random.default_rng(0), operator.shape[1], np.dtype(dtype.char.lower()))
    with np.errstate(all="ignore"):
        image = call(operator, probe)
        missing = dropped & ~np.isfinite(image)
        return ZeroedOperator(operator, missing, image) if missing.any() else None


class ZeroedOperator(LinearOperator):  # type: ignore[misc]
    """It has no `rmatvec` if the caller's spreads the missing entries over its result."""

    def __init__(self, operator: Any, missing: Array, image: Array) -> None:
        super().__init__(operator.dtype, operator.shape)
        self.operator, self.missing = operator, missing
        try:
            self.adjoint_is_spoilt = not np.isfinite(
                call(operator, np.zeros_like(image), adjoint=True)
            ).all()
        except NoAdjoint:
            self.adjoint_is_spoilt = False

    def _matvec(self, x: Array) -> Array:
        return np.where(self.missing, 0, call(self.operator, x))

    def _rmatvec(self, y: Array) -> Array:
        if self.adjoint_is_spoilt:
            raise NotImplementedError
        return call(self.operator, np.where(self.missing, 0, y), adjoint=True)
