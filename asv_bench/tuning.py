"""Measure what each value in kzlinop/_tuning.py is worth.

    python asv_bench/tuning.py [NAME ...]

It halves and doubles one value at a time, and solves a set of ordinary and hard problems again.
Only those whose stages change are timed. Each figure is the new time over the present one: its
geometric mean over the whole set, and its extremes. KZLINOP_WORKLOADS adds real
problems to the set.
"""

import argparse
import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import benchmarks  # noqa: F401  (before NumPy, for the thread count)
import problems
from benchmarks import ordinary
from benchmarks.common import race
from tables import header, row

from kzlinop import _tuning, solve

Run = Callable[[], Any]

# Problems that take longer than this many seconds are left out.
LONGEST = 0.25
VALUES = [
    name for name, value in vars(_tuning).items() if name.isupper() and type(value) in (int, float)
]


def runs() -> Iterator[Run]:
    for arguments in ordinary.fits():
        A, b, damp = ordinary.posed(*arguments)
        yield partial(solve, A, b, damp=damp, rtol=1e-6)
    for A in problems.paper_problems().values():
        yield partial(solve, A, problems.right_side(A), rtol=1e-8)
    for A, b in problems.pose_graph(3000), problems.dense_table(20_000, 100):
        yield partial(solve, A, b, rtol=1e-6)
        yield partial(solve, A, b, bounds=(-1, 1), lstsq=True)
    A = problems.sparse_gaussian(6000, 400, 0.03)
    b = problems.right_side(A)
    yield partial(solve, A, b + 0.1, inequalities=True, rng=0)
    yield partial(solve, A, b + 9 * (abs(b) < 0.02), outliers=0.1, rng=0)
    for name in problems.workload_index():
        A, b, damp, *_ = problems.workload(name)
        yield partial(solve, A, b, damp=damp, rtol=1e-6)


def effect(name: str, factor: float, stages: dict[Run, Any]) -> str:
    value = getattr(_tuning, name)
    other = type(value)(max(value * factor, 1) if type(value) is int else value * factor)

    def changed(run: Run) -> Any:
        with mock.patch.object(_tuning, name, other):
            return run()

    ratios = []
    for run, before in stages.items():
        if (result := changed(run)).stages != before:
            new, old = race(partial(changed, run), run, seconds=0, rounds=2)
            ratios.append(new / old if result.success else math.inf)
    if not ratios:
        return "no change"
    mean = statistics.geometric_mean(ratios) ** (len(ratios) / len(stages))
    return f"{mean:.2f} ({min(ratios):.1f} to {max(ratios):.1f} on {len(ratios)})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Halve and double the plan's tuning values.")
    parser.add_argument("names", nargs="*", help="all of them by default")
    parser.add_argument("--every", type=int, default=1, help="take only every so many problems")
    args = parser.parse_args()
    if unknown := set(args.names) - set(VALUES):
        parser.error(f"not in _tuning.py: {', '.join(sorted(unknown))}")
    results = {run: run() for run in list(runs())[:: args.every]}
    stages = {run: r.stages for run, r in results.items() if r.success and r.elapsed < LONGEST}
    header(
        f"Times with another value, on {len(stages)} problems", "name", "value", "halved", "doubled"
    )
    for name in args.names or VALUES:
        effects = (effect(name, factor, stages) for factor in (0.5, 2))
        row(name, f"{getattr(_tuning, name):.3g}", *effects)
