"""The matrix behind a `LinearOperator`: found inside it, or rebuilt from its products."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .. import _kernels
from .._typing import Array
from .arrays import working_type
from .base import BLOCK_ENTRIES
from .products import NoAdjoint, apply, declared_kind
from .sparse import as_csr, check_structure

MAX_SIZE = 10**9  # m * n
MAX_NONZEROS = 10**8


def stored_matrix(given: Any, operator: Any) -> Any:
    """The matrix that the operator wraps, or None. `given` is it before `aslinearoperator`."""
    guess = _guess(given)
    if guess is None or guess.shape != operator.shape or not _agrees(guess, operator):
        return None
    return guess


def _guess(operator: Any) -> Any:
    # These classes are private to SciPy and PyLops, hence the names, and the later check.
    kind = type(operator).__name__
    operands: Any = getattr(operator, "args", None)
    if kind == "_ScaledLinearOperator" and operands:
        inner = _guess(operands[0])
        return None if inner is None else inner * operands[1]
    if kind in ("_TransposedLinearOperator", "_AdjointLinearOperator") and operands:
        inner = _guess(operands[0])
        if inner is None:
            return None
        return inner.T.conj() if "Adjoint" in kind and inner.dtype.kind == "c" else inner.T
    if kind == "_ConjLinearOperator":
        inner = _guess(getattr(operator, "Op", None))
        return None if inner is None else inner.conj()
    matrix: Any = getattr(operator, "A", None)
    if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
        check_structure(matrix)
        return as_csr(matrix, working_type("A", matrix.dtype))
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.dtype.kind in "biufc":
        return np.asarray(matrix)
    return None


def _agrees(matrix: Any, operator: Any) -> bool:
    """Whether two random products match. Entries that are not finite are reported later."""
    dtype = working_type("A", np.dtype(operator.dtype))
    coarsest = max(np.finfo(dtype).eps, np.finfo(working_type("A", matrix.dtype)).eps)
    wide = np.promote_types(dtype, np.promote_types(matrix.dtype, np.float64))
    norm = _kernels.active.norm
    for v in np.random.default_rng(0).standard_normal((2, matrix.shape[1])).astype(dtype):
        product = np.array(matrix @ v, dtype=wide)
        if norm(product - apply(operator, v)) > coarsest**0.6 * norm(product):
            return False
    return True


def rebuilt_matrix(operator: Any) -> Any:
    """The matrix, from products with unit vectors on its cheaper side; sparse if it is."""
    m, n = operator.shape
    if m * n > MAX_SIZE:
        raise _too_large(f"has shape {operator.shape}, more than {MAX_SIZE:.0e} entries")
    dtype = working_type("A", np.dtype(operator.dtype))
    if m == 0 or n == 0:
        return np.zeros((m, n), dtype)
    adjoint = m < n and _has_adjoint(operator, dtype)
    count, length = (m, n) if adjoint else (n, m)
    size = max(4 * BLOCK_ENTRIES // max(m, n), 1)
    blocks, nonzeros = [], 0
    for start in range(0, count, size):
        units = np.eye(min(size, count - start), count, start, dtype=dtype)
        block = _images(operator, units, adjoint).astype(dtype, copy=False)
        filled = int(np.count_nonzero(block))
        nonzeros += filled
        if nonzeros > MAX_NONZEROS or nonzeros * count > 2 * MAX_NONZEROS * (start + size):
            raise _too_large(f"looks to have more than {MAX_NONZEROS:.0e} nonzeros")
        blocks.append(block if 3 * filled > block.size else scipy.sparse.csr_array(block))
    matrix: Any
    if 3 * nonzeros > count * length:
        matrix = np.vstack([b if isinstance(b, np.ndarray) else b.toarray() for b in blocks])
    else:
        matrix = scipy.sparse.vstack([scipy.sparse.csr_array(b) for b in blocks], format="csr")
    matrix = matrix.conj() if adjoint else matrix.T
    if not _agrees(matrix, operator):
        raise ValueError(
            "A's products do not come from one matrix: check that matvec is linear and "
            "that rmatvec is its conjugate transpose"
        )
    return matrix


def _images(operator: Any, vectors: Array, adjoint: bool) -> Array:
    """The product with each row of `vectors`, as rows."""
    if _multiplies_blocks(operator, adjoint):
        block = np.asarray((operator.rmatmat if adjoint else operator.matmat)(vectors.T))
        return declared_kind(block.T, vectors.dtype.kind != "c")
    return np.array([apply(operator, v, adjoint).copy() for v in vectors])


def _multiplies_blocks(operator: Any, adjoint: bool) -> bool:
    # SciPy's stand-in for matmat passes (n, 1) columns, which many a matvec gets wrong.
    name = "rmatmat" if adjoint else "matmat"
    if type(operator).__name__ == "_CustomLinearOperator":
        return getattr(operator, f"_CustomLinearOperator__{name}_impl", None) is not None
    if any(isinstance(inner, LinearOperator) for inner in getattr(operator, "args", ())):
        return False
    return getattr(type(operator), f"_{name}") is not getattr(LinearOperator, f"_{name}")


def _has_adjoint(operator: Any, dtype: np.dtype[Any]) -> bool:
    try:
        apply(operator, np.zeros(operator.shape[0], dtype), adjoint=True)
    except NoAdjoint:
        return False
    return True


def _too_large(reason: str) -> ValueError:
    return ValueError(
        f"this method needs the rows of A, and the operator {reason}, too many to recover "
        'from products; use method="cgnr", or supply the rows with kzlinop.RowOperator'
    )
