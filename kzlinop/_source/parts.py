"""A matrix that acts on real vectors alone, as a real one: each row becomes its two parts.

The kernels read a row's entries side by side, and those of a complex row's real part are not.
So a matrix in memory is copied, once, straight into that form. Any other is split as it is read.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._inputs.sparse import as_csr, check_structure, csr_arrays
from .._operators.row_operator import RowOperator
from .._typing import Array


def split(v: Array, dtype: Any = None) -> Array:
    """Along the first axis: the real part of each entry or row, and then its imaginary part."""
    out = np.zeros((2 * len(v), *v.shape[1:]), dtype or v.real.dtype)
    out[0::2] = v.real
    if v.dtype.kind == "c":
        out[1::2] = v.imag
    return out


def joined(v: Array) -> Array:
    """The inverse of `split`."""
    out = v[0::2].astype(np.promote_types(v.dtype, np.complex64))
    out.imag = v[1::2]
    return out


def split_matrix(matrix: Any, dtype: np.dtype[Any]) -> Any:
    """As `split`, for a dense or a sparse matrix. A real CSR matrix lends its entries."""
    if isinstance(matrix, np.ndarray):
        return split(matrix, dtype)
    (m, n), real = matrix.shape, matrix.dtype.kind != "c"
    matrix = as_csr(matrix, dtype if real else np.promote_types(dtype, np.complex64))
    check_structure(matrix)
    values, columns, offsets = csr_arrays(matrix, m, dtype if real else matrix.dtype)
    if real:
        return scipy.sparse.csr_array((values, columns, offsets.repeat(2)[1:]), (2 * m, n))
    lengths = np.diff(offsets).repeat(2)
    index_type = columns.dtype if 2 * len(values) < 2**31 else np.int64
    data, indices = np.empty(2 * len(values), dtype), np.empty(2 * len(values), index_type)
    places = np.tile([True, False], m).repeat(lengths)
    for part in (values.real, values.imag):
        data[places], indices[places] = part, columns
        np.logical_not(places, out=places)
    indptr = np.zeros(2 * m + 1, index_type)
    np.cumsum(lengths, out=indptr[1:])
    parts = scipy.sparse.csr_array((data, indices, indptr), (2 * m, n))
    parts.sum_duplicates()
    parts.eliminate_zeros()
    return parts


def split_rows(rows: RowOperator, dtype: np.dtype[Any]) -> RowOperator:
    """The same, a block at a time."""

    def fetch(indices: Array) -> Any:
        distinct, places = np.unique(indices // 2, return_inverse=True)
        block = split_matrix(rows._fetch(distinct), dtype)
        return block if block.shape[0] == len(indices) else block[2 * places + indices % 2]

    return RowOperator((2 * rows.shape[0], rows.shape[1]), fetch, dtype)


class SplitOrigin:
    """The products of the split matrix, from those of the caller's own A."""

    def __init__(self, origin: Any) -> None:
        self.origin = origin

    def product(self, v: Array, adjoint: bool = False) -> Array:
        if adjoint:
            return np.ascontiguousarray(self.origin.product(joined(v), True).real)
        return split(self.origin.product(v))
