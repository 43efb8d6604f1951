"""From any least-squares solution to the one nearest x0.

Scaling or sweeping the columns finds a minimum sooner, but leaves a part of x - x0 in the null
space of A, if there is one.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._driver import Adoption, Outcome, Solution, Stage
from .._floats import widened
from .._methods import Cgnr, MethodFactory
from .._operators.base import LANES, Rows
from .._precondition import ColumnScaling
from .._precondition.lapack import Span
from .._problem import Iterate, Problem
from .._stopping import NO_EVIDENCE, NullProbe, SameFit, Verdict
from .._stopping.nearest import RECOVERED
from .._typing import Array
from .context import Context
from .restarts import Plan, converge, give_up, judge_finally, unmet

# Damping bounds the error in x by that of the fit over damp. It pins x down if that is no more
# than this many times rtol * |x - x0|.
PINNED = 1000
# The most null vectors to look for by probes, which keeps memory at O(m + n).
MOST_PROBES = 64
# A probe is solved to eps to this power.
PROBE_EXPONENT = 0.8


def is_unique(context: Context, problem: Problem, minimum: Iterate) -> bool:
    """Whether that minimum is known to be the only one."""
    if problem.damp:
        moved = problem.operator.kernels.norm(minimum.x - problem.x0)
        # The fit is right to rtol times this.
        size = problem.b_norm if minimum.norm <= problem.tolerance else minimum.norm
        if size <= PINNED * problem.damp * moved or context.base is not context.cache.plain:
            return True
    factor = context.cache.small_factor()
    return factor is not None and factor.nullity == 0


def accept(context: Context, solution: Solution, minimum: Iterate, x: Array | None = None) -> None:
    """Put a minimum, or an x that should have its fit, to the test of success."""
    problem = solution.problem
    criterion = SameFit({problem.column: minimum}, context.minimizes)
    iterate = minimum if x is None else problem.measure(x)
    verdict = criterion.check(problem, iterate, NO_EVIDENCE._replace(final=True))
    if verdict.met:
        solution.offer(verdict, solution.method)


def second_stage(
    context: Context, method: MethodFactory, minima: Mapping[Solution, Iterate]
) -> Stage:
    """A x = A x̂, from the best x that is known to have no part in the null space."""
    base = context.base
    if base.damp:
        base = context.derived("undamped", base.undamped)
    criterion = SameFit({s.problem.column: x for s, x in minima.items()}, context.minimizes)
    return Stage(
        method, base, criterion, list(minima), adoption=Adoption.WHEN_MET, pauses_on_stall=True
    )


def move_to_nearest(
    context: Context, method: MethodFactory, minima: Mapping[Solution, Iterate], own: bool
) -> Plan[None]:
    """Finish these solutions. A minimum may itself be the answer if it is the method's `own`."""
    for solution, minimum in minima.items():
        if own and is_unique(context, solution.problem, minimum):
            accept(context, solution, minimum)
    minima = {solution: minimum for solution, minimum in minima.items() if not solution.done}
    if not minima:
        return
    trackers = yield from converge(context, second_stage(context, method, minima))
    for tracker in unmet(trackers):
        if not judge_finally(tracker) and own and tracker.problem.damp:
            accept(context, tracker.solution, minima[tracker.solution])
    give_up(trackers)


def probe_null_space(context: Context, scaling: ColumnScaling, like: Problem) -> Plan[Array | None]:
    """A basis of the null space, as columns, or None if it is too large to find this way.

    CG on unit columns solves A x = A z for a random z, and z - x is a random null vector. One
    probe shows that there is none; more are made until they turn up nothing new.
    """
    operator = context.operator
    found: list[Array] = []
    generator, accuracy = np.random.default_rng(0), operator.eps**PROBE_EXPONENT
    lengths = operator.column_norms()
    count = 1
    while len(found) + count <= MOST_PROBES:
        parts = generator.standard_normal((2, count, len(lengths)))
        probes = (parts[0] + 1j * parts[1] if operator.dtype.kind == "c" else parts[0]) * (
            lengths > 0
        )
        probes = (probes * scaling.columns).astype(operator.dtype)
        solutions = [
            _probe(like, image, accuracy, column)
            for column, image in enumerate(operator.multiply(probes, workers=like.workers))
        ]
        stage = Stage(Cgnr, scaling, NullProbe(dict(enumerate(probes))), solutions)
        for tracker in (yield from converge(context, stage._replace(adoption=Adoption.NEVER))):
            if tracker.outcome not in (Outcome.MET, Outcome.ROUNDING):
                return None
            found.append((probes[tracker.problem.column] - tracker.best.iterate.x) * lengths)
        rests = np.array(found, widened(operator.dtype)).T
        U, values = operator.comm.on_root(lambda: np.linalg.svd(rests, False)[:2])  # noqa: B023
        rank = int(np.count_nonzero(values > 100 * RECOVERED))
        if rank < len(found):
            basis = U[:, :rank]
            # Error in the entry of a short column would dwarf the true entries.
            basis[np.abs(basis) < 100 * accuracy] = 0
            return basis * scaling.columns[:, None]
        count = max(2 * count, LANES if isinstance(operator, Rows) else 1)
    return None


def _probe(like: Problem, b: Array, accuracy: float, column: int) -> Solution:
    norm, x0 = like.operator.norm(b), np.zeros_like(like.x0)
    problem = Problem(
        like.operator, b, norm, x0, accuracy * norm, 0.0, 0.0, None, like.workers, column
    )
    return Solution(problem, Verdict(Iterate(x0, b, norm, norm, 0.0), norm, 1 / accuracy))


def without_null(context: Context, problem: Problem, x: Array, basis: Array) -> Array:
    if not basis.size:
        return x
    moved = (x - problem.x0)[:, None]
    moved = context.operator.comm.on_root(lambda: Span(basis).remove_from(moved))
    return (problem.x0 + moved[:, 0]).astype(x.dtype)
