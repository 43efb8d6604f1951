"""Real problems with their own right-hand sides: against `lsqr`, the best peer and ourselves."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import problems
from benchmarks.common import attempt, extra_bytes, race, timed
from scipy.sparse.linalg import lsqr

from kzlinop import Solver, ark, solve

from . import header, how, if_present, mean, milliseconds, row
from .factorizations import PEERS, SOLVED, iterations_needed

# No ratio counts for more than this.
CAP = 100
# Seconds after which a variant of `solve` counts as unsolved, and so as no faster than lsqr.
PATIENCE = 4
# A peer is stopped at this many times our time, and counts as no slower than that.
CUT_OFF = 3
# Seconds that a forked process may lose to imports and page faults.
FORKING = 0.3
EXPLICIT = [
    {"method": method, "M": M}
    for method in ("cgnr", "cgmn", "ark", "rk")
    for M in (None, "columns", "factor")
    if M != "factor" or method == "cgnr"
]


def _workloads() -> Iterator[tuple[str, problems.Workload]]:
    for name, facts in problems.workload_index().items():
        if facts["kind"] != "nist":
            yield name, problems.workload(name)


def _ours(problem: problems.Workload, **options: Any) -> Callable[[], Any]:
    return partial(solve, problem.A, problem.b, rtol=SOLVED, damp=problem.damp, **options)


def _succeeds(run: Callable[[], Any], seconds: float) -> bool:
    return bool(attempt(lambda: run().success, seconds))


def against_lsqr(plot: str | None = None) -> None:
    header(
        "The workloads", "problem", "`lsqr` ms", "`solve` ms", "`solve` ×", "`cgnr` ×",
        "`M=None` ×", "last stage",
    )  # fmt: skip
    speedups: dict[str, list[float]] = {}
    factored = set()
    for name, problem in _workloads():
        needed = int(problems.workload_index()[name]["lsqr_iterations"])
        sample, run = min(needed, 100), _ours(problem)
        once, result = timed(run)
        if not (result.success and problem.error(result.x) <= SOLVED):
            raise RuntimeError(f"{name} is not solved: {result.message}")
        peer = partial(
            lsqr, problem.A, problem.b, problem.damp, atol=0, btol=0, conlim=0, iter_lim=sample
        )
        variants = [_ours(problem, method="cgnr"), _ours(problem, M=None)]
        solving = [v for v in variants if _succeeds(v, max(PATIENCE, 3 * once))]
        theirs, ours, *others = race(peer, run, *solving, seconds=1.5, rounds=1 + (once < 2))
        theirs *= needed / sample
        ratios = [theirs / others[solving.index(v)] if v in solving else None for v in variants]
        speedups[name] = [theirs / ours, *(ratio or 1.0 for ratio in ratios)]
        if how(result) == "factor":
            factored.add(name)
        row(
            name, ("> " if needed == 20_000 else "") + milliseconds(theirs), milliseconds(ours),
            f"**{theirs / ours:.1f}**", *(f"{ratio:.1f}" if ratio else "–" for ratio in ratios),
            how(result),
        )  # fmt: skip
    if speedups:
        auto, cgnr, sweeps = (mean(column, CAP) for column in zip(*speedups.values(), strict=True))
        row("geometric mean", "", "", f"**{auto}**", cgnr, sweeps, "")
    if plot and speedups:
        _draw({name: ratios[0] for name, ratios in speedups.items()}, factored, plot)


def ark_on_noise() -> None:
    header("`ark` on the noisy workloads", "problem", "`lsqr` ms", "`ark` ms", "`ark` ÷ `lsqr`")
    ratios = []
    for name, problem in _workloads():
        if problem.damp or not problem.least_residual:
            continue
        needed = int(problems.workload_index()[name]["lsqr_iterations"])
        sample, fits = min(needed, 50), []

        def run(problem: problems.Workload = problem, fits: list[Any] = fits) -> None:
            fits.append(ark(problem.A, problem.b, SOLVED, rng=0))

        peer = partial(lsqr, problem.A, problem.b, atol=0, btol=0, conlim=0, iter_lim=sample)
        theirs, ours = race(peer, run, seconds=0.5, rounds=2)
        if not (fits[0][1] > 0 and problem.error(fits[0][0]) <= SOLVED):
            raise RuntimeError(f"{name} has not got its least-squares solution")
        theirs *= needed / sample
        ratios.append(max(ours / theirs, 1 / CAP))
        shown = ("> " if needed == 20_000 else "") + milliseconds(theirs)
        row(name, shown, milliseconds(ours), f"{ours / theirs:.2g}")
    if ratios:
        row("geometric mean", "", "", f"**{statistics.geometric_mean(ratios):.2f}**")


def _draw(speedups: dict[str, float], factored: set[str], path: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    names = sorted(speedups, key=speedups.__getitem__)
    colours = {True: "#4a7fb5", False: "#e0913c"}
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    ax = figure.subplots()
    widths = [speedups[name] - 1 for name in names]
    ax.barh(names, widths, left=1, color=[colours[name in factored] for name in names])
    for name, ratio in speedups.items():
        label = f"{ratio:.{int(ratio < 10)}f}×"
        ax.text(1.05 * max(ratio, 1), names.index(name), label, va="center", fontsize=9)
    ax.set(xscale="log", xlabel="speed-up of solve over lsqr, to a fit of 1e-6", xlim=(0.8, 900))
    ax.set_xticks([1, 3, 10, 30, 100, 300], ["1", "3", "10", "30", "100", "300"])
    labels = {True: "CG with a factorization", False: "Kaczmarz sweeps or plain CG"}
    handles = [Patch(color=colours[key], label=label) for key, label in labels.items()]
    ax.legend(handles=handles, loc="lower right", frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def against_the_best() -> None:
    header("Against other solvers, in ms", "problem", "`solve`", *PEERS, "`solve` ÷ best")
    ratios = []
    for name, problem in _workloads():
        run = _ours(problem)
        once, runners = timed(run)[0], {}
        for label, peer in PEERS.items():
            if count := iterations_needed(peer, problem, CUT_OFF * once + FORKING):
                runners[label] = partial(peer, problem, count)
        ours, *times = race(run, *runners.values(), rounds=2 + (once < 2))
        ratios.append(ours / min([*times, CUT_OFF * ours]))
        shown = dict(zip(runners, map(milliseconds, times), strict=True))
        row(
            name, milliseconds(ours), *(shown.get(peer, "–") for peer in PEERS), f"{ratios[-1]:.2f}"
        )
    if ratios:
        row(
            "geometric mean", "", *[""] * len(PEERS), f"**{statistics.geometric_mean(ratios):.2f}**"
        )


def choices() -> None:
    header("`auto` against the best explicit choice", "problem", "`auto` ms", "best", "ratio")
    cases = [(name, _ours(problem)) for name, problem in _workloads()]
    for name in if_present(*problems.MAIN_SET):
        A = problems.real_matrix(name)
        cases.append((name, partial(solve, A, problems.right_side(A), rtol=1e-8)))
    ratios = []
    for name, run in cases:
        once = timed(run)[0]
        # Only one that is about as fast as auto can be the best.
        rivals = [c for c in EXPLICIT if _succeeds(partial(run, **c), 1.2 * once + 0.05)]
        runners = [partial(run, **choice) for choice in rivals]
        auto, *times = race(run, *runners, seconds=1.5, rounds=2 + 2 * (once < 1))
        best = min(range(len(times)), key=times.__getitem__, default=None)
        ratios.append(1.0 if best is None else auto / times[best])
        words = "" if best is None else ", ".join(filter(None, rivals[best].values()))
        row(name, milliseconds(auto), words, f"{ratios[-1]:.2f}")
    if ratios:
        row("geometric mean", "", "", f"**{statistics.geometric_mean(ratios):.2f}**")


def second_right_hand_side() -> None:
    header("A `Solver` that has factored", "problem", "first ms", "second ms", "share")
    for name, problem in _workloads():
        A, b, damp, _ = problem

        def first(A: Any = A, b: Any = b, damp: float = damp) -> Solver:
            solver = Solver(A, damp=damp)
            if how(solver.solve(b, rtol=SOLVED)) != "factor":
                raise LookupError
            return solver

        if attempt(lambda: bool(first()), PATIENCE):
            # Another b of the same kind, with as much noise.
            other = b + A @ (solve(A, b, damp=damp).x * np.cos(np.arange(A.shape[1])))
            one, two = race(first, partial(first().solve, other, rtol=SOLVED), rounds=2)
            row(name, milliseconds(one), milliseconds(two), f"{two / one:.2f}")


def growth() -> None:
    header(
        "Ten times the size", "problem", "nonzeros", "ms", "peak MB", "factor MB", "time ×",
        "memory ×", "factor ×",
    )  # fmt: skip
    kinds: dict[str, Callable[[int], Any]] = {
        "pose graph": lambda k: problems.pose_graph(10_000 * k),
        "fixed effects": lambda k: problems.fixed_effects(100_000 * k, (10_000 * k, 1000 * k)),
        "dense table, 100 columns": lambda k: problems.dense_table(50_000 * k, 100),
    }
    for name, make in kinds.items():
        figures = []
        for factor in (1, 10):
            A, b = make(factor)
            run, solver = partial(solve, A, b, rtol=SOLVED), Solver(A)
            kept = extra_bytes(partial(solver.solve, b, rtol=SOLVED), kept=True)
            figures.append(np.array([race(run, rounds=2)[0], extra_bytes(run), kept]))
            seconds, peak, _ = figures[-1]
            ratios = (
                [f"{ratio:.1f}" for ratio in figures[-1] / figures[0]] if factor > 1 else [""] * 3
            )
            row(
                name,
                f"{A.size:,}",
                milliseconds(seconds),
                f"{peak / 1e6:.1f}",
                f"{kept / 1e6:.1f}",
                *ratios,
            )
