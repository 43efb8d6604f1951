"""The one loop: it runs the stages that a strategy asks for, and tells the watchers."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence

from .._methods import Setup
from .._methods.base import Work
from .._precondition import Factor, Unsuitable
from .._result import StageSummary, Status
from .._typing import Array
from .monitor import Moment, Monitor
from .run import Run
from .solution import Solution
from .stage import Adoption, Stage

# It yields each stage, and is sent the run: or None if the preconditioner could not be built.
Strategy = Generator[Stage, Run, None]

NO_WORK = Work(0, 0)
HALTS = {Status.MAXITER: "reached maxiter", Status.STOPPED: "was stopped by the callback"}


class Budget:
    """What all the stages have used between them. Only the driver changes it."""

    __slots__ = ("charged", "iterations", "limit", "spent")

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.iterations = 0
        self.charged = 0  # for factorizations, in iterations
        self.spent = 0.0  # in operations

    @property
    def left(self) -> int:
        return self.limit - self.iterations - self.charged


class Driver:
    """Runs stages on one budget. `setup` is for the caller's own preconditioner and options."""

    def __init__(self, setup: Setup, solutions: Sequence[Solution], monitor: Monitor) -> None:
        self.setup, self.solutions, self.monitor = setup, solutions, monitor
        self.budget = Budget(setup.maxiter)
        self.stages: list[StageSummary] = []
        self.lam: float | None = None
        self._run: Run | None = None
        self._entered_at = 0  # the run's own count, when its present entry in `stages` began
        self._halt: Status | None = None
        # The work of all other runs, less that of this run before it was resumed.
        self._other_work = NO_WORK

    def carry_out(self, strategy: Strategy) -> None:
        """Give every solution a status."""
        try:
            stage = next(strategy)
            while not self._halt:
                run = self._enter(stage)
                if run is not None:
                    self._advance(run, stage.budget)
                    if self._halt and run.live:
                        break
                stage = strategy.send(run)  # type: ignore[arg-type]
        except StopIteration:
            return
        for solution in self.solutions:
            if not solution.done:
                solution.give_up(self._halt)

    def _enter(self, stage: Stage) -> Run | None:
        """Start or resume the stage's run, once the last one has handed in its iterates."""
        previous, run = self._run, stage.resumes
        if previous is not None and previous is not run:
            # A stage that brings its own starts, and moves x at once, has no use for them.
            if previous.live and not (stage.starts and stage.adoption is Adoption.ALWAYS):
                previous.check(force=True)
            self._other_work, self._run = self.work(), None
        if run is None:
            if not stage.preconditioner.ready:
                self.budget.charged += stage.charge
            if not (stage.preconditioner.ready or self._build(stage)):
                return None
            setup = self.setup
            if stage.preconditioner is not setup.preconditioner or stage.options:
                options = stage.options or setup.options
                setup = setup._replace(preconditioner=stage.preconditioner, options=options)
            run = Run(stage, setup)
        else:
            run.wake()
            if previous is not run and self.monitor.active:
                self._other_work = self._sum(self._other_work, self._work_of(run), -1)
        self._entered_at = run.method.iterations
        if previous is run:
            self._entered_at -= self.stages.pop().iterations
        self._run = run
        return run

    def _build(self, stage: Stage) -> bool:
        preconditioner = stage.preconditioner
        if not isinstance(preconditioner, Factor):
            preconditioner.setup()
            return True
        self.monitor.announce("factoring")
        self._other_work = self._sum(self._other_work, Work(0, preconditioner.flops))
        try:
            preconditioner.setup()
        except (Unsuitable, MemoryError) as error:
            if isinstance(error, MemoryError) and not preconditioner.operator.comm.serial:
                raise  # the other ranks may have gone on
            reason = f"the factorization failed: {str(error) or 'out of memory'}"
            self.stages.append(StageSummary("cgnr", preconditioner.name, 0, reason))
            return False
        return True

    def _advance(self, run: Run, allowance: float) -> None:
        method, budget, monitor = run.method, self.budget, self.monitor
        began = method.iterations
        stop = began + allowance
        if allowance < math.inf:
            run.sample()
        left = budget.left
        paused = not run.live or run.check()
        while not (paused or self._halt) and method.iterations < stop:
            limit = min(min(run.pause, run.checkpoint, stop) - method.iterations, run.burst)
            if monitor.active:
                limit = min(limit, monitor.next_look - budget.iterations)
            done = method.advance(int(min(limit, left if left > 0 else 1)))
            budget.iterations += done
            left -= done
            self.lam = method.lam
            paused = run.check()
            if monitor.active and budget.iterations >= monitor.next_look:
                self._halt = monitor.look(self._moment(run))
            if left <= 0:
                self._halt = self._halt or Status.MAXITER
        budget.spent += (method.iterations - began) * run.cost
        if self._halt and run.live:
            self._wind_up(run)
        iterations, name = method.iterations - self._entered_at, run.stage.preconditioner.name
        self.stages.append(StageSummary(method.name, name, iterations, self._reason(run)))

    def _wind_up(self, run: Run) -> None:
        """Check the last iterates, which the caller gets because it saw them last."""
        live = run.live.copy()
        run.check(force=True)
        if run.stage.adoption is not Adoption.ALWAYS:
            return
        nearest = run.stage.preconditioner.keeps_nearest
        for tracker in live:
            solution, last = tracker.solution, tracker.last
            if not solution.best.status and last.distance < math.inf:
                solution.best = last if nearest else last._replace(status=None)
                solution.method, solution.strays = run.method.name, not nearest

    def _reason(self, run: Run) -> str:
        if run.live and self._halt:
            return HALTS[self._halt]
        if len(run.trackers) == 1:
            return run.trackers[0].reason()
        return "; ".join(dict.fromkeys([tracker.reason() for tracker in run.trackers]))

    def _moment(self, run: Run) -> Moment:
        moving: dict[Solution, Array] = {}
        if run.live and run.stage.adoption is Adoption.ALWAYS:
            corrections = run.method.iterate()
            moving = {tracker.solution: tracker.x(corrections) for tracker in run.live}
        xs = [moving.get(solution, solution.best.iterate.x) for solution in self.solutions]
        return Moment(self.budget.iterations, run.method.name, run.method.lam, xs, self.work)

    def work(self) -> Work:
        """The cost so far, with that of the checks. Known only while the monitor is active."""
        if self._run is None or not self.monitor.active:
            return self._other_work
        return self._sum(self._other_work, self._work_of(self._run))

    def _work_of(self, run: Run) -> Work:
        operator = self.setup.preconditioner.operator
        passes, operations = run.method.work()
        products = sum(tracker.products for tracker in run.trackers)
        operations = operations * len(run.trackers) + 2 * operator.total_entries * products
        return Work(passes + products / 2, operations * (4 if operator.dtype.kind == "c" else 1))

    @staticmethod
    def _sum(one: Work, other: Work, sign: int = 1) -> Work:
        return Work(one.passes + sign * other.passes, one.operations + sign * other.operations)
