"""What a solve returns. Pickles name this module, so it must stay where it is."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._typing import Array


class Status(enum.Enum):
    """Why a solve ended. `CONVERGED` and `LEAST_SQUARES` are success.

    Both tests of success use the residual ``r = b - A @ x``, recomputed for the returned x.
    If a solve is cut short and its last iterate passes one, it is a success after all.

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
        No x, within any bounds, meets the tolerance, and least squares is not allowed. x is the
        least-squares solution all the same, if the message says so. The status is also given if no
        x satisfies the `constraints`.
    STAGNATED
        The tolerance is beyond this precision.
    STOPPED
        The callback raised `StopIteration`.
    BREAKDOWN
        The iteration diverged, overflowed or ran out of memory, or ``rmatvec`` is not the adjoint.

    Notes
    -----
    **Heavy rows.** Rows that are a hundred times longer than the light ones, such as penalties,
    make ``rtol * norm(b)`` so large that the light rows could be ignored. So `CONVERGED` also
    needs a relative residual within ``10 * rtol`` once the heavy rows are cut down to size, or
    else a fit that is right. That does not apply where `atol` is the larger tolerance. The light
    rows are the shortest tenth, or a smaller group far below the rest. In a tall A such a group
    may be mere noise, so it counts only for an `rtol` up to 1e-3. For an operator, one random
    product estimates the lengths. Penalties that cannot be met hide nothing from the fit either.

    If the system has a solution, a penalty on the diagonal may have any size. Otherwise keep heavy
    rows within 1e12 times the others; within 1e6 in single precision, or if they tie together the
    unknowns of a large A; within 1e3 if both. Beyond that the solve may end `STAGNATED`.

    **The fit.** Its test does not depend on the units of the columns. For a large problem it
    rests on an estimate, which :doc:`algorithms` describes. The gradient must be small too:
    ``norm(A^H @ r) <= rtol * norm(A, "fro") * norm(r)``. Rounding puts that out of reach if
    ``rtol * norm(r)`` is below the rounding error of ``A @ x``. The solve then ends `STAGNATED`,
    with an x that is as good as the precision allows. In single precision, where that would
    happen at ordinary tolerances, the test allows for the rounding error.

    Rounding in ``A @ x`` is allowed for up to a tenth of the residual. That allowance is bounded by
    the data: by b and the start, times the condition number that a factorization measured, or else
    1/√eps. An x that has blown up earns no more, and from plain CG none. On a large undamped
    problem a row method has no evidence of its own for the fit, so CG on unit columns measures the
    least residual for it.

    **Failure.** The kernels' estimates only decide when to compute the true residual. Where
    rounding could explain a success, as it often can in float32, a second computation in double
    precision must agree. An operator with only products is taken at its word.

    A method that has reached its rounding floor is restarted from the true residual. If that gains
    less than 30%, the status is `STAGNATED`. A row method that gains less than 10% while its
    iterations double takes turns with CG on unit columns. If that levels off, "auto" takes over.
    The status is `INCONSISTENT` only if either certifies a fit to 1e-6, with a residual above the
    tolerance. If it finds a solution, the row method goes on where it was.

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
        without the cost of recording.

    Notes
    -----
    `operations` counts those of the kernel that ran. A has nnz entries, and the density
    δ = nnz / mn. For the row methods, nnz counts the rows that were drawn.

    ============= ============================================== ========================
    method        an iteration here                              the paper's, for m steps
    ============= ============================================== ========================
    rk            4·nnz + 6m; with bounds 6·nnz + 6m             4·nnz
    ark           8·nnz + 17m, and 3n for each rescaling         3mn + 6·nnz
    ark by blocks 4·nnz + 6m, and 5n for each mixing
    sark          10·nnz + 17m, and its caches                   6√δ·mn + 10.5·nnz
    cgnr          4·nnz + 8m + 8n                                4·nnz
    cgmn          8·nnz + 14m + 6n, in two passes
    lsqr, lsmr    taken as 4·nnz + 6m + 10n
    ============= ============================================== ========================

    The caches of sark take 2 for each of their entries at each step, and for each entry of a
    flush. Each true residual or gradient that the solver takes adds 2·nnz, and complex arithmetic
    counts four times. A factorization adds an estimate of its own operations. Left out are the
    set-up, and the extra product of each two dense rows (nnz a pass).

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

    Some stages only measure the least residual, and x stands still during them. So "cgnr" can
    appear even if you named another method. A factorization that only judges a fit, or that
    failed, shows as a stage of no iterations.

    Attributes
    ----------
    method : str
        One of the names that ``Result.method`` can hold, "recovery" for finding the matrix of an
        operator, or "analysis" for pricing a preconditioner that was then not used.
    preconditioner : str or None
        "rows" or "columns" if those were scaled to norm 1, "ssor" for sweeps over the columns,
        "factor" for a factorization, and "diagonal" or "operator" for your own M or
        `normal_preconditioner`. "null space" is a search of A's rows for that space.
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
        Of all stages: passes over the rows for rk, ark and sark; CG steps for cgnr and cgmn.
    residual_norm : float
        The true ``norm(b - A @ x)``. If b is 2-D, an array with one for each column.
    method : str
        The method that produced x: "rk", "ark", "sark", "cgnr", "cgmn" or "minres". With `bounds`
        it can also be "coordinate descent", "active set" or "interior point"; with `outliers`,
        "huber";
        with `constraints`, `L1` or `TotalVariation`, "augmented Lagrangian";
        and from `compare`, "lsqr" or "lsmr". If b is 2-D, the one that produced most columns.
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
        That of A with its weights, to working precision, if a factorization measured it. With
        `damp`, a penalty or constraints none does. ``M="factor"`` asks for one.

    Examples
    --------
    >>> import numpy as np
    >>> from kzlinop import solve
    >>> A = np.random.default_rng(0).standard_normal((300, 100))
    >>> result = solve(A, A @ np.ones(100), maxiter=3)
    >>> result.success, result.status.name, result.method, result.iterations
    (False, 'MAXITER', 'cgnr', 3)
    >>> solve(A, A @ np.ones(100), x0=result.x).success  # go on from there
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
