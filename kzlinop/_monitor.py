"""The watchers of a solve: the callback, the history and the progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ._lazy import lazy
from ._operators.communicator import Communicator
from ._options import Options
from ._result import SUCCESS, History, Status
from ._typing import Array

if TYPE_CHECKING:
    from ._driver import Driver
    from ._goals import Column


class State:
    """What a callback gets with ``callback_type="state"``. It may be kept.

    Attributes
    ----------
    x : ndarray
        The iterate.
    iteration : int
        Counted from 1.
    residual_norm : float
        The true ``norm(b - A @ x)``, computed when it is first read.
    elapsed : float
        Seconds since the call began.
    method : str
        The method that made this iteration.
    lam : float or None
        The λ in use, for ark and sark.
    """

    def __init__(
        self,
        x: Array,
        iteration: int,
        elapsed: float,
        method: str,
        lam: float | None,
        measure: Callable[[], Any],
    ) -> None:
        self.x, self.iteration, self.elapsed = x, iteration, elapsed
        self.method, self.lam, self._measure = method, lam, measure

    @lazy
    def residual_norm(self) -> Any:
        return self._measure()

    def __repr__(self) -> str:
        return f"<State: iteration {self.iteration} of {self.method}>"


class ProgressBar:
    """Shows how far the residual has come towards the tolerance, on a log scale."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress=True needs tqdm: pip install tqdm") from error
        layout = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"
        self.bar = tqdm(total=100, bar_format=layout)
        self.shown = -math.inf
        self.first: list[float] = []

    def due(self) -> bool:
        return perf_counter() - self.shown > 0.1

    def show(self, driver: Driver, norms: Sequence[float]) -> None:
        self.shown = perf_counter()
        columns = driver.columns
        shares = [self._share(*both) for both in zip(columns, norms, self.first, strict=True)]
        slowest = int(np.argmin(shares))
        self.bar.n = 100 * shares[slowest]
        self.bar.set_description_str(
            f"iteration {driver.iterations}, residual {norms[slowest]:.1e}, "
            f"tolerance {columns[slowest].tolerance:.1e}"
        )

    @staticmethod
    def _share(column: Column, norm: float, first: float) -> float:
        if column.status in SUCCESS:
            return 1.0
        share = 0.0
        if first > norm > 0 and first > column.reachable:
            share = math.log(first / norm) / math.log(first / column.reachable)
        if 0 < column.best.optimality < 1 and 0 < column.rtol < 1:
            share = max(share, math.log(column.best.optimality) / math.log(column.rtol))
        return min(share, 0.99)


class Monitor:
    """Looks at the solve without touching it.

    `compare` sets `thinned`, which records ever more seldom, and `operation_limit`.
    """

    def __init__(
        self,
        options: Options,
        began: float,
        thinned: bool = False,
        operation_limit: float = math.inf,
    ) -> None:
        self.options, self.began = options, began
        self.thinned, self.operation_limit = thinned, operation_limit
        self.active = False
        self.recording = options.history or thinned
        self.records: list[tuple[Any, ...]] = []
        self.bar: ProgressBar | None = None
        self.unbilled = 0.0  # seconds spent on recording and showing
        self.next_look = 1
        self.cut_off = False

    def open(
        self, columns: Sequence[Column], vector: bool, comm: Communicator, errors: Any
    ) -> None:
        """`errors` is the caller's NumPy error state, for the callback to run in."""
        options = self.options
        self.vector, self.comm, self.errors = vector, comm, errors
        every = options.callback is not None or options.history
        measured = self.recording
        self.active = every or measured or options.progress
        if not comm.serial:
            # A true residual takes every member, so all measure if any may want to.
            measured |= options.progress or (every and options.callback_type == "state")
            wishes = comm.gather((every, measured, self.active))
            every, measured, self.active = map(any, zip(*wishes, strict=True))
        self.every, self.measured = every, measured
        if options.progress:
            comm.guard(lambda: self._open_bar(columns))

    def _open_bar(self, columns: Sequence[Column]) -> None:
        self.bar = ProgressBar()
        self.bar.first = [column.best.norm for column in columns]

    @property
    def elapsed(self) -> float:
        return perf_counter() - self.began - self.unbilled

    def look(self, driver: Driver) -> Status | None:
        """Call after each advance. A status asks the driver to halt."""
        count = driver.iterations
        if count < self.next_look:
            return None
        self.next_look = count + (1 if self.every else 1 + count // 25)
        elapsed = self.elapsed
        xs = driver.iterates()
        norms = None
        shown = self.bar is not None and self.bar.due()
        if self.measured or shown:
            norms = [column.true_norm(x) for column, x in zip(driver.columns, xs, strict=True)]
            if self.recording:
                self.records.append((count, self._shaped(norms), elapsed, *driver.work()))
            if self.bar is not None and shown:
                self.bar.show(driver, norms)
            self.unbilled += self.elapsed - elapsed

        stopped: list[bool] = []
        if self.options.callback is not None:
            self.comm.guard(lambda: stopped.append(self._call_back(driver, xs, norms)))
        if any(self.comm.gather(any(stopped))):
            return Status.STOPPED
        self.cut_off = bool(self.records) and self.records[-1][-1] > self.operation_limit
        return Status.MAXITER if self.cut_off else None

    def _shaped(self, norms: list[float]) -> Any:
        return norms[0] if self.vector else np.array(norms)

    def _call_back(self, driver: Driver, xs: list[Array], norms: list[float] | None) -> bool:
        assert self.options.callback is not None
        assert driver.method is not None
        operand, columns = driver.setup.operand, driver.columns

        def measure() -> Any:
            if norms is not None:
                return self._shaped(norms)
            operand.recheck()
            return self._shaped(
                [column.true_norm(x) for column, x in zip(columns, xs, strict=True)]
            )

        argument: Any = xs[0].copy() if self.vector else np.stack(xs, axis=1)
        if self.options.callback_type == "state":
            method = driver.method
            argument = State(
                argument, driver.iterations, self.elapsed, method.name, method.lam, measure
            )
        stopped = False
        try:
            with np.errstate(**self.errors):
                self.options.callback(argument)
        except StopIteration:
            stopped = True
        operand.recheck()
        return stopped

    def finish(self, driver: Driver, norms: list[float]) -> History | None:
        if self.bar is not None:
            self.bar.show(driver, norms)
        if not self.recording:
            return None
        if driver.iterations:
            # The last entry includes the last true reading.
            if self.records and self.records[-1][0] == driver.iterations:
                self.records.pop()
            self.records.append(
                (driver.iterations, self._shaped(norms), self.elapsed, *driver.work())
            )
        if not self.records:
            empty = np.empty(0 if self.vector else (0, len(norms)))
            return History(np.empty(0, int), empty, np.empty(0), np.empty(0), np.empty(0))
        return History(*(np.array(values) for values in zip(*self.records, strict=True)))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.bar.close()
