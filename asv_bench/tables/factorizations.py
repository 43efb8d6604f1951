"""What a careful user of SciPy and CHOLMOD would do with a workload.

Each is told the error of its fit, so it stops as soon as that is small enough, and none has to
find the nearest solution.
"""

from __future__ import annotations

import contextlib
import ctypes.util
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from benchmarks.common import attempt
from problems import Workload
from scipy.sparse.linalg import LinearOperator, cg, lsqr, splu

SOLVED = 1e-6
# Added to the unit diagonal of a Gram matrix, so that one of deficient rank can be factored.
SHIFT = 1e-12
GNU_OPENMP = ctypes.util.find_library("gomp")

# Takes the problem and a number of iterations, and returns x.
Peer = Callable[[Workload, int], Any]


def _unit_columns(B: Any, damp: float) -> tuple[Any, Any]:
    norms = np.sqrt(np.bincount(B.indices, np.abs(B.data) ** 2, B.shape[1]) + damp**2)
    scale = 1 / np.where(norms > 0, norms, 1)
    return scipy.sparse.csr_array((B.data * scale[B.indices], B.indices, B.indptr), B.shape), scale


def scaled_lsqr(problem: Workload, iterations: int) -> Any:
    A, scale = _unit_columns(problem.A, problem.damp)
    b = problem.b
    if problem.damp:
        A = scipy.sparse.vstack([A, scipy.sparse.diags(problem.damp * scale)], format="csr")
        b = np.r_[b, 0 * scale]
    return scale * lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=iterations)[0]


def _normal_equations(factorize: Callable[[Any], Any], problem: Workload, iterations: int) -> Any:
    """CG on the Gram matrix of the shorter side, with its factorization as the preconditioner."""
    A, b, damp, _ = problem
    wide = A.shape[0] < A.shape[1]
    B, scale = _unit_columns(scipy.sparse.csr_array(A.T.conj()) if wide else A, damp)
    adjoint = B.T.conj()
    G = adjoint @ B + scipy.sparse.diags((damp * scale) ** 2 + SHIFT)
    solve = factorize(scipy.sparse.csc_matrix(G))
    normal = LinearOperator(
        G.shape, lambda v: adjoint @ (B @ v) + (damp * scale) ** 2 * v, dtype=G.dtype
    )
    inverse = LinearOperator(G.shape, solve, dtype=G.dtype)
    y = cg(normal, scale * b if wide else adjoint @ b, rtol=0, maxiter=iterations, M=inverse)[0]
    return B @ y if wide else scale * y


def _superlu(G: Any) -> Any:
    return splu(G, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def superlu(problem: Workload, iterations: int) -> Any:
    if problem.A.shape[0] == problem.A.shape[1] and not problem.damp:
        return splu(problem.A.tocsc()).solve(problem.b)
    return _normal_equations(_superlu, problem, iterations)


@contextlib.contextmanager
def _without_openmp() -> Iterator[None]:
    """CHOLMOD starts four threads whatever the environment says, and then hangs after a fork."""
    if GNU_OPENMP is None:
        yield
        return
    runtime = ctypes.CDLL(GNU_OPENMP)
    levels = runtime.omp_get_max_active_levels()
    runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        runtime.omp_set_max_active_levels(levels)


def cholmod(problem: Workload, iterations: int) -> Any:
    from sksparse.cholmod import cholesky

    with _without_openmp():
        return _normal_equations(cholesky, problem, iterations)


def lapack(problem: Workload, iterations: int) -> Any:
    m, n = problem.A.shape
    if m * n > 10**8 or problem.damp:
        raise ValueError("too large to make dense")
    return scipy.linalg.lstsq(problem.A.toarray(), problem.b, 1e-12, lapack_driver="gelsy")[0]


PEERS: dict[str, Peer] = {
    "`splu`": superlu, "LAPACK": lapack, "scaled `lsqr`": scaled_lsqr, "CHOLMOD": cholmod
}  # fmt: skip


def iterations_needed(peer: Peer, problem: Workload, seconds: float) -> int | None:
    """The fewest, to within a twentieth, that solve the problem; None if they take longer."""

    @functools.cache
    def enough(iterations: int) -> bool | None:
        return attempt(lambda: bool(problem.error(peer(problem, iterations)) <= SOLVED), seconds)

    low, high = 0, 1
    while enough(high) is False:
        low, high = high, high * (4 if peer is scaled_lsqr else 2)
    while high - low > max(high // 20, 1):
        middle = (low + high) // 2
        low, high = (middle, high) if enough(middle) is False else (low, middle)
    return high if enough(high) else None
