"""The first stage of `auto`, run before the driver and the plan are set up.

On a small matrix that CG solves at once, setting those up takes longer than all of `lsqr`. So a
call with no options but `rtol` first tries this. It takes the very steps that the driver would,
and puts the same test to them, so the result is the same to the bit. At anything unexpected it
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
from .._driver.forecast import Trend, forecast
from .._floats import CANCELLATION, DOUBLE_EPS, TINY, power_of_two
from .._kernels import Estimates, OnePassCgls, Product
from .._methods.cgnr import FLOOR_EXPONENT, AccurateCgnr, condition_seen
from .._operators.stored import StoredRows
from .._options import Options
from .._precondition.factor import OVERHEAD
from .._problem import Problem
from .._result import Result, StageSummary, Status
from .._stopping import Residual
from .._strategy.context import has_short_side
from .._strategy.limits import first_turn
from .messages import converged

# From this cost of a pass on, a factorization may come first.
LARGEST_PASS = OVERHEAD / tuning.OPENING_PASSES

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


def solve_at_once(rows: Any, b: Any, rtol: float, began: float) -> Result | None:
    """The result, or None if the plan might choose anything but plain CG."""
    if type(rows) is not StoredRows or rows.pass_cost > LARGEST_PASS or not b.flags.carray:
        return None
    test, batch, b_norm = Residual(direct=has_short_side(rows)), rows.lone, rows.kernels.norm(b)
    if not (rows.frobenius > 0 and rtol * b_norm < b_norm < math.inf):
        return None
    zero = np.zeros(batch.n, b.dtype)
    problem = Problem(rows, b, b_norm, zero, rtol * b_norm, rtol)

    weight, scale = 1 / power_of_two(rows.frobenius), power_of_two(b_norm)
    estimates = Estimates(batch)
    cg = OnePassCgls(batch, estimates, None, 0.0)
    if test.direct or rows.heavy_rows is not None:
        cg.refresh_share = AccurateCgnr.refresh_share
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
        # No rival is predicted to cost less than a change of method does.
        if forecast([trend], span, count) * rows.pass_cost >= tuning.HANDOVER:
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
        x, True, Status.CONVERGED, converged(norm), 0, count, norm, "cgnr", None,
        perf_counter() - began, None, stages, condition,
    )  # fmt: skip
