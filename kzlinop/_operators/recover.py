"""The matrix behind a `LinearOperator`, rebuilt from its products."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._floats import DOUBLE_EPS, SINGLE_EPS
from .._typing import Array
from .arrays import contiguous
from .base import BLOCK_ENTRIES
from .precision import eps_behind, relative_difference
from .products import apply, declared_kind, gaussian, has_adjoint, input_type
from .sparse import as_csr

MAX_SIZE = 10**9  # m * n
MAX_NONZEROS = 10**8
# A rebuilt matrix and its operator differ by less, even if that computes in float32.
MAX_DIFFERENCE = SINGLE_EPS**0.6


def rebuilt_matrix(operator: Any, working: np.dtype[Any]) -> tuple[Any, float]:
    """The matrix, and the precision in which the operator agrees with it.

    It comes from products with unit vectors on the cheaper side, as a CSR matrix if it is
    sparse and a C-ordered array if not.
    """
    m, n = operator.shape
    if m * n > MAX_SIZE:
        raise _too_large(f"has shape {operator.shape}, more than {MAX_SIZE:.0e} entries")
    if m == 0 or n == 0:
        return np.zeros((m, n), working), DOUBLE_EPS
    dtype = input_type(operator, working)
    adjoint = m < n and has_adjoint(operator)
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
    eps = _agreement(matrix, operator)
    if isinstance(matrix, np.ndarray):
        return contiguous(matrix, working), eps
    return as_csr(matrix, working).astype(working, copy=False), eps


def _agreement(matrix: Any, operator: Any) -> float:
    """The precision to which two random products match. NaN entries are reported later."""
    rng, eps = np.random.default_rng(0), DOUBLE_EPS
    for _ in range(2):
        v = gaussian(rng, matrix.shape[1], matrix.dtype)
        difference = relative_difference(matrix @ v, apply(operator, v))
        if difference > MAX_DIFFERENCE:
            raise ValueError(
                "A's products do not come from one matrix: check that matvec is linear and "
                "that rmatvec is its conjugate transpose"
            )
        eps = max(eps, eps_behind(difference))
    return eps


def _images(operator: Any, vectors: Array, adjoint: bool) -> Array:
    """The product with each row of `vectors`, as rows."""
    if _multiplies_blocks(operator, adjoint):
        block = np.asarray((operator.rmatmat if adjoint else operator.matmat)(vectors.T))
        return declared_kind(block.T, vectors.dtype.kind != "c")
    return np.array([apply(operator, v, adjoint) for v in vectors])


def _multiplies_blocks(operator: Any, adjoint: bool) -> bool:
    # SciPy's stand-in for matmat passes (n, 1) columns, which many a matvec gets wrong.
    name = "rmatmat" if adjoint else "matmat"
    if type(operator).__name__ == "_CustomLinearOperator":
        return getattr(operator, f"_CustomLinearOperator__{name}_impl", None) is not None
    operands = getattr(operator, "args", None)
    if isinstance(operands, tuple) and any(isinstance(inner, LinearOperator) for inner in operands):
        return False
    # A matmat that is inherited from above the class's own matvec may be another operator's.
    vector_name = "rmatvec" if adjoint else "matvec"
    for kind in type(operator).__mro__:
        defined = {attribute.removeprefix("_") for attribute in vars(kind)}
        if name in defined or vector_name in defined:
            return name in defined and kind is not LinearOperator
    return False


def _too_large(reason: str) -> ValueError:
    return ValueError(
        f"this method needs the rows of A, and the operator {reason}, too many to recover "
        'from products; use method="cgnr", or supply the rows with kzlinop.RowOperator'
    )
