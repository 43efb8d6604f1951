"""From an operator's products to its recovered rows, in the middle of a solve."""

from __future__ import annotations

from collections.abc import Iterable

from .._driver import Driver
from .context import Context
from .goal import Goal
from .limits import worthwhile_workers


def move_to_rows(context: Context, driver: Driver, goals: Iterable[Goal]) -> Context | None:
    """The same solve with a matrix, if one has been recovered. The goals keep their iterates."""
    if (cache := context.cache.on_rows()) is context.cache or not context.may_build:
        return None
    rows, opaque = cache.operator, context.operator.opaque
    assert opaque is not None
    assert opaque.rows is not None
    workers = worthwhile_workers(rows, len(context.problems), context.options.threads)
    problems = [problem._replace(operator=rows, workers=workers) for problem in context.problems]
    for goal in goals:
        goal.problem = goal.problem._replace(operator=rows, workers=workers)
        if opaque.rows.origin.rows is not None:  # a wrong rmatvec has led into the null space
            goal.nearest = goal.start
    driver.change(driver.setup._replace(preconditioner=cache.plain, workers=workers))
    return Context(cache, driver.setup, context.names, problems)
