"""The last stage: from any least-squares solution x̂ to the one nearest x0.

Scaling or sweeping the columns finds a minimum sooner, but leaves a null-space component in
x - x0, if A has a null space. The ways to remove it are tried from the cheapest on:

1. The rows of a sparse A may reveal the null space, for the price of a few dozen iterations.
2. A x = A x̂ is solved from x0, by methods that keep the nearest solution, if that looks quick.
3. A few more solves like the first, from random starts, show what is left of the null space.
4. The solve of the second way is finished, however long that takes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .. import _tuning as tuning
from .._driver import Driver
from .._factorization import require_room
from .._factorization.substitution import NullVectors
from .._floats import widened
from .._methods import Cgnr
from .._operators.base import LANES, Rows
from .._precondition import Budget
from .._precondition.lapack import Span
from .._precondition.null_space import NullSpaceSearch, known_null_vectors
from .._problem import Iterate, Problem
from .._result import Status
from .._stopping import NO_EVIDENCE, Residual, Verdict
from .._typing import Array
from .candidate import Candidate
from .context import Context
from .goal import Goal
from .judges import build_judge, fit_test
from .plan import Plan
from .tables import nearest_table


def move_to_nearest(context: Context, driver: Driver, goals: list[Goal], spent: float) -> None:
    """`spent` is what it cost to find their minima."""
    judge = None if driver.halt else build_judge(context, driver)
    unique = judge is not None and not judge.nullity
    goals = [
        goal
        for goal in goals
        if not (_is_answer(context, goal, unique) and _accept(context, driver, goal))
    ]
    # With the caller's M, nearest means in its norm, and a singular one may not reach x̂ at all.
    plain = context.base is context.cache.plain
    if goals and goals[0].minimum and plain and context.method is Cgnr:
        finder, worth = goals[0].minimum.candidate, spent * tuning.NEAREST_SOLVES
        if (known := _search(context, driver, worth)).complete:
            goals = [g for g in goals if not _accept(context, driver, g, _without(g, known))]
        goals = _solve_for_fit(context, driver, goals, unique, worth) if goals else []
        if goals and (rest := _probe(context, driver, finder, goals[0].problem, known)) is not None:
            goals = [g for g in goals if not _accept(context, driver, g, _without(g, known, rest))]
    for goal in _solve_for_fit(context, driver, goals, unique) if goals else ():
        # Damping makes the minimum unique, if only weakly.
        if (unique and context.options.M_kind != "operator") or context.least_damp:
            _accept(context, driver, goal)


def _minimum(goal: Goal) -> Iterate:
    assert goal.minimum is not None
    return goal.minimum.verdict.iterate


def _is_answer(context: Context, goal: Goal, unique: bool) -> bool:
    """A named method must reach a witness's minimum by itself, unless damping leaves no choice."""
    problem, minimum = goal.problem, _minimum(goal)
    if context.least_damp:
        moved = problem.operator.kernels.norm(minimum.x - problem.origin)
        size = problem.b_norm if minimum.norm <= problem.tolerance else minimum.norm
        pinned = size <= tuning.PINNED * context.least_damp * moved
        if unique or pinned or context.base is not context.cache.plain:
            return True
    assert goal.minimum is not None
    return unique and (context.chooses or not goal.minimum.candidate.witness)


def _accept(
    context: Context, driver: Driver, goal: Goal, x: Array | None = None, method: str = ""
) -> bool:
    """Put the minimum, or an x that should have its fit, to the test. True if that ends it."""
    assert goal.minimum is not None
    problem, found = goal.problem, goal.minimum.verdict
    iterate = found.iterate if x is None else problem.measure(x)
    test = fit_test(context, Residual(), final=True)._replace(minimum=found.iterate)
    verdict = (test if found.fit_gap <= 1 else test.residual).check(
        problem, iterate, NO_EVIDENCE._replace(final=True)
    )
    driver.accept(problem.column, verdict, method or goal.minimum.method)
    return verdict.status is not None or x is None


def _search(context: Context, driver: Driver, worth: float) -> NullVectors:
    """The null vectors that A's rows reveal. It shows as a stage. Collective."""
    search = context.preconditioner(NullSpaceSearch)
    if search is not None and context.permits(search):
        budget = Budget(context.memory, patience=max(worth, tuning.SMALL_COST))
        driver.build(search, budget, "searched the rows, to restore the nearest solution")
    return known_null_vectors(context.operator)


