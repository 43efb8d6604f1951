"""The caller's A, and the cheapest safe way from it to rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._communicators import Communicator
from .._inputs.arrays import as_array, working_type
from .._inputs.containers import as_matrix, is_shared
from .._inputs.products import as_operator, has_adjoint
from .._inputs.sparse import as_csr, check_structure
from .._inputs.wrapped import Wrapped, unwrap
from .._lazy import lazy
from .._operators.base import BLOCK_ENTRIES, Operator, Rows
from .._operators.opaque import Opaque
from .._operators.origin import MatrixOrigin, OperatorOrigin
from .._operators.row_operator import RowOperator
from .._operators.stored import StoredRows, is_mapped
from .._operators.streamed import StreamedRows
from .._recovery import Watch, recovered
from .._typing import Array
from .fingerprint import matrix_fingerprint, operator_fingerprint
from .missing import dropped_rows, zeroed_operator, zeroed_rows
from .parts import SplitOrigin, joined, split, split_matrix, split_rows
from .real_linear import (
    Spaces,
    StackedOperator,
    declares_real_linearity,
    real_linear_spaces,
)

_CSR_TYPES = (scipy.sparse.csr_array, scipy.sparse.csr_matrix)


class Source:
    """A, with its shape and type checked but none of its entries read.

    One of `matrix` and `operator` is None. `wrapped` is the matrix inside the operator, if any.
    The `weights` serve only to tell which rows may hold NaN or infinity.
    """

    matrix: Any = None
    operator: Any = None
    wrapped: Wrapped | None = None
    _missing: Array | None = None  # the rows that were found to hold those, and count as zero
    _adjoint_is_spoilt = False

    def __init__(self, A: Any, weights: Any = None) -> None:
        self.given = A
        if type(A) in _CSR_TYPES:  # the common case, with nothing to find out
            held = self.matrix = A
        elif is_operator(A):
            held = self.operator = as_operator(A)
            self.wrapped = unwrap(A)
        else:
            held = self.matrix = as_matrix("A", A)
        if len(shape := held.shape) != 2:
            raise ValueError(
                f"A must be a 2-D array, sparse matrix or LinearOperator; got shape {shape}"
            )
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = working_type("A", np.dtype(held.dtype))
        self._dropped = dropped = dropped_rows(weights, self.shape[0])
        if (
            dropped is not None
            and self.opaque
            and (zeroed := zeroed_operator(self.operator, dropped, self.dtype))
        ):
            self.operator, self._missing = zeroed, zeroed.missing
            self._adjoint_is_spoilt = zeroed.adjoint_is_spoilt

    def stands_for(self, other: Source) -> bool:
        """Whether the other's weights, for the same A, drop every row that is missing here."""
        if self._missing is None:
            return True
        return other._dropped is not None and bool(other._dropped[self._missing].all())

    @property
    def opaque(self) -> bool:
        """Whether A offers nothing but products."""
        return not (self.operator is None or self.wrapped or isinstance(self.operator, RowOperator))

    @lazy
    def has_adjoint(self) -> bool:
        return not self.opaque or has_adjoint(self.operator)

    def real_form(self, b: Any = None, x0: Any = None) -> RealForm | None:
        """The real system to solve instead, if A is linear only over the reals.

        Only an opaque operator with something complex about it is probed, and only once.
        """
        if self.operator is None or not self.opaque:
            return None
        complex_data = _is_complex("b", b)
        suspect = self.dtype.kind == "c" or complex_data or _is_complex("x0", x0)
        if not (suspect or declares_real_linearity(self.given)) or self._spaces is None:
            return None
        return self._stacked(complex_data, real_x=False)

    def with_real_unknowns(self, b: Any, dtype: np.dtype[Any], frugal: bool) -> RealForm | None:
        """The real system for a real x, unless this is one. `dtype` is promoted over A, b and x0.

        With `frugal`, a large matrix that the kernels could read where it lies is not copied.
        """
        if dtype.kind != "c" and not (self.opaque and declares_real_linearity(self.given)):
            return None
        complex_data = _is_complex("b", b) and bool(np.any(b.imag))
        if self.opaque:
            return self._stacked(complex_data, real_x=True)
        if self.dtype.kind != "c" and not complex_data:
            return self._form("itself", lambda: RealForm(self, False, False))
        real = np.dtype(dtype.char.lower())
        return self._form(
            (real, frugal), lambda: RealForm(SplitSource(self, real, frugal), True, False)
        )

    def _stacked(self, complex_data: bool, real_x: bool) -> RealForm:
        stacked = StackedOperator(self.operator, self._spaces, complex_data, real_x)
        parts = stacked.complex_rows, stacked.complex_unknowns
        form = self._form(parts, lambda: RealForm(Source(stacked), *parts))
        form.source._adjoint_is_spoilt = self._adjoint_is_spoilt
        return form

    def _form(self, key: object, make: Callable[[], RealForm]) -> RealForm:
        if key not in self._real_forms:
            self._real_forms[key] = make()
        return self._real_forms[key]

    @lazy
    def _spaces(self) -> Spaces | None:
        return real_linear_spaces(self.operator, self.dtype)

    @lazy
    def _real_forms(self) -> dict[object, RealForm]:
        return {}

    def prepare(
        self,
        dtype: np.dtype[Any],
        need_rows: bool,
        kernels: Any,
        comm: Communicator,
        workers: int,
        watch: Watch | None = None,
    ) -> Operator:
        """Read A for the first time. The result still needs its `measure`, which is collective."""
        rows: Rows
        if self.matrix is not None or self.wrapped:
            if self.wrapped:
                matrix, shared = self.wrapped.explicit(dtype), self.wrapped.is_view
            else:
                matrix, shared = self.matrix, self.matrix is self.given or is_shared(self.given)
            rows = _rows_of(matrix, dtype, kernels, comm, workers)
            if not (shared and _reads_in_place(rows, matrix)):
                rows.origin = MatrixOrigin(self.given, self.shape)
        elif isinstance(self.operator, RowOperator):
            rows = StreamedRows(self.operator, dtype, kernels, comm)
            if type(self.operator) is not RowOperator:  # it may have products of its own
                rows.origin = OperatorOrigin(self.operator, dtype)
        elif need_rows or self._adjoint_is_spoilt:
            rows = recovered(self.operator, dtype, watch=watch).take_rows(kernels, comm)
        else:
            return Opaque(self.operator, dtype, kernels, comm)
        return self._without_missing(rows)

    def _without_missing(self, rows: Rows) -> Rows:
        if self._dropped is not None:
            missing = self._dropped & ~np.isfinite(rows.norms)
            if missing.any():
                self._missing = missing
                return zeroed_rows(rows, missing)
        return rows

    def fingerprint(self) -> tuple[object, ...]:
        """Something that changes when A does. Ask a new `Source` each time.

        Stored entries are read bit for bit. An opaque operator can hide an edit that is
        below the rounding error of its products.
        """
        contents: object
        if self.matrix is not None:
            contents = matrix_fingerprint(self.matrix), _identity(self.given)
        elif view := self.wrapped:
            matrix = as_matrix("A", view.held)
            contents = matrix_fingerprint(matrix), id(view.held), _identity(view.held), view[1:]
        elif isinstance(self.operator, RowOperator):
            contents = [matrix_fingerprint(block) for _, block in self.operator._blocks()]
        else:
            contents = operator_fingerprint(self.operator, self.dtype)
        return self.shape, self.dtype, contents


