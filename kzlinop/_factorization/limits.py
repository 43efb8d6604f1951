"""What a factorization may spend, and how it says that it cannot deliver."""

from typing import NamedTuple

from . import costs
from .room import require_room

# Indices within a factor have 32 bits.
MAX_DIMENSION = 2**31 - 2


class FactorizationFailed(Exception):
    """The matrix is singular where it must not be, or its factor would exceed a limit.

    The limits are the caller's. Where the machine has no more to give, it is a MemoryError.
    """


class Postponed(Exception):
    """The ordering takes longer than the caller will wait for now. Its graph is a hard one."""


class Limits(NamedTuple):
    memory: float
    cost: float
    patience: float = float("inf")  # the cost after which an ordering is postponed

    def less(self, memory: float, cost: float = 0.0) -> "Limits":
        return Limits(self.memory - memory, self.cost - cost, self.patience)

    def require(self, what: str, memory: float, cost: float = 0.0) -> None:
        if memory > self.memory:
            raise FactorizationFailed(f"{what} would exceed the memory limit")
        if cost > self.cost:
            raise FactorizationFailed(f"{what} would take too long")

    def require_dense(self, what: str, rows: int, columns: int, itemsize: int) -> None:
        """Make sure that a dense matrix can be orthogonalized, with the copies that it takes."""
        cost = costs.QR_ENTRY * rows * columns**2 * costs.flop_weight(itemsize > 8)
        longest = Limits(self.memory, min(self.cost, costs.LONGEST_UNANNOUNCED))
        memory = 6 * rows * columns * itemsize
        longest.require(what, memory, cost)
        require_room(memory)


UNLIMITED = Limits(float("inf"), float("inf"))
