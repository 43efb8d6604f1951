"""The duality gap of a problem with L1, total variation or constraints.

Take any vector y for the rows of A, and any multipliers u that the terms allow. With r the
residual, and v = Aᵀy − Kᵀu − damp²·(x − centre), convexity gives

    F(x) − F(x*)  <=  ½‖r − y‖²  +  slack(K x, u)  +  v·(x* − x) − ½‖damp·(x* − x)‖².

The first two terms are known. This module bounds the rest, for which docs/algorithms.md gives the
rules. Nothing here relies on y and u being what a method says they are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._floats import DOUBLE_EPS, TINY, is_single
from .._operators import Rows
from .._problem import Iterate, Problem
from .._terms.nonsmooth import ConstraintBlock, Nonsmooth
from .._typing import Array

# A sum within this many roundings of its terms counts as zero.
ROUNDINGS = 16
# Where nothing else bounds it, a minimum is taken to lie within this many times the size of x.
FAR = 1e8
# A row matters to a proof of infeasibility if it has this share of the largest weight.
MATTERS = 1e-4
# In the scale of a constraint's row, an unknown counts as at least this share of the largest.
LEAST_SHARE = 1e-6
# The rounding of the constraints' products may excuse this share of F.
LARGEST_EXCUSE = 0.01


class Multipliers(NamedTuple):
    """What a method offers as evidence that x is a minimum."""

    values: Array  # u, for the rows of `problem.nonsmooth`
    residual: Array | None = None  # y, if the method has a better one than the true residual
    # An estimate of |units * (x - x*)|. It is believed only after a long run.
    distance: float = math.inf
    units: float | Array = 1.0
    doubts_feasibility: bool = False  # whether it asks for a search for a contradiction


def allowed_violations(problem: Problem, block: ConstraintBlock, x: Array, rtol: float) -> Array:
    """`rtol` on each row's own scale, which is the sum of the absolute values of its terms."""
    sizes, norms = np.abs(x, dtype=np.float64), problem.column_norms()
    # The largest unknown is judged both in the caller's units and by its part in the fit.
    largest = np.fmin(sizes.max(), (norms * sizes).max() / norms)
    rtol = max(rtol, 4 * float(np.finfo(problem.operator.dtype).eps))
    allowed = block.magnitudes @ (rtol * sizes + max(rtol * LEAST_SHARE, 4 * DOUBLE_EPS) * largest)
    # If the minimum is x = 0, only the data have a scale.
    rounding = DOUBLE_EPS * problem.b_norm / (norms.max() or math.inf)
    return allowed + rounding * block.sums_through_zero + TINY


def rounding_in(problem: Problem, terms: Nonsmooth, x: Array, u: Array, objective: float) -> float:
    """How much of a gap the rounding of x, and of the products with it, can explain."""
    x, norms = x.astype(np.float64, copy=False), problem.column_norms()
    data = problem.b_norm + _norm(norms * problem.clipped(problem.origin))
    fit = min(_norm(norms * x), FAR * data)  # an x that has blown up earns no more
    total = 4 * problem.operator.eps * (fit + problem.b_norm)
    total *= total
    eps, squares = float(np.finfo(problem.operator.dtype).eps), x * x
    for block, span in terms:
        products = 2 * eps * np.sqrt(block.squares(squares))
        if block.is_constraint:
            total += min(float(np.abs(u[span]) @ products), LARGEST_EXCUSE * objective)
        elif fit < FAR * data:
            total += block.value(products)
    return total


