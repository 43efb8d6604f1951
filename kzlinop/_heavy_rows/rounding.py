"""Rounding errors are in proportion to a row's length, so those of heavy rows can swamp all that
the light rows have to say. These functions keep the two apart."""

from __future__ import annotations

import math

import numpy as np

from .._floats import DOUBLE_EPS, hypot, inverses
from .._operators import Operator
from .._typing import Array
from .detection import leaving_freedom


def precise_adjoint(operator: Operator, y: Array) -> Array:
    """`Aᴴy`, from the caller's own A. An operator may add up in single precision, so it gets the
    heavy and the light rows in separate products."""
    heavy = leaving_freedom(operator)
    parts = [y] if heavy is None else [y * heavy.mask, y * ~heavy.mask]
    product: Array = np.sum([operator.precise_product(p, adjoint=True) for p in parts], axis=0)
    operator.comm.add_up(product)
    return product


def gradient_noise(operator: Operator, damp: float, residual: Array, norm: float) -> float:
    """The rounding error in a gradient for unit columns, as a share of the usual one. It is far
    below 1 where heavy rows make up the columns but have little of the residual."""
    if (heavy := leaving_freedom(operator)) is None:
        return 1.0
    whole = hypot(operator.column_norms(), damp)
    shares = hypot(heavy.light_column_norms, damp) * inverses(whole, whole.dtype)
    return min(shares.max() + operator.norm(heavy.mask * residual) / norm, 1.0) or 1.0


def rank_tolerance(operator: Operator, pivots: Array | None = None) -> float:
    """What rounding, in A's entries and in LAPACK, leaves of a dependent unit column.

    If the `pivots` of R show that the heavy rows are independent, their rounding only turns a null
    vector a little, and that of the light rows is all that is left.
    """
    m, n = sorted((operator.total_rows, operator.shape[1]), reverse=True)
    of_entries = operator.eps * (4 + math.sqrt(n))
    if pivots is not None and (heavy := leaving_freedom(operator)) is not None:
        independent = np.count_nonzero(np.abs(pivots) > math.sqrt(heavy.light_share))
        if independent >= heavy.count:
            of_entries = min(of_entries, math.sqrt(operator.eps) * heavy.light_share)
    return of_entries + DOUBLE_EPS * (n + 2 * math.sqrt(m))


def prepare_rank_tolerance(operator: Operator) -> None:
    """Do the collective part of `rank_tolerance`, so that one rank can then call it alone."""
    if (heavy := leaving_freedom(operator)) is not None:
        _ = heavy.light_share
