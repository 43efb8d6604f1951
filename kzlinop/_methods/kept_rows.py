"""Whether the rows that a solve with outliers has kept determine x as well as A does."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._operators import Rows
from .._precondition import Factor
from .._problem import Problem
from .._selection import balancing_weights
from .._typing import Array
from .clipped import Terms

# With less than this share of `|A d|**2` for some d, the kept rows determine x less. It is just
# above a half, so that it includes a tie between one kept row and one rejected.
LEAST_SHARE = 0.52
# There are two rounds, and up to this many while the share is below the second figure.
MOST_ROUNDS, SUSPECT_SHARE = 5, 0.7
# CG has converged once its gradient has fallen by this much. Without a factorization, the first
# round must go further, or ill-conditioning could hide a direction that is left open.
FALL, FIRST_PLAIN_FALL = 1e-3, 1e-7
# It gets this many iterations, and twice as many as the solve took.
LEAST_STEPS = 1000


def kept_share(
    problem: Problem, rejected: Array, factor: Factor | None, iterations: int
) -> float | None:
    """About the least share of `|A d|**2`, on balanced equations, that the kept ones have.

    It is true of some d, found by inverse iteration: the rejected rows pull at random, and x gives
    way most where the kept ones hold it least. None if CG does not converge.
    """
    rows, selection = problem.operator, problem.selection
    assert isinstance(rows, Rows)
    assert selection is not None
    weights = balancing_weights(rows)
    if selection.one_sided is not None:
        weights, factor = weights * ~selection.one_sided, None
    terms = Terms(rows, weights, None)
    precondition = terms.jacobi if factor is None else terms.inverse(factor)
    fall, steps = FIRST_PLAIN_FALL if factor is None else FALL, LEAST_STEPS + 2 * iterations
    pull = np.random.default_rng(0).standard_normal(len(weights)).astype(terms.dtype)
    for done in range(MOST_ROUNDS):
        share, pull = _give_way(terms, precondition, rejected, pull, FALL if done else fall, steps)
        if share is None or share < LEAST_SHARE or (done and share > SUSPECT_SHARE):
            break
    return share


def _give_way(
    terms: Terms,
    precondition: Callable[[Array], Array],
    rejected: Array,
    pull: Array,
    fall: float,
    steps: int,
) -> tuple[float | None, Array]:
    """CG on the kept rows' normal equations, for the rejected rows' pull: the share, and A d."""
    gradient, total, kept = terms.gradient(pull * rejected), np.zeros_like(pull), ~rejected
    direction = precondition(gradient)
    square = first = abs(np.vdot(gradient, direction))
    for _ in range(steps):
        if not square > fall**2 * first:
            return _share(total, kept), total
        image = terms.image(direction)
        if (share := _share(image, kept)) < LEAST_SHARE:
            return share, image
        length = square / np.linalg.norm(image[kept]) ** 2
        total += length * image
        gradient -= length * terms.gradient(image * kept)
        downhill, before = precondition(gradient), square
        square = abs(np.vdot(gradient, downhill))
        direction = downhill + square / before * direction
    return None, total


def _share(image: Array, kept: Array) -> float:
    whole = np.linalg.norm(image)
    return float(np.linalg.norm(image[kept]) / whole) ** 2 if whole else 1.0
