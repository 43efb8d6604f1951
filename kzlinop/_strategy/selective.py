"""The candidates for inequalities and outliers. docs/algorithms.md tells them in words."""

from __future__ import annotations

from functools import partial

from .. import _tuning as tuning
from .._methods.huber import HuberFit
from .._methods.least_violation import LeastViolation, UnscaledLeastViolation, WorstViolations
from .._methods.quantile import QuantileRk
from .._methods.selective import OverRelaxedRk, SelectiveRk
from .._precondition.diagonal import column_spread
from .._precondition.equilibrated import (
    Equilibrated,
    EquilibratedGram,
    EquilibratedQr,
    EquilibratedSparseGram,
    ScaledUnknowns,
)
from . import predictions as predict
from .candidate import Candidate, Role, Table, last_resort
from .context import Context
from .named import method_on_rows


def _factorizations(context: Context) -> tuple[type[Equilibrated], ...]:
    may_factor = context.options.M_kind == "auto"
    return (EquilibratedGram, EquilibratedQr, EquilibratedSparseGram) if may_factor else ()


def outliers_table(context: Context) -> Table:
    """rk comes first, and an L1 fit confirms its x or takes over.

    Nothing short of trying every subset can show that no choice of rows has a solution.
    """
    options = context.options
    quantile = Candidate(
        QuantileRk,
        minimizes=False, first_review=tuning.ROW_REVIEW, patience=tuning.LONG_QUANTILE_RUN,
    )  # fmt: skip
    fit = Candidate(
        HuberFit, None, predict.huber, minimizes=False, accuracy=1,
        first_review=tuning.HUBER_STEPS, patience=tuning.LONG_CG_RUN,
    )  # fmt: skip
    first = () if options.lstsq is True else (quantile,)  # rk cannot settle on noisy rows
    if options.method != "auto":
        return *first, last_resort(fit)
    if options.M_kind != "auto":
        return *first, fit
    factored = [fit._replace(preconditioner=kind, accuracy=2) for kind in _factorizations(context)]
    if column_spread(context.operator, context.damp) > tuning.UNEVEN_COLUMNS:
        fit = last_resort(fit._replace(preconditioner=ScaledUnknowns))
    return *first, *factored, fit


def inequalities_table(context: Context) -> Table:
    """With `method`, `relax` and `sampling` at their defaults, rk oversteps each inequality.

    CG on the violations takes over if that looks slow, with a factorization if that is slow too.
    Otherwise `relax` holds for every row, and if rk stalls, that CG runs on the side, as a test.
    """
    options = context.options
    row = partial(
        Candidate, minimizes=False, first_review=tuning.ROW_REVIEW, patience=tuning.LONG_CG_RUN
    )
    worst = row(WorstViolations, role=Role.STANDBY, witness=True)
    if options.method == "auto" and options.relax == 1 and options.sampling == "shuffle":
        return (
            row(OverRelaxedRk, patience=0),
            row(LeastViolation, None, predict.least_violation),
            *(
                row(LeastViolation, kind, predict.least_violation)
                for kind in _factorizations(context)
            ),
            last_resort(row(UnscaledLeastViolation)),
            worst,
        )
    return (
        method_on_rows(context, SelectiveRk),
        row(LeastViolation, role=Role.STANDBY, witness=True),
        worst,
        last_resort(row(UnscaledLeastViolation, witness=True)),
    )
