"""What cgnr and cgmn share: CGLS on some matrix C whose rows span those of A."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._team import Team
from .._typing import Array
from .base import Method


class Krylov(Method):
    krylov = True
    cg: Any  # a OnePassCgls or a TwoPassCgls

    def iterate(self) -> Array:
        return self.cg.iterate()


def combiner(team: Team, n: int) -> Callable[[Array, Array | None], None] | None:
    """How the recurrence adds up a team's shares. Slack variables stay with their rows."""
    if team.alone:
        return None

    def combine(sums: Array, vector: Array | None) -> None:
        team.add_up(sums, *(() if vector is None else (vector[:, :n],)))

    return combine
