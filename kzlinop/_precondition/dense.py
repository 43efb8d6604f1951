"""What the dense factorizations share. They suit a matrix whose smaller side is not large.

Those on the side of the columns read A a block of rows at a time, so A may be on disk,
streamed, or spread over ranks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._floats import DOUBLE_EPS
from .._operators import Operator, Rows
from .._typing import Array
from .lapack import BLOCK_ENTRIES, pieces_of


def rank_tolerance(operator: Operator, pivots: Array | None = None) -> float:
    """What rounding, in A's entries and in LAPACK, leaves of a dependent unit column.

    If the `pivots` of R show that the heavy rows are independent, their rounding only turns a null
    vector a little, and that of the light rows is all that is left.
    """
    m, n = sorted((operator.total_rows, operator.shape[1]), reverse=True)
    of_entries = operator.eps * (4 + math.sqrt(n))
    if pivots is not None and (heavy := operator.penalties) is not None:
        independent = np.count_nonzero(np.abs(pivots) > math.sqrt(heavy.light_share))
        if independent >= heavy.count:
            of_entries = min(of_entries, math.sqrt(operator.eps) * heavy.light_share)
    return of_entries + DOUBLE_EPS * (n + 2 * math.sqrt(m))


def scaled_dense(block: Any, scale: Array | float, out: Array | None = None) -> Array:
    return np.multiply(block if isinstance(block, np.ndarray) else block.toarray(), scale, out=out)


def row_pieces(operator: Rows, least: int = 1) -> Iterator[Any]:
    """This rank's rows in order, in pieces that are small once dense, or else of `least` rows."""
    for _, block in operator.blocks():
        yield from pieces_of(block, max(BLOCK_ENTRIES // operator.shape[1], least))
