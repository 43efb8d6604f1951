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
from .._operators import Operator
from .._typing import Array

# Entries in a block that is scaled at once; it should stay in the cache.
BLOCK_ENTRIES = 1 << 15


def rank_tolerance(operator: Operator) -> float:
    """What rounding, in A's entries and in LAPACK, leaves of a dependent unit column."""
    m, n = sorted((operator.total_rows, operator.shape[1]), reverse=True)
    return operator.eps * (4 + math.sqrt(n)) + DOUBLE_EPS * (n + 2 * math.sqrt(m))


def pieces_of(block: Any, rows: int) -> Iterator[Any]:
    if block.shape[0] <= rows:
        yield block
    else:
        yield from (block[start : start + rows] for start in range(0, block.shape[0], rows))


def scaled_dense(block: Any, scale: Array, out: Array | None = None) -> Array:
    return np.multiply(block if isinstance(block, np.ndarray) else block.toarray(), scale, out=out)
