"""A communicator over MPI ranks.

A rank that raised and left would leave the others waiting. So an error is held until
the next collective operation, each of which carries a flag, and is then raised on all.
"""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._typing import Array
from .communicator import Communicator

T = TypeVar("T")


class MpiCommunicator(Communicator):
    serial = False

    def __init__(self, comm: Any) -> None:
        try:
            from mpi4py import MPI
        except ImportError as error:
            raise ImportError("kzlinop.mpi needs mpi4py: pip install mpi4py") from error
        if comm is not None and not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py intracommunicator; got {comm!r}")
        # A copy, so that a callback's own collectives cannot pair up with these.
        self.comm = (MPI.COMM_WORLD if comm is None else comm).Dup()
        self.in_place = MPI.IN_PLACE
        self.error: BaseException | None = None

    def __enter__(self) -> MpiCommunicator:
        return self

    def __exit__(self, *exception: object) -> None:
        self.comm.Free()

    def guard(self, action: Callable[[], object]) -> None:
        if self.error is None:
            try:
                action()
            except BaseException as error:
                self.error = error

    def together(self, action: Callable[[], T]) -> T:
        results: list[T] = []
        self.guard(lambda: results.append(action()))
        self.gather(None)
        return results[0]

    def gather(self, value: T) -> list[T]:
        everyone = self.comm.allgather((value, _portable(self.error)))
        if self.error is not None:
            raise self.error
        for rank, (_, error) in enumerate(everyone):
            if error is not None:
                raise _restored(*error) from RuntimeError(f"raised on rank {rank}")
        return [value for value, _ in everyone]

    def add_up(self, *arrays: Array) -> None:
        wide = [np.ravel(array.astype(np.promote_types(array.dtype, float))) for array in arrays]
        message = np.concatenate([*(array.view(float) for array in wide), [self.error is not None]])
        self.comm.Allreduce(self.in_place, message)
        if message[-1]:
            self.gather(None)
        start = 0
        for array, sent in zip(arrays, wide, strict=True):
            stop = start + sent.nbytes // 8
            array[...] = message[start:stop].view(sent.dtype).reshape(array.shape)
            start = stop

    def norm(self, local: float) -> float:
        pieces = self.gather(local)
        return math.nan if any(map(math.isnan, pieces)) else math.hypot(*pieces)

    def common_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(*self.gather(dtype))


def _portable(error: BaseException | None) -> tuple[bytes, str] | None:
    if error is None:
        return None
    try:
        return pickle.dumps(error), repr(error)
    except Exception:
        return b"", repr(error)


def _restored(pickled: bytes, description: str) -> BaseException:
    try:
        error: BaseException = pickle.loads(pickled)
    except Exception:
        return RuntimeError(description)
    return error
