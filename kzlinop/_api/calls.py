"""`solve` and `ark`: signatures and documentation."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .._compare import Comparison, beside_cgnr
from .._driver import Monitor
from .._operators import Source
from .._options import Options, refuse_unknown
from .._result import Result
from .._solve import System, is_plain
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
    weights: ArrayLike | None = None,
    inequalities: ArrayLike | None = None,
    outliers: float = 0.0,
    reorthogonalize: bool | int | str = "auto",
    **unknown: Any,
) -> Result:
    """Solve ``A @ x = b``, in the least-squares sense if it has no exact solution.

    Of many solutions, the one nearest `x0` is returned. No input is modified.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
        Of any shape and rank. A canonical CSR matrix or a C-ordered array of the
        working type is used where it lies.
    b : array_like, shape (m,) or (m, k)
        One right-hand side, or k of them.
    x0 : array_like, shape (n,) or (n, k), optional
        The start; zero by default.
    rtol, atol : float, optional
        Converged means ``norm(b - A @ x) <= max(rtol * norm(b), atol)``, recomputed for
        the returned x. A least-squares solve is also done when the fit is right:
        ``norm(A @ (x - x*)) <= rtol * norm(b - A @ x)``, for an exact minimum x*.
    maxiter : int, optional
        The most iterations: passes of m row steps for rk, ark and sark, CG steps for the
        others. The default is at least ``10 * n``, and far more for small systems.
    callback : callable, optional
        Called after every iteration. Raising `StopIteration` ends the solve.
    callback_type : {"x", "state"}, optional
        Whether the callback gets a copy of the iterate, or a `State`, with `x`,
        `iteration`, `residual_norm`, `elapsed`, `method` and `lam`.
    method : {"auto", "rk", "ark", "sark", "cgnr", "cgmn"}, optional
        "auto" chooses among those that honour the other options.
    lstsq : {"auto", True, False}, optional
        Whether to minimize ``norm(b - A @ x)``. With False, an inconsistent system is a
        failure; "auto" finds out.
    damp : float or array_like of shape (n,), optional
        Minimize ``norm(A @ x - b)**2 + damp**2 * norm(x - x0)**2``, as `lsqr` does.
        With n numbers the last term is ``norm(damp * (x - x0))**2``, so a zero leaves its
        unknown free, as an intercept is.
    lam : float, "auto" or "warmup", optional
        For ark and sark: a lower bound on the least nonzero eigenvalue of ``A^H A``
        after rows are normalized. "auto" adapts it; "warmup" is the paper's estimate.
    sampling : {"shuffle", "uniform", "norm", "cyclic", "greedy"}, optional
        The order of rows for rk, ark and sark: a new permutation each pass, or
        independent draws. For rk only: draws by squared row norm, the stored order, or
        the farthest from x of every four random rows.
    cycle : int, optional
        Steps between sark's flushes; by default ``sqrt(6 / density)``.
    relax : float, optional
        Relaxation in (0, 2), for rk and cgmn.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Scalars or arrays, which every iterate keeps to. None, alone or in a list, is no bound.
        "auto" and cgnr find the best fit within them where there is no solution, and so does rk
        with `damp`. Without it, rk only projects, after every row step. On a complex system
        x is then real, and ``(None, None)`` asks only for that.
    rng : seed or numpy.random.Generator, optional
        The same seed, options and machine give the same bits.
    history : bool, optional
        Record the true residual, time and operations of every iteration.
    progress : bool, optional
        Show a progress bar. Needs tqdm.
    workers : int, optional
        Threads, or -1 for all: for cgnr and cgmn, and for many right-hand sides.
    M : {"auto", None, "columns", "factor"}, 1-D array, matrix or LinearOperator, optional
        A right preconditioner: the method works on ``A @ M``. With "auto", the automatic
        method chooses one, and a named method has none. "columns" scales the columns to
        norm 1, and a 1-D array or a diagonal matrix by its entries; these suit every method.
        "factor" factors A, and any other n-by-n matrix or operator is applied as it is; both
        need cgnr. Except with "auto" and "factor", "nearest" is then measured in M's variables.
    weights : array_like, shape (m,), optional
        Minimize ``sum(weights * abs(b - A @ x)**2)``. Every norm is then the weighted one.
        A row of weight zero is ignored, and may hold NaN or infinity in A and in b.
    inequalities : True or array_like of bool, shape (m,), optional
        These rows mean ``A[i] @ x <= b[i]``, and only their violations count in the residual.
        For rk, on real systems. It finds a feasible point, not the nearest.
    outliers : float, optional
        The share of rows, below 0.5, that may be wrong. For rk, which skips the farthest
        from x. The test covers the rest, and `Result.rejected` marks those left out.
    reorthogonalize : "auto", bool or int, optional
        For cgnr: keep each gradient orthogonal to the first ones, which saves products for
        memory and arithmetic. A number is the most vectors of length n to keep, and True keeps
        up to 1 GB of them. "auto" keeps a few for an operator, unless ``M=None``.

    Returns
    -------
    Result
        Check its `success` before you use its `x`.

    Raises
    ------
    ValueError, TypeError
        For bad input, or an option that the method cannot honour.

    See Also
    --------
    ark : The same solver, called as SciPy's are.
    Solver : Prepare A once and solve many times.

    Examples
    --------
    >>> from kzlinop import solve
    >>> result = solve([[1.0], [2.0]], [1.0, 0.0])
    >>> result.status, result.x.round(6)
    (<Status.LEAST_SQUARES: 'least squares'>, array([0.2]))
    """
    began = perf_counter()
    if unknown:
        refuse_unknown("solve", unknown)
    options = Options(
        method=method, rtol=rtol, atol=atol, maxiter=maxiter, callback=callback,
        callback_type=callback_type, lam=lam, sampling=sampling, cycle=cycle, rng=rng,
        lstsq=lstsq, damp=damp, relax=relax, bounds=bounds, history=history,
        progress=progress, workers=workers, M=M, weights=weights, inequalities=inequalities,
        outliers=outliers, reorthogonalize=reorthogonalize,
    )  # fmt: skip
    system = System(Source(A, weights))
    if is_plain(options, b, x0) and (result := system.solve_at_once(b, options.rtol, began)):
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
    weights: ArrayLike | None = None,
    inequalities: ArrayLike | None = None,
    outliers: float = 0.0,
    reorthogonalize: bool | int | str = "auto",
    compare: bool = False,
    **unknown: Any,
) -> tuple[Array, int] | tuple[Array, int, Comparison]:
    """Solve ``A @ x = b`` by accelerated randomized Kaczmarz, called as SciPy's solvers are.

    It takes the options of `solve`, with ``method="ark"`` and ``lstsq=False`` by default.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
        Of any shape and rank.
    b : array_like, shape (m,) or (m, 1)
        The right-hand side.
    tol, rtol : float, optional
        Two names for the relative tolerance, 1e-5 by default. Give one at most.
    callback : callable, optional
        Called with a copy of the iterate after every iteration.
    compare : bool, optional
        Also run CG on the normal equations, and return the two side by side.
    history : bool, optional
        Have that comparison record every iteration, rather than a sample of them.

    Returns
    -------
    x : ndarray, shape (n,)
        The solution nearest `x0`; always finite.
    info : int
        0 on success, which rests on the recomputed residual. Otherwise the number of
        iterations, or -1 on breakdown. `solve` says why.
    comparison : Comparison
        Only with ``compare=True``.

    References
    ----------
    .. [1] J. Liu and S. J. Wright, "An Accelerated Randomized Kaczmarz Algorithm".

    Examples
    --------
    >>> from kzlinop import ark
    >>> x, info = ark([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0], 1e-10)
    >>> x.round(6), info
    (array([1., 1.]), 0)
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
        outliers=outliers, reorthogonalize=reorthogonalize,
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
