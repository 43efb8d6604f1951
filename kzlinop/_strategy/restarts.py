"""Running a method for as long as it helps."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

from .._driver import Outcome, Run, Solution, Stage, Tracker
from .._driver.tracker import STALL
from .._floats import DOUBLE_EPS
from .._result import Status
from .._stopping import Verdict
from .._stopping.least_squares import has_true_adjoint
from .context import Context

T = TypeVar("T")
Plan = Generator[Stage, Run, T]
# Looks at a run that has paused on a stall, and ends the trackers that should not go on.
OnStall = Callable[[Run], Plan[None]]

# A restart must gain this much to earn another.
RESTART_GAIN = 0.7
# A stalled row method is given up if the default maxiter would not do at this many times its rate.
ACCELERATION = 2


def run_out(context: Context, run: Run, on_stall: OnStall | None) -> Plan[Run]:
    """Resume a run after each stall, until it ends or has spent its budget."""
    while run.stalled:
        if on_stall is not None:
            yield from on_stall(run)
        _drop_hopeless(context, run)
        if run.live:
            run = yield run.resumed()
    return run


def converge(
    context: Context, stage: Stage, on_stall: OnStall | None = None
) -> Plan[list[Tracker]]:
    """Run a stage, and restart it from the true residual for as long as that helps.

    Returns the last tracker of each solution.
    """
    return (yield from restart(context, (yield stage), on_stall))


def restart(
    context: Context, run: Run, on_stall: OnStall | None = None, budget: float = math.inf
) -> Plan[list[Tracker]]:
    """The same, for a stage that has begun. Each restart gets that budget."""
    ended: list[Tracker] = []
    before: dict[Solution, Verdict] = {}
    while True:
        run = yield from run_out(context, run, on_stall)
        again = []
        for tracker in run.trackers:
            start = before.get(tracker.solution, tracker.first)
            restartable = tracker.outcome in (Outcome.ROUNDING, Outcome.DIVERGED)
            if (
                restartable
                and not tracker.solution.done
                and tracker.best.improves(start, RESTART_GAIN)
            ):
                again.append(tracker)
                before[tracker.solution] = tracker.best
            else:
                ended.append(tracker)
        if not again:
            return ended
        run = yield run.stage._replace(
            solutions=[tracker.solution for tracker in again],
            starts=[tracker.best.iterate for tracker in again],
            # A slow method is as slow after a restart, which is no stall.
            first_checkpoint=max(run.method.iterations // 4, run.first_checkpoint),
            budget=budget,
            resumes=None,
        )


def _drop_hopeless(context: Context, run: Run) -> None:
    if context.options.maxiter or run.method.krylov or context.options.bounds is not None:
        return
    # Over the last half of its run it gained less than STALL.
    folds = -math.log(STALL) * context.budget.left / (run.method.iterations / 2)
    for tracker in run.stalled:
        best = tracker.best
        if (
            math.log(max(min(best.gap, best.gradient_gap, 1 / DOUBLE_EPS), 1))
            > ACCELERATION * folds
        ):
            run.end(tracker, Outcome.STALLED)
            tracker.solution.hopeless = True


def end_stalled(run: Run) -> Plan[None]:
    """The `OnStall` for a method that has a successor."""
    for tracker in run.stalled:
        run.end(tracker, Outcome.STALLED)
    yield from ()


def unmet(trackers: Iterable[Tracker]) -> list[Tracker]:
    return [t for t in trackers if t.outcome is not Outcome.MET and not t.solution.done]


def judge_finally(tracker: Tracker, nearest: bool = True, adopt: bool = True) -> bool:
    """Ask the criterion once more, now that no restart helps. True if it is met."""
    if tracker.outcome is not Outcome.ROUNDING:
        return False
    evidence = tracker.evidence._replace(final=True)
    verdict = tracker.criterion.check(tracker.problem, tracker.best.iterate, evidence)
    if verdict.met:
        tracker.best, tracker.outcome = verdict, Outcome.MET
        if adopt:
            tracker.solution.offer(verdict, tracker.method.name, nearest)
    return verdict.met


def give_up(trackers: Iterable[Tracker]) -> None:
    """End the solutions that these runs left unfinished."""
    for tracker in trackers:
        if tracker.solution.done:
            continue
        if tracker.outcome is Outcome.DIVERGED or not has_true_adjoint(tracker.problem):
            status = Status.BREAKDOWN
        else:
            status = Status.MAXITER if tracker.outcome is Outcome.STALLED else Status.STAGNATED
        tracker.solution.give_up(status)
