"""Facts about the floating-point types."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

DOUBLE_EPS = 2.0**-52
SINGLE_EPS = 2.0**-23
# The least positive number, to divide by in place of zero.
TINY = 5e-324
# And a tolerance that stands in for zero, and is still positive when scaled down.
UNREACHABLE = 1e-100
# Terms of A @ x that are this much larger than their sum are mostly magnified noise.
CANCELLATION = 1e3
# Between this and its inverse, a norm is safe to take as the root of a sum of squares.
LARGEST_NORM = 1e120


def is_single(dtype: np.dtype[Any]) -> bool:
    return dtype.char in "fF"


def widened(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The double-precision type of the same kind."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def largest_exponent(dtype: np.dtype[Any] | None) -> int:
    """The largest k for which both 2**k and 2**-k are normal numbers."""
    return 126 if dtype is not None and dtype.char in "fF" else 1022


def power_of_two(size: float, dtype: np.dtype[Any] | None = None) -> float:
    """The next one above `size` that, like its inverse, is a normal number of `dtype`."""
    exponent = math.frexp(size)[1]
    if not -126 <= exponent <= 126:
        limit = largest_exponent(dtype)
        exponent = min(max(exponent, -limit), limit)
    return 2.0**exponent


def gradient_rounding(eps: float, n: int) -> float:
    """The rounding error in `Aᴴr`, for n unit columns and a residual of norm 1."""
    return eps * (4 + 2 * math.sqrt(n))


def hypot(norms: np.ndarray[Any, Any], others: Any) -> np.ndarray[Any, Any]:
    """As `np.hypot`, which is not vectorized, and takes eight times as long."""
    return np.abs(norms + 1j * others)


def inverses(norms: np.ndarray[Any, Any], dtype: np.dtype[Any]) -> np.ndarray[Any, Any]:
    """1 / norms, in which a norm whose inverse would overflow `dtype` counts as zero."""
    inverse = 1 / norms
    inverse[norms < 2.0 ** -largest_exponent(dtype)] = 0
    return inverse


def row_norms(vectors: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """In double precision. NaN, which passes no test, where the squares overflow or vanish."""
    parts = (vectors.real, vectors.imag) if vectors.dtype.kind == "c" else (vectors,)
    norms: np.ndarray[Any, Any] = np.sqrt(sum(np.einsum("ij,ij->i", v, v) for v in parts))
    unsafe = ~((norms > 1 / LARGEST_NORM) & (norms < LARGEST_NORM))
    norms[unsafe] = np.where(vectors[unsafe].any(axis=1), np.nan, 0.0)
    return norms
