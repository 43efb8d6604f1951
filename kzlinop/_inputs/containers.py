"""Matrices in other libraries' containers, as NumPy arrays or SciPy sparse matrices."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import as_array, library_of, working_type
from .tensors import from_tensor


def as_matrix(name: str, value: Any) -> Any:
    """A plain array or a SciPy sparse matrix. What is sparse stays so."""
    if isinstance(value, np.ndarray):
        return as_array(name, value)
    value = from_tensor(name, value)
    if scipy.sparse.issparse(value):
        return value
    library = library_of(value)
    if library == "sparse" and value.ndim == 2 and _omits_zeros(value):
        entries = value.asformat("coo")
        return scipy.sparse.coo_array((entries.data, tuple(entries.coords)), shape=value.shape)
    if library == "pandas" and value.ndim == 2 and any(map(_omits_zeros, value.dtypes)):
        return _from_frame(name, value)
    return as_array(name, value)


def is_shared(value: Any) -> bool:
    """Whether `as_matrix` is sure to return the value's own memory."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind != "O"
    return bool(scipy.sparse.issparse(value))


def _omits_zeros(holder: Any) -> bool:
    fill = getattr(holder, "fill_value", None)
    return isinstance(fill, (numbers.Number, np.bool_)) and not fill


def _from_frame(name: str, frame: Any) -> Any:
    """A CSC matrix. Dense columns may stand among the sparse ones, as `get_dummies` leaves them."""
    values, rows = [], []
    for _, column in frame.items():
        if _omits_zeros(column.dtype):
            rows.append(column.array.sp_index.to_int_index().indices)
            values.append(as_array(name, column.array.sp_values))
        else:
            dense = as_array(name, column)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    types = {part.dtype for part in values}
    for dtype in types:
        working_type(name, dtype)
    data = np.concatenate(values, dtype=working_type(name, np.result_type(*types)))
    offsets = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array((data, np.concatenate(rows), offsets), shape=frame.shape)
