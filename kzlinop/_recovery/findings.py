"""The entries that a peeling has found, and what they leave unexplained in each row."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._kernels.peel import part_by_row
from .._typing import Array
from .probing import Noise, View
from .reading import Entries


class Findings:
    """A row is *open* until its entries explain the noise's random products, within tolerance."""

    def __init__(self, view: View, noise: Noise) -> None:
        self.view, self.noise = view, noise
        # The products of what is still unknown with the random vectors.
        self.remainders = view.less_known(noise.images, noise.tests).copy()
        self.open = np.flatnonzero(noise.excess(self.remainders) > 1).astype(np.int32)
        self.lengths = np.zeros(view.shape[0], np.int32)  # the entries found in each open row
        self.found = 0
        indices = np.empty(0, np.int32)
        self.pending = Entries(indices, indices, np.empty(0, self.remainders.dtype))  # in open rows
        self.finished = [self.pending]

    def matrix(self) -> Any:
        """As a CSR array. It uses up the entries."""
        rows, columns, values = Entries.joined(self.finished)
        self.finished.clear()
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=self.view.shape)
        if matrix.nnz < len(values):  # a misreading was taken back, and has left rounding error
            margins = np.repeat(self.noise.margins, np.diff(matrix.indptr))
            peeled = np.repeat(self.lengths > 0, np.diff(matrix.indptr))
            matrix.data[peeled & (np.abs(matrix.data) <= margins)] = 0
            matrix.eliminate_zeros()
        return matrix

    def _excess(self, rows: Array) -> Array:
        """What is unexplained in each of those rows, in tolerances."""
        return self.noise.excess(self.remainders, rows)

    def _enter(self, entries: Entries) -> None:
        """Take them off the remainders, as a `Reader` does with those that it reads."""
        rows, columns = entries.rows.astype(np.intp), entries.columns.astype(np.intp)
        for remainders, test in zip(self.remainders.T, self.noise.tests.T, strict=True):
            np.subtract.at(remainders, rows, entries.values * test[columns])
        np.add.at(self.lengths, rows, np.int32(1))

    def _keep_open(self, positions: Array, parts: list[Entries]) -> None:
        """Finish the open rows at all other positions. The `parts` hold the open rows' entries."""
        self.open = self.open.take(positions)
        if not len(self.open):
            self.finished += parts
            self.pending = self.pending.chosen(np.empty(0, bool))
            return
        is_open = np.zeros(self.view.shape[0], np.uint8)
        is_open[self.open] = 1
        finished, pending = part_by_row([part.for_kernel() for part in parts], is_open)
        self.finished.append(Entries.from_kernel(*finished))
        self.pending = Entries.from_kernel(*pending)

    def _drop_pending(self, rows: Array) -> None:
        if len(self.pending.rows):
            dropped = np.zeros(self.view.shape[0], bool)
            dropped[rows] = True
            kept = self.pending.chosen(~dropped[self.pending.rows])
            self.found -= len(self.pending.rows) - len(kept.rows)
            self.pending = kept

    def _recount(self) -> None:
        """Work out the open rows' remainders and lengths from their pending entries."""
        targets = self.view.less_known(self.noise.images, self.noise.tests)
        self.lengths[self.open], self.remainders[self.open] = 0, targets[self.open]
        self._enter(self.pending)

    def _start_open_rows_anew(self) -> None:
        self._drop_pending(self.open)
        self._recount()
