"""A matrix and what is known of it. Every public call solves through here."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._driver import Driver, Monitor, Shaping, Solution
from .._lazy import lazy
from .._methods import METHODS, RandomStream, Setup, candidates
from .._operators import Operator, Rows, Source, scaled
from .._operators.arrays import (
    as_bounds,
    as_columns,
    as_damping,
    as_root_weights,
    require_finite,
    split_columns,
    working_type,
)
from .._operators.communicator import SERIAL, Communicator
from .._operators.real_form import RealForm
from .._operators.recover import Watch
from .._operators.stacked import stacked
from .._options import Options
from .._precondition import as_diagonal, supplied
from .._problem import Iterate, Problem
from .._result import Result, Status
from .._selection import Selection, select
from .._stopping import Residual, Verdict
from .._strategy import Cache, Context, carry_out
from .._strategy.limits import default_maxiter, worthwhile_workers
from .._typing import Array
from .batched import solve_together, wants_rows
from .express import solve_at_once
from .report import make_result
from .selected import begin_selected, report_rejected

# A Solver keeps what it built for this many combinations of type, damping and weights.
KEPT_CACHES = 2
VECTOR = Shaping(vector=True)


class Posed(NamedTuple):
    """A solve that is checked and ready to run."""

    cache: Cache
    setup: Setup
    names: tuple[str, ...]  # of the methods that may run
    solutions: list[Solution]
    shape: Shaping


class System:
    recovers_rows = False  # from an operator, even for a method that can do without

    def __init__(self, A: Any, comm: Communicator = SERIAL) -> None:
        self.source = A if isinstance(A, Source) else Source(A)
        self.comm = comm
        self.kernels = _kernels.active
        self._operators: dict[np.dtype[Any], Operator] = {}
        self._caches: list[tuple[Operator, Array | None, Cache]] = []

    def operator(
        self, dtype: np.dtype[Any], need_rows: bool, workers: int, watch: Watch | None = None
    ) -> Operator:
        """A in that working type, prepared on first use. Collective."""
        operator = self._operators.get(dtype)
        if operator is None or (need_rows and not isinstance(operator, Rows)):
            if operator is not None and (rows := operator.recovered()):
                return rows
            operator = self.source.prepare(
                dtype, need_rows, self.kernels, self.comm, workers, watch
            )
            operator.measure()
            self._operators[dtype] = operator
        return operator

    def solve(self, b: Any, x0: Any, options: Options, monitor: Monitor) -> Result:
        errors: Any = np.geterr() if options.callback else {}
        # Overflow on the way is caught by the true residuals, and must not warn.
        with np.errstate(all="ignore"):
            try:
                cache, setup, names, solutions, shape = self.pose(b, x0, options, monitor.watch)
                driver = Driver(setup, solutions, monitor)
                context = Context(cache, setup, names, [s.problem for s in solutions])
                driver.note_recovery(monitor.recovery)
                monitor.open(cache.operator, solutions, shape, errors)
                if shape.settled:
                    driver.record(shape.settled)
                carry_out(context, driver)
                result = make_result(driver, context, shape)
                if options.outliers:
                    m = cache.operator.shape[0]
                    report_rejected(result, solutions, m, shape, driver.factor)
                return result
            finally:
                monitor.close()

    def solve_at_once(self, b: Any, rtol: float, began: float) -> Result | None:
        """For a call that `is_plain`. None means that `solve` must do it."""
        source = self.source
        if source.matrix is None or b.dtype != source.dtype or len(b) != source.shape[0]:
            return None
        with np.errstate(all="ignore"):
            return solve_at_once(self.operator(b.dtype, False, 1), b, rtol, began)

    def pose(self, b: Any, x0: Any, options: Options, watch: Watch | None = None) -> Posed:
        """Check and prepare everything, and solve the columns that need no plan. Collective."""
        if form := self.real_form(b, x0, options):
            return self._pose_real(form, b, x0, options, watch)
        if options.bounds is not None and not options.bounded:
            options = dataclasses.replace(options, bounds=None)
        comm, (m, n) = self.comm, self.source.shape
        b, x0, dtype = self.checked(b, x0)
        if not comm.serial:
            dtype = comm.common_type(dtype)
        count = b.shape[1] if b.ndim == 2 else 1
        bounds = None if options.bounds is None else as_bounds(options.bounds, n, dtype)
        roots = None if options.weights is None else as_root_weights(options.weights, m)

        damp = options.damp
        if type(damp) is not float:
            damp = as_damping(damp, n)
            options = dataclasses.replace(options, damp=damp)

        names = candidates(options, b.ndim == 2)
        workers, kind = 1 if options.workers == 1 else options.threads, options.M_kind
        if self.source.opaque and comm.serial and wants_rows(options, count, n):
            with contextlib.suppress(ValueError):  # then its products must do
                self.operator(dtype, True, workers, watch)
        operator = self.operator(dtype, self.needs_rows(names, options), workers, watch)
        cache = self._cache(operator, roots, damp)
        if kind is not None and (rows := operator.recovered()):
            operator, cache = rows, cache.on_rows()
        if workers != 1 or not comm.serial:
            if options.method == "auto":
                workers = worthwhile_workers(operator, count, workers)
            workers = min(*comm.gather(workers), max(operator.total_rows, count, 1))
        if cache.operator.stack:
            if bounds is not None and names[0] == "rk" and not damp.all():
                raise ValueError("rk with bounds needs every damp above 0; use method='auto'")
            options = dataclasses.replace(options, damp=0.0, lstsq=True)
        base = cache.plain
        if kind not in ("auto", None, "factor"):
            base = supplied(options.M, kind, cache.operator, options.damp)
            base = cache.built.setdefault(kind, base) if kind == "columns" else base
            if not base.ready:
                base.setup()

        maxiter = options.maxiter or default_maxiter(
            operator, bounds is not None and "cgnr" not in names, bounds is not None
        )
        setup = Setup(base, options, maxiter, workers, RandomStream(options.rng), bounds)
        if settled := solve_together(cache, setup, names, b, x0, roots):
            b = b[:, settled.rest]
            x0 = x0[:, settled.rest] if x0 is not None and x0.shape[1:] == (count,) else x0
        bs = split_columns(b, dtype)
        x0s: list[Any] = [None] if x0 is None else split_columns(x0, dtype)
        selection = select(options, cache.operator, roots) if options.selects else None
        solutions = []
        for column, vector in enumerate(bs):
            if roots is not None:
                vector[roots == 0] = 0  # it may be NaN
                vector *= roots
            start = x0s[column if len(x0s) > 1 else 0]
            solutions.append(
                _begin(cache.operator, vector, start, options, bounds, workers, column, selection)
            )
        empty = None if count else np.empty((n, 0), dtype)
        shape = VECTOR if b.ndim == 1 else Shaping(False, empty, settled=settled)
        return Posed(cache, setup, names, solutions, shape)

    def needs_rows(self, names: tuple[str, ...], options: Options) -> bool:
        """Rows are worth recovering from an operator only where nothing else will do."""
        products_serve = "products alone" in METHODS[names[0]].honours
        return (
            self.recovers_rows
            or not (products_serve and self.comm.serial)
            or options.M_kind == "factor"
        )

    def _cache(self, operator: Operator, roots: Array | None, damp: float | Array) -> Cache:
        caches = self._caches
        for held, held_roots, cache in caches:
            stack = cache.operator.stack
            same = held is operator and np.array_equal(stack.damp if stack else cache.damp, damp)
            if same and (held_roots is roots or np.array_equal(held_roots, roots)):  # type: ignore[arg-type]
                return cache
        if isinstance(damp, float):
            cache = Cache(operator if roots is None else scaled(operator, rows=roots), damp)
        else:
            cache = Cache(stacked(operator, roots, damp), 0.0)
        if roots is not None:
            require_finite("A times the weights", cache.operator.frobenius)
        self._caches = [(operator, roots, cache), *caches[: KEPT_CACHES - 1]]
        return cache

    def real_form(self, b: Any, x0: Any, options: Options) -> RealForm | None:
        """The real system to solve instead: for bounds, or if A is linear only over the reals."""
        if options.bounds is None:
            return None if self.source.operator is None else self.source.real_form(b, x0)
        b, _, dtype = self.checked(b, x0)
        return self.source.with_real_unknowns(b, dtype, frugal=options.M is None)

    def real_system(self, form: RealForm) -> System:
        if form.source is self.source:
            return self
        if form not in self._real_systems:
            real = self._real_systems[form] = System(form.source, self.comm)
            real.kernels, real.recovers_rows = self.kernels, self.recovers_rows
        return self._real_systems[form]

    def _pose_real(
        self, form: RealForm, b: Any, x0: Any, options: Options, watch: Watch | None
    ) -> Posed:
        if options.bounds is None and not self.comm.serial:
            raise ValueError("A is linear only over the reals; under MPI, give its real form")
        if options.selects and (form.complex_rows or form.complex_unknowns):
            raise ValueError(
                "inequalities and outliers need a real system, with bounds or where A is linear "
                "only over the reals; give its real form, with real and imaginary parts stacked"
            )
        m, n = self.source.shape
        changes: dict[str, Any] = {}
        b, x0, _ = self.checked(b, x0)
        if options.weights is not None:
            changes["weights"] = form.repeat_rows(as_root_weights(options.weights, m) ** 2)
        if form.complex_unknowns:
            if type(options.damp) is not float:
                changes["damp"] = form.repeat_unknowns(np.full(n, as_damping(options.damp, n)))
            if options.M_kind == "operator":
                raise ValueError(
                    "A has complex unknowns and is linear only over the reals, so it takes no "
                    "M but a diagonal"
                )
            if options.M_kind == "diagonal":
                changes["M"] = form.repeat_unknowns(as_diagonal(options.M, n))
        real = self.real_system(form)
        x0 = None if x0 is None else form.to_unknowns(x0)
        posed = real.pose(form.to_rows(b), x0, dataclasses.replace(options, **changes), watch)
        return posed._replace(shape=posed.shape._replace(restore=form.from_unknowns))

    @lazy
    def _real_systems(self) -> dict[RealForm, System]:
        return {}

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


def _begin(
    operator: Operator,
    b: Array,
    x0: Array | None,
    options: Options,
    bounds: tuple[Array, Array] | None,
    workers: int,
    column: int,
    selection: Selection | None,
) -> Solution:
    """The problem for one right-hand side, and the verdict on its start."""
    b_norm = operator.norm(b)
    if not b_norm < math.inf:
        require_finite("b", b_norm)
    if x0 is not None:
        require_finite("x0", operator.kernels.norm(x0))
    tolerance = max(options.rtol * b_norm, options.atol)
    zero = np.zeros(operator.shape[1], operator.dtype)
    if operator.stack is not None:
        lower = zero if x0 is None else operator.stack.damp * x0
        b = np.concatenate([b, lower[: operator.shape[0] - len(b)]], dtype=b.dtype)
        require_finite("damp * x0", b_norm := operator.norm(b))
    zero_allowed = bounds is None or not np.clip(zero, *bounds).any()
    # As in SciPy's solvers, b = 0 gives x = 0 from any start, unless that is no minimum.
    if x0 is None or (
        zero_allowed and not (b_norm or options.damp or options.inequalities is not None)
    ):
        x0 = zero
    problem = Problem(
        operator, b, b_norm, x0, tolerance, options.rtol, options.damp, bounds, workers, column
    )
    if selection is not None:
        return begin_selected(problem, selection, options.atol)
    if x0 is zero and zero_allowed:
        start, met = Iterate(zero, b, b_norm, b_norm, 0.0), b_norm <= tolerance
        return Solution(problem, Verdict(start, 1.0, met, Status.CONVERGED if met else None))
    start = problem.measure(problem.clipped(x0).copy())
    if start.norm == math.inf:
        raise ValueError("A @ x0 overflows; start from a smaller x0")
    return Solution(problem, Residual().check(problem, start))
