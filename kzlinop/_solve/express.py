"""The plan's first turn, without the driver, for a small call with no options but `rtol`.

On a small matrix that CG solves at once, setting the driver up takes longer than all of `lsqr`. So
if the plan would begin with plain CG, this takes the very steps that the driver would, and puts the
same test to them. The result is the same to the bit. If the plan would consider another row, this
steps aside, and the solve starts over in the usual way.
"""

from __future__ import annotations

import dataclasses
import math
from operator import attrgetter
from time import perf_counter
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._driver.forecast import Trend, forecast, slowed
from .._floats import CANCELLATION, DOUBLE_EPS, TINY, power_of_two
from .._kernels import Estimates, OnePassCgls, Product
from .._methods import BY_PREFERENCE, Cgnr, RandomStream, Setup
from .._methods.cgnr import ACCURATE_REFRESH, FLOOR_EXPONENT, condition_seen
from .._operators.stored import StoredRows
from .._options import Options
from .._problem import Problem
from .._result import Result, StageSummary
from .._stopping import Residual
from .._strategy import Cache, Context
from .._strategy.entry import entries
from .._strategy.limits import default_maxiter, first_turn, has_free_turn
from .._strategy.tables import table_for
from .messages import converged

# The options that must have their defaults, which is all but those that plain CG never sees.
_OTHERS = [f for f in dataclasses.fields(Options) if f.init and f.name not in ("rtol", "rng")]
_others_of = attrgetter(*(option.name for option in _OTHERS))
_DEFAULTS = tuple(option.default for option in _OTHERS)
_TYPES = tuple(map(type, _DEFAULTS))


def is_plain(options: Options, b: Any, x0: Any) -> bool:
    if x0 is not None or type(b) is not np.ndarray or b.ndim != 1 or b.dtype.char not in "dD":
        return False
    others = _others_of(options)
    return tuple(map(type, others)) == _TYPES and others == _DEFAULTS


def solve_at_once(rows: Any, b: Any, options: Options, began: float) -> Result | None:
    """The result, or None if it takes more than a first turn of plain CG."""
    if type(rows) is not StoredRows or not (has_free_turn(rows) and b.flags.carray):
        return None
    batch, b_norm, rtol = rows.lone, rows.kernels.norm(b), options.rtol
    if not (rows.frobenius > 0 and rtol * b_norm < b_norm < math.inf):
        return None
    problem = Problem(rows, b, b_norm, np.zeros(batch.n, b.dtype), rtol * b_norm, rtol)
    cache = Cache(rows, 0.0)
    setup = Setup(cache.plain, options, default_maxiter(rows, False), 1, RandomStream(0), None)
    context = Context(cache, setup, BY_PREFERENCE, [problem])
    first = next(entries(context, table_for(context), [problem]), None)
    if first is None or (first.candidate.method, first.preconditioner) != (Cgnr, cache.plain):
        return None
    test = Residual(direct=context.direct)

    weight, scale = 1 / power_of_two(rows.frobenius), power_of_two(b_norm)
    estimates = Estimates(batch)
    cg = OnePassCgls(batch, estimates, None, 0.0)
    if test.needs_accuracy(problem):
        cg.refresh_share = ACCURATE_REFRESH
    np.multiply(b, 1 / scale, out=cg.r[0, :, 0])
    cuts = 0, batch.m
    cg.start(
        Product(batch, weight, cg.p, cg.q, cg.t).aim(rows.matrix, None, cuts),
        Product(batch, weight, None, cg.r, cg.s).aim(rows.matrix, None, cuts),
    )
    before, gap = estimates.read(0)[0], b_norm / test.aim(problem)
    gradient = max(rtol, DOUBLE_EPS**FLOOR_EXPONENT) * (rows.frobenius * weight)
    aim = before / gap
    estimates.watch(0, aim, TINY if test.direct else gradient)
    if gap < 2 or estimates.due():
        return None

    span = first_turn(rows)
    count = cg.repeat(span, estimates)
    while not estimates.due():
        trend = Trend(before, before := estimates.read(0)[0], aim)
        # Below this forecast the plan asks no other row.
        if slowed(forecast([trend], span, count), count) * rows.pass_cost >= tuning.HANDOVER:
            return None
        span = count
        count += cg.repeat(span, estimates)

    x = cg.x[0, :, 0] * (scale * weight)
    verdict = test.check(problem, problem.measure(x))
    condition = condition_seen(cg, 0)
    if not verdict.met or (condition and condition >= CANCELLATION):
        return None
    norm, stages = (
        verdict.iterate.norm,
        (StageSummary("cgnr", None, count, "the residual met the tolerance"),),
    )
    return Result(
        x, True, verdict.status, converged(norm), 0, count, norm, "cgnr", None,
        perf_counter() - began, None, stages, condition, objective=norm * norm / 2,
    )  # fmt: skip
