"""The watchers of a solve: the callback, the history and the progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .._lazy import lazy
from .._methods.base import Work
from .._operators import Operator
from .._options import Options
from .._recovery import Recovery
from .._result import History, Status
from .._typing import Array
from .progress import ProgressBar
from .shaping import Shaping
from .solution import Solution

# A thinned history records this many iterations for each e-fold of their count.
RECORDS = 25


class Moment(NamedTuple):
    """The solve, just after an iteration."""

    iteration: int
    method: str
    lam: float | None
    xs: list[Array]
    work: Callable[[], Work]


class State:
    """What a callback gets with ``callback_type="state"``. It may be kept.

    Attributes
    ----------
    x : ndarray
        The iterate of the method that is ahead. It stands still while "auto" tries another.
    iteration : int
        Counted from 1.
    residual_norm : float
        The true ``norm(b - A @ x)``, computed when it is first read.
    elapsed : float
        Seconds since the call began.
    method : str
        The method that made this iteration. During a trial it is the one on trial, while `x` and
        `residual_norm` stay those of the method that is ahead.
    lam : float or None
        The λ in use, for ark and sark.

    Examples
    --------
    >>> import numpy as np
    >>> from kzlinop import solve
    >>> def stop_when_good_enough(state):
    ...     if state.residual_norm < 1e-3:
    ...         raise StopIteration
    >>> A = np.random.default_rng(0).standard_normal((400, 100))
    >>> b = A @ np.ones(100)
    >>> watched = {"callback": stop_when_good_enough, "callback_type": "state"}
    >>> solve(A, b, rtol=1e-12, method="ark", **watched).status
    <Status.STOPPED: 'stopped'>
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


class Monitor:
    """Looks at the solve without touching it.

    `compare` sets `thinned`, which records ever more seldom, and `operation_limit`.
    """

    active = cut_off = looking = False
    bar: ProgressBar | None = None
    recovery: Recovery | None = None
    unbilled = 0.0  # seconds spent on recording and showing
    next_look = 1

    def __init__(
        self,
        options: Options,
        began: float,
        thinned: bool = False,
        operation_limit: float = math.inf,
    ) -> None:
        self.options, self.began, self.operation_limit = options, began, operation_limit
        self.recording = options.history or thinned

    def open(
        self, operator: Operator, solutions: Sequence[Solution], shape: Shaping, errors: Any
    ) -> None:
        """`errors` is the caller's NumPy error state, for the callback to run in. Collective."""
        options, comm = self.options, operator.comm
        every = options.callback is not None or options.history
        measured = self.recording
        self.active = every or measured or options.progress
        if not comm.serial:
            # A true residual takes every rank, so all measure if any may want to.
            measured |= options.progress or (every and options.callback_type == "state")
            wishes = comm.gather((every, measured, self.active))
            every, measured, self.active = map(any, zip(*wishes, strict=True))
        if not self.active:
            return
        self.operator, self.solutions, self.shape, self.errors = operator, solutions, shape, errors
        self.every, self.measured = every, measured
        self.records: list[tuple[Any, ...]] = []
        if options.progress:
            self.bar = self.bar or ProgressBar()
            self.bar.solutions = solutions

    @property
    def elapsed(self) -> float:
        return perf_counter() - self.began - self.unbilled

    def announce(self, activity: str) -> None:
        """Say what is going on during a long step that makes no iteration."""
        if self.bar is not None:
            self.bar.announce(activity)

    def watch(self, recovery: Recovery) -> None:
        """After each of its rounds. It may come before `open`."""
        self.recovery = recovery
        if self.options.progress and recovery.rounds:
            self.bar = self.bar or ProgressBar()
            self.bar.announce(str(recovery))

    def look(self, moment: Moment) -> Status | None:
        """Call at iteration `next_look`. A status asks the driver to halt. Collective."""
        count = moment.iteration
        self.next_look = count + (1 if self.every else 1 + count // RECORDS)
        elapsed = self.elapsed
        norms = None
        shown = self.bar is not None and self.bar.due()
        if self.measured or shown:
            norms = self._true_norms(moment.xs)
            if self.recording:
                self.records.append((count, self.shape.numbers(norms), elapsed, *moment.work()))
            if self.bar is not None and shown:
                self.bar.show(count, norms)
            self.unbilled += self.elapsed - elapsed

        stopped = self.options.callback is not None and self._call_back(moment, norms)
        if any(self.operator.comm.gather(stopped)):
            return Status.STOPPED
        self.cut_off = bool(self.records) and self.records[-1][-1] > self.operation_limit
        return Status.MAXITER if self.cut_off else None

    def _true_norms(self, xs: Sequence[Array]) -> list[float]:
        with np.errstate(all="ignore"):  # a callback may ask, in the caller's error state
            return [s.problem.residual_norm(x) for s, x in zip(self.solutions, xs, strict=True)]

    def _call_back(self, moment: Moment, norms: list[float] | None) -> bool:
        assert self.options.callback is not None

        def measure() -> Any:
            if norms is not None:  # as it always is under MPI, where measuring is collective
                return self.shape.numbers(norms)
            self.operator.recheck()
            return self.shape.numbers(self._true_norms(moment.xs))

        argument: Any = self.shape.unknowns([x.copy() for x in moment.xs])
        if self.options.callback_type == "state":
            argument = State(
                argument, moment.iteration, self.elapsed, moment.method, moment.lam, measure
            )
        stopped, self.looking = False, True  # an error from here on is the caller's own
        try:
            with np.errstate(**self.errors):
                self.options.callback(argument)
        except StopIteration:
            stopped = True
        self.looking = False
        self.operator.recheck()
        return stopped

    def finish(
        self, iterations: int, work: Callable[[], Work], norms: list[float]
    ) -> History | None:
        if self.bar is not None:
            self.bar.show(iterations, norms)
        if not self.recording:
            return None
        if iterations:
            # The last entry includes the last check.
            if self.records and self.records[-1][0] == iterations:
                self.records.pop()
            self.records.append((iterations, self.shape.numbers(norms), self.elapsed, *work()))
        if not self.records:
            empty = np.empty(0 if self.shape.vector else (0, len(norms)))
            return History(np.empty(0, int), empty, np.empty(0), np.empty(0), np.empty(0))
        return History(*(np.array(values) for values in zip(*self.records, strict=True)))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
