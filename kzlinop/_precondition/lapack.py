"""The LAPACK routines that the dense factorizations use, in double precision.

They are called directly, because SciPy's checks take longer than a small factorization.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .._factorization import require_room
from .._typing import Array

# Columns that a blocked QR takes at a time.
PANEL = 32
# Entries in a block that is copied at once; it should stay in the cache.
BLOCK_ENTRIES = 1 << 15
# Rows or columns that are enough for the BLAS to run at full speed.
FULL_SPEED = 256
# A Gram matrix shows the order of QR's pivots, until their squares have fallen to this share.
VISIBLE_PIVOT = 1e-10


def _routine(name: str, like: Array) -> Any:
    return getattr(lapack, ("z" if like.dtype.kind == "c" else "d") + name)


def pieces_of(block: Any, rows: int) -> Iterator[Any]:
    if block.shape[0] <= rows:
        yield block
    else:
        yield from (block[start : start + rows] for start in range(0, block.shape[0], rows))


def small_pieces(matrix: Array) -> Iterator[Array]:
    """Views of a few rows at a time, so that work on them needs no large temporary."""
    return pieces_of(matrix, max(BLOCK_ENTRIES // max(matrix.shape[1], 1), 8))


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


def add_to_triangle(R: Array, rows: Array) -> None:
    """Make a Fortran-ordered R that of itself stacked on `rows`, which may be overwritten."""
    panel = min(len(R), PANEL if len(R) > FULL_SPEED else PANEL // 2)
    _routine("tpqrt", R)(0, panel, R, rows, overwrite_a=True, overwrite_b=True)


def _pivoted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    room = (PANEL + 3) * (matrix.shape[1] + 1)
    packed, order, reflectors = _routine("geqp3", matrix)(matrix, room, overwrite_a=True)[:3]
    return packed, order - 1, reflectors


def pivoted_triangle_of(matrix: Array) -> tuple[Array, Array]:
    """The R of QR with pivoting, and the order of the columns."""
    packed, order, _ = _pivoted_qr(matrix)
    return np.triu(packed[: min(matrix.shape)]), order


def _gram_pivoted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """As `_pivoted_qr`, for a large Fortran-ordered matrix of full column rank.

    LAPACK's reads the whole matrix for each pivot, in one long call. The Gram matrix shows the
    same pivots for several decades at a time, which leaves only products of matrices.
    """
    n = matrix.shape[1]
    order, reflectors = np.arange(n), np.empty(n, matrix.dtype)
    done, room = 0, 2 * PANEL * (n + 4 * PANEL)
    while done < n:
        pivots, count = _visible_pivots(matrix[done:, done:])
        order[done:] = order[done:][pivots]
        for piece in small_pieces(matrix[:, done:]):
            piece[:] = piece[:, pivots]
        # Later panels are copies, since SciPy takes no leading dimension.
        stop = done + (min(count, max(n // 3, 1)) if done else count)
        panel, reflectors[done:stop] = _routine("geqrf", matrix)(
            matrix[done:, done:stop], room, overwrite_a=True
        )[:2]
        if done:
            matrix[done:, done:stop] = panel
        apply, adjoint = (lapack.zunmqr, "C") if matrix.dtype.kind == "c" else (lapack.dormqr, "T")
        for piece in pieces_of(matrix[done:, stop:].T, FULL_SPEED) if stop < n else ():
            piece.T[:] = apply("L", adjoint, panel, reflectors[done:stop], piece.T, room)[0]
        done = stop
        del panel
    return matrix, order, reflectors


def _visible_pivots(matrix: Array) -> tuple[Array, int]:
    """An order of the columns, and how many of the first are those of QR with pivoting."""
    n = matrix.shape[1]
    largest = max(float(np.abs(piece).max()) for piece in small_pieces(matrix.T)) or 1.0
    gram = np.zeros((n, n), matrix.dtype, order="F")
    for piece in pieces_of(matrix, FULL_SPEED):
        add_gram(gram, piece / largest)
    _, order, count = pivoted_cholesky(gram, VISIBLE_PIVOT * gram.diagonal().real.max())
    return order, count or n


def graded_qr(matrix: Array, triangle: bool = True) -> tuple[Array, Array, Array]:
    """Q, R and the order of the columns, accurate in each row however the rows are scaled.

    That takes rows sorted by size, as well as pivoting (Cox and Higham). Q takes the place of a
    Fortran-ordered matrix. R is empty unless the `triangle` is wanted.
    """
    matrix, n = np.asfortranarray(matrix), matrix.shape[1]
    sizes = np.zeros(len(matrix))
    for piece in small_pieces(matrix.T):
        np.maximum(sizes, np.abs(piece).max(axis=0), out=sizes)
    by_size = np.argsort(-sizes, kind="stable")
    for piece in small_pieces(matrix.T):
        piece[:] = piece[:, by_size]
    packed, order, reflectors = (_gram_pivoted_qr if n > FULL_SPEED else _pivoted_qr)(matrix)
    R = np.triu(packed[: n * triangle])
    form = lapack.zungqr if matrix.dtype.kind == "c" else lapack.dorgqr
    Q = form(packed, reflectors, PANEL * n, overwrite_a=True)[0]
    for piece in small_pieces(Q.T):
        piece[:, by_size] = piece.copy()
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

    def __init__(self, columns: Array, overwrite: bool = False) -> None:
        require_room(0 if overwrite else columns.nbytes)
        columns = columns if overwrite else columns.copy("F")
        for piece in small_pieces(columns.T):
            piece /= np.abs(piece).max(axis=1, keepdims=True)
        self.basis = graded_qr(columns, triangle=False)[0]

    def part_of(self, columns: Array) -> Array:
        return self.basis @ (self.basis.T @ columns.conj()).conj()

    def remove_from(self, columns: Array) -> Array:
        return columns - self.part_of(columns)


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
