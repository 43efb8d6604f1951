"""`diag(rows) @ A @ diag(columns)`, as a view: A is never copied."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._kernels import Batch, Call, Chain, Kernel, Scan, Step
from .._lazy import lazy
from .._typing import Array
from .base import Operator, Products, Rows
from .probes import FORWARD_PROBES, Sample, probed_row_norms


def scaled(operator: Operator, rows: Array | None = None, columns: Array | None = None) -> Operator:
    """The view. Both scales are float64 and not negative. Collective."""
    if isinstance(operator, _Scaled):
        rows, columns = _times(operator.rows, rows), _times(operator.columns, columns)
        operator = operator.base
    view = (ScaledRows if isinstance(operator, Rows) else ScaledProducts)(operator, rows, columns)
    view.measure()
    return view


def _times(scale: Array | None, other: Array | None) -> Array | None:
    return other if scale is None else scale if other is None else scale * other


class _Scaled(Operator):
    def __init__(self, base: Operator, rows: Array | None, columns: Array | None) -> None:
        super().__init__(base.shape, base.dtype, base.kernels, base.comm)
        self.base, self.rows, self.columns = base, rows, columns
        self.entries, self.calls_python, self.eps = base.entries, base.calls_python, base.eps
        self.total_rows, self.total_entries = base.total_rows, base.total_entries
        self.is_copy, self.pass_cost = base.is_copy, base.pass_cost
        self.dense, self.all_dense = base.dense, base.all_dense

    def measure(self) -> None:
        norms = self.base.column_norms(self.rows)
        self.eps = self.base.eps  # those products may have shown a lower precision
        self._own_column_norms = norms if self.columns is None else norms * self.columns
        self.frobenius = self.frobenius_bound = self.kernels.norm(self._own_column_norms)

    def column_norms(self, rows: Array | None = None) -> Array:
        if rows is None:
            return self._own_column_norms
        norms = self.base.column_norms(_times(self.rows, rows))
        return norms if self.columns is None else norms * self.columns

    def precise_product(self, v: Array, adjoint: bool = False) -> Array:
        before, after = (self.rows, self.columns) if adjoint else (self.columns, self.rows)
        out = self.base.precise_product(v if before is None else v * before, adjoint)
        return out if after is None else out * after

    def measure_precision(self) -> float:
        self.eps = self.base.measure_precision()
        return self.eps

    def adjoint_mismatch(self) -> float:
        return self.base.adjoint_mismatch()

    def recheck(self) -> None:
        self.base.recheck()


class ScaledProducts(_Scaled):
    """Of an operator that offers nothing but its products."""

    @property
    def opaque(self) -> Products | None:
        return self.base.opaque

    def row_norms(self) -> Array:
        if self.columns is None:
            return self.base.row_norms() if self.rows is None else self.base.row_norms() * self.rows
        probes = np.random.default_rng(0).standard_normal((FORWARD_PROBES, self.shape[1])) / 8
        return probed_row_norms(self, [Sample(v, self.precise_product(v)) for v in probes])

    def recovered(self) -> Operator | None:
        rows = self.base.recovered()
        return None if rows is None else scaled(rows, self.rows, self.columns)

    def product(
        self,
        batch: Batch,
        weights: float | Array,
        x: Array | None,
        q: Array,
        t: Array | None,
        rhs: Array | None = None,
    ) -> Step:
        weights = weights if self.rows is None else weights * self.rows
        if (columns := self.columns) is None:
            return self.base.product(batch, weights, x, q, t, rhs)

        def scale(v: Array, out: Array) -> Step:
            by = columns if v.ndim == 1 else columns[:, None]
            return Call(lambda: np.multiply(v, by, out=out, casting="same_kind"))

        if x is None:
            step = self.base.product(batch, weights, None, q, t, rhs)
        else:
            inner = np.empty_like(x)
            step = Chain(scale(x, inner), self.base.product(batch, weights, inner, q, t, rhs))
        return step if t is None else Chain(step, scale(t, t))


class ScaledRows(_Scaled, Rows):
    """The kernels scale each row as they read it."""

    base: Rows

    def __init__(self, base: Any, rows: Array | None, columns: Array | None) -> None:
        super().__init__(base, rows, columns)
        self.mapped = base.mapped

    @lazy
    def norms(self) -> Array:
        if self.columns is None:
            return self.base.norms * self.rows
        norms = np.zeros(self.shape[0])
        self.bind(Scan(self.batch(), norms))()
        return norms

    def bind(self, kernel: Kernel, order: Array | None = None) -> Step:
        return self.base.bind(kernel.scale(self.rows, self.columns), order)

    def blocks(self) -> Iterator[tuple[slice, Any]]:
        for span, block in self.base.blocks():
            yield span, self._scale(block, span)

    def lengths(self) -> Array:
        return self.base.lengths()

    def whole(self) -> Any:
        matrix = self.base.whole()
        return None if matrix is None else self._scale(matrix, slice(None))

    def _scale(self, block: Any, span: slice) -> Any:
        rows = np.ones(block.shape[0]) if self.rows is None else self.rows[span]
        if isinstance(block, np.ndarray):
            block = block * rows[:, None]
            return block if self.columns is None else block * self.columns
        block = block.tocsr()
        values = block.data * np.repeat(rows, np.diff(block.indptr))
        if self.columns is not None:
            values *= self.columns[block.indices]
        return scipy.sparse.csr_array((values, block.indices, block.indptr), block.shape)

    def transposed(self) -> Rows | None:
        flipped = self.base.transposed()
        if flipped is None:
            return None
        view = scaled(flipped, self.columns, self.rows)
        assert isinstance(view, Rows)
        return view
