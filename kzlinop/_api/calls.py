"""`solve` and `ark`: signatures and documentation."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .._compare import Comparison, beside_cgnr
from .._driver import Monitor
from .._options import Options, refuse_unknown
from .._result import Result
from .._solve import System, is_plain
from .._source import Source
from .._typing import Array


def solve(
    A: Any,
    b: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callable[[Any], object] | None = None,
    callback_type: str = "x",
    method: str = "auto",
    lstsq: bool | str = "auto",
    damp: float | ArrayLike = 0.0,
    prior: ArrayLike | None = None,
    penalty: Any = None,
    constraints: Any = None,
    lam: float | str = "auto",
    sampling: str = "shuffle",
    cycle: int | None = None,
    relax: float = 1.0,
    bounds: Any = None,
    rng: Any = None,
    history: bool = False,
    progress: bool = False,
    workers: int = 1,
    M: Any = "auto",
    normal_preconditioner: Any = None,
    weights: ArrayLike | None = None,
    inequalities: ArrayLike | None = None,
    outliers: float = 0.0,
    reorthogonalize: bool | int | str = "auto",
    **unknown: Any,
) -> Result:
    """Solve ``A @ x = b``, in the least-squares sense if it has no exact solution.

    It minimizes ``F = norm(A @ x - b)**2 / 2 + norm(damp * (x - prior))**2 / 2 + penalty``, within
    any `bounds` and `constraints`. Of many solutions it returns the one nearest `x0`, with the
    exceptions in :doc:`success`. No input is modified.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
        Real or complex, of any shape and rank. See :doc:`inputs`.
    b : array_like, shape (m,) or (m, k)
        One right-hand side, or k of them.
    x0 : array_like, shape (n,) or (n, k), optional
        The start; zero by default. It is also the default centre of `damp`: see `prior`.
    rtol, atol : float, optional
        Succeed once ``norm(b - A @ x) <= max(rtol * norm(b), atol)``, or once the least-squares
        fit is right to `rtol`. See `Status`.
    maxiter : int, optional
        The most iterations, of all methods together. By default ``10 * n``, or more where they
        are cheap. A small limit gives a smooth early iterate: see :doc:`choosing`.
    callback : callable, optional
        Called after every iteration. Raising `StopIteration` ends the solve.
    callback_type : {"x", "state"}, optional
        Whether the callback gets a copy of the iterate, or a `State`.
    method : {"auto", "rk", "ark", "sark", "cgnr", "cgmn", "minres"}, optional
        Randomized Kaczmarz; its accelerated form; a sparse form of that; conjugate gradients (CG)
        on the normal equations; CG over Kaczmarz sweeps; or MINRES, for a Hermitian A. "auto"
        chooses. :doc:`options` says which method takes which option.
    lstsq : {"auto", True, False}, optional
        Whether a least-squares solution is a success; "auto" says yes. Pass True if b is noisy:
        the solve then seeks the fit from the start, and goes on past ``rtol * norm(b)`` for it.
    damp : float or array_like of shape (n,), optional
        The strength of the pull towards `prior`, as in ridge regression. A zero leaves its
        unknown free, which suits an intercept.
    prior : float or array_like of shape (n,) or (n, k), optional
        The centre of `damp`; `x0` by default, as in SciPy. For a warm start that leaves the
        problem as it is, pass ``x0=previous, prior=0``.
    penalty : Tikhonov, L1, TotalVariation, or a list of them, optional
        Further terms of F, for an x that is smooth, sparse or flat. See :doc:`penalties`.
    constraints : scipy.optimize.LinearConstraint, or a list of them, optional
        Require ``lb <= C @ x <= ub``. Equal limits make an equality. See :doc:`constraints`.
    lam : float, "auto" or "warmup", optional
        For ark and sark: the λ that sets the momentum. It is not a regularizer. See `ark`.
    sampling : {"shuffle", "uniform", "norm", "cyclic", "greedy"}, optional
        The order in which rk takes the rows; ark and sark have the first two. See :doc:`options`.
    cycle : int, optional
        For sark: the steps between flushes of its caches; ``sqrt(6 / density)`` by default.
    relax : float, optional
        For rk and cgmn: the length of a step, in (0, 2), where 1 is an exact projection.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Limits on x, which every iterate keeps. Each side is a number or n numbers, and None is no
        limit. With bounds x is real, even if A is complex. See :doc:`constraints`.
    rng : seed or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`. Give a seed to repeat a run of rk, ark or sark.
    history : bool, optional
        Record the true residual, time and operations of every iteration, as a `History`.
    progress : bool, optional
        Show a progress bar. Needs tqdm.
    workers : int, optional
        The most threads; -1 for all that are allowed. rk and sark take it only if b is 2-D. See
        :doc:`scaling`.
    M : {"auto", None, "columns", "factor"}, 1-D array, matrix or LinearOperator, optional
        A right preconditioner. "auto" may factor A where that pays, and "factor" always does.
        None never does, and keeps memory to a few dozen vectors. "columns" scales the columns to
        norm 1. For your own, see :doc:`options`.
    normal_preconditioner : matrix or LinearOperator, shape (n, n), optional
        In place of `M`: a Hermitian positive definite approximation to the inverse of ``A^H A``
        with its weights and quadratic terms, such as PyAMG's ``aspreconditioner()``.
    weights : array_like, shape (m,), optional
        Numbers ≥ 0 that multiply the squared residuals, in F and in every test and norm. A row of
        weight zero is ignored, and may hold NaN or infinity.
    inequalities : True or array_like of bool, shape (m,), optional
        These rows mean ``A[i] @ x <= b[i]``, and any feasible x will do. See :doc:`constraints`.
    outliers : float, optional
        The share of rows, below 0.5, that may be wrong. ``Result.rejected`` marks those left out.
        If the others are noisy, add ``lstsq=True``. See :doc:`regression`.
    reorthogonalize : "auto", bool or int, optional
        For cgnr and minres: keep this many vectors of length n, to save products with a costly
        operator. True keeps up to 1 GB of them. See :doc:`operators`.

    Returns
    -------
    Result
        Check its ``success`` before you use its ``x``.

    Raises
    ------
    ValueError, TypeError
        For bad input, or options that do not combine. A failure to converge raises nothing.

    See Also
    --------
    ark : The same solver, called as SciPy's are.
    Solver : Prepare A once and solve many times.
    path : Choose the strength of `damp` or a penalty.

    Examples
    --------
    Fit a line to noisy measurements, of which one is missing:

    >>> import numpy as np
    >>> from kzlinop import L1, solve
    >>> rng = np.random.default_rng(0)
    >>> t = np.linspace(0, 10, 200)
    >>> A = np.column_stack([np.ones(200), t])
    >>> b = 3 + 0.5 * t + rng.normal(0, 0.1, 200)
    >>> b[17] = np.nan
    >>> result = solve(A, b, weights=np.isfinite(b))
    >>> result.success, result.status.name, result.x.round(1)
    (True, 'LEAST_SQUARES', array([3. , 0.5]))

    Find the few unknowns that are not zero, from fewer equations than unknowns:

    >>> A = rng.standard_normal((60, 200))
    >>> b = 2 * A[:, 7] + A[:, 42] + rng.normal(0, 0.1, 60)
    >>> np.flatnonzero(solve(A, b, penalty=L1(5.0), bounds=(0, None)).x)
    array([ 7, 42])

    Go on from a rough solution of a damped problem. `prior` keeps the problem the same:

    >>> rough = solve(A, b, damp=3.0, maxiter=2)
    >>> result = solve(A, b, damp=3.0, x0=rough.x, prior=0)
    >>> rough.success, result.success
    (False, True)
    """
    began = perf_counter()
    if unknown:
        refuse_unknown("solve", unknown)
    options = Options(
        method=method, rtol=rtol, atol=atol, maxiter=maxiter, callback=callback,
        callback_type=callback_type, lam=lam, sampling=sampling, cycle=cycle, rng=rng,
        lstsq=lstsq, damp=damp, relax=relax, bounds=bounds, history=history,
        progress=progress, workers=workers, M=M, weights=weights, inequalities=inequalities,
        outliers=outliers, reorthogonalize=reorthogonalize, prior=prior,
        penalty=penalty, constraints=constraints,
        normal_preconditioner=normal_preconditioner,
    )  # fmt: skip
    system = System(Source(A, weights))
    if is_plain(options, b, x0) and (result := system.solve_at_once(b, options, began)):
        return result
    return system.solve(b, x0, options, Monitor(options, began))


@overload
def ark(
    A: Any,
    b: ArrayLike,
    tol: float | None = ...,
    callback: Callable[[Any], object] | None = ...,
    *,
    compare: Literal[False] = ...,
    **options: Any,
) -> tuple[Array, int]: ...
@overload
def ark(
    A: Any,
    b: ArrayLike,
    tol: float | None = ...,
    callback: Callable[[Any], object] | None = ...,
    *,
    compare: Literal[True],
    **options: Any,
) -> tuple[Array, int, Comparison]: ...
def ark(
    A: Any,
    b: ArrayLike,
    tol: float | None = None,
    callback: Callable[[Any], object] | None = None,
    *,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback_type: str = "x",
    method: str = "ark",
    lstsq: bool | str = False,
    damp: float | ArrayLike = 0.0,
    prior: ArrayLike | None = None,
    penalty: Any = None,
    constraints: Any = None,
    lam: float | str = "auto",
    sampling: str = "shuffle",
    cycle: int | None = None,
    relax: float = 1.0,
    bounds: Any = None,
    rng: Any = None,
    history: bool = False,
    progress: bool = False,
    workers: int = 1,
    M: Any = "auto",
    normal_preconditioner: Any = None,
    weights: ArrayLike | None = None,
    inequalities: ArrayLike | None = None,
    outliers: float = 0.0,
    reorthogonalize: bool | int | str = "auto",
    compare: bool = False,
    **unknown: Any,
) -> tuple[Array, int] | tuple[Array, int, Comparison]:
    """Solve ``A @ x = b`` by accelerated randomized Kaczmarz, called as SciPy's solvers are.

    It also takes every option of `solve`, with ``method="ark"`` and ``lstsq=False`` by default.
    So noisy data, which no x fits exactly, give the least-squares x with ``info > 0``. Pass
    ``lstsq=True`` to count that as a success, as it is with `damp` or a `penalty`.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
        Of any shape and rank.
    b : array_like, shape (m,) or (m, 1)
        The right-hand side.
    tol, rtol : float, optional
        Two names for the relative tolerance, 1e-5 by default. Give one at most.
    callback : callable, optional
        Called with a copy of the iterate after every iteration, which is a pass over the rows.
    x0 : array_like, shape (n,), optional
        The start; zero by default. It is also the centre of `damp`, unless you give a `prior`.
    lam : float, "auto" or "warmup", optional
        The paper's λ, which sets the momentum: a lower bound on the least nonzero eigenvalue of
        ``A^H A``, once the rows have norm 1. "auto" adapts it during the run, and "warmup" uses
        the paper's estimate. See :doc:`options`.
    compare : bool, optional
        Also run CG on the normal equations, and return the two side by side.
    history : bool, optional
        Have that comparison record every iteration, rather than a sample of them.

    Returns
    -------
    x : ndarray, shape (n,)
        The solution, chosen as in `solve`; always finite.
    info : int
        0 on success, -1 on breakdown, and otherwise the number of iterations. On noisy data a
        positive `info` only says that no x meets the tolerance, and x is the least-squares
        solution. It is also positive if `maxiter`, rounding error or the callback ended the
        solve. To tell which, read the status of ``solve(A, b, method="ark", lstsq=False)``.
    comparison : Comparison
        Only with ``compare=True``.

    Notes
    -----
    Kaczmarz's steps cannot settle on noisy data. When they stall, other methods check that there
    is no solution, and find the least-squares one. They may factor A, unless ``M=None``. The
    callback sees x stand still during the check, and then sees their iterates.

    References
    ----------
    J. Liu and S. J. Wright, "An Accelerated Randomized Kaczmarz Algorithm".

    Examples
    --------
    Solve 2,000 sparse equations in 500 unknowns, and note the error after each pass:

    >>> import numpy as np
    >>> import scipy.sparse
    >>> from kzlinop import ark
    >>> A = scipy.sparse.random(2000, 500, density=0.02, format="csr", random_state=0)
    >>> truth = np.linspace(0, 1, 500)
    >>> errors = []
    >>> x, info = ark(A, A @ truth, 1e-10, lambda x: errors.append(np.linalg.norm(x - truth)))
    >>> info, np.allclose(x, truth, atol=1e-7)
    (0, True)
    >>> print(errors[-1] < 1e-6 * errors[0])
    True

    With noise in b there is no exact solution. `info` says so, and x is the best fit:

    >>> noisy = A @ truth + np.random.default_rng(0).normal(0, 0.01, 2000)
    >>> x, info = ark(A, noisy)
    >>> info > 0, np.allclose(x, truth, atol=0.05)
    (True, True)
    >>> ark(A, noisy, lstsq=True)[1]
    0
    """
    began = perf_counter()
    if unknown:
        refuse_unknown("ark", unknown)
    if tol is not None:
        if type(tol) is not float and np.ndim(tol):
            raise TypeError("ark's third argument is the tolerance, tol; pass a start as x0=...")
        if rtol is not None:
            raise TypeError("tol is another name for rtol; give only one of them")
        rtol = tol
    options = Options(
        method=method, rtol=1e-5 if rtol is None else rtol, atol=atol, maxiter=maxiter,
        callback=callback, callback_type=callback_type, lam=lam, sampling=sampling, cycle=cycle,
        rng=rng, lstsq=lstsq, damp=damp, relax=relax, bounds=bounds, history=history,
        progress=progress, workers=workers, M=M, weights=weights, inequalities=inequalities,
        outliers=outliers, reorthogonalize=reorthogonalize, prior=prior,
        penalty=penalty, constraints=constraints,
        normal_preconditioner=normal_preconditioner,
    )  # fmt: skip
    if compare and (bounds is not None or options.selects):
        raise ValueError(
            "compare=True takes no bounds, inequalities or outliers; use kzlinop.compare"
        )
    system = System(Source(A, weights))
    vector = system.single_column(b, "ark")
    result = system.solve(vector, x0, options, Monitor(options, began, thinned=compare))
    if compare:
        return result.x, result.info, beside_cgnr(A, vector, x0, options, result)
    return result.x, result.info
