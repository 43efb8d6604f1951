"""What the dense factorizations share. They suit a matrix whose smaller side is not large.

Those on the side of the columns read A a block of rows at a time, so A may be on disk,
streamed, or spread over ranks.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._operators import Rows
from .._typing import Array
from .lapack import BLOCK_ENTRIES, pieces_of


def scaled_dense(block: Any, scale: Array | float, out: Array | None = None) -> Array:
    return np.multiply(block if isinstance(block, np.ndarray) else block.toarray(), scale, out=out)


def row_pieces(operator: Rows, least: int = 1) -> Iterator[Any]:
    """This rank's rows in order, in pieces that are small once dense, or else of `least` rows."""
    for _, block in operator.blocks():
        yield from pieces_of(block, max(BLOCK_ENTRIES // operator.shape[1], least))
