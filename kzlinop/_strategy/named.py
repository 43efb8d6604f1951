"""The candidates where the caller has named a method: its forms, and a witness."""

from __future__ import annotations

import math

from .. import _tuning as tuning
from .._methods import METHODS, Ark, Cgnr, Method, Minres, PreconditionedCgls
from .._methods.damped_ark import DampedArk
from .._methods.dual import damps_rows
from .._methods.proximal import ProximalKaczmarz
from .._methods.selective import SelectiveRk
from .._precondition import ColumnScaling, Inverse, Transposed
from .._precondition.damped_rows import DampedRows
from .candidate import Candidate, Role, Table, last_resort
from .context import Context

PLAIN = Candidate(Cgnr)
# Finds the least residual, whatever the units of the columns.
WITNESS = Candidate(
    Cgnr, ColumnScaling, role=Role.STANDBY, witness=True, first_review=tuning.ROW_REVIEW
)
PROXIMAL = Candidate(ProximalKaczmarz, first_review=32)


def is_unscaled(context: Context) -> bool:
    return context.base.columns is None


def _method(context: Context) -> type[Method]:
    if context.options.sampling == "greedy":
        return SelectiveRk
    return PreconditionedCgls if isinstance(context.base, Inverse) else context.method


def named_table(context: Context) -> Table:
    """The method itself, in the form that the problem needs, and a witness."""
    method = _method(context)
    on_rows = method_on_rows(context, method)
    if method is Ark and context.options.penalty and (context.bounded or is_unscaled(context)):
        return PROXIMAL, last_resort(WITNESS)
    if context.bounded:  # nothing here can show that the bounds exclude every solution
        return ((_damped(on_rows) if context.damped else on_rows)._replace(patience=math.inf),)
    if method is Minres:  # CG can often go on where rounding has stopped it
        return on_rows._replace(minimizes=True), last_resort(PLAIN), last_resort(WITNESS)
    if method.tracks.minimizes:
        return on_rows._replace(minimizes=True), WITNESS
    if not (context.damp or context.options.lstsq is True):
        return on_rows, WITNESS
    on_columns = PLAIN  # only CG can do without stored columns
    if Transposed.suits(context.operator, context.damp):
        # A single damp bounds the error of the sweeps' fit. Otherwise that takes a judge.
        bounded_error = context.damp > 0 and damps_rows(context.operator, context.damp)
        on_columns = method_on_columns(context, method)._replace(certifies=bounded_error)
    if not _suits_damped_rows(context):
        return on_columns, last_resort(WITNESS)
    if method is Ark and context.options.lam == "auto" and context.options.sampling == "shuffle":
        on_rows = on_rows._replace(method=DampedArk)
    return _damped(on_rows), on_columns._replace(role=Role.STANDBY), last_resort(WITNESS)


def _damped(on_rows: Candidate) -> Candidate:
    return on_rows._replace(preconditioner=DampedRows, minimizes=True, cold=True, patience=0)


def _suits_damped_rows(context: Context) -> bool:
    frees = "free columns" in METHODS[context.names[0]].honours
    frees &= context.options.sampling != "greedy"
    able = is_unscaled(context) and (frees or not context.has_free_unknowns)
    return able and damps_rows(context.operator, context.damp)


def method_on_rows(context: Context, method: type[Method]) -> Candidate:
    """CG has plateaus of its own. A row method that stalls for long will not finish."""
    return Candidate(
        method, minimizes=False, first_review=tuning.ROW_REVIEW,
        patience=math.inf if context.method.krylov else context.longest_stall,
    )  # fmt: skip


def method_on_columns(context: Context, method: type[Method]) -> Candidate:
    """The caller's lam and cycle describe A's rows, so they do not apply."""
    return method_on_rows(context, method)._replace(
        preconditioner=Transposed, minimizes=True, options={"lam": "auto", "cycle": None}
    )


def second_stage_table(context: Context, unique: bool) -> Table:
    """The columns may be swept again if A x = A x̂ has only one solution."""
    if context.method is Minres:
        return method_on_rows(context, Minres), last_resort(PLAIN)
    if not Transposed.suits(context.operator, 0.0):
        return (PLAIN._replace(method=_method(context)) if context.method is Cgnr else PLAIN,)
    method = _method(context)
    if context.method is Cgnr or not unique:
        return (method_on_rows(context, method),)
    # If it stalls, x̂ itself is the answer.
    return (method_on_columns(context, method)._replace(patience=0),)
