"""`to_sparse`: the matrix behind an operator."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._inputs.arrays import require_finite
from .._inputs.sparse import as_csr, check_structure
from .._operators import RowOperator
from .._recovery import recovered
from .._source import Source


def to_sparse(A: Any) -> Any:
    """Return the matrix of a linear operator, from as few products as its sparsity allows.

    No pattern need be known. The number of products grows with the lengths of the rows, and
    not with their number: a five-point stencil takes about 25. The matrix is then checked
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
        its norm, or 1e-5 if A computes in single precision, or to A's own rounding error if that
        is larger. Smaller entries, such as the faintest taps of a filter, may be left out.
        Columns in raw units keep their own precision too, so dependent ones stay dependent.

    Raises
    ------
    ValueError
        If A fails a direct test of linearity, is linear only over the reals, gives other results
        each time, or is too dense for memory, which means more than 5 GB, or about 10⁸ nonzeros.

    Notes
    -----
    If the rows have their entries at the same offsets, as those of a filter do, a few columns show
    the offsets, and little more than one product for each gives the matrix.

    Otherwise the columns are parted into groups, and A is applied to two or more vectors that are
    zero off one group. Where a row has just one entry in that group, the first product is its
    value, and the ratio of the second to it tells its column. What is found is subtracted, and the
    next round parts the columns differently. That takes about ten products for each entry of a
    row, and several times as many if the entries fade down to rounding error. The last few rows,
    such as dense ones, cost one ``rmatvec`` each. At the end, two fresh products check every row.

    `solve` recovers a matrix in the same way. Its "auto" sees from two products that an operator
    is dense, and gives up a recovery that would take more than 64 MB and 60 vectors of length
    m + n. If the operator is not linear, noisy or not repeatable, `solve` takes a fault below about
    1e-4 for rounding; above it, "auto" goes on by products. An ``rmatvec`` that fails a dot test is
    not used. The rows are still right, and stand in for it, unless CG meets the fault first and
    ends with ``BREAKDOWN``. An exception in the operator, or Ctrl-C, is passed on at once.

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
    if source.real_form() is not None:
        raise ValueError(
            "A is linear only over the real numbers (in PyLops, clinear=False), so no matrix "
            "gives its products. solve takes it as it is; for a matrix, write A as a real "
            "operator on the real and imaginary parts"
        )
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
