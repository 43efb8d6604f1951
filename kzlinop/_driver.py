"""The one loop: it advances a method, has the goals checked, and tells the watchers."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ._goals import Column, Goal
from ._methods import Method, MethodFactory, Setup
from ._methods.base import Work
from ._monitor import Monitor
from ._result import Status
from ._tracker import Outcome, Tracker
from ._typing import Array


class Halt(Exception):
    """Unwinds a plan, once every open column has been given its last status."""


class Driver:
    """Runs methods one after another on a shared count of iterations."""

    def __init__(self, setup: Setup, columns: Sequence[Column], monitor: Monitor) -> None:
        self.setup, self.columns, self.monitor = setup, columns, monitor
        self.iterations = 0
        self.method: Method | None = None
        self.lam: float | None = None
        self._goals: list[Goal] = list(columns)
        self._trackers: dict[int, Tracker] = {}
        self._earlier = Work(0, 0)

    def run(
        self,
        factory: MethodFactory,
        goals: Sequence[Goal],
        setup: Setup | None = None,
        patience: int = 0,
    ) -> list[Outcome]:
        """Run one method until it has ended for every goal.

        No stall is suspected in the first `patience` iterations.
        """
        if self.monitor.active and self.method is not None:
            self._earlier = self._method_work()
        self.method, self._trackers = None, {}  # frees its vectors for the next method
        self.method = method = factory(setup or self.setup, [goal.start() for goal in goals])
        self._trackers = trackers = {j: Tracker(goal, method, j) for j, goal in enumerate(goals)}
        for goal in goals:
            if isinstance(goal, Column):
                goal.method = method.name
            elif goal not in self._goals:
                self._goals.append(goal)
        outcomes = [Outcome.RESIGNED] * len(goals)
        burst, maxiter, monitor = method.burst, self.setup.maxiter, self.monitor
        # Unasked readings come at doubling intervals, and later where passes are cheap.
        checkpoint = max(64 if method.krylov else 32 if burst > 5000 else 8, patience)
        halt = None

        while not (halt or method.resigned):
            at_checkpoint = method.iterations == checkpoint
            if at_checkpoint:
                checkpoint *= 2
            pause = self._check(at_checkpoint, outcomes)
            if not trackers:
                return outcomes

            limit = min(
                min(pause, checkpoint) - method.iterations, maxiter - self.iterations, burst
            )
            if monitor.active:
                limit = min(limit, monitor.next_look - self.iterations)
            self.iterations += method.advance(int(limit))
            self.lam = method.lam
            if monitor.active:
                halt = monitor.look(self)
            if self.iterations == maxiter:
                halt = halt or Status.MAXITER
        self._wind_up(halt)
        return [Outcome.MET if goal.status else o for goal, o in zip(goals, outcomes, strict=True)]

    def _check(self, at_checkpoint: bool, outcomes: list[Outcome]) -> float:
        """Take the readings that are due. Returns the iteration of the next."""
        method = self.method
        assert method is not None
        ringing, corrections, pause = method.gauge.due(), None, math.inf
        for j, tracker in list(self._trackers.items()):
            if at_checkpoint or j in ringing or tracker.read_by <= method.iterations:
                corrections = method.iterate() if corrections is None else corrections
                if outcome := tracker.check(corrections, at_checkpoint):
                    outcomes[j] = outcome
                    if outcome is Outcome.MET:
                        method.remember()
                    method.gauge.release(j)
                    del self._trackers[j]
                    continue
            pause = min(pause, tracker.read_by)
        return pause

    def _wind_up(self, halt: Status | None) -> None:
        """Take a last reading for every goal; on a halt, end the solve."""
        assert self.method is not None
        corrections = self.method.iterate()
        for tracker in self._trackers.values():
            reading = tracker.goal.assess(tracker.iterate(corrections), quick=not halt)
            if halt and reading.norm < math.inf:
                tracker.goal.best = reading  # the caller gets the iterate that it saw last
        if halt:
            for column in self.columns:
                column.status = column.status or halt
            raise Halt

    def iterates(self) -> list[Array]:
        """Each column's current x. Reading them changes nothing."""
        assert self.method is not None
        corrections = self.method.iterate()
        moving = {tracker.goal: tracker for tracker in self._trackers.values()}
        return [
            column.clipped(moving[column].iterate(corrections))
            if column in moving
            else column.best.x
            for column in self.columns
        ]

    def _method_work(self) -> Work:
        assert self.method is not None
        passes, operations = self.method.work()
        columns = len(self.method.scales)
        return Work(self._earlier.passes + passes, self._earlier.operations + operations * columns)

    def work(self) -> Work:
        """The cost so far, with the true readings. Known only while the monitor is active."""
        passes, operations = Work(0, 0) if self.method is None else self._method_work()
        operand = self.setup.operand
        products = sum(goal.products for goal in self._goals)
        operations += 2 * operand.total_entries * products
        return Work(passes + products / 2, operations * (4 if operand.dtype.kind == "c" else 1))
