"""From the caller's arguments to checked problems, one for each right-hand side."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from .._driver import Shaping, Solution
from .._inputs.arrays import (
    as_damping,
    as_root_weights,
    require_finite,
    split_columns,
)
from .._methods import METHODS, Minres, RandomStream, Rk, Setup, candidates
from .._methods.minres import require_hermitian
from .._operators import Operator, Rows
from .._options import Options
from .._precondition import as_diagonal, build, supplied
from .._problem import Iterate, Problem
from .._recovery import Watch
from .._source import RealForm
from .._stopping import Gap, Residual
from .._strategy import Cache
from .._strategy.limits import default_maxiter, worthwhile_workers
from .._terms import Damping
from .._terms.selection import Selection, select
from .._typing import Array
from .batched import wants_rows
from .batched_terms import settle
from .given import Given, read_given
from .matrix import Matrix
from .selected import begin_selected
from .terms import (
    Terms,
    in_real_form,
    needs_real_x,
    penalty_rows,
    require_moderate,
)

VECTOR = Shaping(vector=True)


class Posed(NamedTuple):
    """A solve that is checked and ready to run."""

    cache: Cache
    setup: Setup
    names: tuple[str, ...]  # of the methods that may run
    solutions: list[Solution]
    shape: Shaping


def pose(matrix: Matrix, b: Any, x0: Any, options: Options, watch: Watch | None = None) -> Posed:
    """Check and prepare everything, and solve the columns that need no plan. Collective."""
    if form := matrix.real_form(b, x0, options):
        return _pose_real(matrix, form, b, x0, options, watch)
    given, options = read_given(matrix, b, x0, options)
    names = candidates(options, given.b.ndim == 2)
    operator, cache = _prepare(matrix, given, names, options, watch)
    setup = _set_up(operator, cache, given, names, options)
    empty = None if given.columns else np.empty((operator.shape[1], 0), given.dtype)
    if settled := settle(matrix, cache, setup, names, given):
        given = given.only(settled.rest)
    shape = VECTOR if given.b.ndim == 1 else Shaping(False, empty, settled=settled)
    return Posed(cache, setup, names, _solutions(cache.operator, given, setup), shape)


def _prepare(
    matrix: Matrix, given: Given, names: tuple[str, ...], options: Options, watch: Watch | None
) -> tuple[Operator, Cache]:
    """A in the form that these methods need, and the cache for it with its weights and terms."""
    workers, dtype = 1 if options.workers == 1 else options.threads, given.dtype
    recoverable = matrix.source.opaque and matrix.comm.serial and matrix.may_recover_at_once
    if recoverable and wants_rows(options, given.columns, *matrix.source.shape):
        with contextlib.suppress(ValueError, MemoryError):  # then its products must do
            matrix.operator(dtype, True, workers, watch)
    needs_rows = matrix.needs_rows(names, options)
    operator = matrix.operator(dtype, needs_rows, workers, watch)
    rows_of = partial(penalty_rows, given.terms, options, needs_rows, isinstance(operator, Rows))
    cache = matrix.cache(operator, given.roots, given.damp, given.terms.quadratic, rows_of)
    if options.M_kind is not None and (rows := operator.recovered()):
        return rows, cache.on_rows()
    return operator, cache


def _set_up(
    operator: Operator, cache: Cache, given: Given, names: tuple[str, ...], options: Options
) -> Setup:
    """With the options as the methods must see them, now that some terms have become rows."""
    projects = given.bounds is not None and METHODS[names[0]].method is Rk
    workers = _workers(operator, given.columns, options)
    if options.penalty:
        options = dataclasses.replace(options, lstsq=True)
    if not isinstance(given.damp, float):
        if projects and not given.damp.all():
            raise ValueError("rk with bounds needs every damp above 0; use method='auto'")
        options = dataclasses.replace(options, damp=0.0, lstsq=True)
    if options.method == Minres.name:
        require_hermitian(cache.operator, options)
    base, kind = cache.plain, options.M_kind
    if kind not in ("auto", None, "factor"):
        base = supplied(options, cache.operator)
        base = cache.built.setdefault(kind, base) if kind == "columns" else base
        build(base)
    in_python = bool(given.bounds or given.terms.nonsmooth)
    maxiter = options.maxiter or default_maxiter(operator, projects, in_python)
    return Setup(base, options, maxiter, workers, RandomStream(options.rng), given.bounds)


def _workers(operator: Operator, columns: int, options: Options) -> int:
    """Those that have work to do. Collective."""
    if options.workers == 1 and operator.comm.serial:
        return 1
    workers = options.threads
    if options.method == "auto":
        workers = worthwhile_workers(operator, columns, workers)
    return min(*operator.comm.gather(workers), max(operator.total_rows, columns, 1))


def _solutions(operator: Operator, given: Given, setup: Setup) -> list[Solution]:
    """One for each right-hand side, at its start."""
    options, roots = setup.options, given.roots
    bs = split_columns(given.b, given.dtype)
    x0s, priors = (_for_each(x, given.dtype, len(bs)) for x in (given.x0, given.prior))
    selection = select(options, operator, roots) if options.selects else None
    solutions = []
    for column, (b, x0, prior) in enumerate(zip(bs, x0s, priors, strict=True)):
        if roots is not None:
            b[roots == 0] = 0  # it may be NaN
            b *= roots
        problem = _problem(operator, b, x0, prior, given.damp, given.terms, setup, column)
        solutions.append(_begin(problem, options.atol, selection))
    return solutions


def _pose_real(
    matrix: Matrix, form: RealForm, b: Any, x0: Any, options: Options, watch: Watch | None
) -> Posed:
    if options.bounds is None and not matrix.comm.serial:
        raise ValueError("A is linear only over the reals; under MPI, give its real form")
    if options.selects and (form.complex_rows or form.complex_unknowns):
        raise ValueError(
            "inequalities and outliers need a real system, with bounds or where A is linear "
            "only over the reals; give its real form, with real and imaginary parts stacked"
        )
    m, n = matrix.source.shape
    changes: dict[str, Any] = {}
    b, x0, _ = matrix.checked(b, x0)
    if options.weights is not None:
        changes["weights"] = form.repeat_rows(as_root_weights(options.weights, m) ** 2)
    if options.penalty:
        changes["penalty"] = [in_real_form(one, form.complex_unknowns) for one in options.penalty]
    if form.complex_unknowns:
        if options.nonsmooth:
            raise needs_real_x()
        if type(options.damp) is not float:
            changes["damp"] = form.repeat_unknowns(np.full(n, as_damping(options.damp, n)))
        if options.M_kind == "operator":
            raise ValueError(
                "A has complex unknowns and is linear only over the reals, so it takes no "
                "normal_preconditioner, and no M but a diagonal"
            )
        if options.M_kind == "diagonal":
            changes["M"] = form.repeat_unknowns(as_diagonal(options.M, n))
    if options.prior is not None:
        prior = matrix.checked_prior(options.prior, b)
        if prior.imag.any() and not form.complex_unknowns:
            raise ValueError("prior must be real, since x is; pass prior.real")
        changes["prior"] = form.to_unknowns(prior)
    real = matrix.real_matrix(form)
    x0 = None if x0 is None else form.to_unknowns(x0)
    posed = pose(real, form.to_rows(b), x0, dataclasses.replace(options, **changes), watch)
    return posed._replace(shape=posed.shape._replace(restore=form.from_unknowns))


def _for_each(x: Array | None, dtype: np.dtype[Any], count: int) -> list[Any]:
    """A vector for each right-hand side, from one for all or from one in each column."""
    columns = [None] if x is None else split_columns(x, dtype)
    return columns * count if len(columns) == 1 else columns


def _problem(
    operator: Operator,
    b: Array,
    x0: Array | None,
    prior: Array | None,
    damp: float | Array,
    terms: Terms,
    setup: Setup,
    column: int,
) -> Problem:
    """For one right-hand side."""
    options, bounds, b_norm = setup.options, setup.bounds, operator.norm(b)
    if not b_norm < math.inf:
        require_finite("b", b_norm)
    for name, x in ("x0", x0), ("prior", prior):
        if x is not None:
            require_finite(name, operator.kernels.norm(x))
    tolerance = max(options.rtol * b_norm, options.atol)
    zero = np.zeros(operator.shape[1], operator.dtype)
    x0, damping = zero if x0 is None else x0, None
    if type(damp) is not float or damp:
        damping = Damping.about(damp, prior, x0)
    below, data_rows = terms.right_side(), None
    name = "strength * target" if below else "damp * x0" if prior is None else "damp * prior"
    if damping is not None and not damping.shift:
        below.append(damping.right_side())
    if below:  # only one rank has these rows
        data_rows, b = len(b), np.concatenate([b, *below], dtype=b.dtype)[: operator.shape[0]]
        require_finite(name, b_norm := operator.norm(b))
    # As in SciPy's solvers, b = 0 gives x = 0 from any start, unless that is no minimum.
    if not (b_norm or options.damp or options.inequalities is not None) and (
        bounds is None or not np.clip(zero, *bounds).any()
    ):
        x0, damping = zero, damping and damping._replace(centre=zero)
    return Problem(
        operator, b, b_norm, x0, tolerance, options.rtol, damping, bounds,
        nonsmooth=terms.nonsmooth, workers=setup.workers, column=column, data_rows=data_rows,
    )  # fmt: skip


def _begin(problem: Problem, atol: float, selection: Selection | None) -> Solution:
    """With the verdict on its start."""
    if selection is not None:
        return begin_selected(problem, selection, atol)
    start = _measured(problem, problem.x0, "x0")
    if problem.origin is not problem.x0:
        # A warm start that is worse than the centre of the damping is of no use.
        start = min(start, _measured(problem, problem.origin, "prior"), key=attrgetter("norm"))
    if problem.nonsmooth is None:
        return Solution(problem, Residual().check(problem, start))
    require_moderate("A", float(problem.column_norms().max(initial=0)))
    require_moderate("b", problem.b_norm)
    return Solution(problem, Gap().check(problem, start))


def _measured(problem: Problem, x: Array, name: str) -> Iterate:
    if (iterate := problem.start_at(x)).norm == math.inf:
        raise ValueError(f"A @ {name} overflows; start from a smaller {name}")
    return iterate
