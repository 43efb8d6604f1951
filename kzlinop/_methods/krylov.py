"""What cgnr and cgmn share: CGLS on some matrix C whose rows span those of A."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._communicators import Communicator
from .._typing import Array
from .compiled import CompiledMethod


class Krylov(CompiledMethod):
    krylov = True
    cg: Any  # a OnePassCgls or a TwoPassCgls

    def iterate(self) -> Array:
        return self.cg.iterate()


def combiner(comm: Communicator, n: int) -> Callable[[Array, Array | None], None] | None:
    """How the recurrence adds up the ranks' shares. Slack variables stay with their rows."""
    if comm.serial:
        return None

    def combine(sums: Array, vector: Array | None) -> None:
        comm.add_up(sums, *(() if vector is None else (vector[:, :n],)))

    return combine
