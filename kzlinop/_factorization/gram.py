"""Gram matrices of sparse matrices."""

from typing import Any

import numpy as np

from .._typing import Array
from . import numeric


def long_row(n: int) -> int:
    """The length from which a row's outer product is cheaper by the BLAS, zeros and all."""
    return n // 5 + 8


def dense_gram(B: Any, column_scale: Array, out: Array) -> None:
    """Add (BD)ᴴ(BD), for D = diag(column_scale), to the upper triangle of `out`."""
    n = B.shape[1]
    scale = np.ascontiguousarray(column_scale, np.float64)
    dtypes = (np.complex128,) if B.dtype.kind == "c" else (np.float64, np.complex128)
    if out.shape != (n, n) or out.dtype not in dtypes or not out.flags.f_contiguous:
        raise ValueError(f"out must be {n} × {n}, in Fortran order and B's double precision")
    if scale.shape != (n,):
        raise ValueError(f"column_scale must have shape ({n},), not {scale.shape}")
    numeric.add_dense_gram(
        np.ascontiguousarray(B.indptr, np.int64),
        np.ascontiguousarray(B.indices, np.int32),
        np.ascontiguousarray(B.data, out.dtype),
        scale,
        long_row(n),
        out,
    )
