"""Problems by name, single passes, and timing beside a peer. The report shares these."""

from __future__ import annotations

import math
import multiprocessing
import time
import tracemalloc
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import problems
import scipy.sparse

from kzlinop._methods import METHODS, Findings
from kzlinop._methods.damped_ark import DampedArk
from kzlinop._options import Options
from kzlinop._precondition import Start
from kzlinop._solve import System

T = TypeVar("T")

GENERATED: dict[str, Callable[[], Any]] = {
    "dense 500": lambda: problems.gaussian(500, 500),
    "dense 3000": lambda: problems.gaussian(3000, 3000),
    "dense 1000x800": lambda: problems.gaussian(1000, 800),
    "power law 500": lambda: problems.power_law(500, 500, 0.75),
    "sparse 1000x950": lambda: problems.sparse_gaussian(1000, 950, 0.08),
    "banded": lambda: problems.banded(20_000, 30),
}


def matrix(name: str) -> Any:
    """A generated or real matrix. asv skips a benchmark on `NotImplementedError`."""
    if name in GENERATED:
        return GENERATED[name]()
    if not problems.matrix_folder():
        raise NotImplementedError("KZLINOP_MATRICES is not set")
    return problems.real_matrix(name)


def timed(run: Callable[[], T]) -> tuple[float, T]:
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def race(*runners: Callable[[], object], seconds: float = 1.0, rounds: int = 3) -> list[float]:
    """The best time of each. They take turns, so that a busy machine slows all alike."""
    best = [math.inf] * len(runners)
    end = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < end:
        rounds -= 1
        for k, run in enumerate(runners):
            turn_ends = time.perf_counter() + 0.02  # long enough to warm the caches
            while (began := time.perf_counter()) < turn_ends:
                run()
                best[k] = min(best[k], time.perf_counter() - began)
    return best


def attempt(action: Callable[[], T], seconds: float) -> T | None:
    """The action's result, or None if it takes longer or fails. It runs in a forked process,
    since a factorization cannot be interrupted."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def run() -> None:
        try:
            sender.send(action())
        except Exception:
            sender.send(None)

    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    finally:
        child.kill()
        child.join()


def product_pair(A: Any) -> Callable[[], object]:
    x, y, transpose = np.ones(A.shape[1], A.dtype), np.ones(A.shape[0], A.dtype), A.T
    return lambda: (A @ x, transpose @ y)


def one_iteration(A: Any, method: str, **options: Any) -> Callable[[], object]:
    """A pass of a row method, with the drawing of its order, or a step of CG."""
    b = problems.right_side(A).astype(A.dtype)
    with np.errstate(divide="ignore"):
        posed = System(A).pose(b, None, Options(method=method, rng=0, **options))
        setup = posed.setup._replace(earlier=Findings(lam=1e-4, leverage=1.0))  # a hard problem's
        damped = method == "ark" and setup.preconditioner.damp
        kind = DampedArk if damped else METHODS[method].method
        start = posed.solutions[0].start.iterate
        running = kind(setup, [Start(start.x, start.residual, start.norm)])
    running.estimates.watch(0, -1, 0)
    return running.step


def pyamg_pass(A: Any) -> Callable[[], object]:
    """PyAMG's cyclic Kaczmarz sweep, with its row norms prepared. A must be square CSR."""
    try:
        from pyamg.relaxation.relaxation import gauss_seidel_ne
    except ImportError:
        raise NotImplementedError("PyAMG is not installed") from None
    x, b = np.zeros(A.shape[1]), problems.right_side(A)
    inverse = 1 / scipy.sparse.linalg.norm(A, axis=1) ** 2
    return lambda: gauss_seidel_ne(A, x, b, Dinv=inverse)


def extra_bytes(action: Callable[[], object], kept: bool = False) -> int:
    """The peak of what the action allocates, or what it has `kept`. All goes through Python."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[0 if kept else 1]
    finally:
        tracemalloc.stop()
