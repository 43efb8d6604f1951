"""Bets: a candidate whose whole cost is known takes over if that is below the leader's forecast.

A forecast can be wrong, so the `funds` for any set-up are in proportion to the work done.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .. import _tuning as tuning
from .candidate import Role
from .entry import Entry
from .recovery import RecoveryAttempt


def best_bet(
    entries: Sequence[Entry], funds: float, forecast: float, outlook: float = 0.0
) -> Entry | None:
    """The cheapest that is affordable and beats the forecast, or None.

    Only a measured rate may pay for set-up. A candidate that needs none need only beat the
    `outlook`, which is what the leader's own theory expects.
    """
    best, least = None, math.inf
    for entry in entries:
        row = entry.candidate
        if entry.report or row.predict is None or row.role is not Role.REGULAR:
            continue
        stake = entry.set_up_cost
        if entry.analysis_cost is not None:  # which may come to nothing, so it counts for more
            stake = entry.analysis_cost / tuning.ANALYSIS_SHARE
        cost = max(stake, entry.predicted_cost)
        if stake <= funds and cost < min(least, forecast if stake else max(forecast, outlook)):
            best, least = entry, cost
    return best


def is_worthwhile(attempt: RecoveryAttempt, funds: float, forecast: float) -> bool:
    """Recovery solves nothing by itself, so it too gets only a share of the funds and forecast."""
    most = min(tuning.ANALYSIS_SHARE * funds, tuning.RECOVERY_SHARE * forecast)
    return attempt.is_possible and attempt.cost <= most
