"""The candidates for inequalities and outliers. docs/algorithms.md tells them in words."""

from __future__ import annotations

from functools import partial

from .. import _tuning as tuning
from .._methods.huber import HuberFit
from .._methods.least_violation import LeastViolation
from .._methods.quantile import QuantileRk
from .._methods.selective import SelectiveRk
from .._precondition.balanced import (
    Balanced,
    BalancedGram,
    BalancedQr,
    BalancedSparseGram,
    ScaledUnknowns,
)
from .._precondition.diagonal import column_spread
from . import predictions as predict
from .candidate import Candidate, Table
from .context import Context
from .named import last_resort, method_on_rows


def _balanced(context: Context) -> tuple[type[Balanced], ...]:
    may_factor = context.options.M_kind == "auto"
    return (BalancedGram, BalancedQr, BalancedSparseGram) if may_factor else ()


def outliers_table(context: Context) -> Table:
    """rk comes first, and an L1 fit confirms its x or takes over.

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
        return quantile, last_resort(fit)
    if options.M_kind != "auto":
        return quantile, fit
    factored = [fit._replace(preconditioner=kind, accuracy=2) for kind in _balanced(context)]
    if column_spread(context.problems[0]) > tuning.UNEVEN_COLUMNS:
        fit = last_resort(fit._replace(preconditioner=ScaledUnknowns))
    return quantile, *factored, fit


def inequalities_table(context: Context) -> Table:
    """With `method`, `relax` and `sampling` at their defaults, rk oversteps each inequality.

    CG on the violations takes over if that looks slow, with a factorization if that is slow too.
    Otherwise `relax` holds for every row, and if rk stalls, that CG runs on the side, as a test.
    """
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
        method_on_rows(context, projections),
        row(unit, witness=True),
        worst,
        last_resort(row(plain, witness=True)),
    )
