"""Solve a system whose rows are spread over MPI processes. Needs mpi4py."""

from __future__ import annotations

import hashlib
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _kernels
from ._monitor import Monitor
from ._operators.mpi_communicator import MpiCommunicator
from ._options import Options
from ._result import Result
from ._system import System

__all__ = ["solve"]

_SAME_EVERYWHERE = ("method", "rtol", "atol", "maxiter", "lstsq", "damp", "relax")


def solve(
    A_local: Any,
    b_local: ArrayLike,
    *,
    comm: Any = None,
    x0: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Solve ``A @ x = b``, where each rank holds only its own rows of A and b.

    Every rank of `comm` must call it, and each gets the same `Result`. Bad input, or a
    callback's exception or `StopIteration`, on one rank ends the call on all.

    Parameters
    ----------
    A_local : sparse array or matrix, array_like or LinearOperator, shape (m_local, n)
        This rank's rows. Ranks may differ in size, and may have no rows.
    b_local : array_like, shape (m_local,) or (m_local, k)
        The matching rows of b.
    comm : mpi4py.MPI.Intracomm, optional
        `MPI.COMM_WORLD` by default.
    x0 : array_like, shape (n,) or (n, k), optional
        The whole start, the same on every rank.
    **options
        Those of `kzlinop.solve`, with `method` one of "auto", "cgmn" and "cgnr". Only
        `callback`, `callback_type`, `history` and `progress` may differ between ranks.

    Returns
    -------
    Result
        With the whole of x.
    """
    began = perf_counter()
    with MpiCommunicator(comm) as comm:

        def check() -> tuple[System, Options, dict[str, object]]:
            checked, system = Options(**options), System(A_local, comm)
            b, start, _ = system.checked(b_local, x0)
            if not {"cgmn", "cgnr"} & set(checked.candidates(b.ndim == 2)):
                raise ValueError(
                    "kzlinop.mpi.solve needs method 'auto', 'cgmn' or 'cgnr', and their options"
                )
            facts = {name: getattr(checked, name) for name in _SAME_EVERYWHERE}
            facts["the number of columns of A"] = system.source.shape[1]
            facts["the number of columns of b"] = b.shape[1:]
            if start is not None:
                digest = hashlib.sha256(np.ascontiguousarray(start, complex).tobytes())
                facts["x0"] = digest.hexdigest()[:12]
            return system, checked, facts

        system, checked, facts = comm.together(check)
        everyone = comm.gather(facts)
        for name in (*_SAME_EVERYWHERE, *sorted(set().union(*everyone) - set(_SAME_EVERYWHERE))):
            values = [other.get(name) for other in everyone]
            if values.count(values[0]) != len(values):
                raise ValueError(f"{name} must be the same on every rank; got {values}")

        # The ranks take their decisions apart, so they must round alike.
        builds = comm.gather(_kernels.BUILDS)
        shared = [build for build in builds[0] if all(build in other for other in builds)]
        if shared != _kernels.BUILDS:
            system.kernels = _kernels.load(shared[-1])
        result = system.solve(b_local, x0, checked, Monitor(checked, began))
        result.elapsed = max(comm.gather(result.elapsed))
        return result
