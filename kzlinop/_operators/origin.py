"""Products with the caller's own A as it is now, for when the kernels work on a copy."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._factorization import matmul
from .._floats import widened
from .._inputs.containers import as_matrix
from .._inputs.products import apply
from .._inputs.sparse import check_structure
from .._inputs.wrapped import Wrapped, unwrap
from .._typing import Array
from .base import BLOCK_ENTRIES

# Dense entries that are converted at once: few enough to stay in cache for their product.
DENSE_BLOCK_ENTRIES = 1 << 16

_ALL = slice(None)
Block = tuple[slice, slice, Any]  # rows, columns, and the part of the matrix that lies there


class MatrixOrigin:
    """A matrix in any container, or an operator that wraps one."""

    def __init__(self, given: Any, shape: tuple[int, int]) -> None:
        self.given, self.shape = given, shape

    def product(self, v: Array, adjoint: bool = False) -> Array:
        """`A @ v` or `A.conj().T @ v`, in double precision."""
        view = unwrap(self.given) or Wrapped(self.given)
        matrix = as_matrix("A", view.held)
        if matrix.shape != (self.shape[::-1] if view.transposed else self.shape):
            raise ValueError("A changed its shape during the solve; change it only between solves")
        if adjoint:
            view = view.transpose().conjugate()
        if view.conjugated:
            out = double_product(matrix, v.conj(), view.transposed).conj()
        else:
            out = double_product(matrix, v, view.transposed)
        return out if view.scale == 1 else view.scale * out


class OperatorOrigin:
    """An operator that is known by its products. Any `rows` stand in for a missing or wrong
    `rmatvec`."""

    def __init__(self, operator: Any, dtype: np.dtype[Any], rows: Any = None) -> None:
        self.operator, self.dtype, self.rows = operator, dtype, rows

    def product(self, v: Array, adjoint: bool = False) -> Array:
        """`A @ v` or `A.conj().T @ v`, as precisely as the operator computes it."""
        if v.ndim == 2:
            return np.array([self.product(column.copy(), adjoint) for column in v.T]).T
        if adjoint and self.rows is not None:
            return double_product(self.rows, v.conj(), transposed=True).conj()
        out = apply(self.operator, v.astype(self.dtype, copy=False), adjoint)
        return out.astype(widened(self.dtype), copy=False)


def double_product(matrix: Any, v: Array, transposed: bool) -> Array:
    """`matrix @ v` or `matrix.T @ v`. Another type is converted a block at a time."""
    dtype = widened(matrix.dtype)
    if v.dtype.kind == "c" and dtype.kind != "c":  # or else the matrix would be made complex
        real, imaginary = (double_product(matrix, part, transposed) for part in (v.real, v.imag))
        return real + 1j * imaginary
    v = np.ascontiguousarray(v, dtype)
    out = np.zeros((matrix.shape[transposed], *v.shape[1:]), dtype)
    blocks = _dense_blocks if isinstance(matrix, np.ndarray) else _sparse_blocks
    for rows, columns, block in blocks(matrix, dtype):
        source, target = (rows, columns) if transposed else (columns, rows)
        if block.ndim == 1:  # a diagonal
            out[target] += (block * v[source].T).T
        else:
            out[target] += matmul(block.T if transposed else block, v[source])
    return out


def _dense_blocks(matrix: Array, dtype: np.dtype[Any]) -> Iterator[Block]:
    if matrix.dtype == dtype and matrix.flags.forc and matrix.flags.aligned:
        yield _ALL, _ALL, matrix
        return
    by_rows = abs(matrix.strides[0]) >= abs(matrix.strides[1])
    count, length = matrix.shape if by_rows else matrix.shape[::-1]
    size = max(DENSE_BLOCK_ENTRIES // max(length, 1), 1)
    for start in range(0, count, size):
        span = slice(start, start + size)
        rows, columns = (span, _ALL) if by_rows else (_ALL, span)
        yield rows, columns, matrix[rows, columns].astype(dtype)


def _sparse_blocks(matrix: Any, dtype: np.dtype[Any]) -> Iterator[Block]:
    if matrix.format == "dia":
        yield from _diagonals(matrix)
        return
    if matrix.format in ("lil", "dok"):  # these hold Python objects, and no arrays to read
        matrix = matrix.tocsr() if matrix.format == "lil" else matrix.tocoo()
    check_structure(matrix)
    # A block's product may cost a whole vector, so blocks are no smaller than one.
    size = max(BLOCK_ENTRIES, *matrix.shape)
    if matrix.dtype == dtype and matrix.format != "bsr":  # whose transpose is a copy
        yield _ALL, _ALL, matrix
    elif matrix.format == "coo":
        for start in range(0, len(matrix.data), size):
            span = slice(start, start + size)
            triplets = matrix.data[span].astype(dtype), (matrix.row[span], matrix.col[span])
            yield _ALL, _ALL, scipy.sparse.coo_array(triplets, shape=matrix.shape)
    else:
        yield from _compressed_blocks(matrix, dtype, size)


def _compressed_blocks(matrix: Any, dtype: np.dtype[Any], size: int) -> Iterator[Block]:
    """Runs of rows with about `size` entries; of columns, for CSC."""
    height, width = matrix.blocksize if matrix.format == "bsr" else (1, 1)
    offsets = matrix.indptr
    marks = np.arange(0, offsets[-1], max(size // (height * width), 1), dtype=offsets.dtype)
    cuts = np.unique([*np.searchsorted(offsets, marks), len(offsets) - 1]).tolist()
    kind = scipy.sparse.bsr_array if matrix.format == "bsr" else scipy.sparse.csr_array
    by_rows = matrix.format != "csc"
    for start, stop in itertools.pairwise(cuts):
        stored, span = slice(offsets[start], offsets[stop]), slice(start * height, stop * height)
        data, indices = matrix.data[stored].astype(dtype, copy=False), matrix.indices[stored]
        block = kind(
            (data, indices, offsets[start : stop + 1] - offsets[start]),
            shape=(span.stop - span.start, matrix.shape[by_rows]),
        )
        yield (span, _ALL, block) if by_rows else (_ALL, span, block.T)


def _diagonals(matrix: Any) -> Iterator[Block]:
    m, n = matrix.shape
    for offset, values in zip(matrix.offsets.tolist(), matrix.data, strict=True):
        start, stop = max(offset, 0), min(m + offset, n, len(values))
        if start < stop:
            yield slice(start - offset, stop - offset), slice(start, stop), values[start:stop]
