"""Inequalities, outliers and greedy rows. Their peers come with the `bench` extra."""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import problems
import scipy.sparse
from benchmarks.common import race, timed
from benchmarks.row_methods import Corrupted, corrupted, inequalities, tall
from scipy.optimize import linprog

from kzlinop import solve

from . import header, if_present, milliseconds, row

GENERATED = ("dense 5000x100", "sparse 20000x300")
SHARE, SEEDS = 0.15, 10
# `Quantile` takes a whole product for each row step, so it is stopped after this long.
QUANTILE_SECONDS = 3


def against_linprog() -> None:
    header(
        "Milliseconds to a feasible point",
        "matrix", "`solve`", "passes", "largest violation", '`method="rk"`', "passes",
        "`linprog`", "speed-up",
    )  # fmt: skip
    for name in (*GENERATED, *if_present("abtaha2", "a9a", "illc1850")):
        A, b = inequalities(name)
        # HiGHS allows a violation of 1e-7 in each row.
        auto = partial(solve, A, b, inequalities=True, rtol=0, atol=1e-7, rng=0)
        plain = partial(auto, method="rk")
        ours, plains = race(auto, plain, seconds=0.1, rounds=2)
        theirs, found = timed(partial(linprog, np.zeros(A.shape[1]), A, b, bounds=(None, None)))
        result, projected = auto(), plain()
        if not (result.success and projected.success and found.success):
            raise RuntimeError(f"a solver failed on {name}")
        row(
            name, milliseconds(ours), result.iterations, f"{max((A @ result.x - b).max(), 0):.0g}",
            milliseconds(plains), projected.iterations, milliseconds(theirs),
            f"{theirs / ours:.0f}",
        )  # fmt: skip


def huber(problem: Corrupted) -> Any:
    from sklearn.linear_model import HuberRegressor

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it reached its default of 100 iterations
        return HuberRegressor(alpha=0, fit_intercept=False).fit(problem.A, problem.b).coef_


def quantile(problem: Corrupted) -> Any:
    import kaczmarz

    A = scipy.sparse.csr_matrix(problem.A) if scipy.sparse.issparse(problem.A) else problem.A
    nonzero = np.asarray(abs(A).sum(axis=1)).ravel() > 0  # it divides by the row norms
    np.random.seed(0)
    end = time.perf_counter() + QUANTILE_SECONDS
    iterates = kaczmarz.Quantile.iterates(
        A[nonzero], problem.b[nonzero], quantile=1 - SHARE, tol=None, maxiter=10**9
    )
    return next(x for x in iterates if time.perf_counter() > end)


def trimmed(problem: Corrupted) -> Any:
    return solve(problem.A, problem.b, outliers=SHARE, rtol=1e-12, rng=0)


def against_robust_fits() -> None:
    header(
        "A tenth of b corrupted: milliseconds, and the error of the fit",
        "matrix", "`solve`", "iterations", "error", "`HuberRegressor`", "error", "`Quantile`",
        "error", "least squares' error",
    )  # fmt: skip
    for name in (*GENERATED, *if_present("abtaha2", "a9a", "w8a")):
        problem = corrupted(name)
        result = min((trimmed(problem) for _ in range(2)), key=lambda result: result.elapsed)
        cells = [milliseconds(result.elapsed), result.iterations, f"{problem.error(result.x):.0e}"]
        for peer in (huber, quantile):
            seconds, x = timed(partial(peer, problem))
            cells += [milliseconds(seconds), f"{problem.error(x):.0e}"]
        row(name, *cells, f"{problem.error(solve(problem.A, problem.b).x):.0e}")


def recoveries() -> None:
    """A row with a leverage of 1 is checked by no other, so no method can tell that it is wrong."""
    header(
        f"Of {SEEDS} corruptions",
        "matrix", "rows that no other checks", "fits within 1e-5",
        "misses with such a row corrupted", "other misses", "worst error",
    )  # fmt: skip
    for name in (*GENERATED, *if_present("abtaha2", "a9a", "w8a")):
        A = scipy.sparse.csr_array(tall(name))
        inverse = np.linalg.pinv((A.T @ A).toarray(), 1e-12, hermitian=True)
        unchecked = A.multiply(A @ inverse).sum(axis=1) > 1 - 1e-6
        missed, hopeless, errors = [], [], []
        for seed in range(SEEDS):
            problem = corrupted(name, seed)
            errors.append(problem.error(trimmed(problem).x))
            missed.append(errors[-1] > 1e-5)
            hopeless.append(missed[-1] and (problem.b != problem.clean)[unchecked].any())
        misses, excused = sum(missed), sum(hopeless)
        row(name, unchecked.sum(), SEEDS - misses, excused, misses - excused, f"{max(errors):.0e}")


def greedy() -> None:
    header(
        "Greedy rows against shuffled ones, to 1e-6",
        "matrix", "passes of m steps", "greedy", "ms", "greedy", "greedy's speed-up", "`auto`, ms",
    )  # fmt: skip
    real = if_present("ash219", "abtaha2", "bibd_16_8", "Trefethen_300", "lp_pds_10", "a9a")
    for name in (*GENERATED, "dense 1000x800", "banded", *real):
        A = tall(name)
        run = partial(solve, A, problems.right_side(A), rtol=1e-6, lstsq=False, rng=0)
        runners = [partial(run, method="rk", sampling=order) for order in ("shuffle", "greedy")]
        results = [runner() for runner in runners]
        if not all(result.success for result in results):
            raise RuntimeError(f"rk failed on {name}")
        plain, ours, auto = race(*runners, run, seconds=0.2, rounds=2)
        row(
            name, *(result.iterations for result in results), milliseconds(plain),
            milliseconds(ours), f"{plain / ours:.2f}", milliseconds(auto),
        )  # fmt: skip
