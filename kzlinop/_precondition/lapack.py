"""The LAPACK routines that the dense factorizations use, in double precision.

They are called directly, because SciPy's checks take longer than a small factorization.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .._typing import Array

# Columns that a blocked QR takes at a time.
PANEL = 32


def _routine(name: str, like: Array) -> Any:
    return getattr(lapack, ("z" if like.dtype.kind == "c" else "d") + name)


def add_gram(gram: Array, rows: Array) -> None:
    """Add `rowsᴴ @ rows` to the upper triangle of a Fortran-ordered matrix."""
    update = blas.zherk if gram.dtype.kind == "c" else blas.dsyrk
    if rows.flags.f_contiguous:
        update(1.0, rows, 1.0, gram, trans=2, overwrite_c=True)
    else:
        update(1.0, rows.conj().T, 1.0, gram, overwrite_c=True)


def pivoted_cholesky(gram: Array, least_pivot: float) -> tuple[Array, Array, int]:
    """R in the upper triangle, the order of the columns, and how many pivots were large enough."""
    R, order, rank, _ = _routine("pstrf", gram)(gram, least_pivot, overwrite_a=True)
    return R, order - 1, rank


def triangle_of(matrix: Array) -> Array:
    """The R of QR, for a matrix that is not wide, which may be overwritten."""
    n = matrix.shape[1]
    packed = _routine("geqrt", matrix)(min(PANEL, n), matrix, overwrite_a=True)[0]
    return np.triu(packed[:n])


def _pivoted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    room = (PANEL + 3) * (matrix.shape[1] + 1)
    packed, order, reflectors = _routine("geqp3", matrix)(matrix, room, overwrite_a=True)[:3]
    return packed, order - 1, reflectors


def pivoted_triangle_of(matrix: Array) -> tuple[Array, Array]:
    """The R of QR with pivoting, and the order of the columns."""
    packed, order, _ = _pivoted_qr(matrix)
    return np.triu(packed[: min(matrix.shape)]), order


def graded_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """Q, R and the order of the columns, accurate in each row however the rows are scaled.

    That takes rows sorted by size, as well as pivoting (Cox and Higham).
    """
    by_size = np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
    packed, order, reflectors = _pivoted_qr(matrix[by_size])
    n = matrix.shape[1]
    R = np.triu(packed[:n])
    form = lapack.zungqr if matrix.dtype.kind == "c" else lapack.dorgqr
    Q = np.empty_like(packed)
    Q[by_size] = form(packed, reflectors, PANEL * n, overwrite_a=True)[0]
    return Q, R, order


def solve_upper(R: Array, columns: Array, adjoint: bool = False) -> Array:
    """`R⁻¹ @ columns`, or `R⁻ᴴ @ columns`. What lies below R's diagonal is ignored."""
    return _routine("trtrs", R)(R, columns, trans=2 if adjoint else 0)[0]


def solve_cholesky(R: Array, columns: Array) -> Array:
    return solve_upper(R, solve_upper(R, columns, adjoint=True))


def triangular_condition(R: Array) -> float:
    """For a triangle with columns of norm 1 at most: 1 / σ_min, by inverse iteration."""
    v = np.cos(np.arange(len(R)) ** 1.5 + 1)[:, None].astype(R.dtype)
    half = solve_upper(R, v, adjoint=True)
    whole = solve_upper(R, half)
    condition = math.sqrt(np.vdot(whole, whole).real / np.vdot(half, half).real)
    return condition if condition < math.inf else math.inf


class Span:
    """The span of some columns, whose rows may be of very different sizes."""

    def __init__(self, columns: Array) -> None:
        self.basis = graded_qr(columns / np.abs(columns).max(axis=0))[0]

    def remove_from(self, columns: Array) -> Array:
        return columns - self.basis @ (self.basis.conj().T @ columns)


class Lu:
    """LU with partial pivoting of a C-ordered matrix, which is overwritten."""

    def __init__(self, matrix: Array) -> None:
        norm = _routine("lange", matrix)("1", matrix.T)
        self.packed, self.swaps, info = _routine("getrf", matrix)(matrix.T, overwrite_a=True)
        inverse = 0.0 if info else _routine("gecon", matrix)(self.packed, norm)[0]
        self.condition = 1 / inverse if inverse > 0 else math.inf

    def solve(self, columns: Array) -> Array:
        # SciPy's wrapper shifts the swaps in place, so threads must not share them.
        return _routine("getrs", self.packed)(self.packed, self.swaps.copy(), columns, trans=1)[0]
