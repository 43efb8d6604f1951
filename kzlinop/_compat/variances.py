"""The diagonal of the inverse of `AᴴA + damp²·I`, from a factorization."""

from __future__ import annotations

import numpy as np

from .._floats import widened
from .._operators import Rows
from .._operators.base import BLOCK_ENTRIES
from .._precondition import Budget, DenseGram, DenseQr, Factor, Unsuitable, build
from .._precondition.sparse import SparseGram
from .._strategy.limits import memory_limit
from .._typing import Array
from .arguments import Request

# The most that the variances may cost: about a minute of operations, and this much memory
# unless A itself is large.
MOST_COST, MOST_BYTES = 6e10, 1e9
# A Gram matrix loses twice as many digits as QR. It must keep this relative accuracy.
ACCURACY = 1e-7


def variances(request: Request) -> tuple[Array, Factor | None]:
    """With the factorization behind them, if that can also serve the solve.

    Without damping, dependent columns give the diagonal of the pseudoinverse.
    """
    operator, damp = request.operator, request.damp
    m, n = operator.shape
    if request.form and request.form.complex_unknowns:
        raise ValueError(
            "calc_var needs a matrix, but A has complex unknowns and is linear only over the "
            "reals; give its real form"
        )
    if not isinstance(operator, Rows):
        if min(m, n) * operator.pass_cost > MOST_COST:
            raise _too_costly(request)
        operator = request.system.operator(operator.dtype, True, 1)
    assert isinstance(operator, Rows)
    if not operator.frobenius:
        return np.full(n, 1 / damp / damp if damp else 0.0), None
    failure: Exception = _too_costly(request)
    budget = Budget(max(memory_limit(operator), MOST_BYTES), MOST_COST)
    factors = _affordable(operator, damp, budget)
    while factors:
        factor = factors.pop(0)  # and the last one's memory is free
        try:
            build(factor, budget)
            if isinstance(factor, DenseQr) or _is_accurate(factor):
                return _diagonal(factor), factor if operator is request.operator else None
        except Unsuitable:
            continue
        except MemoryError:
            failure = MemoryError("out of memory for the variances; pass calc_var=False")
    raise failure


def _too_costly(request: Request) -> ValueError:
    return ValueError(
        f"calc_var=True needs an accurate factorization of A, which is too costly for this one "
        f"of shape {request.shape}; pass calc_var=False. For the variance of a single unknown j, "
        "take the squared norm of kzlinop.solve(A.conj().T, e_j).x"
    )


def _affordable(operator: Rows, damp: float, budget: Budget) -> list[Factor]:
    """The cheapest first."""
    n, memory = operator.shape[1], budget.memory

    def cost(factor: Factor) -> float:
        return factor.price.cost + n * factor.solve_cost

    factors: list[Factor] = [DenseQr(operator, damp)]
    if damp or DenseGram.suits(operator, damp):
        factors.append(DenseGram(operator, damp))
    if SparseGram.suits(operator, damp):
        sparse = SparseGram(operator, damp)
        cheapest = min(MOST_COST, *map(cost, factors))
        try:
            while (price := sparse.price).analysis is not None:
                if price.cost + price.analysis >= cheapest:
                    break
                sparse.analyse(budget)
        except Unsuitable:
            pass
        if sparse.price.analysis is None:
            factors.append(sparse)
    return sorted(
        (f for f in factors if cost(f) <= MOST_COST and f.price.bytes <= memory), key=cost
    )


def _is_accurate(factor: Factor) -> bool:
    """Whether it undoes a product with the Gram matrix, measured on unit columns."""
    operator, damp = factor.operator, factor.damp
    if damp and factor.nullity:  # it has dropped the directions of the largest variance
        return False
    norms = np.hypot(operator.column_norms(), damp)
    probe = np.cos(np.arange(len(norms)) ** 1.5 + 1) / np.where(norms > 0, norms, np.inf)
    probe = factor.without_null(probe[None].astype(widened(operator.dtype)))
    image = factor.multiply(factor.multiply(probe, False, 1), True, 1) + probe * damp * damp
    error = np.linalg.norm((factor.solve(image) - probe) * norms)
    return bool(error <= ACCURACY * np.linalg.norm(probe * norms))


def _diagonal(factor: Factor) -> Array:
    n, dtype = factor.operator.shape[1], widened(factor.operator.dtype)
    out, width = np.empty(n), max(BLOCK_ENTRIES // n, 1)
    for first in range(0, n, width):
        units = np.eye(min(width, n - first), n, first, dtype)
        out[first : first + width] = factor.solve(factor.without_null(units)).diagonal(first).real
    if isinstance(factor, DenseQr) and factor.damp and factor.basis is not None:
        # QR inverts on the row space alone. Outside it, only the damping acts.
        outside = 1 - np.linalg.norm(factor.basis, axis=1) ** 2
        outside[outside < n * factor.operator.eps] = 0
        out[factor.order] += outside / factor.damp / factor.damp
    return out
