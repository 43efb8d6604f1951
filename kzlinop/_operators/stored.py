"""Rows of a C-ordered array or a canonical CSR matrix, used where they lie."""

from __future__ import annotations

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._communicators import SERIAL, Communicator
from .._inputs.arrays import contiguous
from .._inputs.sparse import csr_arrays, raise_if_malformed
from .._kernels import Arithmetic, Batch, Kernel, Matrix, Scan, Step
from .._lazy import lazy
from .._typing import Array
from .base import BLOCK_ENTRIES, Rows


class StoredRows(Rows):
    """Checks the matrix and takes its row norms, in one reading.

    `matrix` is a 2-D array or in CSR format. It is copied only if its type or layout
    is not the kernels'. If `canonical` comes out false, the rows must not be used.
    """

    def __init__(
        self,
        matrix: Any,
        dtype: np.dtype[Any],
        kernels: Arithmetic,
        comm: Communicator = SERIAL,
        workers: int = 1,
    ) -> None:
        m, n = shape = matrix.shape
        super().__init__(shape, dtype, kernels, comm)
        self.dense = isinstance(matrix, np.ndarray)
        self.arrays = (contiguous(matrix, dtype),) if self.dense else csr_arrays(matrix, m, dtype)
        self.entries = self.arrays[0].size
        self.matrix = Matrix(m, n, *self.arrays)
        self.norms = np.empty(m)
        batch = self.lone if workers == 1 else self.batch(1, self.workers_for_products(workers))
        self.canonical = self._scan(self.norms, batch)

    def _scan(self, norms: Array | None, batch: Batch) -> bool:
        scan = Scan(batch, norms)
        scan.aim(self.matrix, None, even_cuts(0, batch.m, batch.parts))()
        if scan.finding == "sound":
            return True
        raise_if_malformed(scan.finding, batch.n)
        return False

    def recheck(self) -> None:
        # Read-only indices can be trusted, which spares a reading of a mapped file.
        if any(array.flags.writeable for array in self.arrays[1:]):
            self._scan(None, self.lone)

    @lazy
    def mapped(self) -> bool:
        return is_mapped(self.arrays[0])

    def bind(self, kernel: Kernel, order: Array | None = None) -> Step:
        parts = kernel.batch.parts
        count = self.shape[0] if order is None else len(order)
        if parts == 1:
            return kernel.aim(self.matrix, order, (0, count))
        if self.dense or count == 0:
            return kernel.aim(self.matrix, order, even_cuts(0, count, parts))
        # Balance the parts by entries. A sample of the rows is enough for that.
        every = max(count // (1024 * parts), 1)
        offsets = self.arrays[2]
        if order is None:
            load = offsets[every::every] + 4 * np.arange(every, count + 1, every)
        else:
            sample = order[::every]
            load = np.cumsum(offsets[sample + 1] - offsets[sample] + 4, dtype=np.int64)
        inner = np.searchsorted(load, load[-1] * np.arange(1, parts) // parts, side="right")
        return kernel.aim(
            self.matrix, order, [0, *np.minimum(inner * every, count).tolist(), count]
        )

    def blocks(self) -> Iterator[tuple[slice, Any]]:
        m, n = self.shape
        start = 0
        while start < m:
            if self.dense:
                stop = min(start + max(BLOCK_ENTRIES // max(n, 1), 1), m)
                yield slice(start, stop), self.arrays[0][start:stop]
            else:
                values, columns, offsets = self.arrays
                first = int(offsets[start])
                limit = offsets.dtype.type(min(first + BLOCK_ENTRIES, self.entries))
                stop = max(int(np.searchsorted(offsets, limit, side="right")) - 1, start + 1)
                span = slice(first, offsets[stop])
                arrays = (values[span], columns[span], offsets[start : stop + 1] - first)
                yield slice(start, stop), scipy.sparse.csr_array(arrays, shape=(stop - start, n))
            start = stop

    def take(self, indices: Array) -> Any:
        matrix = self.arrays[0] if self.dense else scipy.sparse.csr_array(self.arrays, self.shape)
        return matrix[indices]

    def lengths(self) -> Array:
        return super().lengths() if self.dense else np.diff(self.arrays[2])

    def summed(self) -> Any:
        """A CSR copy with sorted indices and no duplicates."""
        copy = scipy.sparse.csr_array(self.arrays, shape=self.shape, copy=True)
        copy.sum_duplicates()
        return copy

    def whole(self) -> Any:
        if self.mapped or not self.comm.serial:
            return None
        return self.arrays[0] if self.dense else scipy.sparse.csr_array(self.arrays, self.shape)

    def transposed(self) -> Rows | None:
        return self._transposed if self.comm.serial else None

    @lazy
    def _transposed(self) -> Rows:
        if self.dense:
            flipped = values = np.array(self.arrays[0].T, order="C")
        else:
            flipped = scipy.sparse.csc_array(self.arrays, shape=self.shape[::-1]).tocsr()
            values = flipped.data
        if self.dtype.kind == "c":
            np.conjugate(values, out=values)
        rows = StoredRows(flipped, self.dtype, self.kernels)
        rows.measure()
        return rows


def canonical_rows(matrix: Any, dtype: np.dtype[Any], kernels: Arithmetic) -> StoredRows:
    """The rows of a block, which is copied if it has unsorted or duplicate entries."""
    rows = StoredRows(matrix, dtype, kernels)
    return rows if rows.canonical else StoredRows(rows.summed(), dtype, kernels)


def in_memory(rows: Rows) -> Rows:
    """The rows themselves, unless they are mapped or streamed: then a copy."""
    if not (rows.comm.serial and rows.mapped and rows.shape[0]):
        return rows
    blocks = [block for _, block in rows.blocks()]
    if rows.dense:
        whole = np.vstack([b if isinstance(b, np.ndarray) else b.toarray() for b in blocks])
    else:
        whole = scipy.sparse.vstack([scipy.sparse.csr_array(b) for b in blocks], format="csr")
    copy = canonical_rows(whole, rows.dtype, rows.kernels)
    copy.measure()
    return copy


def even_cuts(start: int, stop: int, parts: int) -> list[int]:
    if parts == 1:
        return [start, stop]
    return [start + (stop - start) * part // parts for part in range(parts + 1)]


def is_mapped(array: Any) -> bool:
    while isinstance(array, (np.ndarray, memoryview)):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)
