"""The candidates for each kind of problem. Of two that cost the same, the earlier is chosen.

Those for a named method are in `named`, and for inequalities and outliers in `selective`.
"""

from __future__ import annotations

from functools import partial

from .. import _tuning as tuning
from .._methods import Cgmn, Cgnr, any_cg
from .._methods.active_set import DenseActiveSet
from .._methods.cgmn import WaryCgmn, is_tall
from .._methods.cgnr import AccurateCgnr
from .._methods.cgpcne import Cgpcne
from .._methods.coordinate_descent import CoordinateDescent
from .._methods.damped_ark import PlannedArk
from .._methods.dual import damps_rows
from .._methods.interior_point import InteriorPoint
from .._methods.projected_cg import ProjectedCg, ProjectedNewton
from .._methods.rk import Rk
from .._operators import Rows
from .._precondition import (
    ColumnScaling,
    DenseGram,
    DenseLu,
    DenseQr,
    DenseRowGram,
    RecoveredRows,
    SparseGram,
    SparseLu,
    SparseRowGram,
    UnitRows,
)
from .._precondition.balanced import LightenedQr
from .._precondition.bounded import (
    CholeskyRFactor,
    QrRFactor,
    ShiftedCholesky,
    StoredColumns,
    UnitColumns,
)
from .._precondition.damped_rows import DampedRows
from .._precondition.ssor import ColumnSweeps
from . import predictions as predict
from .candidate import Candidate, Table
from .context import Context
from .named import PLAIN, WITNESS, is_unscaled, last_resort, named_table, second_stage_table
from .selective import inequalities_table, outliers_table


def may_have_solution(context: Context) -> bool:
    return not context.expects_noise


def suits_sweeps(context: Context) -> bool:
    allowed = Cgmn in context.methods and _has_rows(context)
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
    serial = context.operator.comm.serial
    return consistent and serial and Rk in context.methods and _has_rows(context)


def suits_dual(context: Context) -> bool:
    """Shuffled rows need A in memory, and the duality gap needs digits to spare."""
    operator = context.operator
    return (
        context.damped
        and is_unscaled(context)
        and isinstance(operator, Rows)
        and operator.comm.serial
        and not (operator.mapped or context.has_noise_level)
        and damps_rows(context.operator, context.damp)
        and context.options.rtol >= tuning.DUAL_ROUNDING * operator.eps
    )


def _has_rows(context: Context) -> bool:
    return isinstance(context.operator, Rows)


SWEEPS = Candidate(WaryCgmn, None, predict.sweeps, suits_sweeps, minimizes=False)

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
# For where heavy rows hide the others from all of those.
LIGHTENED = last_resort(_factored(LightenedQr, minimizes=False, accuracy=2))
# These need a few vectors each.
ITERATIONS: Table = (
    PLAIN,
    SWEEPS,
    Candidate(Cgnr, UnitRows, predict.sweeps, suits_unit_rows, minimizes=False),
    Candidate(
        PlannedArk, DampedRows, predict.damped_ark, suits_dual,
        cold=True, first_review=tuning.DUAL_REVIEW, patience=0,
    ),
)  # fmt: skip
# Once it has the rows, the table for a matrix takes over.
RECOVERY = Candidate(any_cg, RecoveredRows, predict.recovered)
AUTO: Table = (
    *ITERATIONS,
    Candidate(Cgnr, ColumnScaling, predict.scaled_columns, suits_unit_columns),
    Candidate(Cgpcne, ColumnSweeps, predict.swept_columns, first_review=tuning.COLUMN_SWEEPS),
    *FACTORIZATIONS,
    LIGHTENED,
    RECOVERY,
)
# A fit that is right to rtol is not yet as accurate as LAPACK's, so CG may only solve A x = b.
DIRECT: Table = (
    Candidate(AccurateCgnr, None, predict.opening, may_have_solution, minimizes=False),
    *FACTORIZATIONS,
    LIGHTENED,
    last_resort(PLAIN),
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
        return outliers_table(context) if options.outliers else inequalities_table(context)
    if context.bounded and context.method is Cgnr:
        if options.M_kind == "factor" or context.direct:
            return (*BOUNDED_FACTORIZATIONS, *map(last_resort, BOUNDED[:3]))
        return BOUNDED if context.may_build else BOUNDED_ITERATIONS
    if options.M_kind == "factor":
        return (*FACTORIZATIONS, LIGHTENED, last_resort(PLAIN))
    if context.may_build:
        return DIRECT if context.direct else AUTO
    return (*ITERATIONS, WITNESS) if context.chooses else named_table(context)


def nearest_table(context: Context, unique: bool) -> Table:
    """For A x = A x̂, which has a solution."""
    if context.chooses:
        sweeps = Candidate(Cgmn, None, predict.opening, _has_rows, minimizes=False)
        return (sweeps, last_resort(PLAIN), *(FACTORIZATIONS if context.may_build else ()))
    return second_stage_table(context, unique)
