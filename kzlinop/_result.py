"""What a solve returns. Pickles name this module, so it must stay where it is."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._typing import Array


class Status(enum.Enum):
    """Why a solve ended. `CONVERGED` and `LEAST_SQUARES` are success.

    Success is judged from the residual ``r = b - A @ x``, recomputed for the returned x.
    :doc:`success` gives the details, and what to do after each failure.

    Attributes
    ----------
    CONVERGED
        The residual is small: ``norm(r) <= max(rtol * norm(b), atol)``.
    LEAST_SQUARES
        The fit, ``A @ x``, is right: ``norm(A @ (x - x*)) <= rtol * norm(r)`` for an exact
        minimum x*, or as near as the precision of A's products allows. With `L1`,
        `TotalVariation` or `constraints`: the objective F is within ``rtol * F`` of its minimum,
        and each constraint holds to `rtol` on its own row's scale.
    MAXITER
        The iterations ran out, or a row method plainly could not finish within the default limit.
    INCONSISTENT
        No x meets the tolerance, and ``lstsq=False``; the message says if x is the least-squares
        solution. Or no x satisfies the `constraints` or `inequalities`.
    STAGNATED
        Rounding error keeps the tolerance out of reach.
    STOPPED
        The callback raised `StopIteration`.
    BREAKDOWN
        The iteration diverged, overflowed or ran out of memory, or ``rmatvec`` is not the adjoint.

    Examples
    --------
    >>> from kzlinop import Status, solve
    >>> A, b = [[1.0], [1.0]], [1.0, 2.0]  # x = 1 and x = 2
    >>> solve(A, b).status is Status.LEAST_SQUARES
    True
    >>> solve(A, b, lstsq=False).status is Status.INCONSISTENT
    True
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
        without the cost of recording. :doc:`options` says how operations are counted.

    Examples
    --------
    >>> import numpy as np
    >>> from kzlinop import solve
    >>> A = np.random.default_rng(0).standard_normal((400, 100))
    >>> history = solve(A, A @ np.ones(100), method="cgnr", maxiter=4, history=True).history
    >>> history.iteration, history.residual_norm.round()
    (array([1, 2, 3, 4]), array([73., 31., 14.,  6.]))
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
    """One stage of a solve: a method that ran with a preconditioner.

    "auto" gives its candidates turns, so a method can appear several times. Some stages only check
    whether there is a solution, so "cgnr" can appear even if you named another method. A
    factorization that only judges a fit, or that failed, is a stage of no iterations.

    Attributes
    ----------
    method : str
        One of the names in ``Result.method``; "recovery", for finding the matrix of an operator;
        or "analysis", for working out the cost of a preconditioner that was then not used.
    preconditioner : str or None
        "rows" or "columns" if those were scaled to norm 1, "ssor" for sweeps over the columns,
        "factor" for a factorization, and "diagonal" or "operator" for your own `M` or
        `normal_preconditioner`. "null space" is a search for that space, to find the solution
        nearest `x0`.
    iterations : int
        Those of this stage alone.
    reason : str
        Why it ended, in words.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse
    >>> from kzlinop import solve
    >>> A = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(5000, 5000))
    >>> last = solve(A, np.ones(5000)).stages[-1]
    >>> last.method, last.preconditioner
    ('cgnr', 'factor')
    """

    method: str
    preconditioner: str | None
    iterations: int
    reason: str


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of a solve. One that was pickled by any earlier release loads.

    Attributes
    ----------
    x : ndarray, shape (n,) or (n, k)
        The solution, always finite, and never worse than the start. After ``MAXITER`` or
        ``STOPPED`` it is the last iterate, unless that is worse than the start. Then, and after
        another failure, it is the best one that was checked.
    success : bool
        Whether every right-hand side ended ``CONVERGED`` or ``LEAST_SQUARES``.
    status : Status
        Why the solve ended. If b is 2-D, an array with one for each column.
    message : str
        The status in words and, after a failure, what to try. It warns if A is singular, or if x
        may be dominated by noise.
    info : int
        As in SciPy: 0 on success, -1 on breakdown, otherwise the iterations (at least 1).
    iterations : int
        Of all stages: passes over the rows for rk, ark and sark, and steps for the other methods.
    residual_norm : float
        The true ``norm(b - A @ x)``. If b is 2-D, an array with one for each column.
    method : str
        The method that produced x; if b is 2-D, most of its columns. It is one of these:

        - "rk", "ark", "sark", "cgnr", "cgmn" or "minres". A factorization shows as "cgnr".
        - With `bounds`: also "coordinate descent", "active set" or "interior point".
        - With `L1`, `TotalVariation` or `constraints`: also "augmented Lagrangian" or
          "coordinate descent".
        - With `outliers`: also "huber".
        - From `compare`: also "lsqr" or "lsmr".
    lam : float or None
        The last λ that ark or sark used.
    elapsed : float
        Seconds, set-up included.
    history : History or None
        Present with ``history=True``.
    stages : tuple of StageSummary
        What ran, in order.
    condition : float or None
        An estimate of the condition number of A, apart from its null space, if the run gave one.
        From a factorization it is usually within a factor of ten. From plain CG it is a lower
        bound.
    rejected : ndarray or None
        With `outliers`, the mask of the rows that were left out, in the shape of b. The message
        warns if the others determine x less than A does.
    objective : float
        F at x: half the squared residual norm, plus the damping term and the penalties. If b is
        2-D, an array with one for each column. It is None in a pickle of version 0.3.0 or earlier.
    multipliers : ndarray, shape (p,) or (p, k), or None
        With `constraints`, one for each of their rows: the rate at which F falls as that row's
        limit rises. So it is positive at an upper limit, and negative at a lower one. They are NaN
        if the solve failed without any. Those of redundant rows are not unique.
    rank : int or None
        The rank of A with its weights, if a factorization measured it; ``M="factor"`` asks for
        one. It is None with `damp`, a penalty or constraints.

    Examples
    --------
    >>> import numpy as np
    >>> from kzlinop import solve
    >>> A = np.random.default_rng(0).standard_normal((300, 100))
    >>> b = A @ np.ones(100)
    >>> result = solve(A, b, damp=0.5, maxiter=3)
    >>> result.success, result.status.name, result.method, result.iterations
    (False, 'MAXITER', 'cgnr', 3)

    Go on from there. `x0` is also the default centre of `damp`, so give the old centre as `prior`:

    >>> solve(A, b, damp=0.5, x0=result.x, prior=0).success
    True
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
    objective: Any = None
    multipliers: Array | None = None
    rank: int | None = None

    def __repr__(self) -> str:
        names = "/".join(dict.fromkeys(status.name for status in np.atleast_1d(self.status)))
        return (
            f"<Result {names}: method={self.method!r}, iterations={self.iterations}, "
            f"residual_norm={np.max(self.residual_norm, initial=0):.3g}>"
        )
