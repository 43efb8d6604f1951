"""SciPy's solvers, each run for no longer than it needs to pass the true test."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import lsmr, lsqr, spsolve

LIMIT = 20_000
Runner = Callable[[], Any]


def accurate(A: Any, b: Any, x: Any, rtol: float, lstsq: bool) -> bool:
    r, norm = b - A @ x, np.linalg.norm
    frobenius = norm(A.data if scipy.sparse.issparse(A) else A)
    return bool(
        norm(r) <= rtol * norm(b) or (lstsq and norm(A.T @ r) <= rtol * frobenius * norm(r))
    )


def run_lsqr(A: Any, b: Any, atol: float, btol: float, limit: int) -> Any:
    return lsqr(A, b, atol=atol, btol=btol, conlim=0, iter_lim=limit)


def run_lsmr(A: Any, b: Any, atol: float, btol: float, limit: int) -> Any:
    return lsmr(A, b, atol=atol, btol=btol, conlim=0, maxiter=limit)


def run_scaled_lsqr(A: Any, b: Any, atol: float, btol: float, limit: int) -> Any:
    sparse = scipy.sparse.issparse(A)
    norms = scipy.sparse.linalg.norm(A, axis=1) if sparse else np.linalg.norm(A, axis=1)
    weights = 1 / np.where(norms > 0, norms, 1)
    scaled = scipy.sparse.diags(weights) @ A if sparse else weights[:, None] * A
    return run_lsqr(scaled, weights * b, atol, btol, limit)


def iterative(solver: Callable[..., Any], A: Any, b: Any, rtol: float, lstsq: bool) -> Runner:
    x, _, count = solver(A, b, rtol if lstsq else 0, rtol, LIMIT)[:3]
    good = accurate(A, b, x, rtol, lstsq)
    if count == LIMIT or (good and not lstsq and solver is not run_scaled_lsqr):
        return partial(solver, A, b, 0, rtol, LIMIT)

    # Its own test is not the true one, so search for the iterations that are needed.
    def enough(limit: int) -> bool:
        return limit >= LIMIT or accurate(A, b, solver(A, b, 0, 0, limit)[0], rtol, lstsq)

    low, high = count // 2, count
    while not enough(high):
        low, high = high, high + high // 4 + 1
    while high - low > max(high // 50, 1):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return partial(solver, A, b, 0, 0, high)


def direct(A: Any, b: Any, rtol: float, lstsq: bool) -> Runner | None:
    """LU if A is square, else dense QR with pivoting; None if too large or not accurate."""
    m, n = A.shape
    sparse = scipy.sparse.issparse(A)

    def run() -> Any:
        if m == n:
            return spsolve(A.tocsc(), b) if sparse else scipy.linalg.solve(A, b)
        return scipy.linalg.lstsq(A.toarray() if sparse else A, b, 1e-12, lapack_driver="gelsy")[0]

    practical = m == n or m * n * min(m, n) < 10**10
    return run if practical and accurate(A, b, run(), rtol, lstsq) else None
