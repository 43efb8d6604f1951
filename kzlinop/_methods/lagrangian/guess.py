"""A first guess at x and the multipliers, for a small problem with constraints and no penalty.

Newton's steps find out a few of the active rows at a time, in Python. The dual problem is least
squares within bounds, which the compiled active set solves in about the time of one such step.
Nothing relies on the guess, which is rough if A is singular.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf

from ..._floats import DOUBLE_EPS
from ..._kernels.active_set import ActiveSet
from ..._precondition.newton import Inverse
from ..._typing import Array
from .pieces import Limits

# Added to the unit diagonal of the dual's Hessian, since the rows may depend on each other.
SOFTNESS = 1e-11
# The guess is dropped if that softness leaves this share of the violations, as in a contradiction.
TOO_SOFT = 1e-4


def sides_of(pieces: Sequence[Limits]) -> tuple[Array, Array, Array]:
    """For each finite limit, with an equality counted once: its row among those of all the pieces,
    and 0 if it is an upper limit or 1 if a lower. Then the limits themselves, in those two rows."""
    limits = np.concatenate([piece.limits for piece in pieces], axis=1)
    counted = np.isfinite(limits)
    counted[1] &= limits[1] < limits[0]
    sides, rows = counted.nonzero()
    return rows, sides, limits


def guess_by_dual(pieces: Sequence[Limits], inverse: Inverse, free: Array) -> Array | None:
    """Give the pieces their multipliers, and return the x that goes with those.

    `free` is the minimum without them, and `inverse` that of the objective's Hessian.
    """
    rows, sides, limits = sides_of(pieces)
    signs = 1.0 - 2 * sides
    K = np.vstack([piece.block.array() for piece in pieces])[rows] * signs[:, None]
    moves = inverse(K.T)
    hessian = K @ moves
    if not (hessian.diagonal() > 0).all():
        return None
    scale = hessian.diagonal() ** -0.5
    hessian *= scale * scale[:, None]
    hessian.ravel()[:: len(rows) + 1] += SOFTNESS
    R, failed = dpotrf(hessian)
    violations = scale * (K @ free - signs * limits[sides, rows])
    size = float(np.abs(violations).max())
    if failed or not 0 < size < np.inf:
        return None
    u, upper = (violations / size)[None], np.full((1, len(rows)), np.inf)
    lower = np.where(limits[0, rows] == limits[1, rows], -np.inf, 0.0)[None]
    solver = ActiveSet(np.ascontiguousarray(R), np.arange(len(rows), dtype=np.int64), DOUBLE_EPS)
    gains, _ = solver.solve_each(u, lower, upper)
    if not (gains[0] < np.inf and SOFTNESS * np.abs(u).max() < TOO_SOFT):
        return None
    u = u[0] * (size * scale)
    multipliers, start = np.bincount(rows, signs * u, limits.shape[1]), 0
    for piece in pieces:
        piece.multipliers = multipliers[start : (start := start + len(piece.multipliers))]
    return free - moves @ u
