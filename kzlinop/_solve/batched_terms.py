"""Many right-hand sides at once, for a problem that has regularizers or equalities.

The batch knows only least squares within bounds. Tikhonov penalties are rows of that. Equalities
become stiff rows too, whose right-hand sides the method of multipliers moves until they hold.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .. import _tuning as tuning
from .._driver import Settled
from .._floats import row_norms, widened
from .._methods import Setup
from .._operators import Rows
from .._stopping.batched_gap import StiffSolutions
from .._strategy import Cache
from .._terms.matrices import is_stored
from .._terms.nonsmooth import ConstraintBlock
from .._terms.penalties import Tikhonov
from .._typing import Array
from .batched import reason, solve_together
from .given import Given
from .matrix import Matrix

# An equality's row is this many times as long as A's columns would make it, so that each round
# leaves about the inverse square of its violation.
STIFFNESS, ROUNDS = 1e3, 2


def settle(
    matrix: Matrix, cache: Cache, setup: Setup, names: tuple[str, ...], given: Given
) -> Settled | None:
    """None if it does not apply, or solves nothing."""
    if given.columns < tuning.BATCHED_COLUMNS:
        return None
    terms = given.terms
    if not (terms.quadratic or terms.nonsmooth):
        settled = solve_together(cache, setup, names, *given[:4])
        return settled and settled._replace(regularizers=_damping(given, settled.x.T))
    if not isinstance(cache.operator, Rows) or not cache.operator.comm.serial:
        return None
    below = np.concatenate([[], *terms.right_side()])[:, None]
    if terms.nonsmooth is not None:
        block = terms.nonsmooth.constraints
        if terms.nonsmooth.has_penalty or block is None or not _suits(block, setup):
            return None
        return _with_equalities(matrix, cache, setup, names, given, block, below)
    if cache.operator.parts is None:
        return None
    if (settled := solve_together(cache, setup, names, *_with_rows(given, below))) is None:
        return None
    _, residual_norm, regularizers = _sizes(given, cache, settled.x)
    return settled._replace(residual_norm=residual_norm, regularizers=regularizers)


def _suits(block: ConstraintBlock, setup: Setup) -> bool:
    chooses = setup.options.method == "auto" and setup.options.M_kind in ("auto", "factor")
    are_equalities = np.array_equal(block.lower, block.upper) and not block.has_empty_range
    return chooses and are_equalities and block.shape[0] <= block.shape[1]


def _with_equalities(
    matrix: Matrix,
    cache: Cache,
    setup: Setup,
    names: tuple[str, ...],
    given: Given,
    block: ConstraintBlock,
    below: Array,
) -> Settled | None:
    """In double precision, which the multipliers need."""
    terms = given.terms
    norms, options = np.hypot(cache.operator.column_norms(), cache.damp), setup.options
    if not (norms.all() and all(is_stored(one.L) for one in terms.quadratic)):
        return None
    rows = [one.strength * one.L for one in terms.quadratic]
    # If the columns differ in size, the rows must be stiff even for the longest.
    compliance = block.squares(np.full(len(norms), norms.max() ** -2))
    lengths = STIFFNESS / np.sqrt(np.where(compliance > 0, compliance, 1))[:, None]
    stiff = Tikhonov(1.0, block.matrix.multiply(lengths))
    stiff_cache = matrix.cache(
        matrix.operator(np.dtype(float), True, 1), given.roots, given.damp,
        (*terms.quadratic, stiff), lambda: [*rows, stiff.L],
    )  # fmt: skip
    # The stiff rows lengthen b, which must not loosen the tolerance.
    inner = dataclasses.replace(options, rtol=options.rtol / STIFFNESS / 10, atol=0.0, lstsq=True)
    setup = setup._replace(options=inner, preconditioner=stiff_cache.plain)
    limits, count = block.upper[:, None], given.b.shape[1]
    below, u = np.broadcast_to(below, (len(below), count)), np.zeros((len(limits), count))
    for _ in range(ROUNDS):
        sides = np.vstack([below, lengths * limits - u / lengths])
        if (
            settled := solve_together(stiff_cache, setup, names, *_with_rows(given, sides))
        ) is None:
            return None
        u = u + lengths**2 * (block.given @ settled.x - limits)
        u[:, settled.rest] = 0

    assert settled is not None
    x = settled.x.astype(cache.operator.dtype)
    b_norm, residual_norm, regularizers = _sizes(given, stiff_cache, x)
    exact = np.hypot(*_sizes(given, stiff_cache, settled.x)[1:])
    found = StiffSolutions(settled.x, exact, u, lengths, settled.status, inner.rtol)
    status = found.statuses(block, x, np.hypot(residual_norm, regularizers), b_norm, options)
    if len(rest := np.flatnonzero(~status.astype(bool))) == count:
        return None
    stage = settled.stage._replace(reason=reason(count - len(rest), count))
    return Settled(x, residual_norm, status, rest, stage, settled.work, regularizers, u)


def _with_rows(
    given: Given, below: Array
) -> tuple[Array, Array | None, Array | None, Array | None]:
    """b, x0, the prior and the roots, for a matrix that has further rows."""
    below = np.broadcast_to(below, (len(below), given.b.shape[1]))
    roots = None if given.roots is None else np.concatenate([given.roots, np.ones(len(below))])
    return np.vstack([given.b, below]), given.x0, given.prior, roots


def _sizes(given: Given, cache: Cache, x: Array) -> tuple[Array, Array, Array]:
    """The norms of b and of the residual, and the root of twice the regularizers' sum."""
    assert cache.operator.parts is not None
    b = given.b.T if given.roots is None else np.where(given.roots > 0, given.b.T * given.roots, 0)
    x = x.T.astype(widened(x.dtype))
    further = _damping(given, x)
    for one in given.terms.quadratic:
        further = np.hypot(further, one.strength * row_norms((one.L @ x.T).T - one.target))
    return row_norms(b), row_norms(b - cache.operator.parts.data.precise_product(x)), further


def _damping(given: Given, x: Array) -> Array:
    """For an x in each row."""
    if not np.any(given.damp):
        return np.zeros(len(x))
    centre = given.x0 if given.prior is None else given.prior
    return row_norms(given.damp * (x if centre is None else x - centre.T))
