"""SciPy's sparse formats, turned into CSR arrays without harm.

SciPy's conversions trust their indices, and `astype` and `sum_duplicates` change
their input, so indices are checked here first and those methods are never used on it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._typing import Array
from .arrays import contiguous

_REMEDY = "rebuild the matrix, for instance from (data, (row, col))"
_INT32 = np.dtype(np.int32)
_READABLE = 0x0101  # NumPy's flags for an array that is C-contiguous and aligned


def raise_if_malformed(finding: str, size: int) -> None:
    if finding == "bad index":
        raise ValueError(f"A has an index outside [0, {size}); {_REMEDY}")
    if finding == "bad offset":
        raise ValueError(
            "A.indptr must have one entry more than A has rows (or columns, for CSC), and rise "
            f"from 0 to at most the length of A.indices and A.data; {_REMEDY}"
        )


def csr_arrays(matrix: Any, rows: int, dtype: np.dtype[Any]) -> tuple[Array, ...]:
    """(data, indices, indptr), of matching types and lengths. Their contents are unchecked."""
    data, indices, indptr = matrix.data, matrix.indices, matrix.indptr
    if (
        (data.dtype, indices.dtype, indptr.dtype) == (dtype, _INT32, _INT32)
        and indptr.shape == (rows + 1,)
        and data.shape == indices.shape == (indptr.item(rows),)
        and not indptr.item(0)
        and data.flags.num & indices.flags.num & indptr.flags.num & _READABLE == _READABLE
    ):
        return data, indices, indptr  # as SciPy makes them
    entries = _check_lengths(data, indices, indptr, rows)
    if data.ndim != 1:
        raise ValueError(f"A.data must be 1-D; {_REMEDY}")
    index_type = np.int32 if indices.dtype == np.int32 and entries < 2**31 else np.int64
    if indptr.dtype != index_type:
        _check_offsets(indptr)  # before a cast can hide a fault
    return (
        contiguous(data[:entries], dtype),
        contiguous(indices[:entries], index_type),
        contiguous(indptr, index_type),
    )


def check_structure(matrix: Any) -> None:
    """Raise unless SciPy can safely read the matrix."""
    m, n = matrix.shape
    if matrix.format == "coo":
        if not matrix.data.shape == matrix.row.shape == matrix.col.shape:
            raise ValueError(f"A.data, A.row and A.col differ in length; {_REMEDY}")
        _check_range(matrix.row, m)
        _check_range(matrix.col, n)
    elif matrix.format in ("csr", "csc", "bsr"):
        if matrix.format == "csc":
            m, n = n, m
        elif matrix.format == "bsr":
            m, n = m // matrix.blocksize[0], n // matrix.blocksize[1]
        entries = _check_lengths(matrix.data, matrix.indices, matrix.indptr, m)
        _check_offsets(matrix.indptr)
        _check_range(matrix.indices[:entries], n)


def as_csr(matrix: Any, dtype: np.dtype[Any]) -> Any:
    """The matrix itself if it is in CSR format, else a copy that is."""
    if matrix.format == "csr":
        return matrix
    check_structure(matrix)
    if matrix.format == "coo":
        # Cast first: duplicates of a narrow type would overflow as they are summed.
        triplets = (contiguous(matrix.data, dtype), (matrix.row, matrix.col))
        return scipy.sparse.csr_array(triplets, shape=matrix.shape)
    return matrix.tocsr()


def _check_lengths(data: Array, indices: Array, indptr: Array, count: int) -> int:
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
        raise ValueError(f"A.indices and A.indptr must be 1-D arrays of integers; {_REMEDY}")
    if indptr.shape != (count + 1,) or indptr[0]:
        raise_if_malformed("bad offset", count)
    entries = int(indptr[-1])
    if not 0 <= entries <= min(len(data), len(indices)):
        raise_if_malformed("bad offset", count)
    return entries


def _check_offsets(indptr: Array) -> None:
    if (indptr[1:] < indptr[:-1]).any():
        raise_if_malformed("bad offset", len(indptr))


def _check_range(indices: Array, size: int) -> None:
    if indices.size and not (indices.min() >= 0 and indices.max() < size):
        raise_if_malformed("bad index", size)
