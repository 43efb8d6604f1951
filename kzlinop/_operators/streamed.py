"""Rows that are fetched in blocks, each of which the kernels then work on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._communicators import Communicator
from .._inputs.sparse import as_csr
from .._kernels import Arithmetic, Call, Kernel, Step
from .._typing import Array
from .base import BLOCK_ENTRIES, Rows
from .row_operator import RowOperator
from .stored import StoredRows, canonical_rows, even_cuts


class StreamedRows(Rows):
    """Reads every row once, for the norms and to learn how many fit in a block."""

    mapped = calls_python = True

    def __init__(
        self, operator: RowOperator, dtype: np.dtype[Any], kernels: Arithmetic, comm: Communicator
    ):
        super().__init__(operator.shape, dtype, kernels, comm)
        self.operator = operator
        self.norms = np.empty(self.shape[0])
        self.entries = 0
        self.dense = True
        length = 4.0
        for span, block in operator._blocks():
            if span.start == 0:
                self.dense = isinstance(block, np.ndarray)
            rows = self._store(block)
            self.norms[span] = rows.norms
            self.entries += rows.entries
            length = max(length, rows.entries / rows.shape[0])
        self.block_rows = max(int(BLOCK_ENTRIES / length), 1)

    def _store(self, block: Any) -> StoredRows:
        # ARK lays out its vectors for one kind of row, so all blocks follow the first.
        if isinstance(block, np.ndarray):
            block = block if self.dense else scipy.sparse.csr_array(block.astype(self.dtype))
        else:
            block = block.toarray() if self.dense else as_csr(block, self.dtype)
        return canonical_rows(block, self.dtype, self.kernels)

    def take(self, indices: Array) -> Any:
        # Files read best, and HDF5 only, in increasing order.
        increasing = (indices[1:] > indices[:-1]).all()
        distinct, places = (indices.copy(), None) if increasing else np.unique(indices, False, True)
        block = self.operator._fetch(distinct)
        if not isinstance(block, np.ndarray):
            block = as_csr(block, self.dtype)
        return block if places is None else block[places]

    def bind(self, kernel: Kernel, order: Array | None = None) -> Step:
        count = self.shape[0] if order is None else len(order)
        starts = range(0, max(count, 1), self.block_rows)[:: -1 if kernel.backward else 1]

        def visit() -> None:
            for start in starts:
                stop = min(start + self.block_rows, count)
                if stop == start:
                    rows = self._store(np.empty((0, self.shape[1]), self.dtype))
                else:
                    indices = np.arange(start, stop) if order is None else order[start:stop]
                    rows = self._store(self.take(indices))
                cuts = even_cuts(start, stop, kernel.batch.parts)
                kernel.aim(
                    rows.matrix, order, cuts, start, start == starts[0], start == starts[-1]
                )()

        return Call(lambda: self.comm.guard(visit))

    def blocks(self) -> Iterator[tuple[slice, Any]]:
        return self.operator._blocks()
