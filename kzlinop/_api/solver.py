"""`Solver`: a matrix that is prepared once."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._driver import Monitor
from .._factorization import Analyses
from .._methods import candidates
from .._options import Options, refuse_unknown
from .._result import Result
from .._solve import System
from .._solve.covariance import covariance
from .._source import Source
from .._typing import Array


class Solver:
    """Prepare A once, and solve for many right-hand sides in turn.

    It keeps any copy or factorization of A, and the method that "auto" chose, for the two newest
    combinations of `damp`, `Tikhonov` penalties and `weights`. The ordering of a sparse
    factorization is kept even when those, or the values in A, change.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
        Of any shape and rank.
    method, lstsq, damp, prior, penalty, weights : optional
        The method and what it minimizes, as in `kzlinop.solve`.
    bounds, constraints, inequalities, outliers : optional
        The rest of the problem, likewise.
    M, normal_preconditioner, workers, rng, lam, sampling, cycle, relax, reorthogonalize : optional
        How the method runs, likewise.

    Notes
    -----
    You may change A between solves. Each solve takes a checksum of A's entries, and starts
    afresh if it differs from the last. A recovered operator is compared by four products instead.
    An array of `damp` is copied, so pass a new one to `solve`. Later solves use what earlier ones
    learnt, such as the λ of ark, so a seed need not repeat their bits.

    Threads may share a `Solver`. A pickle or copy of one holds A and the options, and prepares
    A again when it is first used.

    Examples
    --------
    Take ten implicit steps of the heat equation, which all have the same matrix:

    >>> import numpy as np
    >>> import scipy.sparse
    >>> from kzlinop import Solver
    >>> A = scipy.sparse.diags([-50.0, 101.0, -50.0], [-1, 0, 1], shape=(1001, 1001))
    >>> solver = Solver(A)
    >>> heat = np.zeros(1001)
    >>> heat[500] = 1.0
    >>> for step in range(10):
    ...     heat = solver.solve(heat, rtol=1e-10).x
    >>> print(f"total {heat.sum():.3f}, peak {heat.max():.3f}")
    total 1.000, peak 0.013
    """

    def __init__(
        self,
        A: Any,
        *,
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
        workers: int = 1,
        M: Any = "auto",
        normal_preconditioner: Any = None,
        weights: ArrayLike | None = None,
        inequalities: ArrayLike | None = None,
        outliers: float = 0.0,
        reorthogonalize: bool | int | str = "auto",
        **unknown: Any,
    ) -> None:
        refuse_unknown("Solver", unknown)
        if unknown:
            raise TypeError(f"{next(iter(unknown))} is an option of Solver.solve, not of Solver")
        self._options = Options(
            method=method, lstsq=lstsq, damp=damp, lam=lam, sampling=sampling, cycle=cycle,
            relax=relax, bounds=bounds, rng=rng, workers=workers, M=M, weights=weights,
            inequalities=inequalities, outliers=outliers, reorthogonalize=reorthogonalize,
            prior=prior,
            penalty=penalty, constraints=constraints,
            normal_preconditioner=normal_preconditioner,
        )  # fmt: skip
        self._A, self._analyses = A, Analyses()
        self._prepared: tuple[System, object] | None = self._prepare(weights)

    def __getstate__(self) -> dict[str, Any]:
        return {"_options": self._options, "_A": self._A}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _prepared=None, _analyses=Analyses())

    def _prepare(self, weights: Any) -> tuple[System, object]:
        system, options = self._new_system(Source(self._A, weights)), self._options
        need_rows = system.needs_rows(candidates(options, many_columns=True), options)
        with np.errstate(all="ignore"):
            if system.source.opaque:  # which rows to recover, if any, depends on b
                return system, system.source.fingerprint() if need_rows else None
            form = system.real_form(np.zeros(system.source.shape[0], np.float32), None, options)
            solved = system.real_matrix(form) if form else system
            solved.operator(solved.source.dtype, need_rows, options.threads)
            return system, system.source.fingerprint()

    def _current_system(self, weights: Any) -> System:
        prepared, source = self._prepared, Source(self._A, weights)
        if prepared is not None:
            if prepared[1] is None:  # of an operator's products nothing is kept to go stale
                return self._new_system(source)
            with np.errstate(all="ignore"):
                if prepared[0].source.stands_for(source) and source.fingerprint() == prepared[1]:
                    return prepared[0]
        self._prepared = prepared = self._prepare(weights)
        return prepared[0] if prepared[1] is not None else self._new_system(source)

    def _new_system(self, source: Source) -> System:
        return System(source, analyses=self._analyses)

    def solve(
        self,
        b: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        rtol: float = 1e-5,
        atol: float = 0.0,
        maxiter: int | None = None,
        callback: Callable[[Any], object] | None = None,
        callback_type: str = "x",
        history: bool = False,
        progress: bool = False,
        **overrides: Any,
    ) -> Result:
        """Solve ``A @ x = b``, as `kzlinop.solve` does.

        Parameters
        ----------
        b : array_like, shape (m,) or (m, k)
            One right-hand side, or k of them.
        x0 : array_like, shape (n,) or (n, k), optional
            The start; zero by default. It is also the centre of `damp`, unless you give a `prior`.
        rtol, atol : float, optional
            The tolerances of the two tests of success, which `Status` defines.
        maxiter : int, optional
            The most iterations, for all stages together.
        callback : callable, optional
            Called after every iteration. Raising `StopIteration` ends the solve.
        callback_type : {"x", "state"}, optional
            Whether the callback gets a copy of the iterate, or a `State`.
        history : bool, optional
            Record every iteration, as a `History`.
        progress : bool, optional
            Show a progress bar. Needs tqdm.
        **overrides
            Any option of the constructor, for this solve alone.

        Returns
        -------
        Result
            Check its ``success`` before you use its ``x``.

        Examples
        --------
        More damping gives a smaller x:

        >>> import numpy as np
        >>> from kzlinop import Solver
        >>> rng = np.random.default_rng(0)
        >>> solver, b = Solver(rng.standard_normal((300, 80))), rng.standard_normal(300)
        >>> for damp in (1, 10, 100):
        ...     print(damp, f"{np.linalg.norm(solver.solve(b, damp=damp).x):.2f}")
        1 0.58
        10 0.38
        100 0.01
        """
        began = perf_counter()
        refuse_unknown("Solver.solve", overrides)
        options = dataclasses.replace(
            self._options, rtol=rtol, atol=atol, maxiter=maxiter, callback=callback,
            callback_type=callback_type, history=history, progress=progress, **overrides,
        )  # fmt: skip
        system = self._current_system(options.weights)
        result = system.solve(b, x0, options, monitor := Monitor(options, began))
        unkept = self._prepared is not None and self._prepared[1] is None
        if unkept and monitor.recovery and monitor.recovery.finished:
            with np.errstate(all="ignore"):
                self._prepared = system, system.source.fingerprint()
        return result

    def covariance(self, indices: ArrayLike | slice | None = None, **overrides: Any) -> Array:
        """A block of the inverse of ``A^H @ W @ A`` plus the quadratic terms, for standard errors.

        W holds the `weights`. The quadratic terms are `damp` and any `Tikhonov` penalty; bounds,
        constraints and other penalties play no part. Each index costs about one solve, and any
        factorization that `solve` has left serves again.

        Parameters
        ----------
        indices : array_like of int, slice or boolean mask, optional
            The unknowns; all by default.
        **overrides
            Any option of the constructor, for this call alone.

        Returns
        -------
        ndarray, shape (k, k)
            In double precision, to about six digits. Multiply it by the variance of the noise.
            The row and the column are NaN for an unknown that the data do not determine, such as
            one of a full set of dummies beside an intercept.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the solve for an index runs out of iterations or breaks down.

        Examples
        --------
        The last two columns are the same, so only the first coefficient has a variance:

        >>> from kzlinop import Solver
        >>> Solver([[1.0, 1, 1], [-1, 1, 1], [1, 0, 0], [-1, 0, 0]]).covariance().diagonal()
        array([0.25,  nan,  nan])
        """
        refuse_unknown("Solver.covariance", overrides)
        options = dataclasses.replace(self._options, **overrides)
        with np.errstate(all="ignore"):
            return covariance(self._current_system(options.weights), indices, options)

    def __repr__(self) -> str:
        source = Source(self._A)
        return f"<Solver: shape {source.shape}, {source.dtype}, method={self._options.method!r}>"
