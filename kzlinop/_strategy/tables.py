"""The candidates for each kind of problem. The first row that suits a problem runs first.

Those for a named method are in `named`, for inequalities and outliers in `selective`, and for L1,
total variation and constraints in `nonsmooth`.
"""

from __future__ import annotations

from functools import partial

from .. import _tuning as tuning
from .._methods import Cgmn, Cgnr, Minres
from .._methods.active_set import DenseActiveSet
from .._methods.cgmn import CgmnUntilNoise, is_tall
from .._methods.cgpcne import Cgpcne
from .._methods.coordinate_descent import CoordinateDescent
from .._methods.damped_ark import PlannedArk
from .._methods.dual import damps_rows
from .._methods.interior_point import InteriorPoint
from .._methods.preconditioned_cg import Craig, IterativeRefinement, PreconditionedCgls
from .._methods.projected_cg import ProjectedCg, ProjectedNewton
from .._methods.proximal import ProximalKaczmarz
from .._methods.rk import Rk
from .._operators import Rows
from .._operators.symmetry import is_hermitian
from .._precondition import (
    DenseGram,
    DenseLu,
    DenseQr,
    DenseRowGram,
    Factor,
    Judge,
    RowScaling,
    SparseGram,
    SparseLu,
    SparseRowGram,
)
from .._precondition.bounded import (
    CholeskyRFactor,
    QrRFactor,
    ShiftedCholesky,
    StoredColumns,
    UnitColumns,
)
from .._precondition.damped_rows import DampedRows
from .._precondition.diagonal import UnevenColumns, column_spread
from .._precondition.equilibrated import RowScaledQr
from .._precondition.overlap import OverlappingRows
from .._precondition.ssor import ColumnSweeps
from . import predictions as predict
from .candidate import Candidate, Role, Table, last_resort
from .context import Context
from .named import PLAIN, PROXIMAL, WITNESS, is_unscaled, named_table, second_stage_table
from .nonsmooth import nonsmooth_table
from .selective import inequalities_table, outliers_table


def suits_minres(context: Context) -> bool:
    """Someone who stops early wants CG's iterates, which are smoother."""
    smooth = context.has_noise_level or context.maxiter < tuning.PLAIN_ITERATIONS
    plain = is_unscaled(context) and context.options.weights is None
    plain &= not (context.damp or context.direct)
    return Minres in context.methods and plain and not smooth and is_hermitian(context.operator)


def suits_sweeps(context: Context) -> bool:
    allowed = Cgmn in context.methods
    return allowed and not suits_unit_rows(context) and not context.damp


def suits_unit_rows(context: Context) -> bool:
    """A full matrix without rows to spare gains less from a sweep than it costs."""
    operator = context.operator
    full = 2 * operator.total_entries > operator.total_rows * operator.shape[1]
    return full and is_unscaled(context) and not is_tall(operator)


def suits_unit_columns(context: Context) -> bool:
    """The columns of a wide matrix are not what limits its singular values."""
    return context.operator.total_rows >= context.operator.shape[1]


def suits_projections(context: Context) -> bool:
    consistent = not (context.damp or context.options.lstsq is True)
    return consistent and Rk in context.methods


def has_descent(context: Context) -> bool:
    """Whether coordinate descent may make the copy of the columns that it needs."""
    allowed = context.may_build or context.options.M_kind == "factor"
    return allowed and StoredColumns.suits(context.operator, context.damp)


def lacks_descent(context: Context) -> bool:
    return not has_descent(context)


def suits_scaled_cg(context: Context) -> bool:
    """Projected CG needs the norms of the columns in any case."""
    operator, damp = context.operator, context.damp
    return lacks_descent(context) and column_spread(operator, damp) >= tuning.EVEN_COLUMNS


def suits_dual(context: Context) -> bool:
    """Shuffled rows need A in memory, and the duality gap needs digits to spare."""
    operator = context.operator
    return (
        context.damped
        and is_unscaled(context)
        and isinstance(operator, Rows)
        and not (operator.mapped or context.has_noise_level)
        and damps_rows(context.operator, context.damp)
        and context.options.rtol >= tuning.DUAL_ROUNDING * operator.eps
    )


def suits_proximal(context: Context) -> bool:
    """Without a penalty, damping and bounds each have a row method of their own."""
    is_served = (context.damped or context.bounded) and not context.options.penalty
    return is_unscaled(context) and not (is_served or context.has_noise_level)


_factored = partial(
    Candidate, predict=predict.factored, cold=True, accuracy=1,
    first_review=tuning.FACTORED_REVIEW, patience=0,
)  # fmt: skip
_PROXIMAL = PROXIMAL._replace(
    preconditioner=OverlappingRows, predict=predict.proximal, applies=suits_proximal,
    with_any_M=True,
)  # fmt: skip

