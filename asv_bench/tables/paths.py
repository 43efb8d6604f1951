"""Paths beside `RidgeCV` and a loop over `lsqr`; kept analyses; and blocks beside LAPACK."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import problems
from benchmarks.blocks import MATRICES, beside_lstsq, dense_problem
from benchmarks.common import race, timed
from benchmarks.damped import problem_named
from benchmarks.paths import RTOL, NewNumbers, behind_an_operator, damps_of, followed
from scipy.sparse.linalg import lsqr

from kzlinop import solve

from . import header, milliseconds, row

# RidgeCV decomposes a dense matrix of the shorter side, which takes minutes beyond this.
RIDGE_CV_SIDE = 3000


def small_text() -> problems.Workload:
    A = problems.tfidf(problems.word_counts(2000, 8000))
    return problems.Workload(A, np.sign(problems.right_side(A)), 0.3, np.nan)


def table() -> problems.Workload:
    A = problems.power_law(2000, 300, 1.0)
    return problems.Workload(A, problems.with_noise(problems.right_side(A), 0.1), 0.1, np.nan)


SMALL = {"small text": small_text, "dense 2000 × 300": table}


def lsqr_loop(A: Any, b: Any, found: Any) -> float:
    """Seconds for a cold start at each damp, with the least iterations that reach our tolerance.

    They are counted on our own CG, which has the same iterates, and timed by thirty of `lsqr`'s.
    """
    iterations = 0
    for damp, result in zip(found.scales, found.results, strict=True):
        least = result.residual_norm**2 + (damp * np.linalg.norm(result.x)) ** 2
        norms = []

        def watch(state: Any, damp: float = damp, least: float = least, seen: Any = norms) -> None:
            seen.append(state.residual_norm**2 + (damp * np.linalg.norm(state.x)) ** 2)
            if seen[-1] <= least * (1 + RTOL**2):
                raise StopIteration

        options = {"method": "cgnr", "reorthogonalize": False, "callback_type": "state"}
        solve(A, b, damp=damp, rtol=RTOL / 10, callback=watch, **options)
        iterations += len(norms)
    sample = partial(lsqr, A, b, found.scales[0], atol=0, btol=0, conlim=0, iter_lim=30)
    return iterations * race(sample, seconds=0)[0] / 30


def ridge_cv(A: Any, b: Any, damps: Any) -> str:
    from sklearn.linear_model import RidgeCV

    if min(A.shape) > RIDGE_CV_SIDE:
        return "not run"
    return milliseconds(timed(lambda: RidgeCV(damps**2, fit_intercept=False).fit(A, b))[0])


def path_row(name: str, operator: bool) -> None:
    problem = SMALL[name]() if name in SMALL else problem_named(name)
    A, b, damps = problem.A, problem.b, damps_of(problem)
    given = behind_an_operator(A) if operator else A
    found = followed(given, b, damps, None)
    dearest, plain, scored = race(
        lambda: solve(given, b, damp=damps[0], rtol=RTOL),
        lambda: followed(given, b, damps, None),
        lambda: followed(given, b, damps, "gcv"),
        seconds=0,
        rounds=2,
    )
    row(
        name + ", as an operator" * operator, milliseconds(dearest),
        milliseconds(plain), f"{plain / dearest:.1f}",
        milliseconds(scored), f"{scored / dearest:.1f}",
        *(("", "") if operator else (milliseconds(lsqr_loop(A, b, found)), ridge_cv(A, b, damps))),
    )  # fmt: skip


def against_loops() -> None:
    header(
        "Twenty damps over two decades, in ms", "problem", "dearest `solve`", "`path`", "÷ dearest",
        "with GCV", "÷ dearest", "loop over `lsqr`", "`RidgeCV`",
    )  # fmt: skip
    for name in [*SMALL, "text", "scan"]:
        path_row(name, False)
    for name in "text", "scan":
        path_row(name, True)


def new_numbers() -> None:
    kinds, changes = NewNumbers.params
    header("A Solver's time after a change, over a fresh solve's", "problem", *changes)
    for kind in kinds:
        ratios = []
        for change in changes:
            (benchmark := NewNumbers()).setup(kind, change)
            ratios.append(f"{benchmark.track_over_a_fresh_solve(kind, change):.2f}")
        row(kind, *ratios)


def blocks() -> None:
    header("2,000 right-hand sides, in ms", "A", "shape", "`solve`", "`lstsq`", "ratio")
    for name in MATRICES:
        A, B = dense_problem(name)
        ours, theirs = beside_lstsq(A, B)
        shape = "{:,} × {:,}".format(*A.shape)
        row(name, shape, milliseconds(ours), milliseconds(theirs), f"{ours / theirs:.2f}")
