"""The race: a candidate leads only for as long as it lowers the objective furthest at equal work.

The others get turns for a share of the leader's forecast. That share shrinks each time that one
is found to be behind, but a baseline always keeps a share of the work that the leader has done.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .. import _tuning as tuning
from .candidate import Role
from .entry import Entry


def new_leader(leader: Entry, entries: Sequence[Entry]) -> Entry:
    """A racer that is ahead at its age still does not displace a leader that will finish sooner."""
    for entry in entries:
        if entry is leader or entry.candidate.witness or not entry.report:
            continue
        ahead = entry.is_ahead_of(leader)
        if ahead and entry.forecast <= leader.forecast:
            leader = entry
            entry.losses.clear()
        elif ahead is not None or entry.forecast == math.inf:
            entry.losses.add(entry.age)
    return leader


def challenger(leader: Entry, entries: Sequence[Entry], forecast: float) -> Entry | None:
    """The racer that has had least work, of those whose next turn is within their share."""
    if leader.age < leader.promise:
        return None
    context = leader.context
    allowance = min(forecast, tuning.ADVANCE * leader.spent)
    allowance *= tuning.OPERATOR_RACE_SHARE if context.operator.opaque else tuning.RACE_SHARE
    noisy = context.expects_noise or leader.has_levelled
    due = []
    for entry in entries:
        row = entry.candidate
        if entry is leader or row.role is Role.LAST_RESORT:
            continue
        # A method that only solves A x = b gets nowhere on noisy data.
        if not entry.report and (row.predict or (noisy and not row.minimizes)):
            continue
        most = 0.0
        if row.role is Role.REGULAR or forecast == math.inf:
            most = allowance * (1 if row.witness else tuning.LOSER_SHARE ** len(entry.losses))
        if row.baseline:
            most = max(most, tuning.BASELINE_SHARE * leader.spent)
        if turn_cost(entry) <= most:
            due.append(entry)
    return min(due, key=lambda entry: entry.spent, default=None)


def turn_cost(entry: Entry) -> float:
    """A racer's work by the end of its next turn. Until it has run, an iteration is taken to cost
    two passes."""
    if entry.report:
        return 2 * entry.report.cost * entry.solves
    cost = entry.set_up_cost + 2 * entry.candidate.first_review * entry.pass_cost
    # An analysis may yet show that one solve is enough.
    return cost if entry.analysis_cost is not None else cost * entry.solves


def has_rivals(entry: Entry, entries: Sequence[Entry]) -> bool:
    """Whether its progress may have to be compared with another's."""
    if entry not in entries or entry.candidate.witness:
        return False
    return any(
        other.report or not (row.predict or row.witness or row.role is Role.LAST_RESORT)
        for other in entries
        if other is not entry and (row := other.candidate)
    )
