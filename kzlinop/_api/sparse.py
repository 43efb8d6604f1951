"""`to_sparse`: the matrix behind an operator."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._operators import RowOperator, Source
from .._operators.arrays import require_finite
from .._operators.recover import recovered
from .._operators.sparse import as_csr, check_structure


def to_sparse(A: Any) -> Any:
    """Return the matrix of a linear operator, from as few products as its sparsity allows.

    No pattern need be known. The number of products grows with the lengths of the rows, and
    not with their number: a five-point stencil takes a few dozen. The matrix is then checked
    against further products, each row on its own scale.

    Parameters
    ----------
    A : LinearOperator, sparse array or matrix, or array_like, shape (m, n)
        An operator needs only ``matvec``. With ``rmatvec``, a dense row costs one product,
        and not n.

    Returns
    -------
    scipy.sparse.csr_array
        A new array, of the type that `solve` would work in. Each row is right to about 1e-12 of
        its norm, or 1e-5 if A computes in single precision. Smaller entries may be left out.

    Raises
    ------
    ValueError
        If A is not linear, gives other results each time, or is too dense for memory, which
        means more than about 10⁸ nonzeros.

    Examples
    --------
    Recover the matrix of an image filter, with 10,000 columns:

    >>> import scipy.ndimage
    >>> from scipy.sparse.linalg import LinearOperator
    >>> from kzlinop import to_sparse
    >>> def laplacian(x):
    ...     return scipy.ndimage.laplace(x.reshape(100, 100), mode="wrap").ravel()
    >>> A = to_sparse(LinearOperator((10_000, 10_000), laplacian, dtype=float))
    >>> A.nnz, A[[5050]].data.round(9)
    (50000, array([ 1.,  1., -4.,  1.,  1.]))
    """
    source = Source(A)
    dtype = source.dtype
    if source.opaque:
        matrix = recovered(source.operator, dtype, strict=True).matrix
        return scipy.sparse.csr_array(matrix, dtype=dtype)
    if source.wrapped:
        blocks = [source.wrapped.explicit(dtype)]
    elif isinstance(source.operator, RowOperator):
        blocks = [block for _, block in source.operator._blocks()]
    else:
        blocks = [source.matrix]
    parts = [scipy.sparse.csr_array((0, source.shape[1]), dtype=dtype)]
    for block in blocks:
        if isinstance(block, np.ndarray):
            block = block.astype(dtype, copy=False)
        else:
            check_structure(block := as_csr(block, dtype))
        parts.append(scipy.sparse.csr_array(block))
    matrix = scipy.sparse.csr_array(scipy.sparse.vstack(parts, "csr", dtype))
    matrix.sum_duplicates()
    require_finite("A", float(np.abs(matrix.data).max(initial=0)))
    return matrix
