"""Problems that are too large to factor: against `lsqr`, scikit-learn and ourselves."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import problems
import scipy.sparse
from benchmarks.common import attempt, extra_bytes, one_iteration, race, timed
from benchmarks.damped import (
    LSQR_SAMPLE,
    SOLVED,
    STAND_INS,
    in_parts,
    lsqr_sample,
    solved,
    with_intercept,
)

from kzlinop import solve
from kzlinop._methods.packing import pass_share

from . import header, mean, milliseconds, row

TEXTS = ("news20_tfidf", "imdb_tfidf")
# Passes after which a stochastic peer counts as unsolved.
MOST_EPOCHS = 300
# Of the typical row's norm.
DAMPS = (10, 1, 0.1, 1e-2, 1e-3, 1e-4, 1e-5)
EXPLICIT = [
    *({"method": method, "rng": 0} for method in ("ark", "cgmn", "cgnr")),
    *({"method": "cgnr", "M": M} for M in ("columns", "factor")),
]


def _lsqr_iterations(name: str) -> int:
    return int(problems.large_index()[name]["lsqr_iterations"])


def _check(problem: problems.Workload, x: Any) -> None:
    if problem.error(x) * np.linalg.norm(problem.b) > SOLVED * problem.least_residual:
        raise RuntimeError("the fit is not right")


def against_lsqr() -> None:
    header(
        "Too large to factor", "problem", "nonzeros", "`lsqr` iterations", "`lsqr` ms",
        "`solve` ms", "`solve` ×", "`ark` ×", "`ark` passes", "a pass ÷ an iteration", "stages",
    )  # fmt: skip
    speedups: dict[bool, list[list[float]]] = {True: [], False: []}
    for name in problems.large_index():
        problem, needed = problems.large(name), _lsqr_iterations(name)
        runs = [partial(solved, *problem[:3])]
        runs += [partial(runs[0], method="ark", rng=0)] * (problem.damp > 0)
        firsts, results = zip(*map(timed, runs), strict=True)
        for result in results:
            _check(problem, result.x)
        one_pass = one_iteration(problem.A, "ark", damp=problem.damp)
        ours = list(map(min, firsts, race(*runs, rounds=1)))
        sample, *steps = race(lsqr_sample(problem), *[one_pass] * 5, rounds=2)
        iteration, step = sample / LSQR_SAMPLE, min(steps)
        ratios = [needed * iteration / seconds for seconds in ours]
        speedups[problem.damp > 0].append(ratios)
        by_ark = (f"{ratios[1]:.1f}", results[1].iterations) if problem.damp else ("", "")
        row(
            name, f"{problem.A.nnz:,}", f"{needed:,}", milliseconds(needed * iteration),
            milliseconds(ours[0]), f"**{ratios[0]:.1f}**", *by_ark, f"{step / iteration:.2f}",
            ", ".join(f"{stage.method} {stage.iterations}" for stage in results[0].stages),
        )  # fmt: skip
    for damped, table in speedups.items():
        if table:
            auto, ark, *_ = [*(mean(column, math.inf) for column in zip(*table, strict=True)), ""]
            label = f"geometric mean, {'damped' if damped else 'undamped'}"
            row(label, "", "", "", "", f"**{auto}**", ark, "", "", "")


def many_right_hand_sides() -> None:
    header(
        "Many right-hand sides", "problem", "columns", "a loop over `lsqr`, ms", "`solve` ms", "×"
    )
    for name in problems.large_index():
        if (B := problems.further_right_sides(name)) is not None:
            problem = problems.large(name)
            run = partial(solved, problem.A, B, problem.damp)
            sample, ours = race(lsqr_sample(problem), run, rounds=2)
            theirs = sample / LSQR_SAMPLE * _lsqr_iterations(name) * B.shape[1]
            row(name, B.shape[1], *map(milliseconds, (theirs, ours)), f"**{theirs / ours:.1f}**")


def scikit_learn(solver: str, problem: problems.Workload, intercept: bool, tol: float) -> Any:
    """The coefficients, and then any intercept."""
    from sklearn.linear_model import Ridge
    from sklearn.svm import LinearSVR

    A, b, damp, _ = problem
    shared = {"tol": tol, "fit_intercept": intercept, "random_state": 0}
    if solver == "LinearSVR":
        loss = "squared_epsilon_insensitive"
        model = LinearSVR(C=0.5 / damp**2, loss=loss, dual=True, max_iter=MOST_EPOCHS, **shared)
    else:
        most = MOST_EPOCHS if solver == "sag" else None
        model = Ridge(damp**2, solver=solver, copy_X=False, max_iter=most, **shared)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the error is measured afterwards
        model.fit(A, b)
    return np.r_[model.coef_, [model.intercept_] * intercept]


def loosest_tolerance(fit: Callable[[float], Any], error: Callable[[Any], float]) -> float | None:
    """One at which the error is just small enough, or None if the peer does not get there."""
    tol, enough, before = SOLVED, None, math.inf
    for _ in range(5):
        excess = error(fit(tol)) / SOLVED
        if excess <= 1:
            enough = max(enough or 0, tol)
        if 0.5 <= excess <= 1 or excess >= max(before, 10):
            break
        tol, before = tol * (0.4 if excess == before > 1 else 0.8) / excess, excess
    return enough


def ridge_error(problem: problems.Workload, intercept: bool) -> Callable[[Any], float]:
    """Of the fit over the least residual, from a solution with four more digits."""
    A, b, damp, _ = problem
    damps = np.r_[np.full(A.shape[1], damp), [0] * intercept]
    A = scipy.sparse.hstack([A, np.ones((A.shape[0], int(intercept)))], format="csr")
    best = solve(A, b, damp=damps, rtol=SOLVED / 1e4).x
    least = np.linalg.norm(np.r_[b - A @ best, damps * best])
    return lambda x: float(np.linalg.norm(np.r_[A @ (x - best), damps * (x - best)]) / least)


def against_scikit_learn() -> None:
    solvers = ("sparse_cg", "lsqr", "sag", "LinearSVR")
    header(
        "Ridge regression, in ms", "problem", "intercept", "`solve`",
        *(f"`{solver}`" for solver in solvers), "best `Ridge` ÷ `solve`",
    )  # fmt: skip
    for name in [name for name in TEXTS if name in problems.large_index()] or ["text"]:
        problem = problems.large(name) if name in TEXTS else STAND_INS[name](1)
        for intercept in (False, True):
            error, runners = ridge_error(problem, intercept), {}
            run = partial(with_intercept if intercept else solved, *problem[:3])
            once, result = timed(run)
            if error(result.x) > SOLVED:
                raise RuntimeError("the fit is not right")
            # With an intercept, Ridge runs sparse_cg in place of sag, and LIBLINEAR damps it.
            for solver in solvers[: 2 if intercept else 4]:
                fit = partial(scikit_learn, solver, problem, intercept)
                if tol := loosest_tolerance(fit, error):
                    runners[solver] = partial(fit, tol)
            ours, *times = race(run, *runners.values(), rounds=1 + 2 * (once < 0.5))
            theirs = dict(zip(runners, times, strict=True))
            best = min(theirs[solver] for solver in theirs if solver != "LinearSVR")
            row(
                name, "free" if intercept else "none", milliseconds(ours),
                *(milliseconds(theirs[s]) if s in theirs else "–" for s in solvers),
                f"**{best / ours:.1f}**",
            )  # fmt: skip


def swept_matrices() -> Iterator[tuple[str, Any]]:
    def scattered(m: int, n: int, length: int) -> Any:
        rng = np.random.default_rng(0)
        places = np.arange(m, dtype=np.int32).repeat(length), rng.integers(0, n, m * length, "i")
        return scipy.sparse.csr_array((rng.standard_normal(m * length), places), shape=(m, n))

    yield "tall random", scattered(12_000, 3000, 20)
    yield "wide random", scattered(3000, 12_000, 60)
    yield "tall text", problems.tfidf(problems.word_counts(8000, 3000, 40))
    yield "wide text", problems.tfidf(problems.word_counts(3000, 15_000))
    yield "wide counts", problems.word_counts(3000, 15_000)
    yield "tall scan", problems.tomography(48, 90)
    yield "wide scan", problems.tomography(72, 30)
    yield "tall dense", problems.gaussian(2000, 500)
    yield "wide dense", problems.gaussian(500, 2000)
    yield "dense power law", problems.power_law(1200, 800, 0.75)


def _seconds_within(run: Callable[[], Any], limit: float) -> float:
    """The time of a solve, or infinity if it fails or takes longer than that."""
    return timed(run)[0] if attempt(lambda: run().success, limit) else math.inf


def choices() -> None:
    header(
        "`auto` ÷ the best explicit choice, by `damp` over a row's norm", "matrix",
        *(f"{damp:g}" for damp in DAMPS), "mean",
    )  # fmt: skip
    means = []
    for name, A in swept_matrices():
        b, norm = (
            problems.with_noise(problems.right_side(A), 0.05),
            math.sqrt((A * A).sum(1).mean()),
        )
        ratios, cells = [], []
        for damp in DAMPS:
            run = partial(solve, A, b, damp=damp * norm, rtol=SOLVED)
            auto, result = timed(run)
            if not result.success:
                raise RuntimeError(f"{name} is not solved: {result.message}")
            auto = min(auto, timed(run)[0])
            # Only one that is about as fast as auto can be the best.
            best = min(_seconds_within(partial(run, **c), 1.2 * auto + 0.03) for c in EXPLICIT)
            ratios.append(max(auto / best, 1))
            cells.append(f"{ratios[-1]:.1f}" + " ark" * (result.method == "ark"))
        means.append(statistics.geometric_mean(ratios))
        row(name, *cells, f"{means[-1]:.2f}")
    row("geometric mean", *[""] * len(DAMPS), f"**{statistics.geometric_mean(means):.2f}**")


def workers() -> None:
    header(
        "Packed rows, and two workers", "problem", "columns", "`M=None` ms", "one worker, ms",
        "two workers, ms", "packing ×", "two workers ×",
    )  # fmt: skip
    for name in problems.large_index():
        A, b, damp, _ = problems.large(name)
        for B in (b[:, None], problems.further_right_sides(name)):
            if damp and B is not None:
                run = partial(solved, A, B, damp, method="ark", rng=0)
                times = race(partial(run, M=None), run, partial(run, workers=2))
                ratios = (f"{before / after:.2f}" for before, after in pairwise(times))
                row(name, B.shape[1], *map(milliseconds, times), *ratios)


def many_workers() -> None:
    """The prediction is for a core to each part, from the cost of splitting in two."""
    counts = (1, 2, 4, 8, 16, 32)
    header("`ark`'s passes, parts and predicted speed-up", "problem", *map(str, counts))
    cases = {name: problems.large(name) for name in problems.large_index()}
    rays = problems.tomography(512, 60)
    sinogram = problems.with_noise(rays @ problems.phantom(512).ravel(), 0.01)
    cases["generated scan, 512²"] = problems.Workload(rays, sinogram, 8.0, np.nan)
    for name, problem in cases.items():
        if problem.damp:
            runs = [in_parts(problem, count) for count in counts]
            alone = runs[0][0] * pass_share(1)
            row(name, *(f"{n} ({parts}) {alone / n / pass_share(parts):.1f}" for n, parts in runs))


def growth() -> None:
    header(
        "`ark` at ten times the size", "problem", "nonzeros", "passes", "ms", "A, MB", "extra MB"
    )
    for name, make in STAND_INS.items():
        for size in (1, 10):
            A, b, damp, _ = make(size)
            run = partial(solved, A, b, damp, method="ark", rng=0)
            row(
                name, f"{A.nnz:,}", run().iterations, milliseconds(race(run, rounds=2)[0]),
                f"{(A.data.nbytes + A.indices.nbytes) / 1e6:.0f}", f"{extra_bytes(run) / 1e6:.1f}",
            )  # fmt: skip
