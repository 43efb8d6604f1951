"""The matrix L of a penalty, or C of a constraint, as a checked private copy."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._floats import widened
from .._inputs.arrays import as_array, working_type
from .._inputs.containers import as_matrix
from .._inputs.products import apply, as_operator, gaussian, has_adjoint
from .._inputs.sparse import as_csr, check_structure
from .._inputs.wrapped import unwrap
from .._typing import Array

# An operator whose two products differ by more than this, relatively, in a dot test is refused.
WRONG_ADJOINT = 1e-4


def as_term_matrix(name: str, value: Any) -> Any:
    """A read-only array or canonical CSR array in double precision, or else a `LinearOperator`."""
    if hasattr(value, "matvec") and not is_stored(value):
        operator = as_operator(value)
        dtype = widened(working_type(name, np.dtype(operator.dtype)))
        if (wrapped := unwrap(value)) is None:
            if not has_adjoint(operator):
                raise ValueError(f"{name} has no rmatvec; define it, or pass to_sparse({name})")
            _test_adjoint(name, operator)
            return operator
        value = wrapped.explicit(dtype)
    matrix = as_matrix(name, value)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a 2-D matrix or an operator; got shape {matrix.shape}")
    dtype = widened(working_type(name, matrix.dtype))
    if isinstance(matrix, np.ndarray):
        matrix = values = np.array(matrix, dtype, order="C")
    else:
        try:
            check_structure(matrix := as_csr(matrix, dtype))
        except ValueError as error:
            raise ValueError(f"{name} is a malformed sparse matrix; rebuild it") from error
        arrays = matrix.data.astype(dtype), matrix.indices.copy(), matrix.indptr.copy()
        matrix = scipy.sparse.csr_array(arrays, shape=matrix.shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        values = matrix.data
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains NaN or infinity; remove or replace those entries")
    values.flags.writeable = False
    return matrix


def _test_adjoint(name: str, operator: Any) -> None:
    rng, dtype = np.random.default_rng(0), working_type(name, np.dtype(operator.dtype))
    y, x = (gaussian(rng, length, dtype) for length in operator.shape)
    image, back = apply(operator, x), apply(operator, y, adjoint=True)
    if not (np.isfinite(image).all() and np.isfinite(back).all()):
        raise ValueError(f"{name} returns NaN or infinity for a finite vector; check its entries")
    image, back = image.astype(widened(dtype)), back.astype(widened(dtype))
    size = max(np.linalg.norm(image), np.linalg.norm(back))
    if abs(complex(np.vdot(y, image)) - complex(np.vdot(back, x))) > WRONG_ADJOINT * size:
        raise ValueError(f"the rmatvec of {name} is not the adjoint of its matvec; match them")


def as_term_vector(name: str, value: Any, length: int | None, kinds: str = "iuf") -> Any:
    """A number, or a read-only vector with one entry for each of `length` rows."""
    array = as_array(name, value)
    if array.dtype.kind not in kinds or array.ndim > 1:
        got = f"shape {array.shape} and type {array.dtype}" if array.ndim else repr(value)
        number = "number" if "c" in kinds else "real number"
        raise TypeError(f"{name} must be a {number}, or one for each row of L; got {got}")
    if array.ndim and length not in (None, len(array)):
        raise ValueError(f"{name} must have {length} entries, as L has rows; got {len(array)}")
    vector: Array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    vector.flags.writeable = False
    return vector if vector.ndim else vector.item()


def is_stored(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or scipy.sparse.issparse(matrix)


def are_equal(one: Any, other: Any) -> bool:
    """For what the functions above return. An operator equals only itself."""
    if one is other:
        return True
    if scipy.sparse.issparse(one) and scipy.sparse.issparse(other):
        return one.shape == other.shape and all(
            np.array_equal(getattr(one, part), getattr(other, part))
            for part in ("indptr", "indices", "data")
        )
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return isinstance(one, (float, complex, tuple)) and type(one) is type(other) and one == other
