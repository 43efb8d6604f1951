"""A with the rows of quadratic regularizers below it, as a view, which makes them plain least
squares: those of Tikhonov penalties, and then `diag(damp)` if the unknowns' damps differ."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._inputs.products import apply
from .._kernels import Call, Kernel, Step
from .._lazy import lazy
from .._typing import Array
from .base import BLOCK_ENTRIES, ROW, Operator, Parts, Products, Rows, Stack
from .opaque import Opaque
from .scaled import scaled
from .stored import StoredRows, even_cuts
from .streamed import StreamedRows

# What it costs to go from one of the two matrices to the other, in operations.
HANDOVER = 3000


def stacked(
    operator: Operator, roots: Array | None, penalties: Sequence[Any], damp: Array | None
) -> Operator:
    """With A's rows multiplied by any `roots`. The first rank holds the new rows. Collective.

    Each of the `penalties` is an array, a CSR array or a `LinearOperator`.
    """
    data = operator if roots is None else scaled(operator, roots)
    below = list(penalties)
    if damp is not None:
        n = len(damp)
        below.append(scipy.sparse.csr_array((damp, np.arange(n), np.arange(n + 1)), shape=(n, n)))
    view: Operator
    if any(isinstance(part, LinearOperator) for part in below):
        view = Opaque(_products(data, below), data.dtype, data.kernels, data.comm)
        view.measure()
        return view
    bottom = _stored(below, operator)
    if isinstance(operator, Rows):
        view = StackedRows(operator, bottom)
        view.measure()
        if roots is not None:
            view = scaled(view, np.concatenate([roots, np.ones(bottom.shape[0])]))
    else:
        view = StackedProducts(operator, data, bottom)
        view.restack = partial(stacked, roots=roots, penalties=penalties, damp=damp)
        view.measure()
    view.parts = Parts(data, bottom)
    if damp is not None:
        view.stack = Stack(stacked(operator, roots, penalties, None) if penalties else data, damp)
    return view


def _stored(below: Sequence[Any], top: Operator) -> StoredRows:
    if top.all_dense and all(isinstance(part, np.ndarray) for part in below):
        matrix = np.vstack(below, dtype=top.dtype)
    elif len(below) == 1:
        matrix = scipy.sparse.csr_array(below[0], dtype=top.dtype)
    else:
        matrix = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, below)), "csr", top.dtype)
    bottom = StoredRows(matrix[:0] if top.comm.rank else matrix, top.dtype, top.kernels)
    bottom.measure()
    return bottom


def _products(top: Operator, below: Sequence[Any]) -> Any:
    """Each of the parts `below` is an `Operator`, a matrix or a `LinearOperator`."""
    parts, dtype, n = [top, *below], top.dtype, top.shape[1]
    ends = np.cumsum([part.shape[0] for part in parts])
    spans = [slice(end - part.shape[0], end) for part, end in zip(parts, ends, strict=True)]

    def times(part: Any, v: Array, adjoint: bool) -> Array:
        if isinstance(part, Operator):
            return part.adjoint(v) if adjoint else part.residual(v, None)
        if isinstance(part, LinearOperator):
            return apply(part, v, adjoint)
        return (v.conj() @ part).conj() if adjoint else part @ v

    def forward(x: Array) -> Array:
        x = np.ascontiguousarray(x.ravel(), dtype)
        return np.concatenate([times(part, x, False) for part in parts], dtype=dtype)

    def adjoint(y: Array) -> Array:
        y = np.ascontiguousarray(y.ravel(), dtype)
        images = [times(part, y[span], True) for part, span in zip(parts, spans, strict=True)]
        return sum(images[1:], images[0]).astype(dtype, copy=False)

    return LinearOperator((int(ends[-1]), n), forward, adjoint, dtype=dtype)


class StackedProducts(Opaque):
    """It knows of A's precision and adjoint what A does: the exact rows would dilute both."""

    restack: Callable[[Operator], Operator]  # does the same to A's rows, once they are recovered

    def __init__(self, top: Operator, weighted: Operator, bottom: Rows) -> None:
        super().__init__(_products(weighted, [bottom]), top.dtype, top.kernels, top.comm)
        self.top = top

    @property
    def opaque(self) -> Products:
        assert self.top.opaque is not None
        return self.top.opaque

    def recovered(self) -> Operator | None:
        rows = self.top.recovered()
        return None if rows is None else self.restack(rows)

    def measure_precision(self) -> float:
        self.eps = self.top.measure_precision()
        return self.eps

    def adjoint_mismatch(self) -> float:
        return self.top.adjoint_mismatch()


class StackedRows(StreamedRows):
    """In their stored order the kernels read both parts in place; in any other, by blocks."""

    def __init__(self, top: Rows, bottom: StoredRows) -> None:
        m, n = top.shape
        self.top, self.bottom = top, bottom
        self.added_rows, self.added_entries = max(
            top.comm.gather((bottom.shape[0], bottom.entries))
        )
        Rows.__init__(self, (m + self.bottom.shape[0], n), top.dtype, top.kernels, top.comm)
        self.norms = np.concatenate([top.norms, self.bottom.norms])
        self.eps, self.mapped, self.calls_python = top.eps, top.mapped, top.calls_python
        self.dense = top.all_dense and (bottom.dense or top.total_rows >= self.added_rows)
        self.entries = top.entries + self.bottom.entries
        longest = max(
            n if self.dense else 0, top.entries / max(m, 1), self.entries / max(self.shape[0], 1), 4
        )
        self.block_rows = max(int(BLOCK_ENTRIES / longest), 1)

    def measure(self) -> None:
        super().measure()
        self.is_copy = self.top.is_copy
        self.pass_cost = self.top.pass_cost + self.added_entries + ROW * self.added_rows + HANDOVER

    @lazy
    def _bottom_matrix(self) -> Any:
        return self.bottom.whole()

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
            return np.vstack([upper, self._in_own_form(lower)])
        return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, (upper, lower))), format="csr")

    def _in_own_form(self, lower: Any) -> Any:
        return lower.toarray() if self.dense and not self.bottom.dense else lower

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
        if 0 < total - m <= self.block_rows:  # picking rows takes SciPy longer than a small solve
            yield slice(m, total), self._in_own_form(self._bottom_matrix)
            return
        for start in range(m, total, self.block_rows):
            stop = min(start + self.block_rows, total)
            block = self.bottom.take(np.arange(start - m, stop - m))
            yield slice(start, stop), self._in_own_form(block)

    def precise_product(self, v: Array, adjoint: bool = False) -> Array:
        top, bottom, m = self.top, self.bottom, self.top.shape[0]
        if adjoint:
            return top.precise_product(v[..., :m], True) + bottom.precise_product(v[..., m:], True)
        return np.concatenate([top.precise_product(v), bottom.precise_product(v)], axis=-1)

    def whole(self) -> Any:
        matrix = self.top.whole()
        return None if matrix is None else self._joined(matrix, self._bottom_matrix)

    def transposed(self) -> Rows | None:
        if (matrix := self.whole()) is None:
            return None
        return StoredRows(matrix, self.dtype, self.kernels).transposed()

    def recheck(self) -> None:
        self.top.recheck()
