"""A row of a table: one way to solve that a plan may choose."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .. import _tuning as tuning
from .._driver import Report
from .._methods import Method
from .._precondition import Preconditioner
from .context import Context

# The operations that a candidate expects to need, beyond its preconditioner's price. It is given
# that preconditioner, and the last report on the table's first row, while that is running.
Prediction = Callable[[Context, Any, Report | None], float]


class Candidate(NamedTuple):
    """A method with a preconditioner. Without one, it runs with the caller's own M, or none."""

    method: type[Method]
    preconditioner: type[Preconditioner] | None = None
    # With an infinite prediction it is a last resort. With none it takes over on a stall.
    predict: Prediction | None = None
    applies: Callable[[Context], bool] | None = None  # beyond `supports` and `suits`
    minimizes: bool = True  # whether it finds least-squares solutions, or only solves A x = b
    certifies: bool = True  # whether it has evidence for a fit, where no factorization judges it
    # A witness runs on the side while the others stall, to show whether they can get any further.
    witness: bool = False
    cold: bool = False  # whether it must begin at the problem's origin
    with_any_M: bool = False  # whether its preconditioner may join the caller's own M, or M=None
    accuracy: int = 0  # once it has failed for rounding, only a more accurate one is tried
    first_review: int = tuning.FIRST_REVIEW  # the fewest iterations that show its rate
    patience: float = math.inf  # the iterations after which a stall ends it
    options: Mapping[str, Any] | None = None  # which replace the caller's, for this method


Table = Sequence[Candidate]
