"""Noise in rows that are tiny beside the others, which Kaczmarz's steps magnify.

A step moves x by the row's residual over its norm. In tomography, a ray that grazes a corner
of the image has a norm near zero, and as much noise as any other.
"""

from __future__ import annotations

import numpy as np

from .._operators import Rows
from .._problem import Problem

# The methods that step to each row's hyperplane in turn, and never run under MPI.
ROW_METHODS = ("rk", "ark", "sark")
# A row is tiny below this share of the median norm.
TINY_SHARE = 0.1
# Without noise, a tiny row lies no farther from the start than others do. This is far beyond.
FAR = 3


def tiny_rows_warning(problem: Problem, method: str) -> str:
    """For a solve that failed: a sentence, with a space before it, if they are a likely cause."""
    operator = problem.operator
    if method not in ROW_METHODS or problem.selection is not None or not isinstance(operator, Rows):
        return ""
    nonzero = operator.norms > 0
    if not nonzero.any():
        return ""
    # Damping lengthens every row.
    norms, b = np.hypot(operator.norms[nonzero], problem.damp), problem.b[nonzero]
    limit = TINY_SHARE * np.median(norms)
    tiny, distances = norms < limit, np.abs(b) / norms
    farthest = distances[tiny].max(initial=0)
    # Where they hold much of b, it is the signal that is large there.
    faint = operator.kernels.norm(b[tiny]) < TINY_SHARE * problem.b_norm
    if not (faint and farthest > FAR * distances[~tiny].max()):
        return ""
    return (
        f" The likely cause is noise in rows that are tiny beside the others: {method} divides by "
        f"each row's norm, and one such row alone asks for an x of norm {farthest:.2g}. Set "
        f"weights to 0 for the rows whose norm is below {limit:.2g} ({tiny.sum()} nonzero ones)."
    )
