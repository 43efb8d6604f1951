"""`Solver`: a matrix that is prepared once."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._monitor import Monitor
from ._operators import Rows, Source
from ._options import Options
from ._result import Result
from ._system import System


class Solver:
    """Prepare A once, and solve for many right-hand sides in turn.

    It keeps the row norms, any converted or recovered copy of A, the transpose, the
    method that "auto" chose and the λ that ark learnt.

    Each solve answers for A as it is then. It compares one product with A against the
    last, and if the caller has changed A, prepares it afresh.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
    method, lstsq, damp, lam, sampling, cycle, relax, bounds, rng, workers : optional
        As in `solve`.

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
        damp: float = 0.0,
        lam: float | str = "auto",
        sampling: str = "shuffle",
        cycle: int | None = None,
        relax: float = 1.0,
        bounds: Any = None,
        rng: Any = None,
        workers: int = 1,
    ) -> None:
        self._options = Options(
            method=method, lstsq=lstsq, damp=damp, lam=lam, sampling=sampling, cycle=cycle,
            relax=relax, bounds=bounds, rng=rng, workers=workers,
        )  # fmt: skip
        self._A = A
        self._prepared = self._prepare()

    def _prepare(self) -> tuple[System, object]:
        system = System(self._A)
        need_rows = "cgnr" not in self._options.candidates(many_columns=True)
        with np.errstate(all="ignore"):
            operand = system.operand(system.source.dtype, need_rows, self._options.threads)
            # Of an opaque operator nothing is kept that could go stale.
            return system, system.source.fingerprint() if isinstance(operand, Rows) else None

    def _current_system(self) -> System:
        fingerprint = self._prepared[1]
        if fingerprint is None:
            return System(self._A)
        with np.errstate(all="ignore"):
            changed = Source(self._A).fingerprint() != fingerprint
        if changed:
            self._prepared = self._prepare()
        return self._prepared[0]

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
        options = dataclasses.replace(
            self._options, rtol=rtol, atol=atol, maxiter=maxiter, callback=callback,
            callback_type=callback_type, history=history, progress=progress, **overrides,
        )  # fmt: skip
        return self._current_system().solve(b, x0, options, Monitor(options, began))

    def __repr__(self) -> str:
        source = self._prepared[0].source
        return f"<Solver: shape {source.shape}, {source.dtype}, method={self._options.method!r}>"
