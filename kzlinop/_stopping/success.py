"""The one place that declares success."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._result import Status

_STATUSES = np.array([None, Status.LEAST_SQUARES, Status.CONVERGED, Status.CONVERGED], object)


def earned_status(within: Any, solved: Any, minimal: Any = False, minimizes: bool = False) -> Any:
    """The status of an x whose true residual has been recomputed, or None if it is no success.

    The first three arguments are booleans, or arrays of them for many right-hand sides. They say
    whether the residual's norm is `within` the tolerance; whether that shows the system to be
    `solved`; and whether x is certified to be `minimal`. A residual within the tolerance that no x
    could improve is a success too. A larger one is a success only if the caller `minimizes`.
    """
    return _STATUSES[2 * (within & (solved | minimal)) + (minimal & minimizes)]
