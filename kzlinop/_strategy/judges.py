"""Which test a candidate must meet, and the small factorization that may judge a fit for it."""

from __future__ import annotations

from typing import TypeGuard

from .. import _tuning as tuning
from .._driver import Driver
from .._precondition import UNLIMITED, Judge, Preconditioner, Side, Unsuitable
from .._stopping import Criterion, Fit, Gap, Residual
from .candidate import Candidate
from .context import Context
from .limits import is_small
from .tables import judges_for


def criterion_for(
    context: Context, candidate: Candidate, preconditioner: Preconditioner, nearest: bool
) -> Criterion:
    """A minimum that may not be the `nearest` leaves half of the tolerance to the last stage."""
    if not context.is_main:
        return Residual()
    if context.nonsmooth is not None:
        return Gap(context.minimizes)
    share = 1 if nearest else tuning.WITNESS_SHARE if candidate.witness else 0.5
    residual = Residual(share, context.direct or preconditioner.needs_refinement)
    if not candidate.minimizes:
        return residual
    judge = preconditioner if _can_judge(preconditioner) else known_judge(context)
    return fit_test(context, residual, nearest)._replace(judge=judge)


def fit_test(context: Context, residual: Residual, final: bool) -> Fit:
    if not context.minimizes:
        return Fit(residual, tuning.PROOF_TOLERANCE, grants=False, strict=True)
    return Fit(residual, context.options.rtol * (1 if final else 0.5), grants=final)


def _can_judge(preconditioner: Preconditioner | None) -> TypeGuard[Judge]:
    """The gradient belongs to the columns, and to rows that have their own weights."""
    return (
        isinstance(preconditioner, Judge)
        and preconditioner.side is Side.COLUMNS
        and preconditioner.row_weights is None
    )


def known_judge(context: Context) -> Judge | None:
    if not (built := context.cache.built):
        return None
    return next(filter(_can_judge, map(built.get, judges_for(context))), None)


def build_judge(context: Context, driver: Driver) -> Judge | None:
    """An exact dense factorization, if it is small. That shows as a stage. Collective."""
    operator, cache = context.operator, context.cache
    m, n = operator.total_rows, operator.shape[1]
    height = n if context.bounded and context.damp else min(m, n)
    for kind in judges_for(context) if operator.frobenius else ():
        judge = context.preconditioner(kind)
        if _can_judge(judge) and (judge.ready or is_small(operator, judge.price.cost, height)):
            if (error := driver.build(judge, UNLIMITED, "was built only to judge the fit")) is None:
                cache.built[kind] = judge
                return judge
            if isinstance(error, Unsuitable):
                cache.unsuitable.add(kind)
    return None
