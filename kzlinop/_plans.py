"""Which methods run on which right-hand sides, and in what order."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

from ._driver import Driver, Halt
from ._goals import Column, Goal, Projection
from ._methods import BY_NAME, Learnt, MethodFactory, Setup
from ._methods.auto import Probe, successor, suits_two_stages
from ._methods.cgmn import is_tall
from ._operators import Rows
from ._result import Status
from ._tracker import Outcome

G = TypeVar("G", bound=Goal)


def carry_out(driver: Driver, method: str) -> None:
    """Give every column a status. `method` is a name or "auto"."""
    try:
        _choose_plan(driver, method)
    except Halt:
        return


def _choose_plan(driver: Driver, method: str) -> None:
    options, operand = driver.setup.options, driver.setup.operand
    columns = _open(driver.columns)
    wanted = options.may_minimize
    if not columns:
        return
    if isinstance(operand, Rows) and operand.frobenius == 0:
        for column in columns:
            column.status = Status.LEAST_SQUARES if wanted or options.damp else Status.INCONSISTENT
    elif options.damp:
        _damped(driver, "cgnr" if method == "auto" else method, columns)
    elif method == "auto":
        _automatic(driver, columns)
    elif options.lstsq is True or (wanted and method == "cgnr"):
        _allow_least_squares(columns)
        _least_squares(driver, method, columns)
    else:
        _exact(driver, BY_NAME[method], columns)
        _least_squares(driver, method, _open(columns))


def _open(goals: Sequence[G]) -> list[G]:
    return [goal for goal in goals if goal.status is None]


def _allow_least_squares(columns: Sequence[Column]) -> None:
    for column in columns:
        column.allow_least_squares(column.setup.options.lstsq == "auto")


def _refine(
    driver: Driver, method: MethodFactory, goals: Sequence[G], setup: Setup | None = None
) -> list[tuple[G, Outcome]]:
    """Run a method, and restart it from the true residual for as long as that helps.

    Returns the goals that were not met.
    """
    failures = []
    began = driver.iterations
    while goals:
        before = [goal.best for goal in goals]
        outcomes = driver.run(method, goals, setup, patience=(driver.iterations - began) // 4)
        again = []
        for goal, start, outcome in zip(goals, before, outcomes, strict=True):
            if outcome is Outcome.MET:
                continue
            hopeless = not goal.least_squares and isinstance(goal, Column) and goal.hopeless
            restartable = outcome in (Outcome.EXHAUSTED, Outcome.DIVERGED)
            if hopeless and outcome is Outcome.EXHAUSTED:
                failures.append((goal, Outcome.INCONSISTENT))
            elif restartable and goal.best.improves(start, 0.7):
                again.append(goal)
            else:
                failures.append((goal, outcome))
        goals = again
    return failures


def _give_up(column: Column, outcome: Outcome) -> None:
    if outcome is Outcome.INCONSISTENT:
        column.status = Status.INCONSISTENT
        return
    if column.tentative and not column.best.at_floor:
        # No method gets any further, which settles the doubt.
        column.allow_least_squares()
        column.assess(column.best.x)
    if column.status is None:
        column.status = Status.BREAKDOWN if outcome is Outcome.DIVERGED else Status.STAGNATED


def _exact(driver: Driver, method: MethodFactory, columns: list[Column]) -> list[Column]:
    """Solve A x = b, and return the columns on which the method resigned.

    Those that have no solution stay open too, if least squares is allowed.
    """
    may_minimize = driver.setup.options.may_minimize
    _allow_least_squares([column for column in columns if may_minimize and column.hopeless])
    resigned = []
    for column, outcome in _refine(driver, method, [c for c in columns if not c.least_squares]):
        if outcome is Outcome.RESIGNED:
            resigned.append(column)
        elif may_minimize and outcome is Outcome.INCONSISTENT:
            _allow_least_squares([column])
        else:
            _give_up(column, outcome)
    return resigned


def _damped(driver: Driver, method: str, columns: list[Column]) -> None:
    for column in columns:
        column.allow_least_squares()
    if method == "cgnr":
        _least_squares(driver, method, columns)
        return
    for column in columns:
        column.assess(column.best.x)
    # A row method's slack variables cannot be rebuilt from x, so it gets a single run.
    if columns := _open(columns):
        for column, outcome in zip(columns, driver.run(BY_NAME[method], columns), strict=True):
            _give_up(column, outcome)


def _least_squares(driver: Driver, method: str, columns: list[Column]) -> None:
    if not columns:
        return
    setup = driver.setup
    if method == "auto":
        method = "cgmn" if suits_two_stages(setup.rows) else "cgnr"
        if method == "cgmn":
            driver.run(partial(Probe, patience=50), columns)
            if not (columns := _open(columns)):
                return
    # Without stored columns to sweep, only cgnr can find the first stage's answer.
    adjoint = None if method == "cgnr" else setup.rows.adjoint_rows
    if adjoint is None:
        for column, outcome in _refine(driver, BY_NAME["cgnr"], columns):
            _give_up(column, outcome)
        return
    for column in columns:
        column.assess(column.best.x)
    columns = _open(columns)
    while columns:
        columns = _two_stages(driver, BY_NAME[method], adjoint, columns)


def _two_stages(
    driver: Driver, method: MethodFactory, adjoint: Rows, columns: list[Column]
) -> list[Column]:
    """Solve Aᴴy = Aᴴr, then A d = y. Returns the columns that another round may help."""
    setup = driver.setup
    learnt = setup.learnt.of_adjoint = setup.learnt.of_adjoint or Learnt()
    # The caller's lam and cycle describe A's rows, not its columns.
    options = dataclasses.replace(setup.options, lam="auto", cycle=None)
    sideways = dataclasses.replace(
        setup, operand=adjoint, options=options, learnt=learnt, stream=setup.bit_generator()
    )
    projections = [Projection(column, adjoint) for column in columns]
    _refine(driver, method, _open(projections), sideways)

    before = [column.best for column in columns]
    for column, projection in zip(columns, projections, strict=True):
        column.projection = projection.best.x * projection.scale
    again = []
    for column, start, outcome in zip(columns, before, driver.run(method, columns), strict=True):
        if outcome is not Outcome.MET and column.best.improves(start, 0.5):
            again.append(column)
        else:
            _give_up(column, outcome)
    return again


def _automatic(driver: Driver, columns: list[Column]) -> None:
    setup = driver.setup
    if setup.options.may_minimize:
        _allow_least_squares(columns)
    # A tall system with noise has no solution, and it would take a while to prove it.
    if not (setup.options.lstsq is True and is_tall(setup.operand)):
        if setup.learnt.method is None:
            driver.run(Probe, columns)
        hopeful = _open(columns)
        for column in hopeful:
            column.forbid_least_squares()
        while hopeful:
            name, method = successor(setup, driver.method)
            hopeful = _exact(driver, method, hopeful)
            if not hopeful:
                setup.learnt.method = name
    _least_squares(driver, "auto", _open(columns))
