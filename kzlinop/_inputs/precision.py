"""The precision in which an operator really computes, whatever type it declares."""

from __future__ import annotations

import math

import numpy as np

from .. import _kernels
from .._floats import DOUBLE_EPS, SINGLE_EPS, widened
from .._typing import Array

# Two evaluations in one precision differ by less than this many of its eps, even for sums of
# a million terms, and by more than its inverse.
ROUNDING_RANGE = 1024
# Two evaluations in float32 differ by a quarter of its eps or more.
EPS_PER_DIFFERENCE = 4
# A factor with a full mantissa, so that a multiple of a vector rounds differently.
INEXACT_FACTOR = math.sqrt(0.6)


def relative_difference(u: Array, v: Array) -> float:
    """|u - v| over the larger norm; NaN if an entry is not finite."""
    wide = widened(np.result_type(u, v))
    u, v = np.ascontiguousarray(u, wide), np.ascontiguousarray(v, wide)
    norm = _kernels.active.norm
    difference: float = norm(u - v)
    if not difference < math.inf:
        return math.nan
    return difference / max(norm(u), norm(v)) if difference else 0.0


def eps_behind(difference: float) -> float:
    """The precision that explains a relative difference between two evaluations of a product.

    It lies between the two types' where only a small term is computed in float32. It is never
    coarser than float32's, so that an operator's faults do not pass for rounding.
    """
    if difference > SINGLE_EPS / ROUNDING_RANGE:
        return SINGLE_EPS
    if difference > DOUBLE_EPS * ROUNDING_RANGE:
        return EPS_PER_DIFFERENCE * difference
    return DOUBLE_EPS


def fits_single(v: Array) -> bool:
    """Whether float32 holds every entry exactly."""
    with np.errstate(over="ignore", under="ignore"):
        return bool((v.astype(np.complex64 if v.dtype.kind == "c" else np.float32) == v).all())