class SplitSource(Source):
    """A matrix or a `RowOperator`, with each row split into its real and imaginary parts."""

    def __init__(self, whole: Source, dtype: np.dtype[Any], frugal: bool) -> None:
        self.whole, self.frugal = whole, frugal
        self.given, self.dtype = whole.given, dtype
        self.shape = 2 * whole.shape[0], whole.shape[1]
        self._dropped = None if whole._dropped is None else whole._dropped.repeat(2)

    def prepare(
        self,
        dtype: np.dtype[Any],
        need_rows: bool,
        kernels: Any,
        comm: Communicator,
        workers: int,
        watch: Watch | None = None,
    ) -> Operator:
        whole, rows = self.whole, self.whole.operator
        whole_type = np.promote_types(dtype, whole.dtype)
        complex_type = np.promote_types(dtype, np.complex64)
        matrix = whole.wrapped.explicit(whole_type) if whole.wrapped else whole.matrix
        origin: Any = MatrixOrigin(whole.given, whole.shape)
        if matrix is None:
            origin = None if type(rows) is RowOperator else OperatorOrigin(rows, complex_type)
            parts = split_rows(rows, dtype)
        elif self._streams(matrix):
            parts = split_rows(_by_blocks(matrix, whole_type), dtype)
        else:
            parts = split_matrix(matrix, dtype)
        out: Rows = (
            StreamedRows(parts, dtype, kernels, comm)
            if isinstance(parts, RowOperator)
            else _rows_of(parts, dtype, kernels, comm, workers)
        )
        out.origin = origin and SplitOrigin(origin)
        out = self._without_missing(out)
        if self._missing is not None:
            whole._missing = self._missing[0::2] | self._missing[1::2]
        return out

    def _streams(self, matrix: Any) -> bool:
        dense = isinstance(matrix, np.ndarray)
        if not dense and matrix.format != "csr":
            return False
        values = matrix if dense else matrix.data
        lends = not dense and values.dtype == self.dtype
        return is_mapped(values) or (self.frugal and values.size > BLOCK_ENTRIES and not lends)


