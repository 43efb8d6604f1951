"""Which test a candidate must meet, and the small factorization that may judge a fit for it."""

from __future__ import annotations

from .. import _tuning as tuning
from .._driver import Driver
from .._precondition import DenseGram, DenseQr, Preconditioner, Side, Unsuitable
from .._precondition.bounded import CholeskyRFactor, QrRFactor
from .._stopping import Criterion, Fit, Judge, Residual
from .candidate import Candidate
from .context import Context
from .limits import is_small


def criterion_for(
    context: Context, candidate: Candidate, preconditioner: Preconditioner
) -> Criterion:
    """A minimum that may not be the nearest leaves half of the tolerance to the last stage."""
    if not context.is_main:
        return Residual()
    final = preconditioner.keeps_nearest and not candidate.witness
    share = 1 if final else tuning.WITNESS_SHARE if candidate.witness else 0.5
    residual = Residual(share, context.direct or preconditioner.needs_refinement)
    if not candidate.minimizes:
        return residual
    own = isinstance(preconditioner, Judge) and preconditioner.side is Side.COLUMNS
    judge = preconditioner if own else known_judge(context)
    return fit_test(context, residual, final)._replace(judge=judge)  # type: ignore[arg-type]


def fit_test(context: Context, residual: Residual, final: bool) -> Fit:
    if not context.minimizes:
        return Fit(residual, tuning.PROOF_TOLERANCE, grants=False, strict=True)
    return Fit(residual, context.options.rtol * (1 if final else 0.5), grants=final)


def _kinds(context: Context) -> tuple[type[Judge], ...]:
    return (CholeskyRFactor, QrRFactor) if context.bounded else (DenseGram, DenseQr)


def known_judge(context: Context) -> Judge | None:
    built = context.cache.built
    return next((built[kind] for kind in _kinds(context) if kind in built), None) if built else None  # type: ignore[return-value]


def build_judge(context: Context, driver: Driver) -> Judge | None:
    """An exact dense factorization, if it is small. That shows as a stage. Collective."""
    operator, cache = context.operator, context.cache
    m, n = operator.total_rows, operator.shape[1]
    for kind in _kinds(context) if operator.frobenius else ():
        judge = context.preconditioner(kind)
        height = n if context.bounded and context.damp else min(m, n)
        if judge is not None and (judge.ready or is_small(operator, judge.cost, height)):
            judge.memory_limit = judge.step_limit = float("inf")  # it is within its own limits
            if (error := driver.build(judge, "was built only to judge the fit")) is None:
                cache.built[kind] = judge
                return judge
            if isinstance(error, Unsuitable):
                cache.unsuitable.add(kind)
    return None