def _solve_for_fit(
    context: Context, driver: Driver, goals: list[Goal], unique: bool, worth: float = math.inf
) -> list[Goal]:
    """Solve A x = A x̂, the second of the paper's two stages. Returns the goals that are left."""
    seconds = []
    for goal in goals:
        problem, minimum = goal.problem, _minimum(goal)
        b = (problem.b - minimum.residual).astype(problem.b.dtype, copy=False)
        tolerance = min(problem.tolerance / 2, problem.tolerance - minimum.norm)
        if goal.minimum and goal.minimum.verdict.fit_gap <= 1:
            # Either test will do, and to aim further is to fit the rounding in b.
            rtol = fit_test(context, Residual(), final=True).rtol
            tolerance = max(tolerance, rtol * minimum.norm / 2, problem.rounding_level(minimum) / 8)
        # Where there is no solution, a row method's momentum piles up rounding in the null space.
        start = goal.best if unique else goal.nearest if context.method is Cgnr else goal.origin
        seconds.append(_side_goal(problem, b, start.iterate.x, tolerance, problem.column))
    plan = Plan(context.on_the_side(), driver, partial(nearest_table, unique=unique), seconds)
    plan.run(worth)
    left = []
    for goal, second in zip(goals, seconds, strict=True):
        best = second.best if unique else second.nearest
        if plan.choice.open and not second.settled:
            left.append(goal)
        elif not _accept(context, driver, goal, best.iterate.x, plan.method):
            goal.failure = second.failure
            left.append(goal)
    return left


def _side_goal(like: Problem, b: Array, x: Array, tolerance: float, column: int) -> Goal:
    norm = like.operator.norm(b)
    problem = like._replace(
        b=b, b_norm=norm, x0=x, tolerance=tolerance, damping=None, column=column,
        rtol=2 * tolerance / norm if norm else 0.0,
    )  # fmt: skip
    start = problem.measure(x)
    return Goal(problem, Verdict(start, 1.0))


def _probe(
    context: Context, driver: Driver, finder: Candidate, like: Problem, known: NullVectors
) -> Array | None:
    """A basis of the rest of the null space, as columns, or None if it is too large for this.

    From a random start, a solution of A x = 0 is a random null vector. One probe shows that there
    is none; more are made until they turn up nothing new.
    """
    operator, generator = context.operator, np.random.default_rng(0)
    lengths = operator.column_norms()
    scale = np.where(lengths > 0, 1 / lengths, 0.0)
    found: list[Array] = []
    count = 1
    while len(found) + count <= tuning.MOST_PROBES:
        try:  # for the probes, and the copies that their SVD makes
            operator.comm.attempt(partial(require_room, 8 * (len(found) + count) * scale.nbytes))
        except MemoryError:
            return None
        parts = generator.standard_normal((2, count, len(lengths)))
        probes = (parts[0] + 1j * parts[1] if operator.dtype.kind == "c" else parts[0]) * scale
        rests = _shrink(context, driver, finder, like, known, list(probes.astype(operator.dtype)))
        if rests is None:
            return None
        found += [rest * lengths for rest in rests]
        vectors = np.array(found, widened(operator.dtype)).T
        U, values = operator.comm.on_root(lambda: np.linalg.svd(vectors, False)[:2])  # noqa: B023
        if (rank := int(np.count_nonzero(values > 100 * tuning.VANISHED))) < len(found):
            basis = U[:, :rank]
            # Error in the entry of a short column would dwarf the true entries.
            basis[np.abs(basis) < 100 * operator.eps ** tuning.PROBE_EXPONENTS[-1]] = 0
            return basis * scale[:, None]
        if len(found) > 1:  # a lone null vector is common, and one more probe confirms it
            count = max(2 * count, LANES if isinstance(operator, Rows) else 1)
    return None


def _shrink(
    context: Context,
    driver: Driver,
    finder: Candidate,
    like: Problem,
    known: NullVectors,
    xs: Sequence[Array],
) -> Sequence[Array] | None:
    """Solve A x = 0 from each of these starts, and remove the known part. None if that fails."""
    operator, side = context.operator, context.on_the_side()
    zero, lengths = np.zeros_like(like.b), operator.column_norms()
    for exponent in tuning.PROBE_EXPONENTS[len(xs) > 1 :]:
        tolerance = operator.eps**exponent * math.sqrt(len(lengths))
        goals = [_side_goal(like, zero, x, tolerance, column) for column, x in enumerate(xs)]
        plan = Plan(side, driver, lambda _: (finder._replace(applies=None, witness=False),), goals)
        plan.run()
        if not plan.method or any(goal.failure[0] is not Status.STAGNATED for goal in goals):
            return None
        xs = [known.remove_from(goal.best.iterate.x).astype(operator.dtype) for goal in goals]
        if all(operator.kernels.norm(x * lengths) <= tuning.VANISHED for x in xs):
            break
    return xs


def _without(goal: Goal, known: NullVectors, rest: Array | None = None) -> Array:
    """The minimum, less its part in those null vectors, and in the span of the `rest`."""
    problem, x = goal.problem, _minimum(goal).x
    moved = known.remove_from(x - problem.origin)
    if rest is not None and rest.size:
        column = moved[:, None]
        moved = problem.operator.comm.on_root(lambda: Span(rest).remove_from(column))[:, 0]
    return (problem.origin + moved).astype(x.dtype)
