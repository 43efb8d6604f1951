"""`longdouble` and `clongdouble`, which SciPy's solvers take, in double precision."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._floats import widened
from .._inputs.arrays import is_extended
from .._inputs.containers import as_matrix
from .._inputs.products import as_operator, call
from .._typing import Array
from .real_linear import declares_real_linearity
from .source import is_operator


def narrowed(name: str, values: Array) -> Array:
    """The array itself, unless it is in extended precision."""
    if not is_extended(values.dtype):
        return values
    largest, double = np.abs(values).max(initial=0), np.finfo(np.float64)
    if 0 < largest < double.tiny or double.max < largest < np.inf:
        raise ValueError(
            f"{name} is solved in double precision, whose range does not hold its entry of "
            f"{largest!s}; rescale it"
        )
    return values.astype(widened(values.dtype))


def narrowed_system(A: Any) -> Any:
    """Any form of A, likewise."""
    if is_operator(A):
        operator = as_operator(A)
        return _narrowed_operator(A, operator) if is_extended(np.dtype(operator.dtype)) else A
    matrix = as_matrix("A", A)
    if not is_extended(matrix.dtype):
        return matrix
    if isinstance(matrix, np.ndarray):
        return narrowed("A", matrix)
    # Not by `astype`, which sums the duplicates of its input.
    matrix = matrix.tocoo() if matrix.format in ("lil", "dok") else copy.copy(matrix)
    matrix.data = narrowed("A", matrix.data)
    return matrix


def _narrowed_operator(given: Any, operator: Any) -> Any:
    """The caller's code still gets vectors of its own precision."""

    def product(v: Array, adjoint: bool = False) -> Array:
        return call(operator, v.astype(np.promote_types(v.dtype, np.longdouble)), adjoint)

    dtype = widened(np.dtype(operator.dtype))
    double = LinearOperator(operator.shape, product, lambda y: product(y, True), dtype=dtype)
    double.clinear = not declares_real_linearity(given)
    return double
