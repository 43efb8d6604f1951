"""The caller's A, and the cheapest safe way from it to rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from .arrays import as_array, working_type
from .base import Operator, Rows
from .communicator import Communicator
from .opaque import Opaque
from .products import apply
from .recover import rebuilt_matrix, stored_matrix
from .row_operator import RowOperator
from .sparse import as_csr, check_structure
from .stored import StoredRows, is_mapped
from .streamed import StreamedRows


class Source:
    """A, with its shape and type checked but none of its entries read."""

    def __init__(self, A: Any) -> None:
        self.given = A
        self.matrix: Any = None
        self.operator: Any = None
        if isinstance(A, np.ndarray):
            self.matrix = as_array("A", A)
        elif scipy.sparse.issparse(A):
            self.matrix = A
        elif hasattr(A, "matvec") and hasattr(A, "shape"):
            self.operator = aslinearoperator(A)
        elif type(A).__module__.split(".")[0] == "sparse":
            self.matrix = A.asformat("coo").to_scipy_sparse()  # pydata/sparse
        else:
            self.matrix = as_array("A", A)
        held = self.operator if self.matrix is None else self.matrix
        if len(held.shape) != 2:
            raise ValueError(
                f"A must be a 2-D array, sparse matrix or LinearOperator; got shape {held.shape}"
            )
        self.shape = (int(held.shape[0]), int(held.shape[1]))
        if held.dtype is None:  # a subclass of LinearOperator need not declare one
            self.operator = _typed(self.operator)
            held = self.operator
        self.dtype = working_type("A", held.dtype)

    def prepare(
        self, dtype: np.dtype[Any], need_rows: bool, kernels: Any, comm: Communicator, workers: int
    ) -> Operator:
        """Read A for the first time. The result still needs its `measure`, which is collective."""
        if self.matrix is not None:
            return _rows_of(self.matrix, dtype, kernels, comm, workers)
        if isinstance(self.operator, RowOperator):
            return StreamedRows(self.operator, dtype, kernels, comm)
        matrix = stored_matrix(self.given, self.operator)
        if matrix is None:
            if not need_rows:
                return Opaque(self.operator, dtype, kernels, comm)
            matrix = rebuilt_matrix(self.operator)
        if matrix.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("A has a real dtype but holds complex values; give it a complex one")
        rows = _rows_of(matrix, dtype, kernels, comm, workers)
        rows.origin = self.operator
        return rows

    def fingerprint(self) -> tuple[object, ...]:
        """Something that changes when A does, at the cost of one product."""
        probe = np.cos(np.arange(self.shape[1]) ** 1.5 + 1).astype(self.dtype)
        if self.matrix is None:
            return self.shape, self.dtype, apply(self.operator, probe).tobytes()
        if isinstance(self.matrix, np.ndarray):
            # einsum is slower, but converts a little at a time.
            usable = self.matrix.dtype == self.dtype and self.matrix.flags.forc
            product = self.matrix @ probe if usable else np.einsum("ij,j->i", self.matrix, probe)
            return self.shape, self.dtype, product.tobytes()
        check_structure(self.matrix)
        # Rows used in place must not outlive the arrays that A held when they were made.
        arrays = [id(getattr(self.matrix, name, None)) for name in ("data", "indices", "indptr")]
        return self.shape, self.dtype, arrays, (self.matrix @ probe).tobytes()


def _typed(operator: Any) -> Any:
    dtype = np.asarray(operator.matvec(np.zeros(operator.shape[1]))).dtype
    return scipy.sparse.linalg.LinearOperator(
        operator.shape, operator.matvec, operator.rmatvec, dtype=dtype
    )


def _rows_of(
    matrix: Any, dtype: np.dtype[Any], kernels: Any, comm: Communicator, workers: int
) -> Rows:
    dense = isinstance(matrix, np.ndarray)
    if not dense:
        matrix = as_csr(matrix, dtype)
    values = matrix if dense else matrix.data
    if (values.dtype == dtype and values.flags.c_contiguous) or not is_mapped(values):
        rows = StoredRows(matrix, dtype, kernels, comm, workers)
        if rows.canonical:
            return rows
        if not rows.mapped:
            return StoredRows(rows.summed(), dtype, kernels, comm, workers)
    # A copy of a mapped matrix might not fit in memory, so convert it a block at a time.
    if not dense:
        check_structure(matrix)
    return StreamedRows(RowOperator(matrix.shape, matrix.__getitem__, dtype), dtype, kernels, comm)
