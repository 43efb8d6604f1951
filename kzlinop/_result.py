"""What a solve returns. Pickles name this module, so it must stay where it is."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._typing import Array


class Status(enum.Enum):
    """Why a solve ended. `CONVERGED` and `LEAST_SQUARES` are success.

    Attributes
    ----------
    CONVERGED
        ``norm(b - A @ x) <= max(rtol * norm(b), atol)``, recomputed for the returned x.
    LEAST_SQUARES
        The fit is right: ``norm(A @ (x - x*)) <= rtol * norm(b - A @ x)`` for a minimum x*.
    MAXITER
        The iterations ran out.
    INCONSISTENT
        ``A @ x = b`` has no solution, and least squares was not asked for.
    STAGNATED
        Rounding error keeps the residual above the tolerance.
    STOPPED
        The callback raised `StopIteration`.
    BREAKDOWN
        The iteration diverged or overflowed.
    """

    CONVERGED = "converged"
    LEAST_SQUARES = "least squares"
    MAXITER = "maxiter"
    INCONSISTENT = "inconsistent"
    STAGNATED = "stagnated"
    STOPPED = "stopped"
    BREAKDOWN = "breakdown"


SUCCESS = (Status.CONVERGED, Status.LEAST_SQUARES)


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The course of a solve, with one entry in each array for each recorded iteration.

    Attributes
    ----------
    iteration : ndarray
        The iteration's number, from 1.
    residual_norm : ndarray
        The true ``norm(b - A @ x)``; one column for each right-hand side if b is 2-D.
    elapsed, passes, operations : ndarray
        Seconds, passes over A and floating-point operations since the call began,
        without the cost of recording.
    """

    iteration: Array
    residual_norm: Array
    elapsed: Array
    passes: Array
    operations: Array

    def __len__(self) -> int:
        return len(self.iteration)

    def __repr__(self) -> str:
        return f"<History of {len(self)} iterations>"


class StageSummary(NamedTuple):
    """One stage of a solve.

    Attributes
    ----------
    method : str
        Its name, or "recovery" where an operator's rows were sought.
    preconditioner : str or None
        "rows", "columns", "diagonal", "operator" or "factor".
    iterations : int
    reason : str
        Why it ended.
    """

    method: str
    preconditioner: str | None
    iterations: int
    reason: str


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of a solve.

    Attributes
    ----------
    x : ndarray
        The solution, always finite. After `MAXITER` or `STOPPED` it is the last iterate;
        after another failure, the best one that was checked.
    success : bool
        Whether every right-hand side ended `CONVERGED` or `LEAST_SQUARES`.
    status : Status
        If b is 2-D, an array with one for each column.
    message : str
        The status in words and, after a failure, what to try.
    info : int
        As in SciPy: 0 on success, -1 on breakdown, otherwise the iterations (at least 1).
    iterations : int
        Passes over the rows for rk, ark and sark; CG steps for cgnr and cgmn.
    residual_norm : float
        The true ``norm(b - A @ x)``. If b is 2-D, an array with one for each column.
    method : str
        The method that produced x.
    lam : float or None
        The last λ that ark or sark used.
    elapsed : float
        Seconds, set-up included.
    history : History or None
        Present with ``history=True``.
    stages : tuple
        What ran, in order. Each has `method`, `preconditioner`, `iterations` and `reason`.
    condition : float or None
        An estimate of the condition number of A, if the run gave one.
    rejected : ndarray or None
        With `outliers`, the mask of the rows that were left out, in the shape of b.
    """

    x: Array
    success: bool
    status: Any
    message: str
    info: int
    iterations: int
    residual_norm: Any
    method: str
    lam: float | None
    elapsed: float
    history: History | None
    # With defaults, which a result that was pickled by version 0.1.0 falls back on.
    stages: tuple[StageSummary, ...] = ()
    condition: float | None = None
    rejected: Array | None = None

    def __repr__(self) -> str:
        names = "/".join(dict.fromkeys(status.name for status in np.atleast_1d(self.status)))
        return (
            f"<Result {names}: method={self.method!r}, iterations={self.iterations}, "
            f"residual_norm={np.max(self.residual_norm, initial=0):.3g}>"
        )
