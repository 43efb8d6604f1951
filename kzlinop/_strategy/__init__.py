"""Which stage comes next.

`tables` lists the candidates for each kind of problem, and `plan` has the one loop that runs
them, by the rule in `choice`. Its minima may need a last stage, in `nearest`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .._driver import Driver, Halted, Outcome
from .._operators import Rows
from .._result import Status
from .._stopping import Residual, has_true_adjoint
from .candidate import Candidate
from .context import Cache, Context
from .goal import Goal
from .judges import fit_test
from .nearest import move_to_nearest
from .plan import Plan
from .tables import table_for

# It may settle goals that a named row method has stalled on, once they look inconsistent.
OnNoise = Callable[[Context, Driver, Sequence[Goal]], None]


def carry_out(context: Context, driver: Driver, on_noise: OnNoise | None = None) -> None:
    """Give each of the driver's solutions a status."""
    goals = [Goal(s.problem, s.start) for s in driver.solutions if not s.start.met]
    try:
        if goals:
            _pursue(context, driver, goals, on_noise)
    except Halted:
        goals = [goal for goal in goals if goal.settled and not goal.minimum]
    except MemoryError as error:
        driver.salvage(error)
        for goal in goals:
            if goal.minimum or not goal.settled:
                goal.fail(Status.BREAKDOWN, Outcome.OUT_OF_MEMORY)
    failures = {goal.problem.column: goal.failure for goal in goals}
    for column, solution in enumerate(driver.solutions):
        solution.failure, solution.cause = failures.get(column, (driver.halt, None))


def _pursue(context: Context, driver: Driver, goals: list[Goal], on_noise: OnNoise | None) -> None:
    for goal in goals:
        _settle_at_sight(context, driver, goal)
    plan = Plan(context, driver, table_for, goals)
    fits = context.minimizes or context.method.tracks.minimizes or context.options.selects
    if on_noise and not fits and plan.run(until_noise=True) and plan.goals:
        on_noise(context, driver, list(plan.goals.values()))
    plan.run()
    context = plan.context
    unfinished = []
    for goal in goals:
        if goal.minimum is None:
            continue
        if not has_true_adjoint(goal.problem):
            goal.fail(Status.BREAKDOWN)
        elif not context.minimizes and goal.minimum.verdict.iterate.norm > goal.problem.tolerance:
            goal.fail(Status.INCONSISTENT)
        elif goal.settled or goal.failure[0] is not Status.MAXITER:
            unfinished.append(goal)
    if unfinished and not (context.takes_any_minimum or context.options.selects):
        move_to_nearest(context, driver, unfinished, plan.choice.spent)


def _settle_at_sight(context: Context, driver: Driver, goal: Goal) -> None:
    """Some problems show without any iteration that no x can do better than the start."""
    problem, operator = goal.problem, context.operator
    if problem.nonsmooth is not None:
        if (block := problem.nonsmooth.constraints) is not None and block.has_empty_range:
            goal.fail(Status.INCONSISTENT, Outcome.INFEASIBLE)
    elif _zero_rows_rule_out(goal):
        goal.fail(Status.INCONSISTENT)
    elif isinstance(operator, Rows) and not operator.frobenius:  # every x is a minimum
        test = fit_test(context, Residual(), final=True)
        driver.accept(problem.column, test.check(problem, goal.start.iterate), "")
        goal.fail(Status.INCONSISTENT)


def _zero_rows_rule_out(goal: Goal) -> bool:
    """The methods for selected rows cannot see a zero row, however much it is violated."""
    problem = goal.problem
    if (selection := problem.selection) is None or selection.noisy or selection.row_norms.all():
        return False
    assert isinstance(problem.operator, Rows)
    return problem.operator.zero_row_norm(problem.counted(problem.b)) > problem.tolerance


__all__ = ["Cache", "Candidate", "Context", "carry_out"]
