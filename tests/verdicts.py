"""Solves random hard systems, and has an independent referee judge the verdicts.

    python tests/verdicts.py 100000 [first seed] [--kind KIND] [--auto] [--seconds 10]

prints each false verdict, and each solvable system on which `auto` fails. A solve that raises,
warns or ends worse than it began counts as false too. A seed alone repeats its system.
stopping/test_random_systems.py runs a few hundred.

A system is *solvable* if all of these hold:

- The reference solution, rounded to the working type, passes a test of success at a tenth of the
  tolerance, with the rounding error of its residual added. If that is the test of the fit and
  `lstsq` is False, the right answer is `INCONSISTENT` with the least-squares x.
- No `maxiter` was given.
- If the options rule out a factorization, as a named method, `M=None`, `M="columns"` and an opaque
  operator do, the condition number is within the iteration's reach: eps^(-1/4) for CG, which is
  8,192 in double precision and 54 in single, and 30 for the row methods. `rk` with bounds, whose
  rate depends on more than that, is never counted.
- With outliers, an L1 fit recovers x, on the rows as they are or on unit rows. If both do, a
  wrong x counts as a failure even though its message warns.

With `lstsq=True`, a success that has stopped short of a fit within reach counts as a failure.
"""

import argparse
import collections
import contextlib
import itertools
import signal
import warnings
from typing import NamedTuple

from verdict_cases import FORMS, KINDS, draw, kind_of
from verdict_referee import Referee

__all__ = ["FORMS", "judge", "trials"]


class Trial(NamedTuple):
    seed: int
    kind: str
    auto: bool
    status: str
    solvable: bool
    fault: str | None  # what is false about the verdict
    failed: bool  # whether a solvable system ended in failure
    setting: str

    def __str__(self):
        fault = f"FALSE {self.status}, {self.fault}" if self.fault else f"failed, {self.status}"
        return f"seed {self.seed}, {self.kind}: {fault} ({self.setting})"


class CutOff(BaseException):
    """A solve has used up its time."""


@contextlib.contextmanager
def cut_off_after(seconds):
    """Of CPU time, so that a busy machine cuts off no more. Without `seconds` it does nothing."""

    def interrupt(*_):
        raise CutOff

    if seconds:
        signal.signal(signal.SIGVTALRM, interrupt)
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        if seconds:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def judge(seed, kind, case, seconds=None):
    referee, options = Referee(case), case.options
    try:
        with warnings.catch_warnings(), cut_off_after(seconds):
            warnings.simplefilter("error")
            result = case.solve()
    except CutOff:
        result, status, fault = None, "cut off", None
    except Exception as error:  # one crash must not end a long run
        result, status, fault = None, "exception", repr(error)
    else:
        status, fault = result.status.name, referee.fault(result)
    solvable = bool(referee.is_solvable())
    names = "method", "M", "lstsq", "maxiter"
    shown = [f"{name}={options[name]}" for name in names if name in options]
    given = [name for name in ("bounds", "weights") if name in options]
    setting = ", ".join([f"{case.form} {case.A.dtype} {case.A.shape}", *shown, *given])
    auto = options["method"] == "auto"
    failed = solvable and (result is None or referee.has_failed(result))
    return Trial(seed, kind, auto, status, solvable, fault, failed, setting)


def trials(count, first=0, kind=None, only_auto=False, seconds=None):
    """Of the first `count` systems from that seed on that are of the kind wanted."""
    cases = ((seed, draw(seed)) for seed in itertools.count(first) if kind in (None, kind_of(seed)))
    wanted = (pair for pair in cases if not only_auto or pair[1].options["method"] == "auto")
    for seed, case in itertools.islice(wanted, count):
        yield judge(seed, kind_of(seed), case, seconds)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("count", type=int)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("--kind", choices=KINDS, help="only systems of this kind")
    parser.add_argument("--auto", action="store_true", help='only those with method="auto"')
    parser.add_argument("--seconds", type=float, help="cut a solve off after this long (POSIX)")
    asked = parser.parse_args()
    statuses, false, solvable, failed = (collections.Counter() for _ in range(4))
    for trial in trials(asked.count, asked.first, asked.kind, asked.auto, asked.seconds):
        statuses[trial.status] += 1
        false[trial.kind] += bool(trial.fault)
        solvable[trial.auto] += trial.solvable
        failed[trial.auto] += trial.failed
        if trial.fault or (trial.failed and trial.auto):
            print(trial, flush=True)
    print(f"{asked.count:,} systems:", dict(statuses))
    print(f"{false.total()} false verdicts:", dict(+false))
    for auto, who in (True, "auto"), (False, "named methods"):
        print(f"{who} failed on {failed[auto]:,} of {solvable[auto]:,} solvable systems")


if __name__ == "__main__":
    main()
