"""The processes that share a system's rows. Outside `kzlinop.mpi` there is just one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._typing import Array

T = TypeVar("T")


class Communicator:
    """A single process, for which every collective operation is trivial."""

    serial = True
    rank = 0

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in the same order for all."""
        return [value]

    def add_up(self, *arrays: Array) -> None:
        """Replace each array by its sum over the ranks."""

    def norm(self, local: float) -> float:
        """The norm of a vector, from the norm of this rank's piece of it."""
        return local

    def on_root(self, action: Callable[[], T], root: int = 0) -> T:
        """One rank's result, for all. LAPACK may round otherwise on another machine."""
        return action()

    def guard(self, action: Callable[[], object]) -> None:
        """Run code that may raise on some ranks only. The next collective raises on all."""
        action()

    def together(self, action: Callable[[], T]) -> T:
        """Run such code on every rank; if it raises on one, raise on all at once."""
        return action()

    def attempt(self, action: Callable[[], T], *expected: type[Exception]) -> T:
        """Run collective code. If memory runs out on one rank, all raise MemoryError from here.

        Unlike any other error on one rank, that leaves them in step, so that they can go on.
        So do the `expected` errors, which all ranks must raise alike.
        """
        return action()

    def common_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """The type that holds every rank's values."""
        return dtype


SERIAL = Communicator()
