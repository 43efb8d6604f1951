"""`Solver`: a matrix that is prepared once."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._driver import Monitor
from .._methods import candidates
from .._operators import Source
from .._options import Options, refuse_unknown
from .._result import Result
from .._solve import System


class Solver:
    """Prepare A once, and solve for many right-hand sides in turn.

    It keeps the row norms, any converted or recovered copy of A, the transpose, any
    factorization, the method that "auto" chose and the λ that ark learnt.

    Before each solve it takes a checksum of A, and starts afresh if A has been changed.
    A pickle or copy of it holds A and the options, and prepares A again when first used.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
    method, lstsq, damp, lam, sampling, cycle, relax, bounds, rng, workers, M, weights : optional
        As in `solve`.
    inequalities, outliers, reorthogonalize : optional
        Likewise.

    Examples
    --------
    >>> from kzlinop import Solver
    >>> solver = Solver([[2.0, 0.0], [0.0, 4.0]])
    >>> solver.solve([2.0, 2.0]).x.round(6), solver.solve([4.0, 4.0]).x.round(6)
    (array([1. , 0.5]), array([2., 1.]))
    """

    def __init__(
        self,
        A: Any,
        *,
        method: str = "auto",
        lstsq: bool | str = "auto",
        damp: float | ArrayLike = 0.0,
        lam: float | str = "auto",
        sampling: str = "shuffle",
        cycle: int | None = None,
        relax: float = 1.0,
        bounds: Any = None,
        rng: Any = None,
        workers: int = 1,
        M: Any = "auto",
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
        )  # fmt: skip
        self._A = A
        self._prepared: tuple[System, object] | None = self._prepare(weights)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_prepared": None}

    def _prepare(self, weights: Any) -> tuple[System, object]:
        system, options = System(Source(self._A, weights)), self._options
        need_rows = system.needs_rows(candidates(options, many_columns=True), options)
        with np.errstate(all="ignore"):
            if system.source.opaque:  # which rows to recover, if any, depends on b
                return system, system.source.fingerprint() if need_rows else None
            form = system.real_form(np.zeros(system.source.shape[0], np.float32), None, options)
            solved = system.real_system(form) if form else system
            solved.operator(solved.source.dtype, need_rows, options.threads)
            return system, system.source.fingerprint()

    def _current_system(self, weights: Any) -> System:
        prepared, source = self._prepared, Source(self._A, weights)
        if prepared is not None:
            if prepared[1] is None:  # of an operator's products nothing is kept to go stale
                return System(source)
            with np.errstate(all="ignore"):
                if prepared[0].source.stands_for(source) and source.fingerprint() == prepared[1]:
                    return prepared[0]
        self._prepared = prepared = self._prepare(weights)
        return prepared[0] if prepared[1] is not None else System(source)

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
        """Solve ``A @ x = b``.

        The arguments and the result are those of `kzlinop.solve`. An option of the
        constructor that is given here applies to this solve alone.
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

    def __repr__(self) -> str:
        source = Source(self._A)
        return f"<Solver: shape {source.shape}, {source.dtype}, method={self._options.method!r}>"
