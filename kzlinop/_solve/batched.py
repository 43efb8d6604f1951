"""Many right-hand sides within bounds, for an A with a small dense factorization.

The plan spends far longer on each right-hand side than the active set does. So they are first
solved here, a block at a time, and only those that are not certified go on to the plan.

That takes one thread. Each is certified from its own true residual and gradient. It is not done
under MPI, with a `maxiter` below 16, or for a column whose `atol` is a noise level.
"""

from __future__ import annotations

import numpy as np

from .. import _tuning as tuning
from .._communicators import SERIAL
from .._driver import Driver, Monitor, Settled
from .._factorization import require_room
from .._heavy_rows import resolves
from .._methods import Cgnr, Setup
from .._methods.active_set import DenseActiveSet
from .._methods.base import Work
from .._options import Options
from .._precondition.bounded import RFactor
from .._result import StageSummary
from .._stopping.batched import BatchedTests, Problems
from .._stopping.success import earned_status
from .._strategy import Cache, Context
from .._strategy.judges import build_judge
from .._terms import Damping
from .._typing import Array

# Entries of b in a block, which should stay in the cache, and the copies that are made of it.
BLOCK_ENTRIES, COPIES = 1 << 16, 16
# Checks of each right-hand side: of its start, of the minimum, and of each refinement.
MOST_CHECKS = 6


def reason(solved: int, count: int) -> str:
    return f"solved {solved} of {count} columns together"


def wants_rows(options: Options, count: int, n: int) -> bool:
    """Whether to recover an operator's. They take fewer products than one iteration would."""
    chooses = options.method == options.M_kind == "auto" and not options.selects
    return chooses and options.bounds is not None and count >= max(n, tuning.BATCHED_COLUMNS)


def solve_together(
    cache: Cache,
    setup: Setup,
    names: tuple[str, ...],
    b: Array,
    x0: Array | None,
    prior: Array | None,
    roots: Array | None,
) -> Settled | None:
    """None if it does not apply, or solves nothing. `roots` are those of the weights."""
    if setup.bounds is None or b.ndim == 1 or b.shape[1] < tuning.BATCHED_COLUMNS:
        return None
    context = Context(cache, setup, names, ())
    demanded = context.options.M_kind == "factor" and context.method is Cgnr
    may_factor = context.may_build or demanded
    if not (may_factor and cache.operator.comm.serial and setup.maxiter >= tuning.SMALL_LIMIT):
        return None
    factor = build_judge(context, Driver(SERIAL, 1, (), Monitor(setup.options, 0.0)))
    if not (isinstance(factor, RFactor) and resolves(cache.operator, factor.dropped_below)):
        return None
    batch = Batch(context, factor, setup.bounds, b.shape[1])
    starts = np.zeros((1, len(batch.x))) if x0 is None else np.atleast_2d(x0.T)
    # The active set gains nothing from a warm start, so each begins at the centre of the damping.
    starts = Damping.about(batch.tests.damp, None if prior is None else prior.T, starts).centre
    starts = np.broadcast_to(starts, batch.x.T.shape)
    size = max(BLOCK_ENTRIES // max(cache.operator.shape), 1)
    try:
        for first in range(0, b.shape[1], size):
            span = slice(first, first + size)
            block = np.array(b[:, span].T, float, order="C")
            require_room(COPIES * 8 * len(block) * max(cache.operator.shape))
            if roots is not None:
                block = np.where(roots > 0, block * roots, 0.0)
            batch.solve(first + np.arange(len(block)), block, np.array(starts[span], float))
    except MemoryError:
        pass  # the plan can do without the BLAS
    return batch.settled()


class Batch:
    def __init__(
        self, context: Context, factor: RFactor, bounds: tuple[Array, Array], count: int
    ) -> None:
        self.context, self.bounds, operator = context, bounds, context.operator
        self.tests = BatchedTests(factor, bounds, context.options.rtol, context.options.atol)
        self.x = np.zeros((operator.shape[1], count), operator.dtype)
        self.residual_norm, self.status = np.zeros(count), np.full(count, None)
        self.done, self.checks = np.zeros(count, bool), 0

    def solve(self, columns: Array, b: Array, x0: Array) -> None:
        """For those columns of the caller's b, which are the rows of this one."""
        if not (self.tests.damped or np.clip(0, *self.bounds).any()):
            x0[~b.any(axis=1)] *= 0  # b = 0 gives x = 0, from any finite start
        problems = self.tests.pose(b, x0)
        wanted = np.isfinite(x0).all(axis=1) & ~self._stop_early(problems)
        columns, problems = columns[wanted], problems.only(wanted)
        x = np.clip(problems.centre, *self.bounds)
        for checks_left in reversed(range(MOST_CHECKS)):
            if not len(columns):
                return
            x = x.astype(self.x.dtype, copy=False).astype(float, copy=False)
            verdicts = self.tests.check(problems, x)
            self.checks += len(x)
            solved = verdicts.solved & (checks_left == 0)  # until then it goes on to the minimum
            ended, minimizes = verdicts.final | solved, self.context.minimizes
            status = earned_status(verdicts.converged, solved, verdicts.final, minimizes)
            good = status.astype(bool)
            done = columns[good]
            self.x[:, done], self.residual_norm[done] = x[good].T, verdicts.residual_norm[good]
            self.status[done], self.done[done] = status[good], True
            columns, problems, x = columns[~ended], problems.only(~ended), verdicts.minimum[~ended]

    def _stop_early(self, problems: Problems) -> Array:
        """Where `atol` is a noise level, the caller wants an early iterate and not the minimum."""
        options, b_norm = self.context.options, problems.b_norm
        early: Array = max(tuning.NOISE_LEVEL, options.rtol) * b_norm < options.atol
        return early & (options.atol < b_norm)

    def settled(self) -> Settled | None:
        count, solved = len(self.done), int(self.done.sum())
        if not solved:
            return None
        tests, passes = self.tests, self.checks / count
        operations = 4 * self.context.operator.entries * passes + 2 * tests.exact.visited / count
        return Settled(
            self.x,
            self.residual_norm,
            self.status,
            np.flatnonzero(~self.done),
            StageSummary(DenseActiveSet.name, tests.factor.name, 1, reason(solved, count)),
            Work(passes, operations + tests.factor.flops),
        )
