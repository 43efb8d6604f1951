"""A communicator over MPI ranks.

A rank that raised and left would leave the others waiting. So every collective operation
opens with the same small reduction, which carries an error flag. A rank that fails anywhere
can then join whichever one comes next, and the error is raised on all.
"""

from __future__ import annotations

import math
import pickle
import signal
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._typing import Array
from .serial import Communicator

T = TypeVar("T")

# Doubles that travel with the flag: the sums of CG for eight right-hand sides.
HEADER_ROOM = 16
# Doubles in one message at most. MPI takes a buffer of that size, and aborts if it cannot.
LONGEST_MESSAGE = 1 << 18
# An array of more bytes than this is sent from where it lies, and not through a pickle.
IN_PLACE_BYTES = 1 << 14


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
        self.rank = self.comm.rank
        self.in_place = MPI.IN_PLACE
        self.error: BaseException | None = None
        self.error_is_shared = False
        self.only_memory_failed = False  # of the errors that are shared
        self.is_guarded = False
        self.interrupt_handler: Any = None

    def __enter__(self) -> MpiCommunicator:
        # Ctrl-C must not come between the two messages of one operation.
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            self.interrupt_handler = handler
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def _interrupt(self, *event: object) -> None:
        if self.is_guarded:  # which may take long, and sends nothing
            self.interrupt_handler(*event)
        else:
            self.guard(lambda: self.interrupt_handler(*event))

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        try:
            if not self.error_is_shared:
                self.error = self.error or error
                self._open()
        finally:
            if self.interrupt_handler is not None:
                signal.signal(signal.SIGINT, self.interrupt_handler)
            self.comm.Free()

    def _open(self, values: Array | None = None) -> Array:
        """Begin a collective: add up a few values, or raise any rank's error on all."""
        header = np.zeros(HEADER_ROOM + 1)
        if values is not None:
            header[: len(values)] = values
        header[-1] = self.error is not None
        self.comm.Allreduce(self.in_place, header)
        if header[-1]:
            self.error_is_shared = True
            errors = self.comm.allgather(_portable(self.error))
            self.only_memory_failed = all(
                isinstance(_restored(*error), MemoryError) for error in errors if error
            )
            if self.error is not None:
                raise self.error
            rank, error = next((k, error) for k, error in enumerate(errors) if error is not None)
            raise _restored(*error) from RuntimeError(f"raised on rank {rank}")
        return header

    def guard(self, action: Callable[[], object]) -> None:
        if self.error is None:
            outer = self.is_guarded
            try:
                self.is_guarded = True
                action()
                self.is_guarded = outer
            except BaseException as error:
                self.is_guarded, self.error = outer, error

    def together(self, action: Callable[[], T]) -> T:
        results: list[T] = []
        self.guard(lambda: results.append(action()))
        self._open()
        return results[0]

    def attempt(self, action: Callable[[], T], *expected: type[Exception]) -> T:
        try:
            try:
                result = action()
            except Exception as error:
                # Another rank may have run out of memory on its way to an error that all expect.
                if not self.error_is_shared:
                    if isinstance(error, MemoryError):
                        self.error = self.error or error
                    elif not isinstance(error, expected):
                        raise
                    self._open()
                raise
            self._open()
        except MemoryError:
            if self.error_is_shared and self.only_memory_failed:
                self.error, self.error_is_shared = None, False
            raise
        return result

    def on_root(self, action: Callable[[], T], root: int = 0) -> T:
        buffers: list[Any] = []

        def is_small(buffer: pickle.PickleBuffer) -> bool:
            if not (small := buffer.raw().nbytes <= IN_PLACE_BYTES):
                buffers.append(buffer.raw())
            return small

        def pack() -> tuple[bytes, list[int]]:
            pickled = pickle.dumps(action(), 5, buffer_callback=is_small)
            return pickled, [buffer.nbytes for buffer in buffers]

        def make_room() -> None:
            if self.rank != root:
                buffers.extend(np.empty(size, np.uint8) for size in sizes)

        pickled, sizes = self.comm.bcast(self.together(pack if self.rank == root else tuple), root)
        if sizes:
            self.together(make_room)
            for buffer in buffers:
                for start in range(0, len(buffer), 8 * LONGEST_MESSAGE):
                    self.comm.Bcast(buffer[start : start + 8 * LONGEST_MESSAGE], root)
        result: T = pickle.loads(pickled, buffers=buffers)
        return result

    def gather(self, value: T) -> list[T]:
        self._open()
        everyone: list[T] = self.comm.allgather(value)
        return everyone

    def add_up(self, *arrays: Array) -> None:
        # A single array of doubles is summed where it lies.
        wide = [np.ravel(np.asarray(a, np.promote_types(a.dtype, float))) for a in arrays]
        doubles = [array.view(float) for array in wide]
        message = doubles[0] if len(doubles) == 1 else np.concatenate(doubles)
        if len(message) <= HEADER_ROOM:
            message = self._open(message)
        else:
            self._open()
            for start in range(0, len(message), LONGEST_MESSAGE):
                self.comm.Allreduce(self.in_place, message[start : start + LONGEST_MESSAGE])
        start = 0
        for array, sent in zip(arrays, wide, strict=True):
            stop = start + sent.nbytes // 8
            if not np.may_share_memory(array, message):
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
