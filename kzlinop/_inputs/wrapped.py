"""The matrix inside those of SciPy's and PyLops' operators that are known to hold one."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._typing import Array
from .arrays import library_of
from .containers import as_matrix, is_shared
from .sparse import as_csr, check_structure, csr_arrays

# Classes go by library and name, as most are private. A subclass may compute anything.
_LIBRARIES = ("scipy", "pylops")
_HOLDERS = ("MatrixLinearOperator", "_AdjointMatrixOperator", "MatrixMult")
_PRODUCTS = frozenset(("matvec", "rmatvec", "_matvec", "_rmatvec", "_matmat", "_rmatmat"))


class Wrapped(NamedTuple):
    """`scale` times a matrix, which is first transposed and conjugated as the flags say."""

    held: Any
    scale: complex = 1.0
    transposed: bool = False
    conjugated: bool = False

    @property
    def changes_entries(self) -> bool:
        return self.scale != 1 or (self.conjugated and self.held.dtype.kind == "c")

    @property
    def is_view(self) -> bool:
        """Whether `explicit` returns the held matrix's own memory."""
        copied = self.transposed and getattr(self.held, "format", "csr") not in ("csr", "csc")
        return is_shared(self.held) and not (self.changes_entries or copied)

    def transpose(self) -> Wrapped:
        return self._replace(transposed=not self.transposed)

    def conjugate(self) -> Wrapped:
        return self._replace(scale=self.scale.conjugate(), conjugated=not self.conjugated)

    def explicit(self, dtype: np.dtype[Any]) -> Any:
        """The matrix that it stands for. New entries are computed in `dtype`."""
        matrix = as_matrix("A", self.held)
        if dtype.kind != "c" and (matrix.dtype.kind == "c" or isinstance(self.scale, complex)):
            raise TypeError("A has a real dtype but holds complex values; give it a complex one")
        if isinstance(matrix, np.ndarray):
            matrix = matrix.T if self.transposed else matrix
            return self._entries(matrix, dtype) if self.changes_entries else matrix
        if self.transposed:
            check_structure(matrix)
            matrix = matrix.T
        if not self.changes_entries:
            return matrix
        data, indices, offsets = csr_arrays(as_csr(matrix, dtype), matrix.shape[0], dtype)
        return scipy.sparse.csr_array(
            (self._entries(data, dtype), indices, offsets), shape=matrix.shape
        )

    def _entries(self, values: Array, dtype: np.dtype[Any]) -> Array:
        out = np.array(values, dtype, order="C")
        if self.conjugated:
            np.conjugate(out, out=out)
        out *= self.scale
        return out


def unwrap(operator: Any) -> Wrapped | None:
    """What the operator is made of, if that is one stored matrix. It takes no product."""
    if (
        library_of(operator) not in _LIBRARIES
        or _PRODUCTS & getattr(operator, "__dict__", {}).keys()
    ):
        return None
    kind = type(operator).__name__
    if kind in _HOLDERS:
        held = operator.A
        stored = isinstance(held, np.ndarray) or scipy.sparse.issparse(held)
        # PyLops' MatrixMult has another shape if it multiplies several vectors at once.
        if (stored or library_of(held) == "sparse") and held.shape == tuple(operator.shape):
            return Wrapped(held)
    elif kind == "_ScaledLinearOperator":
        if inner := unwrap(operator.args[0]):
            factor = operator.args[1]
            factor = complex(factor) if np.iscomplexobj(factor) else float(factor)
            return inner._replace(scale=inner.scale * factor)
    elif kind == "_TransposedLinearOperator":
        if inner := unwrap(operator.args[0]):
            return inner.transpose()
    elif kind == "_AdjointLinearOperator":
        if inner := unwrap(operator.args[0]):
            return inner.transpose().conjugate()
    elif kind == "_ConjLinearOperator" and (inner := unwrap(operator.Op)):
        return inner.conjugate()
    return None