class RealForm:
    """The real system, and the way to it and back. Each real part precedes its imaginary one."""

    def __init__(self, source: Source, complex_rows: bool, complex_unknowns: bool) -> None:
        self.source = source
        self.complex_rows, self.complex_unknowns = complex_rows, complex_unknowns

    def to_rows(self, b: Array) -> Array:
        return split(b) if self.complex_rows else b.real

    def to_unknowns(self, x: Array) -> Array:
        if self.complex_unknowns:
            return split(x)
        if x.imag.any():
            raise ValueError(
                "x0 must be real, with bounds or where A takes only real vectors; pass x0.real"
            )
        return x.real

    def from_unknowns(self, x: Array) -> Array:
        return joined(x) if self.complex_unknowns else x

    def repeat_rows(self, v: Array) -> Array:
        """An option with one real entry for each of the caller's rows."""
        return v.repeat(2) if self.complex_rows else v

    def repeat_unknowns(self, v: Array) -> Array:
        """An option with one real entry for each of the caller's unknowns."""
        return v.repeat(2) if self.complex_unknowns else v


def is_operator(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape") and not is_shared(A)


def _is_complex(name: str, value: Any) -> bool:
    return value is not None and as_array(name, value).dtype.kind == "c"


def _identity(matrix: Any) -> list[int]:
    """Rows used in place must not outlive the arrays that A held when they were made."""
    if not is_shared(matrix) or getattr(matrix, "format", None) not in ("csr", "csc"):
        return []
    return [id(matrix.data), id(matrix.indices), id(matrix.indptr)]


def _reads_in_place(rows: Rows, matrix: Any) -> bool:
    if isinstance(matrix, np.ndarray):
        return not isinstance(rows, StoredRows) or rows.arrays[0] is matrix
    if not isinstance(rows, StoredRows):
        return bool(matrix.format == "csr")
    data, indices, offsets = rows.arrays
    if offsets is not getattr(matrix, "indptr", None):
        return False
    whole = data is matrix.data and indices is matrix.indices
    return whole or not (data.flags.owndata or indices.flags.owndata)


def _rows_of(
    matrix: Any, dtype: np.dtype[Any], kernels: Any, comm: Communicator, workers: int
) -> Rows:
    dense = isinstance(matrix, np.ndarray)
    if not (dense or type(matrix) in _CSR_TYPES):
        matrix = as_csr(matrix, dtype)
    values = matrix if dense else matrix.data
    if (values.dtype == dtype and values.flags.c_contiguous) or not is_mapped(values):
        rows = StoredRows(matrix, dtype, kernels, comm, workers)
        if rows.canonical:
            return rows
        if not rows.mapped:
            return StoredRows(rows.summed(), dtype, kernels, comm, workers)
    # A copy of a mapped matrix might not fit in memory, so convert it a block at a time.
    return StreamedRows(_by_blocks(matrix, dtype), dtype, kernels, comm)


def _by_blocks(matrix: Any, dtype: np.dtype[Any]) -> RowOperator:
    if not isinstance(matrix, np.ndarray):
        check_structure(matrix)
    return RowOperator(matrix.shape, matrix.__getitem__, dtype)
