"""Solve a system whose rows are spread over MPI processes. Needs mpi4py."""

from __future__ import annotations

import hashlib
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from . import _kernels
from ._communicators.mpi import MpiCommunicator
from ._driver import Monitor
from ._inputs.arrays import as_bounds
from ._methods import able_to, candidates
from ._options import Options, refuse_unknown
from ._precondition import as_diagonal
from ._result import Result
from ._solve import System
from ._source import Source
from ._terms.matrices import is_stored
from ._terms.reading import as_penalties

__all__ = ["solve"]

_SAME_EVERYWHERE = ("method", "rtol", "atol", "maxiter", "lstsq", "relax", "reorthogonalize")


def solve(
    A_local: Any,
    b_local: ArrayLike,
    *,
    comm: Any = None,
    x0: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Solve ``A @ x = b``, where each rank holds only its own rows of A and b.

    Every rank of `comm` must call it, and each gets the same `Result`. Bad input, any exception,
    Ctrl-C or a callback's `StopIteration` on one rank ends the call on all.

    Parameters
    ----------
    A_local : sparse array or matrix, array_like or LinearOperator, shape (m_local, n)
        This rank's rows. Ranks may differ in size, and may have no rows.
    b_local : array_like, shape (m_local,) or (m_local, k)
        The matching rows of b.
    comm : mpi4py.MPI.Intracomm, optional
        `MPI.COMM_WORLD` by default.
    x0 : array_like, shape (n,) or (n, k), optional
        The whole start, the same on every rank. It is also the centre of `damp`, unless you give
        a `prior`.
    **options
        Those of `kzlinop.solve`, with `method` one of "auto", "cgmn" and "cgnr". Only
        `callback`, `callback_type`, `history` and `progress` may differ between ranks,
        and `weights` are those of this rank's rows. Every rank passes the whole of an `M` or a
        `normal_preconditioner`, and the first rank applies it. A `penalty` must be `Tikhonov`, with
        the whole matrix L on every rank, and `constraints` are refused.

    Returns
    -------
    Result
        With the whole of x.

    Notes
    -----
    Least-squares solutions come from cgnr, with a dense factorization where A is tall and that
    pays. An operator that offers only products is recovered as a matrix.

    An iteration sends one ``Allreduce`` of n doubles (2n if complex) for each right-hand side, in
    pieces of 2 MB. Tiny ones carry the norms and errors: two in cgnr, three in cgmn. A true
    residual adds a small gather, as does each iteration while any rank has a callback, a history
    or a progress bar.

    Examples
    --------
    Each rank makes its own 1,000 rows. Run this script with ``mpiexec -n 4 python``::

        import numpy as np
        from mpi4py import MPI
        import kzlinop

        rank = MPI.COMM_WORLD.rank
        A_local = np.random.default_rng(rank).standard_normal((1000, 200))
        result = kzlinop.mpi.solve(A_local, A_local @ np.ones(200), rtol=1e-8)
        assert result.success and np.allclose(result.x, 1)
        if rank == 0:
            print(result.message)
    """
    began = perf_counter()
    with MpiCommunicator(comm) as ranks:
        refuse_unknown("kzlinop.mpi.solve", options)
        checked = Options(**options)
        system = System(Source(A_local, checked.weights), ranks)
        b, start, _ = system.checked(b_local, x0)
        if checked.selects:
            raise ValueError("inequalities and outliers need method 'rk'; use kzlinop.solve")
        if checked.nonsmooth:
            raise ValueError(
                "L1, TotalVariation and constraints need kzlinop.solve, on one process"
            )
        penalties = as_penalties(checked.penalty)
        if not all(is_stored(getattr(one, "L", None)) for one in penalties):
            raise ValueError("under MPI, the L of a penalty must be a matrix; pass to_sparse(L)")
        if candidates(checked, b.ndim == 2)[0] not in able_to("ranks"):
            names = " or ".join(map(repr, able_to("ranks")))
            raise ValueError(f"kzlinop.mpi.solve needs method 'auto', {names}, and their options")
        facts = {name: getattr(checked, name) for name in _SAME_EVERYWHERE}
        facts["the number of columns of A"] = n = system.source.shape[1]
        facts["the number of columns of b"] = b.shape[1:]
        facts["damp"] = _digest(checked.damp) if np.ndim(checked.damp) else checked.damp
        facts["x0"] = _digest(start)
        prior = None if checked.prior is None else system.checked_prior(checked.prior, b)
        facts["prior"] = _digest(prior)
        facts["penalty"] = [_penalty_digest(one) for one in penalties]
        kind = checked.M_kind
        facts["M"] = _digest(as_diagonal(checked.M, n)) if kind == "diagonal" else kind
        facts["the presence of normal_preconditioner"] = checked.normal_preconditioner is not None
        facts["bounds"] = checked.bounds is not None and _digest(
            as_bounds(checked.bounds, n, np.dtype(float))
        )
        facts["the presence of weights"] = checked.weights is not None
        everyone = ranks.gather(facts)
        for name in facts:
            values = [other[name] for other in everyone]
            if values.count(values[0]) != len(values):
                raise ValueError(f"{name} must be the same on every rank; got {values}")

        # The ranks take their decisions apart, so they must round alike.
        builds = ranks.gather(_kernels.BUILDS)
        shared = [build for build in builds[0] if all(build in other for other in builds)]
        if shared != _kernels.BUILDS:
            system.kernels = _kernels.load(shared[-1])
        result = system.solve(b_local, x0, checked, Monitor(checked, began))
        result.elapsed = max(ranks.gather(result.elapsed))
    return result


def _penalty_digest(penalty: Any) -> tuple[object, ...]:
    L = scipy.sparse.csr_array(penalty.L)
    arrays = L.indptr, L.indices, L.data, np.atleast_1d(penalty.target)
    return penalty.strength, *(_digest(array.astype(complex)) for array in arrays)


def _digest(array: Any) -> str | None:
    if array is None:
        return None
    return hashlib.sha256(np.ascontiguousarray(array, complex).tobytes()).hexdigest()[:12]
