"""Problems that are too large to factor: the real ones if KZLINOP_LARGE is set, and stand-ins."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import problems
import scipy.sparse
from scipy.sparse.linalg import lsqr

from kzlinop import solve
from kzlinop._methods import packing

from .common import extra_bytes, one_iteration, race

SOLVED = 1e-6
LSQR_SAMPLE = 30  # iterations
DAMPED = ["news20_tfidf", "imdb_tfidf", "news20", "ct_tooth", "et_needle", "ct_htc_60deg"]
UNDAMPED = ["rank_slashdot", "lp_pds_20_T", "seis_australia_smooth"]


def text(size: int) -> problems.Workload:
    A = problems.tfidf(problems.word_counts(5000 * size, 20_000 * size))
    return problems.Workload(A, np.sign(problems.right_side(A)), 0.3, np.nan)


def scan(size: int) -> problems.Workload:
    """Damping grows with the rays' norms, which keeps the passes the same."""
    width = round(80 * size ** (1 / 3))
    A = problems.tomography(width, width)
    b = problems.with_noise(A @ problems.phantom(width).ravel(), 0.01)
    return problems.Workload(A, b, (width / 80) ** 0.5, np.nan)


STAND_INS = {"text": text, "scan": scan}


def problem_named(name: str) -> problems.Workload:
    if name in STAND_INS:
        return STAND_INS[name](1)
    if name not in problems.large_index():
        raise NotImplementedError("KZLINOP_LARGE or KZLINOP_WORKLOADS is not set")
    return problems.large(name)


def solved(A: Any, b: Any, damp: Any, **options: Any) -> Any:
    result = solve(A, b, damp=damp, rtol=SOLVED, **options)
    if not result.success:
        raise RuntimeError(result.message)
    return result


def lsqr_sample(problem: problems.Workload) -> Callable[[], object]:
    return partial(lsqr, *problem[:3], atol=0, btol=0, conlim=0, iter_lim=LSQR_SAMPLE)


def with_intercept(A: Any, b: Any, damp: float) -> Any:
    """The intercept is the last unknown."""
    ones = scipy.sparse.csr_array(np.ones((A.shape[0], 1)))
    A = scipy.sparse.hstack([A, ones], format="csr")
    return solved(A, b, np.r_[np.full(A.shape[1] - 1, damp), 0])


def in_parts(problem: problems.Workload, workers: int) -> tuple[int, int]:
    """`ark`'s passes and parts, which are the same on any number of cores."""
    with mock.patch.object(packing, "pack", wraps=packing.pack) as pack:
        passes = solved(*problem[:3], method="ark", rng=0, workers=workers).iterations
    return passes, pack.call_args.args[1].parts if pack.called else 1


class Workers:
    params = [*STAND_INS, *DAMPED]
    param_names = ["problem"]
    timeout = 300
    unit = "ratio"

    def setup(self, name):
        self.run = partial(solved, *problem_named(name)[:3], method="ark", rng=0)

    def track_speedup_from_packing(self, _):
        in_place, packed = race(partial(self.run, M=None), self.run, seconds=0, rounds=2)
        return in_place / packed

    def track_speedup_of_two_workers(self, _):
        one, two = race(self.run, partial(self.run, workers=2), seconds=0, rounds=2)
        return one / two


class Large:
    params = [*STAND_INS, *DAMPED, *UNDAMPED]
    param_names = ["problem"]
    timeout = 300

    def setup(self, name):
        self.problem = problem_named(name)

    def time_auto(self, _):
        solved(*self.problem[:3])

    def track_lsqr_iterations(self, _):
        """The time of a solve, in those."""
        ours, theirs = race(partial(solved, *self.problem[:3]), lsqr_sample(self.problem), rounds=2)
        return ours / theirs * LSQR_SAMPLE

    track_lsqr_iterations.unit = "iterations"


class DampedArk:
    params = [*STAND_INS, *DAMPED]
    param_names = ["problem"]
    timeout = 300

    def setup(self, name):
        self.problem = problem_named(name)
        self.step = one_iteration(self.problem.A, "ark", damp=self.problem.damp)

    def time_solve(self, _):
        solved(*self.problem[:3], method="ark", rng=0)

    def time_pass(self, _):
        self.step()

    def track_passes(self, _):
        return solved(*self.problem[:3], method="ark", rng=0).iterations

    track_passes.unit = "passes"


class ManyTargets:
    params = ["text", "news20_tfidf", "et_needle"]
    param_names = ["problem"]
    timeout = 300

    def setup(self, name):
        self.A, _, self.damp, _ = problem_named(name)
        if name in STAND_INS:
            self.B = np.sign(self.A @ np.random.default_rng(0).normal(size=(self.A.shape[1], 16)))
        else:
            self.B = problems.further_right_sides(name)

    def time_solve(self, _):
        solved(self.A, self.B, self.damp)


class FreeIntercept:
    params = ["text", "news20_tfidf", "imdb_tfidf"]
    param_names = ["problem"]

    def setup(self, name):
        self.problem = problem_named(name)

    def time_solve(self, _):
        with_intercept(*self.problem[:3])


class Growth:
    params = (list(STAND_INS), [1, 10])
    param_names = ["kind", "size"]
    timeout = 300

    def setup(self, kind, size):
        self.run = partial(solved, *STAND_INS[kind](size)[:3], method="ark", rng=0)

    def time_ark(self, *_):
        self.run()

    def track_bytes_beyond_A(self, *_):
        return extra_bytes(self.run)

    track_bytes_beyond_A.unit = "bytes"