def unresolved(
    problem: Problem, terms: Nonsmooth, iterate: Iterate, offer: Multipliers, objective: float
) -> float:
    """A bound on the gap's terms in v and y, or an estimate if the offer has a distance."""
    operator, x, u = problem.operator, iterate.x.astype(np.float64, copy=False), offer.values
    y = iterate.residual if offer.residual is None else offer.residual
    v, eps = _adjoint(problem, y)
    v -= terms.adjoint(u)
    if problem.damp:
        v -= problem.damp**2 * (x - problem.origin)
    room: float | Array = math.inf
    if problem.bounds is not None:
        room = np.where(v > 0, problem.bounds[1] - x, x - problem.bounds[0])
        v *= room > 0
    if not np.isfinite(v).all():
        return math.inf
    sizes, norms = np.abs(v), problem.column_norms()
    mismatch = _norm(iterate.residual - y) ** 2 / 2

    noise = np.sqrt(sum(block.squares(u[span] ** 2, adjoint=True) for block, span in terms))
    noise *= DOUBLE_EPS
    noise += eps * _norm(y) * (norms if isinstance(operator, Rows) else _filled(norms))
    if terms.constraints is not None:
        pulls = np.abs(u[terms.spans[-1]]) @ (terms.constraints.magnitudes @ np.abs(x))
        if not DOUBLE_EPS * pulls <= objective:
            return math.inf  # such multipliers drown the data's gradient in their rounding error
    extent = np.where(norms > 0, (_norm(norms * x) + iterate.norm) / norms, np.abs(x).max())
    far = FAR * np.where(extent > 0, extent, math.inf)
    # What each unknown's entry of v can be worth. fmin passes over 0 * inf.
    gains = np.where(sizes > ROUNDINGS * noise, np.fmin(sizes * room, sizes * far), 0.0)
    if problem.damp:
        gains = np.minimum(gains, (sizes / problem.damp) ** 2 / 2)
    elif operator.stack is not None:
        gains, mismatch = np.fmin(gains, (sizes / operator.stack.damp) ** 2), 2 * mismatch
    bound = float(gains.sum())

    for block in terms.blocks:
        if block.is_identity:  # the lasso's term at the minimum is at most F
            held = block.cap > 0
            share = float((sizes[held] / block.cap[held]).max())
            rest = float(gains[~held].sum())
            bound = min(bound, share * objective + abs(float(v[held] @ x[held])) + rest)
    if offer.distance < math.inf:
        estimate = _norm(v / offer.units) * offer.distance
        if not any(block.grid for block in terms.blocks):  # the unknowns' units may differ widely
            alone = np.fmin(gains, (sizes / norms) ** 2 / 2)[norms > 0]
            estimate = max(estimate, float(alone.max(initial=0)))
        bound = min(bound, estimate)
    return mismatch + bound


def _adjoint(problem: Problem, y: Array) -> tuple[Array, float]:
    """`Aᵀy` as accurately as A allows, and that precision."""
    operator = problem.operator
    if not is_single(operator.dtype):
        return operator.adjoint(np.ascontiguousarray(y), problem.workers), operator.eps
    if isinstance(operator, Rows):
        return operator.multiply_in_double(y[None], True, problem.workers)[0], DOUBLE_EPS
    unit = float(np.abs(y).max(initial=0)) or 1.0
    return operator.precise_product(y / unit, adjoint=True) * unit, operator.eps


def _filled(norms: Array) -> Array:
    return np.where(norms > 0, norms, norms.max(initial=0))


def _norm(v: Array) -> float:
    v = v.astype(np.float64, copy=False)
    return math.sqrt(v @ v)


def proves_infeasible(
    block: ConstraintBlock, bounds: tuple[Array, Array] | None, ray: Array, rtol: float
) -> bool:
    """Whether these weights add the constraints up to `0 @ x <= a negative number` (Farkas).

    The bounds may absorb what is left of the rows. The number must stay negative if each limit is
    eased by `rtol` of itself, and for any x up to `FAR` times the size that the limits suggest.
    """
    ray, (rows, columns) = block.project(ray), block.balance
    limits, left = block.limits(ray), block.adjoint(ray)
    terms = ray * limits
    if bounds is not None:
        held = np.where(left > 0, *bounds)
        absorbed = np.isfinite(held)
        terms = np.concatenate([terms, -left[absorbed] * held[absorbed]])
        left = np.where(absorbed, 0.0, left)
    # In raw units a column may look small only by its scaling. So the rows that matter to the proof
    # must also cancel in each column by itself.
    shares = np.abs(ray * rows)
    excused = np.abs(ray) * np.where(shares > MATTERS * shares.max(initial=0), MATTERS, 2.0)
    if (np.abs(left) > block.magnitudes.T @ excused).any():
        return False
    size = float(np.abs(terms).sum())
    margin = -float(terms.sum()) - max(rtol / 2, ROUNDINGS * DOUBLE_EPS) * size
    cancelled = float(np.abs(left / columns).max(initial=0))
    return margin > 0 and cancelled * FAR * size <= margin * float(shares.sum())
