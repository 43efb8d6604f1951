"""The candidates for each kind of problem. Of two that cost the same, the earlier is chosen."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

from .. import _tuning as tuning
from .._methods import METHODS, Ark, Cgmn, Cgnr, Method, MethodFactory, Setup, any_cg
from .._methods.active_set import DenseActiveSet
from .._methods.cgmn import WaryCgmn, is_tall
from .._methods.cgnr import AccurateCgnr
from .._methods.cgpcne import Cgpcne
from .._methods.coordinate_descent import CoordinateDescent
from .._methods.damped_ark import DampedArk, PlannedArk
from .._methods.dual import damps_rows
from .._methods.huber import HuberFit
from .._methods.interior_point import InteriorPoint
from .._methods.least_violation import LeastViolation
from .._methods.projected_cg import ProjectedCg, ProjectedNewton
from .._methods.quantile import QuantileRk
from .._methods.rk import Rk
from .._methods.selective import SelectiveRk
from .._operators import Rows
from .._precondition import (
    ColumnScaling,
    DenseGram,
    DenseLu,
    DenseQr,
    DenseRowGram,
    Preconditioner,
    RecoveredRows,
    SparseGram,
    SparseLu,
    SparseRowGram,
    Start,
    Transposed,
    UnitRows,
)
from .._precondition.balanced import (
    Balanced,
    BalancedGram,
    BalancedQr,
    BalancedSparseGram,
    ScaledUnknowns,
)
from .._precondition.bounded import (
    CholeskyRFactor,
    QrRFactor,
    ShiftedCholesky,
    StoredColumns,
    UnitColumns,
)
from .._precondition.diagonal import column_spread
from .._precondition.ssor import ColumnSweeps
from .._precondition.unstacked import Unstacked
from . import predictions as predict
from .candidate import Candidate, Table
from .context import Context


def may_have_solution(context: Context) -> bool:
    return not context.expects_noise


def suits_sweeps(context: Context) -> bool:
    allowed = "cgmn" in context.names and _has_rows(context)
    return allowed and not suits_unit_rows(context) and not context.damp


def suits_unit_rows(context: Context) -> bool:
    """A full matrix without rows to spare gains less from a sweep than it costs."""
    operator = context.operator
    full = 2 * operator.total_entries > operator.total_rows * operator.shape[1]
    return full and _is_unscaled(context) and not is_tall(operator)


def suits_unit_columns(context: Context) -> bool:
    """The columns of a wide matrix are not what limits its singular values."""
    return context.operator.total_rows >= context.operator.shape[1]


def suits_projections(context: Context) -> bool:
    consistent = not (context.damp or context.options.lstsq is True)
    serial = context.operator.comm.serial
    return consistent and serial and "rk" in context.names and _has_rows(context)


def suits_dual(context: Context) -> bool:
    """Shuffled rows need A in memory, and the duality gap needs digits to spare."""
    operator = context.operator
    return (
        isinstance(operator, Rows)
        and operator.comm.serial
        and not (operator.mapped or context.has_noise_level)
        and damps_rows(context.operator, context.damp)
        and context.options.rtol >= tuning.DUAL_ROUNDING * operator.eps
    )


def _is_unscaled(context: Context) -> bool:
    return context.base.columns is None


def _has_rows(context: Context) -> bool:
    return isinstance(context.operator, Rows)


PLAIN = Candidate(any_cg, None, predict.opening)
SWEEPS = Candidate(WaryCgmn, None, predict.sweeps, suits_sweeps, minimizes=False)
# Finds the least residual, whatever the units of the columns.
WITNESS = Candidate(Cgnr, ColumnScaling, witness=True, first_review=tuning.ROW_REVIEW)

_factored = partial(
    Candidate, any_cg, predict=predict.factored, cold=True, accuracy=1,
    first_review=tuning.FACTORED_REVIEW, patience=0,
)  # fmt: skip
FACTORIZATIONS: Table = (
    _factored(DenseLu, minimizes=False),
    _factored(DenseGram),
    _factored(DenseRowGram),
    _factored(DenseQr, accuracy=2),
    _factored(SparseLu, minimizes=False),
    _factored(SparseGram),
    _factored(SparseRowGram),
)
_DUAL = Candidate(
    PlannedArk, None, predict.damped_ark, cold=True, first_review=tuning.DUAL_REVIEW, patience=0
)
# These need a few vectors each.
ITERATIONS: Table = (
    PLAIN,
    SWEEPS,
    Candidate(Cgnr, UnitRows, predict.sweeps, suits_unit_rows, minimizes=False),
    _DUAL._replace(applies=lambda c: c.damp > 0 and _is_unscaled(c) and suits_dual(c)),
    _DUAL._replace(preconditioner=Unstacked, applies=suits_dual),
)
# Once it has the rows, the table for a matrix takes over.
RECOVERY = Candidate(any_cg, RecoveredRows, predict.recovered)
AUTO: Table = (
    *ITERATIONS,
    Candidate(Cgnr, ColumnScaling, predict.scaled_columns, suits_unit_columns),
    Candidate(Cgpcne, ColumnSweeps, predict.swept_columns, first_review=tuning.COLUMN_SWEEPS),
    *FACTORIZATIONS,
    RECOVERY,
)
# A fit that is right to rtol is not yet as accurate as LAPACK's, so CG may only solve A x = b.
DIRECT: Table = (
    Candidate(AccurateCgnr, None, predict.opening, may_have_solution, minimizes=False),
    *FACTORIZATIONS,
    PLAIN._replace(predict=predict.last_resort),
)

_descending = partial(Candidate, first_review=tuning.BOUNDED_REVIEW, patience=tuning.LONG_DESCENT)
BOUNDED_ITERATIONS: Table = (
    _descending(Rk, None, predict.opening, suits_projections, minimizes=False, patience=0),
    _descending(ProjectedCg, None, predict.descent),
)
BOUNDED_FACTORIZATIONS: Table = (
    Candidate(DenseActiveSet, CholeskyRFactor, predict.active_set, accuracy=1),
    Candidate(DenseActiveSet, QrRFactor, predict.active_set, accuracy=2),
    Candidate(ProjectedNewton, ShiftedCholesky, predict.newton, first_review=8),
    Candidate(InteriorPoint, ShiftedCholesky, predict.interior_point, first_review=120, patience=0),
)
BOUNDED: Table = (
    BOUNDED_ITERATIONS[0],
    _descending(CoordinateDescent, StoredColumns, predict.descent),
    _descending(ProjectedCg, UnitColumns),
    *BOUNDED_FACTORIZATIONS,
    RECOVERY,
)


def table_for(context: Context) -> Table:
    options = context.options
    if options.selects:
        return _outliers(context) if options.outliers else _inequalities(context)
    if context.bounded and "cgnr" in context.names:
        if options.M_kind == "factor" or context.direct:
            return (*BOUNDED_FACTORIZATIONS, *map(_last, BOUNDED[1:3]))
        return BOUNDED if context.may_build else BOUNDED_ITERATIONS
    if options.M_kind == "factor":
        return (*FACTORIZATIONS, _last(PLAIN))
    if context.may_build:
        return DIRECT if context.direct else AUTO
    return (*ITERATIONS, WITNESS) if context.chooses else _named(context)


def nearest_table(context: Context, unique: bool) -> Table:
    """For A x = A x̂, which has a solution. The columns may be swept if it has only one."""
    if context.chooses:
        sweeps = Candidate(Cgmn, None, predict.opening, _has_rows, minimizes=False)
        return (sweeps, _last(PLAIN), *(FACTORIZATIONS if context.may_build else ()))
    if not Transposed.suits(context.operator, 0.0):
        return (PLAIN,)
    method = _method(context)
    if context.names[0] == "cgnr" or not unique:
        return (_on_rows(context, method),)
    # If it stalls, x̂ itself is the answer.
    return (_on_columns(context, method)._replace(patience=0),)


def _last(candidate: Candidate) -> Candidate:
    return candidate._replace(predict=predict.last_resort)


def _method(context: Context) -> MethodFactory:
    if context.options.sampling == "greedy":
        return SelectiveRk
    return any_cg if context.names[0] == "cgnr" else METHODS[context.names[0]]


def _named(context: Context) -> Table:
    """The method itself, in the form that the problem needs, and a witness."""
    method, operator = _method(context), context.operator
    on_rows = _on_rows(context, method)
    if context.bounded:  # nothing here can show that the bounds exclude every solution
        if context.damp or operator.stack:
            unscaled = Unstacked if operator.stack else Preconditioner
            on_rows = on_rows._replace(preconditioner=unscaled, minimizes=True, cold=True)
        return (on_rows._replace(patience=math.inf),)
    if METHODS[context.names[0]].minimizes:
        return on_rows._replace(minimizes=True), WITNESS
    if not (context.damp or context.options.lstsq is True):
        return on_rows, WITNESS
    if not Transposed.suits(operator, context.damp):  # only CG can do without stored columns
        on_columns = PLAIN
    else:
        on_columns = _on_columns(context, method)
    if not damps_rows(operator, context.damp) or operator.stack:  # no bound on the columns' error
        on_columns = on_columns._replace(certifies=on_columns is PLAIN)
    if (damped := _on_damped_rows(context, method)) is None:
        return on_columns, _last(WITNESS)
    return damped, on_columns._replace(predict=None), _last(WITNESS)


def _on_damped_rows(context: Context, method: MethodFactory) -> Candidate | None:
    options, stack = context.options, context.operator.stack
    frees = "free columns" in METHODS[context.names[0]].honours and options.sampling != "greedy"
    stuck = stack is not None and not (frees or stack.damp.all())
    if stuck or not damps_rows(context.operator, context.damp):
        return None
    if method is Ark and options.lam == "auto" and options.sampling == "shuffle":
        method = DampedArk
    return _on_rows(context, method)._replace(
        preconditioner=Unstacked if stack else None,
        applies=_is_unscaled, minimizes=True, cold=True, patience=0,
    )  # fmt: skip


def _on_rows(context: Context, method: MethodFactory) -> Candidate:
    """CG has plateaus of its own. A row method that stalls for long will not finish."""
    patient = METHODS[context.names[0]].krylov
    return Candidate(
        method, None, predict.opening, minimizes=False, first_review=tuning.ROW_REVIEW,
        patience=math.inf if patient else context.longest_stall,
    )  # fmt: skip


def _on_columns(context: Context, method: MethodFactory) -> Candidate:
    def on_columns(setup: Setup, starts: Sequence[Start]) -> Method:
        # The caller's lam and cycle describe A's rows.
        options = dataclasses.replace(setup.options, lam="auto", cycle=None)
        return method(setup._replace(options=options), starts)

    return _on_rows(context, on_columns)._replace(preconditioner=Transposed, minimizes=True)


def _balanced(context: Context) -> tuple[type[Balanced], ...]:
    may_factor = context.options.M_kind == "auto"
    return (BalancedGram, BalancedQr, BalancedSparseGram) if may_factor else ()


def _outliers(context: Context) -> Table:
    """rk comes first, and an L1 fit confirms its x or takes over. See docs/row-methods.md.

    Nothing short of trying every subset can show that no choice of rows has a solution.
    """
    selection, options = context.problems[0].selection, context.options
    assert selection is not None
    quantile = Candidate(
        partial(QuantileRk, selection=selection), None, predict.opening,
        minimizes=False, first_review=tuning.ROW_REVIEW, patience=tuning.LONG_QUANTILE_RUN,
    )  # fmt: skip
    fit = Candidate(
        HuberFit, None, predict.huber, minimizes=False, accuracy=1,
        first_review=tuning.HUBER_STEPS, patience=tuning.LONG_CG_RUN,
    )  # fmt: skip
    if options.method != "auto":
        return quantile, _last(fit)
    if options.M_kind != "auto":
        return quantile, fit
    factored = [fit._replace(preconditioner=kind, accuracy=2) for kind in _balanced(context)]
    if column_spread(context.problems[0]) > tuning.UNEVEN_COLUMNS:
        fit = _last(fit._replace(preconditioner=ScaledUnknowns))
    return quantile, *factored, fit


def _inequalities(context: Context) -> Table:
    """docs/row-methods.md tells it in words."""
    selection, options = context.problems[0].selection, context.options
    assert selection is not None
    row = partial(Candidate, minimizes=False, first_review=tuning.ROW_REVIEW)
    projections = partial(SelectiveRk, selection=selection)
    violations = partial(LeastViolation, selection=selection)
    # Unit rows are the faster. Their minimum may leave open whether the caller's own norm can meet
    # the tolerance. A contradiction among the worst rows alone is a proof too, and sooner found.
    unit, plain = partial(violations, unit_rows=True), partial(violations, unit_rows=False)
    row = partial(row, patience=tuning.LONG_CG_RUN)
    worst = row(partial(unit, share=tuning.WORST_ROWS), witness=True)
    if options.method == "auto" and options.relax == 1 and options.sampling == "shuffle":
        relaxed = partial(projections, one_sided_relax=tuning.OVER_RELAXATION)
        return (
            row(relaxed, None, predict.opening, patience=0),
            row(unit, None, predict.least_violation),
            *(row(unit, kind, predict.least_violation) for kind in _balanced(context)),
            row(plain, None, predict.last_resort),
            worst,
        )
    return (
        _on_rows(context, projections),
        row(unit, witness=True),
        worst,
        _last(row(plain, witness=True)),
    )
