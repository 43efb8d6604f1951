"""A matrix and what is known of it. Every public call solves through here."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import _kernels
from ._driver import Driver
from ._goals import Column
from ._methods import Learnt, Setup
from ._methods.auto import narrowed, worthwhile_workers
from ._monitor import Monitor
from ._operators import Operator, Rows, Source
from ._operators.arrays import as_bounds, as_columns, split_columns, working_type
from ._operators.communicator import SERIAL, Communicator
from ._options import Options
from ._plans import carry_out
from ._report import make_result
from ._result import Result
from ._typing import Array


class System:
    def __init__(self, A: Any, comm: Communicator = SERIAL) -> None:
        self.source = Source(A)
        self.comm = comm
        self.kernels = _kernels.active
        self._operands: dict[np.dtype[Any], Operator] = {}
        self._learnt: dict[tuple[np.dtype[Any], float], Learnt] = {}

    def operand(self, dtype: np.dtype[Any], need_rows: bool, workers: int) -> Operator:
        """A in that working type, prepared on first use."""
        operand = self._operands.get(dtype)
        if operand is None or (need_rows and not isinstance(operand, Rows)):
            operand = self.comm.together(
                lambda: self.source.prepare(dtype, need_rows, self.kernels, self.comm, workers)
            )
            operand.measure()
            self._operands[dtype] = operand
        return operand

    def solve(self, b: Any, x0: Any, options: Options, monitor: Monitor) -> Result:
        if self.comm.serial and (form := self.source.real_form(b, x0)):
            b, x0, _ = self.checked(b, x0)
            start = None if x0 is None else form.to_unknowns(x0)
            result = System(form.source.given).solve(form.to_rows(b), start, options, monitor)
            result.x = form.from_unknowns(result.x)
            return result
        errors: Any = np.geterr() if options.callback else {}
        # Overflow on the way is caught by the true readings, and must not warn.
        with np.errstate(all="ignore"):
            setup, method, columns = self.pose(b, x0, options)
            driver = Driver(setup, columns, monitor)
            try:
                monitor.open(columns, setup.vector, self.comm, errors)
                carry_out(driver, method)
                result = make_result(driver, "cgnr" if method == "auto" else method)
            finally:
                monitor.close()
        self.comm.gather(None)  # raises whatever a member is still holding
        return result

    def pose(self, b: Any, x0: Any, options: Options) -> tuple[Setup, str, list[Column]]:
        """Check and prepare everything. Returns the method to run, which may be "auto"."""
        comm = self.comm
        b, x0, dtype = comm.together(lambda: self.checked(b, x0))
        dtype = comm.common_type(dtype)
        bs, x0s = comm.together(lambda: _columns(b, x0, dtype))
        bounds = None
        if options.bounds is not None:
            bounds = as_bounds(options.bounds, self.source.shape[1], dtype)

        names = options.candidates(b.ndim == 2)
        workers = options.threads
        # Rows are worth recovering from an operator only where cgnr may not run.
        operand = self.operand(dtype, "cgnr" not in names or not comm.serial, workers)
        if options.method == "auto":
            workers = worthwhile_workers(operand, len(bs), workers)
        workers = min(*comm.gather(workers), max(operand.total_rows, len(bs), 1))
        learnt = self._learnt.setdefault((dtype, options.damp), Learnt())
        maxiter = options.maxiter or default_maxiter(operand, bounds is not None)
        setup = Setup(operand, options, maxiter, workers, learnt, bounds, b.ndim == 1)
        columns = [Column(setup, *both) for both in zip(bs, x0s, strict=True)]
        return setup, narrowed(names, operand), columns

    def single_column(self, b: Any, caller: str) -> Array:
        column = as_columns("b", b, self.source.shape[0], self.source.shape)
        if column.ndim == 2 and column.shape[1] != 1:
            raise ValueError(
                f"b has {column.shape[1]} columns, and {caller} takes one; use kzlinop.solve"
            )
        return column if column.ndim == 1 else column[:, 0]

    def checked(self, b: Any, x0: Any) -> tuple[Array, Array | None, np.dtype[Any]]:
        """b and x0 as arrays that fit A, and the type to work in."""
        shape, dtype = self.source.shape, self.source.dtype
        b = as_columns("b", b, shape[0], shape)
        if b.dtype != dtype:
            dtype = np.promote_types(dtype, working_type("b", b.dtype))
        if x0 is not None:
            x0 = as_columns("x0", x0, shape[1], shape)
            if x0.ndim == 2 and x0.shape[1] not in (1, b.shape[1] if b.ndim == 2 else 1):
                raise ValueError(
                    f"x0 must have one column, or one for each of b's; got {x0.shape} and {b.shape}"
                )
            dtype = np.promote_types(dtype, working_type("x0", x0.dtype))
        return b, x0, dtype


def _columns(
    b: Array, x0: Array | None, dtype: np.dtype[Any]
) -> tuple[list[Array], list[Array] | list[None]]:
    bs = split_columns("b", b, dtype)
    if x0 is None:
        return bs, [None] * len(bs)
    x0s = split_columns("x0", x0, dtype)
    return bs, x0s if len(x0s) == len(bs) else x0s * len(bs)


def default_maxiter(operand: Operator, bounded: bool) -> int:
    """SciPy's 10 n, or more where iterations are cheap: some seconds' worth in all."""
    m, n = operand.total_rows, operand.shape[1]
    cost = operand.total_entries + 4 * m + 50
    if bounded:  # noisy data runs to the end, so that must come soon
        return min(max(200_000_000 // cost, 1000), 100_000)
    if operand.calls_python and operand.comm.serial:
        cost += 10_000  # for the Python in each iteration
    return max(10 * n, 1000, 4_000_000_000 // cost)