# For every problem without constraints. Each other table below is a part of this one.
AUTO = [
    Candidate(Minres, applies=suits_minres, baseline=True, first_review=tuning.ROW_REVIEW),
    PLAIN._replace(baseline=True),
    Candidate(CgmnUntilNoise, applies=suits_sweeps, minimizes=False),
    Candidate(Cgnr, RowScaling, applies=suits_unit_rows, minimizes=False, with_any_M=True),
    Candidate(
        PlannedArk, DampedRows, predict.damped_ark, suits_dual,
        cold=True, with_any_M=True, first_review=tuning.ROW_REVIEW, patience=0,
    ),
    Candidate(Cgpcne, ColumnSweeps, applies=suits_unit_columns),
    _PROXIMAL,
    Candidate(Cgnr, UnevenColumns, applies=suits_unit_columns),
    _factored(IterativeRefinement, DenseLu, minimizes=False),
    _factored(PreconditionedCgls, DenseGram),
    _factored(Craig, DenseRowGram),
    _factored(PreconditionedCgls, DenseQr, accuracy=2),
    _factored(IterativeRefinement, SparseLu, minimizes=False),
    _factored(PreconditionedCgls, SparseGram),
    _factored(Craig, SparseRowGram),
    last_resort(_factored(PreconditionedCgls, RowScaledQr, minimizes=False, accuracy=2)),
]  # fmt: skip

_descending = partial(Candidate, first_review=tuning.BOUNDED_REVIEW, patience=tuning.LONG_DESCENT)
_PLAIN_CG = _descending(ProjectedCg, baseline=True)
_SCALED_CG = _descending(ProjectedCg, UnitColumns, first_review=8)

# For problems with bounds.
BOUNDED = [
    _descending(Rk, applies=suits_projections, minimizes=False, patience=0),
    _descending(CoordinateDescent, StoredColumns),
    _PLAIN_CG._replace(applies=lacks_descent),
    _SCALED_CG._replace(applies=suits_scaled_cg),
    # Their steps cost far more than those of coordinate descent, so beside it they only stand by.
    _SCALED_CG._replace(applies=has_descent, role=Role.STANDBY),
    _PLAIN_CG._replace(applies=has_descent, role=Role.STANDBY, first_review=8),
    _PROXIMAL,
    Candidate(DenseActiveSet, CholeskyRFactor, predict.active_set, accuracy=1),
    Candidate(DenseActiveSet, QrRFactor, predict.active_set, accuracy=2),
    Candidate(ProjectedNewton, ShiftedCholesky, predict.newton, first_review=8),
    Candidate(InteriorPoint, ShiftedCholesky, predict.interior_point, first_review=120, patience=0),
]


def table_for(context: Context) -> Table:
    options = context.options
    if context.nonsmooth is not None:
        return nonsmooth_table(context)
    if options.selects:
        return outliers_table(context) if options.outliers else inequalities_table(context)
    if context.bounded and context.method is Cgnr:
        if options.M_kind == "factor" or context.direct:
            return [*filter(factors, BOUNDED), *(last_resort(r) for r in BOUNDED if not factors(r))]
        return BOUNDED if context.may_build else _beside_callers_M(BOUNDED)
    if options.M_kind == "factor":
        return [*filter(factors, AUTO), last_resort(PLAIN)]
    if context.direct:
        return _as_accurate_as_lapack(context)
    if context.may_build:
        return _behind_minres(context, AUTO)
    if context.chooses:
        return [*_behind_minres(context, _beside_callers_M(AUTO)), WITNESS]
    return named_table(context)


def nearest_table(context: Context, unique: bool) -> Table:
    """For A x = A x̂, which has a solution. Only the rows that keep the nearest one can serve."""
    if not context.chooses:
        return second_stage_table(context, unique)
    sweeps = Candidate(Cgmn, minimizes=False)
    others = [
        row
        for row in (AUTO if context.may_build else _beside_callers_M(AUTO))
        if row.method.keeps_nearest
        and (row.preconditioner is None or row.preconditioner.keeps_nearest)
        and row.method not in (CgmnUntilNoise, PlannedArk, ProximalKaczmarz)
    ]
    return [sweeps, *others]


def judges_for(context: Context) -> list[type[Judge]]:
    """The factorizations that can measure a fit, in the order of their rows."""
    kinds = (row.preconditioner for row in (BOUNDED if context.bounded else AUTO) if row.minimizes)
    return [kind for kind in kinds if kind is not None and issubclass(kind, Judge)]


def factors(row: Candidate) -> bool:
    return row.preconditioner is not None and row.preconditioner.name == Factor.name


def _beside_callers_M(table: Table) -> Table:
    return [row for row in table if row.preconditioner is None or row.with_any_M]


def _behind_minres(context: Context, table: Table) -> Table:
    """Two iterations of MINRES gain at least as much as one of CG on the normal equations. So
    where it runs, the forms of that CG race only if A's rows are uneven enough for them to win."""
    if not suits_minres(context):
        return table
    operator = context.operator
    uneven = isinstance(operator, Rows) and column_spread(operator, 0.0) > tuning.UNEVEN_COLUMNS
    role = Role.REGULAR if uneven else Role.STANDBY
    return [
        row._replace(role=Role.LAST_RESORT if row.baseline else role)
        if row.method in (Cgnr, CgmnUntilNoise, Cgpcne)
        else row
        for row in table
    ]


def _as_accurate_as_lapack(context: Context) -> Table:
    """A fit that is right to rtol is not enough here. So a row that does not factor may only solve
    A x = b, to rounding level, and only if there is hope of that."""
    for row in AUTO:
        if factors(row):
            yield row
        elif not context.expects_noise:
            yield row._replace(minimizes=False)
    yield last_resort(PLAIN)
