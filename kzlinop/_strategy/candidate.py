"""A row of a table: one way to solve that a plan may choose."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from .. import _tuning as tuning
from .._methods import Method
from .._precondition import Preconditioner
from .context import Context


class Role(enum.IntEnum):
    """When a row may run. If nothing is running, the lowest role goes next."""

    REGULAR = 0  # it races, or with a `predict` it is bet on
    STANDBY = 1  # it gets turns while the leader has stalled
    LAST_RESORT = 2  # it runs when no other row is left


class Candidate(NamedTuple):
    """A method with a preconditioner. Without one, it runs with the caller's own M, or none."""

    method: type[Method]
    preconditioner: type[Preconditioner] | None = None
    # The operations that it needs beyond its preconditioner's price, if theory or a count tells
    # them. A row without this function must show its speed in a race.
    predict: Callable[[Context, Any], float] | None = None
    applies: Callable[[Context], bool] | None = None  # beyond `supports` and `suits`
    role: Role = Role.REGULAR
    baseline: bool = False  # whether it keeps a share of the work, however often it has lost
    minimizes: bool = True  # whether it finds least-squares solutions, or only solves A x = b
    certifies: bool = True  # whether it has evidence for a fit, where no factorization judges it
    # A witness runs on the side, to show whether the others can get any further. It never leads.
    witness: bool = False
    cold: bool = False  # whether it must begin at the problem's origin
    with_any_M: bool = False  # whether its preconditioner may join the caller's own M, or M=None
    accuracy: int = 0  # once it has failed for rounding, only a more accurate one is tried
    first_review: int = tuning.FIRST_REVIEW  # the fewest iterations that show its rate
    patience: float = math.inf  # the iterations after which a stall ends it
    options: Mapping[str, Any] | None = None  # which replace the caller's, for this method


Table = Iterable[Candidate]


def last_resort(candidate: Candidate) -> Candidate:
    return candidate._replace(role=Role.LAST_RESORT)
