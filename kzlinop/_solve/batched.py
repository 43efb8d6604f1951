"""Many right-hand sides, for an A with a dense factorization that is worth its cost.

The plan spends far longer on each right-hand side than such a factorization does. So they are first
solved here, a block at a time, and only those that are not certified go on to the plan.

That runs on the BLAS. Each is certified from its own true residual and gradient. It is not done
under MPI, with a `maxiter` below 16, or for a column whose `atol` is a noise level.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .. import _tuning as tuning
from .._driver import Settled
from .._factorization import require_room
from .._floats import CANCELLATION, widened
from .._heavy_rows import resolves
from .._methods import Cgnr, Setup
from .._methods.base import NO_WORK, Work
from .._options import Options
from .._precondition import Factor, Judge, Unsuitable, build
from .._precondition.blocks import BlockSolver, ByRows, block_solver, serves_blocks
from .._precondition.factor import complex_factor
from .._precondition.lapack import FULL_SPEED
from .._result import StageSummary
from .._stopping.batched import BatchedTests, Problems
from .._strategy import Cache, Context
from .._strategy.context import has_short_side
from .._strategy.limits import is_small
from .._strategy.tables import table_for
from .._terms import Damping
from .._typing import Array

# Entries of b in a block, which should stay in the cache, and the copies that are made of it.
BLOCK_ENTRIES, COPIES = 1 << 16, 16
# Checks of each right-hand side: of its start, of the minimum, and of each refinement.
MOST_CHECKS = 6


def reason(solved: int, count: int) -> str:
    return f"solved {solved} of {count} columns together"


def wants_rows(options: Options, count: int, m: int, n: int) -> bool:
    """Whether to recover an operator's at once, for `count` right-hand sides.

    With many of those, that takes fewer products than one iteration would. With a short side it
    takes a few dozen at most, and gives the accuracy that the matrix would get.
    """
    if not options.method == options.M_kind == "auto" or options.selects:
        return False
    affordable = (options.maxiter or math.inf) >= max(tuning.SMALL_LIMIT, min(m, n) / 2)
    return count >= max(n, tuning.BATCHED_COLUMNS) or (has_short_side(m, n) and affordable)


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
    if b.ndim == 1 or b.shape[1] < tuning.BATCHED_COLUMNS or setup.options.selects:
        return None
    context = Context(cache, setup, names, ())
    demanded = context.options.M_kind == "factor" and context.method is Cgnr
    may_factor = context.may_build or demanded
    if not (may_factor and cache.operator.comm.serial and setup.maxiter >= tuning.SMALL_LIMIT):
        return None
    batch = Batch(context, b, x0, prior, roots)
    with contextlib.suppress(MemoryError):  # the plan can do without the BLAS
        for factor in batch.factors():
            batch.solve_with(factor)
    return batch.settled()


class Batch:
    """The columns of b, of which those that are `left` have not been solved."""

    def __init__(
        self, context: Context, b: Array, x0: Array | None, prior: Array | None, roots: Array | None
    ) -> None:
        self.context, self.b, self.roots = context, b, roots
        self.bounds, operator, count = context.setup.bounds, context.operator, b.shape[1]
        self.x = np.zeros((operator.shape[1], count), operator.dtype)
        self.residual_norm, self.status = np.zeros(count), np.full(count, None)
        self.left, self.work, self.method = np.ones(count, bool), NO_WORK, BlockSolver.method
        # A factorization gains nothing from a warm start, so each begins at the damping's centre.
        damp = operator.stack.damp if operator.stack else context.damp
        starts = np.zeros((1, len(self.x))) if x0 is None else np.atleast_2d(x0.T)
        if prior is not None and np.any(damp):
            starts = Damping.about(damp, prior.T, starts).centre
        self.starts = np.broadcast_to(starts, self.x.T.shape)

    def factors(self) -> Iterator[Factor]:
        """The cheapest first, for as long as the columns that are left repay one."""
        context, cache = self.context, self.context.cache
        kinds = dict.fromkeys(row.preconditioner for row in table_for(context))
        offers = [context.preconditioner(kind) for kind in kinds if kind and serves_blocks(kind)]
        for factor in sorted(filter(None, offers), key=lambda f: 0 if f.ready else f.price.cost):
            if not (context.operator.frobenius and self._repays(factor)):
                continue
            try:
                build(factor)
            except Unsuitable:
                cache.unsuitable.add(type(factor))
                continue
            if resolves(cache.operator, factor.dropped_below if isinstance(factor, Judge) else 0):
                yield factor

    def _repays(self, factor: Factor) -> bool:
        operator, count = self.context.operator, int(self.left.sum())
        if count < tuning.BATCHED_COLUMNS or not self.context.permits(factor):
            return False
        m, n = operator.shape
        if self.bounds is not None and is_small(operator, factor.price.cost, min(m, n)):
            return True
        # Within bounds, each column may have to build a triangle anew.
        each = getattr(factor, "start_cost", factor.solve_cost)
        saved = tuning.PLANNED_COLUMN + tuning.BATCHED_PASSES * operator.pass_cost - each
        return count * saved >= (0 if factor.ready else factor.price.cost)

    def solve_with(self, factor: Factor) -> None:
        context, options, columns = self.context, self.context.options, np.flatnonzero(self.left)
        solver, before = block_solver(factor, self.bounds), len(columns)
        tests = BatchedTests(solver, options.rtol, options.atol, context.minimizes)
        if self.bounds is None and factor.scaled_condition > CANCELLATION:
            columns = columns[1:]  # the plan's message will say whether noise may dominate x
        # The BLAS needs wide blocks for a large A. They stay far smaller than b.
        shorter, longer = sorted(context.operator.shape)
        size = max(BLOCK_ENTRIES // longer, min(shorter, FULL_SPEED, len(self.left) // 8), 1)
        dtype = widened(self.x.dtype)
        for first in range(0, len(columns), size):
            chosen = columns[first : first + size]
            require_room(COPIES * dtype.itemsize * len(chosen) * longer)
            contiguous = chosen[-1] - chosen[0] < len(chosen)
            span = slice(chosen[0], chosen[-1] + 1) if contiguous else chosen
            b = np.array(self.b[:, span].T, dtype, order="C")
            if self.roots is not None:
                b[:, self.roots == 0] = 0  # it may be NaN
                b *= self.roots
            self._solve_block(tests, chosen, b, np.array(self.starts[span], dtype))
            if isinstance(solver, ByRows) and self.left[chosen].all():
                break  # it cannot fit data that have no solution, and the next factorization can
        if self.left.sum() < before:
            context.cache.built[type(factor)], self.method = factor, solver.method
        products, operations = tests.products / before, solver.operations / before
        operations += 2 * context.operator.entries * products * complex_factor(context.operator)
        self.work = self.work.plus(Work(products / 2, operations + factor.flops))

    def _solve_block(self, tests: BatchedTests, columns: Array, b: Array, x0: Array) -> None:
        """For those columns of the caller's b, which are the rows of this one."""
        finite = np.isfinite(x0).all(axis=1)
        if not (tests.damped or (self.bounds is not None and np.clip(0, *self.bounds).any())):
            x0[~b.any(axis=1)] = 0  # b = 0 gives x = 0, from any start
        problems = tests.pose(b, x0)
        wanted = finite & ~self._stop_early(problems)
        columns, problems = columns[wanted], problems.only(wanted)
        x = problems.centre if self.bounds is None else np.clip(problems.centre, *self.bounds)
        earlier = np.full(len(x), np.inf)
        for checks_left in reversed(range(MOST_CHECKS)):
            if not len(columns):
                return
            x = x.astype(self.x.dtype, copy=False).astype(x.dtype, copy=False)
            verdicts = tests.check(problems, x)
            # A success goes on towards the minimum, for as long as each step gains.
            ended = verdicts.accurate | ~(verdicts.error < earlier / 2) | (checks_left == 0)
            good = ended & verdicts.status.astype(bool)
            done = columns[good]
            self.x[:, done], self.residual_norm[done] = x[good].T, verdicts.residual_norm[good]
            self.status[done], self.left[done] = verdicts.status[good], False
            columns, problems = columns[~ended], problems.only(~ended)
            x, earlier = verdicts.minimum[~ended], verdicts.error[~ended]

    def _stop_early(self, problems: Problems) -> Array:
        """Where `atol` is a noise level, the caller wants an early iterate and not the minimum."""
        options, b_norm = self.context.options, problems.b_norm
        early: Array = max(tuning.NOISE_LEVEL, options.rtol) * b_norm < options.atol
        return early & (options.atol < b_norm)

    def settled(self) -> Settled | None:
        count, rest = len(self.left), np.flatnonzero(self.left)
        if len(rest) == count:
            return None
        stage = StageSummary(self.method, Factor.name, 1, reason(count - len(rest), count))
        return Settled(self.x, self.residual_norm, self.status, rest, stage, self.work)
