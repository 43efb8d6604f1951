"""Arrays as the compiled code takes them, and small helpers for blocks of vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._typing import Array


class Compressed(NamedTuple):
    """The rows or the columns of a sparse matrix: int64 offsets, int32 indices, double values."""

    indptr: Array
    indices: Array
    data: Array

    @classmethod
    def of(cls, matrix: Any) -> "Compressed":
        count = matrix.indptr[-1]
        return cls(
            np.ascontiguousarray(matrix.indptr, np.int64),
            np.ascontiguousarray(matrix.indices[:count], np.int32),
            np.ascontiguousarray(matrix.data[:count], double_type(matrix.dtype)),
        )

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.data.nbytes

    @property
    def lengths(self) -> Array:
        return self.indptr[1:] - self.indptr[:-1]

    def sums(self, values: Array) -> Array:
        """The sum in each row, none of them empty, of a value for each entry."""
        return np.add.reduceat(values, self.indptr[:-1])

    def select(self, rows: Array) -> "Compressed":
        """The rows that a mask marks."""
        lengths = self.lengths
        entries = rows.repeat(lengths)
        return Compressed(offsets(lengths[rows]), self.indices[entries], self.data[entries])

    def as_csr(self, columns: int) -> Any:
        # With offsets of another type, SciPy would copy the indices.
        indptr = self.indptr.astype(np.int32) if self.data.size < 2**31 else self.indptr
        return sp.csr_array((self.data, self.indices, indptr), shape=(indptr.size - 1, columns))


def double_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def offsets(lengths: Array) -> Array:
    """Where consecutive runs of these lengths start, and where the last ends."""
    starts = np.zeros(lengths.size + 1, np.int64)
    lengths.cumsum(dtype=np.int64, out=starts[1:])
    return starts


def grown(array: Array, size: int) -> Array:
    larger = np.empty(size, array.dtype)
    larger[: array.size] = array
    return larger


def by_row(vector: Array, like: Array) -> Array:
    """The vector, shaped to scale the rows of `like`."""
    return vector if like.ndim == 1 else vector[:, None]


def adjoint_times(matrix: Any, X: Array) -> Array:
    """matrixᴴ X, with no copy of the matrix."""
    return (matrix.T @ X.conj()).conj()


def norm(x: Array) -> float:
    return float(np.vdot(x, x).real ** 0.5)


def probe(n: int) -> Array:
    """A fixed vector that is as good as random, at a fraction of a generator's start-up time."""
    # The squares of the integers, times an irrational number, are equidistributed modulo 1.
    squares = np.arange(1, n + 1, dtype=np.uint64) ** np.uint64(2)
    return (squares * np.uint64(0x9E3779B97F4A7C15)).view(np.int64) * 2.0**-63


def largest_eigenvalue(apply: Callable[[Array], Array], x: Array, steps: int) -> float:
    """An estimate from below for a positive semidefinite map, by the power method."""
    size = norm(x)
    for _ in range(steps):
        if size > 0:
            x = apply(x / size)
            size = norm(x)
    return size


def apply_to_copy(
    apply: Callable[[Array], Array], V: Array, rows: Array, n: int, dtype: np.dtype[Any]
) -> Array:
    """Apply a map over `dtype` to a C-ordered copy of V[rows], which it may overwrite."""
    V = np.asarray(V)
    if V.ndim not in (1, 2) or V.shape[0] != n:
        raise ValueError(f"V must have shape ({n},) or ({n}, k), not {V.shape}")
    split = V.dtype.kind == "c" and dtype.kind != "c"
    X = np.ascontiguousarray(V.take(rows, axis=0), np.complex128 if split else dtype)
    if X.size == 0:
        return X
    if not split:
        return apply(X)
    parts = apply(X.reshape(rows.size, -1).view(np.float64))
    return np.ascontiguousarray(parts).view(np.complex128).reshape(X.shape)
