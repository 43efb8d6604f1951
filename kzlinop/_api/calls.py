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

    Of many solutions, the one nearest `x0` is returned; the Notes list the exceptions.
    No input is modified.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
        Of any shape and rank. A canonical CSR matrix or a C-ordered array of the working type
        is used where it lies.
    b : array_like, shape (m,) or (m, k)
        One right-hand side, or k of them.
    x0 : array_like, shape (n,) or (n, k), optional
        The start; zero by default. Unless there is a `prior`, it is also the centre of `damp`.
    rtol, atol : float, optional
        The tolerances of the two tests of success, which `Status` defines. The first asks for
        ``norm(b - A @ x) <= max(rtol * norm(b), atol)``.
    maxiter : int, optional
        The most iterations, for all stages together: passes over the rows for rk, ark and sark,
        and steps for the others. The default is at least ``10 * n``, and several seconds'
        worth for a small system; for rk with `bounds` it is 1,000 to 100,000. A small limit
        gives CG's smooth early iterate: see :doc:`choosing`.
    callback : callable, optional
        Called after every iteration. Raising `StopIteration` ends the solve. Watching changes
        no bit of the result.
    callback_type : {"x", "state"}, optional
        Whether the callback gets a copy of the iterate, or a `State`.
    method : {"auto", "rk", "ark", "sark", "cgnr", "cgmn", "minres"}, optional
        Randomized Kaczmarz; its accelerated form; the paper's sparse form of that; conjugate
        gradients (CG) on the normal equations; CG over Kaczmarz sweeps; or, for a Hermitian A,
        MINRES. "auto" chooses among those that honour the other options.
    lstsq : {"auto", True, False}, optional
        With "auto" or True, a least-squares solution is a success. True also says that you
        expect noise, which saves finding that out. A residual within ``rtol * norm(b)`` then does
        not end the solve: it goes on until the fit is right, or the residual is within
        ``rtol**2 * norm(b)``, `atol` or rounding, and is ``CONVERGED`` even if it gets no further.
        With False, a system with no solution fails, though x is its least-squares solution.
    damp : float or array_like of shape (n,), optional
        Minimize ``norm(A @ x - b)**2 + norm(damp * (x - prior))**2``, whatever `lstsq` is. A zero
        leaves its unknown free, as an intercept is. The tests of success then apply to A stacked
        on ``diag(damp)``.
    prior : float or array_like of shape (n,) or (n, k), optional
        The centre to which `damp` pulls x. By default it is `x0`, as in SciPy. For a warm start
        that leaves the problem as it is, pass ``x0=previous, prior=0``.
    penalty : Tikhonov, L1, TotalVariation, or a list of them, optional
        Minimize ``F = norm(A @ x - b)**2 / 2 + norm(damp * (x - prior))**2 / 2`` plus these,
        whatever `lstsq` is. See :doc:`penalties`.
    constraints : scipy.optimize.LinearConstraint, or a list of them, optional
        Minimize within ``lb <= C @ x <= ub``. Rows may be redundant, and in any units. If no x is
        feasible, the status is ``INCONSISTENT``. See :doc:`constraints`.
    lam : float, "auto" or "warmup", optional
        For ark and sark: the paper's λ, a lower bound on the least nonzero eigenvalue of
        ``A^H A`` after the rows are scaled to norm 1. A number is cut down to m, the most that λ
        can be. "auto" adapts it, and "warmup" is the paper's estimate.
    sampling : {"shuffle", "uniform", "norm", "cyclic", "greedy"}, optional
        The order of rows for rk, ark and sark: a new permutation each pass, or independent
        draws. For rk only: draws by squared row norm, the stored order, or the farthest from x
        of every four random rows, which reads A four times in an iteration.
    cycle : int, optional
        For sark: the steps between flushes of its caches. The default, ``sqrt(6 / density)``,
        balances their cost against that of the steps.
    relax : float, optional
        For rk and cgmn: the length of a step, in (0, 2), where 1 is an exact projection.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each side is a number or n numbers, and None, alone or in a list, is no bound. Every
        iterate keeps to them. "auto" and cgnr find the minimum within them, and so does rk with
        `damp`. Without it, rk only projects, and refuses ``lstsq=True``. See :doc:`constraints`.
    rng : seed or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`. The same seed, options, release and machine give
        the same bits. Without it, the ark that "auto" runs on a damped problem has a fixed seed.
    history : bool, optional
        Record the true residual, time and operations of every iteration, as a `History`.
    progress : bool, optional
        Show a tqdm bar. It says how far the residual has come, on a log scale, and when A is
        being factored or recovered from an operator.
    workers : int, optional
        Threads: for cgnr, cgmn and minres, and for every method if b is 2-D. -1 means all that
        ``OMP_NUM_THREADS`` and threadpoolctl allow.
    M : {"auto", None, "columns", "factor"}, 1-D array, matrix or LinearOperator, optional
        A right preconditioner: the method works on ``A @ M``, while x, callbacks and every test
        stay in your own variables.

        - "auto": ``method="auto"`` chooses one, and a named method has none.
        - None: none, so memory stays O(m + n). "auto" may still scale the rows.
        - "columns", a 1-D array or a diagonal matrix: scale the columns to norm 1, or by that
          diagonal, which must hold no zero. These suit every method, and A is not copied.
        - "factor": factor A, however long that takes. An operator is first recovered as a
          matrix. Needs cgnr or "auto".
        - Any other n-by-n matrix or operator is applied as it is, by cgnr or "auto". Unlike the
          M of `gmres`, it needs ``rmatvec``, unless random products show it to be Hermitian.
    normal_preconditioner : matrix or LinearOperator, shape (n, n), optional
        A Hermitian positive definite P that approximates the inverse of ``A^H A``, with any
        `weights`, `damp` and `Tikhonov` terms, such as PyAMG's ``aspreconditioner()``. For cgnr or
        "auto", in place of `M`, and not with `bounds`. It needs no ``rmatvec``.
    weights : array_like, shape (m,), optional
        Numbers ≥ 0: minimize ``sum(weights * abs(b - A @ x)**2)``. Every test and norm is then
        the weighted one. A row of weight zero is ignored, and may hold NaN or infinity.
    inequalities : True or array_like of bool, shape (m,), optional
        These rows mean ``A[i] @ x <= b[i]``, and only their violations count in the residual.
        For "auto" and rk, on real systems. See :doc:`constraints`.
    outliers : float, optional
        The share of rows, below 0.5, that may be wrong. The test of success covers the rest,
        and ``Result.rejected`` marks those left out. If the rest are noisy, add ``lstsq=True``.
        For "auto" and rk. See :doc:`regression`.
    reorthogonalize : "auto", bool or int, optional
        For cgnr: keep each gradient orthogonal to the first ones, which saves products for
        memory and arithmetic. A number is the most vectors of length n to keep, and True keeps
        up to 1 GB of them. For an operator, unless ``M=None``, "auto" keeps nine, or more
        if n is small, and drops them if no singular value stands out. minres does the same with
        16, also for a dense A. Not with `bounds`, or an M that mixes the unknowns.

    Returns
    -------
    Result
        Check its ``success`` before you use its ``x``.

    Raises
    ------
    ValueError, TypeError
        For bad input, such as NaN, infinity, masked entries or malformed sparse indices. Also
        for an option that the method cannot honour; the message names the methods that can.

    See Also
    --------
    ark : The same solver, called as SciPy's are.
    Solver : Prepare A once and solve many times.

    Notes
    -----
    **Which solution.** These are the exceptions to the one nearest `x0`:

    - b = 0 gives x = 0, as in SciPy, unless `damp`, `bounds` or `inequalities` says otherwise.
    - With ``M="columns"``, or your own M, x has the least ``norm(inv(M) @ (x - x0))``. A
      `normal_preconditioner` counts as ``M @ M^H``.
    - With `bounds`, `constraints`, `inequalities`, `L1` or `TotalVariation`, x may be any of
      those that do equally well.
    - With `outliers`, if no factorization fits in memory and the columns' norms differ more than
      30-fold, "auto" scales the columns as ``M="columns"`` does. ``Result.stages`` shows it.

    **A damp for each unknown** copies nothing: CG and the factorizations see A stacked on
    ``diag(damp)``, and row methods scale the columns as they read them. rk and ark project up to
    eight free columns out of the rows. With more, or with any for sark, cgmn or greedy steps, a row
    method sweeps a transposed copy of A. rk with `bounds` needs every damp above zero. Values that
    span many decades slow a row method, so leave those to "auto". A wide A is factored on its long
    side, where a single damp would use the short one.

    **Bounds.** A minimum is ``LEAST_SQUARES``, or ``CONVERGED`` if its residual meets the
    tolerance; with ``lstsq=False`` one above the tolerance is ``INCONSISTENT``. Without `damp` or
    ``lstsq=True``, rk may run first, while it looks set to reach a solution or the noise level
    `atol`. `relax` and `sampling` imply rk. ``method="cgnr"``, ``M=None`` and a diagonal M give
    projected CG, and an M that mixes the unknowns is refused. A sparse factorization and a whole
    active-set solve each count as one iteration. If the columns that are not at a bound have a
    condition number above about 10⁶, it takes a dense factorization or `damp` to finish.

    **Inequalities, outliers and greedy rows** combine with each other, and with `bounds`, `relax`,
    `weights`, a diagonal M, float32, many right-hand sides and any form of A. None takes another
    method than rk, any other M, or MPI. Inequalities take no ``lstsq=True``. Only greedy rows take
    `damp`, or an operator that is linear only over the reals. The residual norm, the history and
    the progress bar count only violations and kept rows, as the test does.

    With `inequalities`, a feasible `x0` is returned as it is. If b and `atol` are zero, `x0` is
    still the start, and the tolerance is the rounding error of ``A @ x0``, which is
    ``4 * eps * norm(A, "fro") * norm(x0)``. A run that stands still without a proof that no point
    is feasible ends as ``MAXITER``.

    With `outliers`, the test leaves out the ``k = floor(outliers * m)`` rows with the largest
    ``abs(r[i]) / norm(A[i])``, where m counts no row of weight zero. Those that agree with x are
    taken back, as far as the tolerance has room for them. The tolerance takes ``norm(b)`` without
    its k largest entries, so that a gross error cannot loosen it; the least nonzero entry always
    stays. On exact data, x is right to rounding level where A is factored, and otherwise to 1e-4
    of the tolerance. With ``method="rk"``, an x that meets the tolerance and that the L1 fit
    confirms is returned as it is. Otherwise, on noisy data, x is the least-squares fit of the kept
    rows. With ``lstsq=True`` that fit is the success, and a row is rejected only if its residual
    is too large for the noise, whose size the median residual shows.

    **Types.** The working type is float32, float64, complex64 or complex128, promoted over A, b
    and x0. Integers and booleans count as float64, and only `kzlinop.compat` takes `longdouble`.
    The sparse matrices of pandas, pydata/sparse, PyTorch and JAX stay sparse. An A that cannot be
    used where it lies, such as a float32 A with a float64 b, is copied once, and success is then
    confirmed on your own A. Do not change A from another thread during a solve.

    **Operators.** ``aslinearoperator(B)`` and PyLops' ``MatrixMult``, also scaled, transposed or
    conjugated, are used as the matrix itself; their subclasses are not. For others, see
    :doc:`operators`. A least-squares verdict takes nine more products. They measure the column
    norms, the adjoint, and the precision in which the operator really computes, which may be lower
    than its ``dtype``.

    An operator that is linear only over the reals, such as a real FFT, is solved on real and
    imaginary parts. Its ``rmatvec`` must be the adjoint for ``Re(y^H x)``. If it takes only real
    vectors, x is real, and `x0` must be. An operator with a real ``dtype`` that returns complex
    values is a `TypeError`, unless it is PyLops' ``toreal`` or ``toimag``, or sets
    ``clinear=False``.

    **Missing data.** `weights` copy nothing, unless A has NaN or infinity in a row of weight
    zero. A matrix in memory is then copied once, with those rows set to zero; a mapped file or
    a `RowOperator` is not. An operator costs one more product, which finds those rows. If its
    ``rmatvec`` spreads the NaN over its result, it is recovered as a matrix.

    **A real x for a complex system.** With `bounds`, x is real even if A or b is complex, in the
    precision of the working type. ``bounds=(None, None)`` asks only for that. It suits every
    method, and gives the real solution nearest `x0`. `x0` must be real, and `inequalities` and
    `outliers` are refused. Each row becomes two, its real and then its imaginary part, and
    residual norms stay those of the complex system. The cost in memory is:

    - One copy for a matrix in memory: of the size of a complex A if it is dense, and with each
      index twice if it is sparse and complex.
    - No more than for a real system for a real CSR matrix, for any real matrix if b has no
      imaginary part, and for an operator.
    - Nothing for a mapped file or a `RowOperator`, nor under ``M=None`` for a large dense or
      CSR matrix. Their rows are split as they are read, which is slower.

    **Threads.** The same `workers` gives the same bits, however many threads really run. A build
    without OpenMP runs the parts in turn, and so does a process with no address space left for
    the threads' stacks. Threads also work in a forked process, where they take longer to start.
    "auto" uses fewer than `workers` if each would get under 250,000 + 8n nonzeros. cgnr adds up
    the products of the parts. In cgmn each part sweeps its own copy of x, and CG runs on the sum
    of the corrections, which keeps the nearest solution.

    **When memory runs short**, as under ``ulimit -v``:

    - In a factorization, a copy of A or the start of a later stage, the solve goes on with
      another stage. ``Result.stages`` says "out of memory", and so does the message of a failure.
      A `Solver` tries again on its next solve.
    - In an iteration or a check, that stage ends, and another goes on from its x. If none is left,
      the status is ``BREAKDOWN``, and x is the best that could be checked. Under MPI, all ranks
      raise `MemoryError` instead.
    - In preparing the input or the first stage's vectors, or for the ``calc_var`` of
      `compat.lsqr`, it is a `MemoryError`, before any iteration.

    OpenBLAS hangs or ends the process if it cannot map its buffer. So ``import kzlinop`` has
    NumPy's and SciPy's copies map theirs, if that leaves 64 MB free. With the wheels they take
    64 MB of address space, and no memory until they are used. Without them nothing is factored.
    Solves that run at once in several Python threads need a buffer each, which is not reserved.

    Examples
    --------
    Fit a line to noisy measurements, of which one is missing:

    >>> import numpy as np
    >>> from kzlinop import solve
    >>> t = np.linspace(0, 10, 200)
    >>> A = np.column_stack([np.ones(200), t])
    >>> b = 3 + 0.5 * t + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> b[17] = np.nan
    >>> result = solve(A, b, weights=np.isfinite(b))
    >>> result.success, result.status.name, result.x.round(1)
    (True, 'LEAST_SQUARES', array([3. , 0.5]))

    Precondition a square system by an incomplete LU factorization, with its adjoint:

    >>> import scipy.sparse
    >>> from scipy.sparse.linalg import LinearOperator, spilu
    >>> A = scipy.sparse.diags([-1.5, 2, -0.5], [-1, 0, 1], shape=(500, 500), format="csc")
    >>> ilu = spilu(A)
    >>> M = LinearOperator(A.shape, ilu.solve, rmatvec=lambda y: ilu.solve(y, "H"))
    >>> solve(A, np.ones(500), M=M, rtol=1e-10).success
    True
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
    So a system with no solution, as with noisy data, gives ``info > 0``, unless you pass
    ``lstsq=True`` or `damp`. x is then still the least-squares solution.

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
    compare : bool, optional
        Also run CG on the normal equations, and return the two side by side.
    history : bool, optional
        Have that comparison record every iteration, rather than a sample of them.

    Returns
    -------
    x : ndarray, shape (n,)
        The solution, chosen as in `solve`; always finite.
    info : int
        0 if the recomputed residual meets the tolerance, and -1 on breakdown. Otherwise it is the
        number of iterations. Then either no x meets the tolerance, and x is the least-squares
        solution nearest `x0`; or `maxiter`, rounding error or the callback ended the solve. To
        tell which, read the status of ``solve(A, b, method="ark", lstsq=False)``.
    comparison : Comparison
        Only with ``compare=True``.

    Notes
    -----
    Kaczmarz's steps cannot settle on noisy data. When they stall, a few dozen steps of CG look for
    a solution, while x stands still. If their residual levels off, "auto" finds the least-squares
    solution, and the callback sees its iterates. It may factor A for that, unless ``M=None``.

    The momentum depends on λ, which `lam` sets:

    - A number runs the paper's coefficients exactly.
    - "warmup" runs plain Kaczmarz for a tenth of `maxiter`, 300 passes at most, and applies the
      paper's cautious estimate to the last ten. If the residual did not fall, λ is 0.
    - "auto" starts as plain Kaczmarz. It lowers λ, by up to four times, whenever the residual
      falls at less than 0.8 of the rate that λ promises.

    "auto" also takes more momentum than the paper does. The paper allows for a row with leverage
    1, which is a row that alone determines some direction of x. "auto" assumes a leverage of n/m
    for tall matrices, and at most 0.7 under shuffling. If the residual rises, it assumes more,
    and restarts the momentum.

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
