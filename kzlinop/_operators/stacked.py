"""A with `diag(damp)` below it, as a view: damping for each unknown, as plain least squares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._kernels import Call, Kernel, Step
from .._typing import Array
from .base import BLOCK_ENTRIES, Operator, Products, Rows, Stack
from .opaque import Opaque
from .scaled import scaled
from .stored import StoredRows, even_cuts
from .streamed import StreamedRows

# What it costs to go from one of the two matrices to the other, in operations.
HANDOVER = 3000


def stacked(operator: Operator, roots: Array | None, damp: Array) -> Operator:
    """With A's rows multiplied by any `roots`. The first rank holds the new rows. Collective."""
    view: Operator
    if isinstance(operator, Rows):
        view = StackedRows(operator, damp)
    else:
        view = StackedProducts(operator, damp)
    view.measure()
    if roots is not None:
        view = scaled(view, np.concatenate([roots, np.ones(view.shape[0] - len(roots))]))
        operator = scaled(operator, roots)
    view.stack = Stack(operator, damp)
    return view


def _products(top: Operator, damp: Array) -> Any:
    m, n = top.shape

    def forward(x: Array) -> Array:
        return np.concatenate([top.multiply(x.reshape(1, n))[0], damp * x.ravel()], dtype=top.dtype)

    def adjoint(y: Array) -> Array:
        upper, lower = np.split(y.ravel(), [m])
        return (top.multiply(upper[None], adjoint=True)[0] + damp * lower).astype(top.dtype)

    return LinearOperator((m + n, n), forward, adjoint, dtype=top.dtype)


class StackedProducts(Opaque):
    """It knows of A's precision and adjoint what A does: the exact rows would dilute both."""

    def __init__(self, top: Operator, damp: Array) -> None:
        super().__init__(_products(top, damp), top.dtype, top.kernels, top.comm)
        self.top, self.damp = top, damp

    @property
    def opaque(self) -> Products:
        assert self.top.opaque is not None
        return self.top.opaque

    def recovered(self) -> Operator | None:
        rows = self.top.recovered()
        return None if rows is None else stacked(rows, None, self.damp)

    def measure_precision(self) -> float:
        self.eps = self.top.measure_precision()
        return self.eps

    def adjoint_mismatch(self) -> float:
        return self.top.adjoint_mismatch()


class StackedRows(StreamedRows):
    """In their stored order the kernels read both parts in place; in any other, by blocks."""

    def __init__(self, top: Rows, damp: Array) -> None:
        m, n = top.shape
        diagonal = scipy.sparse.csr_array(
            (damp.astype(top.dtype), np.arange(n), np.arange(n + 1)), shape=(n, n)
        )
        self.top = top
        self.bottom = StoredRows(diagonal[: 0 if top.comm.rank else n], top.dtype, top.kernels)
        Rows.__init__(self, (m + self.bottom.shape[0], n), top.dtype, top.kernels, top.comm)
        self.norms = np.concatenate([top.norms, self.bottom.norms])
        self.eps, self.mapped, self.calls_python = top.eps, top.mapped, top.calls_python
        self.dense = top.all_dense and top.total_rows >= n
        self.entries = top.entries + self.bottom.entries
        longest = max(n if self.dense else 0, top.entries / max(m, 1), 4)
        self.block_rows = max(int(BLOCK_ENTRIES / longest), 1)

    def measure(self) -> None:
        super().measure()
        self.is_copy = self.top.is_copy
        self.pass_cost = self.top.pass_cost + 4 * self.shape[1] + HANDOVER

    def take(self, indices: Array) -> Any:
        m = self.top.shape[0]
        upper = indices < m
        if upper.all():
            return self.top.take(indices)
        block = self.bottom.take(indices[~upper] - m)
        if not upper.any():
            return block
        block = self._joined(self.top.take(indices[upper]), block)
        return block[np.argsort(np.argsort(~upper, kind="stable"))]

    def _joined(self, upper: Any, lower: Any) -> Any:
        if self.dense and isinstance(upper, np.ndarray):
            return np.vstack([upper, lower.toarray()])
        return scipy.sparse.vstack([scipy.sparse.csr_array(upper), lower], format="csr")

    def bind(self, kernel: Kernel, order: Array | None = None) -> Step:
        if order is not None or not isinstance(self.top, StoredRows):
            return super().bind(kernel, order)
        m, parts = self.top.shape[0], kernel.batch.parts
        pieces = [
            (self.top.matrix, None, even_cuts(0, m, parts), 0),
            (self.bottom.matrix, None, even_cuts(m, self.shape[0], parts), m),
        ]
        first, last = pieces[:: -1 if kernel.backward else 1]

        def visit() -> None:
            kernel.aim(*first, True, False)()
            kernel.aim(*last, False, True)()

        return Call(visit)

    def blocks(self) -> Iterator[tuple[slice, Any]]:
        yield from self.top.blocks()
        m, total = self.top.shape[0], self.shape[0]
        for start in range(m, total, self.block_rows):
            stop = min(start + self.block_rows, total)
            block = self.bottom.take(np.arange(start - m, stop - m))
            yield slice(start, stop), block.toarray() if self.dense else block

    def precise_product(self, v: Array, adjoint: bool = False) -> Array:
        top, bottom, m = self.top, self.bottom, self.top.shape[0]
        if adjoint:
            return top.precise_product(v[:m], True) + bottom.precise_product(v[m:], True)
        return np.concatenate([top.precise_product(v), bottom.precise_product(v)])

    def whole(self) -> Any:
        matrix = self.top.whole()
        return None if matrix is None else self._joined(matrix, self.bottom.whole())

    def transposed(self) -> Rows | None:
        if (matrix := self.whole()) is None:
            return None
        return StoredRows(matrix, self.dtype, self.kernels).transposed()

    def recheck(self) -> None:
        self.top.recheck()
