"""The candidates where the caller has named a method: its forms, and a witness."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from .. import _tuning as tuning
from .._methods import METHODS, Ark, Cgnr, Method, MethodFactory, Setup, any_cg
from .._methods.damped_ark import DampedArk
from .._methods.dual import damps_rows
from .._methods.selective import SelectiveRk
from .._precondition import (
    ColumnScaling,
    Preconditioner,
    Start,
    Transposed,
)
from .._precondition.unstacked import Unstacked
from . import predictions as predict
from .candidate import Candidate, Table
from .context import Context

PLAIN = Candidate(any_cg, None, predict.opening)
# Finds the least residual, whatever the units of the columns.
WITNESS = Candidate(Cgnr, ColumnScaling, witness=True, first_review=tuning.ROW_REVIEW)


def last_resort(candidate: Candidate) -> Candidate:
    return candidate._replace(predict=predict.last_resort)


def is_unscaled(context: Context) -> bool:
    return context.base.columns is None


def _method(context: Context) -> MethodFactory:
    if context.options.sampling == "greedy":
        return SelectiveRk
    return any_cg if context.names[0] == "cgnr" else METHODS[context.names[0]]


def named_table(context: Context) -> Table:
    """The method itself, in the form that the problem needs, and a witness."""
    method, operator = _method(context), context.operator
    on_rows = method_on_rows(context, method)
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
        on_columns = method_on_columns(context, method)
    if not damps_rows(operator, context.damp) or operator.stack:  # no bound on the columns' error
        on_columns = on_columns._replace(certifies=on_columns is PLAIN)
    if (damped := _on_damped_rows(context, method)) is None:
        return on_columns, last_resort(WITNESS)
    return damped, on_columns._replace(predict=None), last_resort(WITNESS)


def _on_damped_rows(context: Context, method: MethodFactory) -> Candidate | None:
    options, stack = context.options, context.operator.stack
    frees = "free columns" in METHODS[context.names[0]].honours and options.sampling != "greedy"
    stuck = stack is not None and not (frees or stack.damp.all())
    if stuck or not damps_rows(context.operator, context.damp):
        return None
    if method is Ark and options.lam == "auto" and options.sampling == "shuffle":
        method = DampedArk
    return method_on_rows(context, method)._replace(
        preconditioner=Unstacked if stack else None,
        applies=is_unscaled, minimizes=True, cold=True, patience=0,
    )  # fmt: skip


def method_on_rows(context: Context, method: MethodFactory) -> Candidate:
    """CG has plateaus of its own. A row method that stalls for long will not finish."""
    patient = METHODS[context.names[0]].krylov
    return Candidate(
        method, None, predict.opening, minimizes=False, first_review=tuning.ROW_REVIEW,
        patience=math.inf if patient else context.longest_stall,
    )  # fmt: skip


def method_on_columns(context: Context, method: MethodFactory) -> Candidate:
    def on_columns(setup: Setup, starts: Sequence[Start]) -> Method:
        # The caller's lam and cycle describe A's rows.
        options = dataclasses.replace(setup.options, lam="auto", cycle=None)
        return method(setup._replace(options=options), starts)

    return method_on_rows(context, on_columns)._replace(preconditioner=Transposed, minimizes=True)


def second_stage_table(context: Context, unique: bool) -> Table:
    """The columns may be swept again if A x = A x̂ has only one solution."""
    if not Transposed.suits(context.operator, 0.0):
        return (PLAIN,)
    method = _method(context)
    if context.names[0] == "cgnr" or not unique:
        return (method_on_rows(context, method),)
    # If it stalls, x̂ itself is the answer.
    return (method_on_columns(context, method)._replace(patience=0),)
