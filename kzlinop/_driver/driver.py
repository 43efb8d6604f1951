"""The driver runs each stage up to its next review. It owns all that changes during a solve."""

from __future__ import annotations

import traceback
from collections.abc import Collection

from .._communicators import Communicator
from .._methods.base import NO_WORK, Work
from .._precondition import Budget, Factor, Preconditioner, Unsuitable, build
from .._recovery import Recovery
from .._result import StageSummary, Status
from .._stopping import Verdict
from .._typing import Array
from .monitor import Moment, Monitor
from .run import Run
from .shaping import Settled
from .solution import Solution
from .stage import Outcome, Progress, Report, Stage

HALTS = {Status.MAXITER: "reached maxiter", Status.STOPPED: "was stopped by the callback"}


# An analysis that leads to nothing shows as a stage if it costs this share of the iterations.
NOTICEABLE = 0.05


class Halted(Exception):
    """The iterations have run out, or the callback has stopped the solve."""


class Driver:
    """All that it does is collective."""

    def __init__(
        self, comm: Communicator, maxiter: int, solutions: list[Solution], monitor: Monitor
    ) -> None:
        self.comm, self.maxiter, self.solutions, self.monitor = comm, maxiter, solutions, monitor
        self.iterations = 0
        self.stages: list[StageSummary] = []
        self.lam: float | None = None
        self.factor: Factor | None = None  # the last that was built or used
        self.halt: Status | None = None
        self.short_of_memory = False  # whether a stage has failed for that
        self._runs: dict[object, Run] = {}  # those that can be resumed
        self._leader: Run | None = None
        self._analysed: dict[Preconditioner, tuple[float, str]] = {}  # unused: the cost, and why
        self._iterating = 0.0  # the cost of all iterations
        self._other_work = NO_WORK
        self._last: tuple[Run, int] | None = None  # the run of the last stage, and where it began
        self._note_recovery(monitor.recovery)

    def analyse(self, preconditioner: Preconditioner, budget: Budget) -> str:
        """Take a step of its analysis. Returns why that failed, if it did."""
        if self.halt:
            raise Halted
        cost, failure = min(preconditioner.price.analysis or 0, budget.patience), ""
        self._other_work = self._other_work.plus(Work(0, 2 * cost))
        try:
            preconditioner.analyse(budget)
        except (Unsuitable, MemoryError) as error:
            failure = (
                "memory ran out" if isinstance(error, MemoryError) else str(error) or "it failed"
            )
        before = self._analysed.get(preconditioner, (0.0, ""))[0]
        self._analysed[preconditioner] = before + cost, failure or "it was not worth its cost"
        return failure

    def build(
        self, preconditioner: Preconditioner, budget: Budget, purpose: str = ""
    ) -> Exception | None:
        """Do its set-up, or return why that failed. With a `purpose`, it shows as a stage."""
        if self.halt:
            raise Halted
        self._analysed.pop(preconditioner, None)
        if preconditioner.ready:
            return None
        if isinstance(preconditioner, Factor):
            if self.factor and self.factor.price.bytes + preconditioner.price.bytes > budget.memory:
                self.factor = None
            self.monitor.announce("factoring")
            self._other_work = self._other_work.plus(Work(0, preconditioner.flops))
        try:
            self.comm.attempt(lambda: build(preconditioner, budget), Unsuitable)
        except (Unsuitable, MemoryError) as error:
            what = "factorization" if isinstance(preconditioner, Factor) else "set-up"
            cause = "out of memory" if isinstance(error, MemoryError) else error
            self.short_of_memory |= isinstance(error, MemoryError)
            self._note(StageSummary("cgnr", preconditioner.name, 0, f"the {what} failed: {cause}"))
            error.__cause__ = error.__context__ = error.__traceback__ = None  # which hold memory
            return error
        if purpose:
            self._note(StageSummary("cgnr", preconditioner.name, 0, purpose))
        self.factor = preconditioner if isinstance(preconditioner, Factor) else self.factor
        return None

    def set_aside(self, preconditioner: Preconditioner, reason: str) -> None:
        """Show a set-up that was done, and is not going to be used."""
        self._note(StageSummary("cgnr", preconditioner.name, 0, reason))

    def record(self, settled: Settled) -> None:
        """Count the iteration that solved the other right-hand sides, and show it."""
        self.iterations, self._other_work = 1, settled.work
        self.stages.append(settled.stage)
        if self.monitor.active:
            xs = [solution.best.iterate.x for solution in self.solutions]
            self.halt = self.monitor.look(Moment(1, settled.stage.method, None, xs, self.work))

    def follow(self, recovery: Recovery, work: Work) -> None:
        """Count a round of recovering an operator's rows, and show it."""
        self._other_work = self._other_work.plus(work)
        self.monitor.watch(recovery)
        if not recovery.finished:
            self._note_recovery(recovery)

    def close_runs(self) -> None:
        """Go on with the recovered rows. No earlier stage can be resumed."""
        self._close_all()
        self._note_recovery(self.monitor.recovery)

    def _note_recovery(self, recovery: Recovery | None) -> None:
        """One that has ended. Ranks would each tell of their own."""
        if recovery and recovery.ended and self.comm.serial:
            self._note(recovery.summary())

    def start(self, stage: Stage, most: int, leads: bool) -> Report:
        """Run a stage, whose preconditioner is built, for at most that many iterations.

        Unless it `leads`, the caller goes on seeing the iterate of the stage that does.
        """
        self._close(stage)
        preconditioner = stage.setup.preconditioner
        if isinstance(preconditioner, Factor):
            self.factor = preconditioner
        try:
            run = self.comm.attempt(lambda: Run(stage, self.solutions))
        except MemoryError:
            if not (self.stages or preconditioner.price.cost):
                raise  # there is no iterate to lose, and nothing that needs less
            reason = Outcome.OUT_OF_MEMORY.value
            self._note(StageSummary(stage.method.name, preconditioner.name, 0, reason))
            self.factor, self.short_of_memory = None, True  # the next stage needs its room
            failed = tuple(
                Progress(problem.column, stage.test.opening(problem, start), Outcome.OUT_OF_MEMORY)
                for problem, start in stage.starts
            )
            return Report("", failed, 0, 0.0, 0.0, 0.0)
        self._runs[_key(stage)] = run
        self._leader = run if leads else self._leader
        return self._turn(run, most)

    def resume(self, stage: Stage, columns: Collection[int], most: int, leads: bool) -> Report:
        """Go on with a stage that has not ended, for those right-hand sides."""
        if self.halt:
            raise Halted
        run = self._runs[_key(stage)]
        run.resume(stage.test, columns)
        self._leader = run if leads else self._leader
        return self._turn(run, most)

    def inspect(self, stage: Stage) -> Report:
        """Check the present iterates of a stage that has not ended."""
        return self._turn(self._runs[_key(stage)], 0)

    def norms(self, stage: Stage) -> dict[int, float]:
        """Of the present residuals of a stage that has not ended, by the caller's columns."""
        trackers = self._runs[_key(stage)].trackers
        return {column: tracker.norm() for column, tracker in trackers.items()}

    def accept(self, column: int, verdict: Verdict, method: str) -> None:
        """Take an x that is free of a null-space component, if it is the best so far."""
        self.solutions[column].accept(verdict, method, nearest=True)

    def salvage(self, error: MemoryError, *only: Run) -> None:
        """End the runs, unless the error is the callback's, or other ranks may have gone on."""
        if self.monitor.looking or not self.comm.serial:
            raise error
        traceback.clear_frames(error.__traceback__)
        self.factor, self.short_of_memory = None, True
        for run in only or self._runs.values():
            run.salvage()

    def finish(self) -> None:
        """Show any set-up that came to nothing, and end all runs."""
        if (recovery := self.monitor.recovery) and not recovery.ended:
            recovery.abandon("not worth its cost")
            self.stages.insert(-1, recovery.summary())
        for preconditioner, (cost, why) in self._analysed.items():
            if cost < NOTICEABLE * self._iterating:
                continue
            reason = f"analysed A for the preconditioner {preconditioner.name!r}, but {why}"
            self.stages.insert(-1, StageSummary("analysis", None, 0, reason))
        self._close_all()  # which leaves room for the result

    def _turn(self, run: Run, most: int) -> Report:
        before = self._last
        if self._last is None or self._last[0] is not run:
            self._last = run, run.iterations
            self.stages.append(StageSummary("", None, 0, ""))
        try:
            run.check(force=not most)
            self._advance(run, run.iterations + most)
        except MemoryError as error:
            self.salvage(error, run)
        halted = self.halt and run.live and not run.paused
        self.stages[-1] = StageSummary(
            run.method.name,
            run.stage.setup.preconditioner.name,
            run.iterations - self._last[1],
            HALTS[self.halt] if self.halt and run.live else run.reason(),
        )
        if run.live and not (most or self.stages[-1].iterations):  # it was only looked at
            del self.stages[-1]
            self._last = before if before and before[0] is not run else None
        if halted:
            raise Halted
        if not run.live:
            self._close(run.stage)
        return run.report()

    def _advance(self, run: Run, stop: int) -> None:
        monitor, limit = self.monitor, self.maxiter
        while run.live and not (run.paused or self.halt) and run.iterations < stop:
            most = min(stop - run.iterations, limit - self.iterations)
            if monitor.active:
                most = min(most, monitor.next_look - self.iterations)
            done = run.advance(most)
            self.iterations, self._iterating = (
                self.iterations + done,
                self._iterating + done * run.cost,
            )
            self.lam = run.method.findings(0).lam
            run.check()
            if monitor.active and self.iterations >= monitor.next_look:
                self.halt = monitor.look(self._moment(run))
            if self.iterations >= limit:
                self.halt = self.halt or Status.MAXITER
            if not self.halt and run.make_review():
                break
        if self.halt and run.live:
            self._wind_up(run)
        if self.halt and self._leader not in (None, run) and self._leader and self._leader.live:
            self._wind_up(self._leader)

    def _wind_up(self, run: Run) -> None:
        """Check the last iterates, which the caller gets because it saw them last."""
        live, nearest = run.live.copy(), run.stage.nearest
        run.check(force=True)
        run.paused = False
        for tracker in live if run.stage.accepted else ():
            self.solutions[tracker.problem.column].end_at(tracker.last, run.method.name, nearest)

    def _note(self, summary: StageSummary) -> None:
        """Before the stage that is under way, if it is for that one's sake."""
        if self._last is not None and self._last[0].paused:
            self.stages.insert(-1, summary)
        else:
            self.stages.append(summary)
            self._last = None

    def _close(self, stage: Stage) -> None:
        if (run := self._runs.pop(_key(stage), None)) and self.monitor.active:
            self._other_work = self._other_work.plus(run.work())
        if run is self._leader:
            self._leader = None
        if run and self._last and self._last[0] is run:
            self._last = None

    def _close_all(self) -> None:
        for run in list(self._runs.values()):
            self._close(run.stage)

    def _moment(self, run: Run) -> Moment:
        moving: dict[int, Array] = {}
        if (shown := self._leader or run).stage.accepted:
            moving = {t.problem.column: t.x() for t in shown.live}
            moving = {c: x for c, x in moving.items() if not self.solutions[c].best.met}
        xs = [moving.get(column, s.best.iterate.x) for column, s in enumerate(self.solutions)]
        return Moment(self.iterations, run.method.name, self.lam, xs, self.work)

    def work(self) -> Work:
        """The cost so far. Known only while the monitor is active."""
        work = self._other_work
        for run in self._runs.values():
            work = work.plus(run.work())
        return work


def _key(stage: Stage) -> object:
    return stage.method, stage.setup.preconditioner
