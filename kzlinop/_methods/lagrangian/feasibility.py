"""The search for a contradiction among the constraints and the bounds.

It minimizes the sum of their squared violations, without A, whose scaling would only get in the
way. At the minimum either all are met, or the violations weigh the rows into a contradiction.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._factorization import Analyses, FactorizationFailed
from ..._precondition.newton import dense_inverse, sparse_inverse
from ..._stopping.duality import proves_infeasible
from ..._terms import Box
from ..._terms.nonsmooth import ConstraintBlock
from ..._typing import Array
from .newton import Factorization, Newton
from .pieces import Limits, natural_stiffness

# Up to this many unknowns, a dense factorization takes little time and memory.
FEW_UNKNOWNS = 400
# A sparse one may take this many bytes for each entry and each unknown, and this many besides.
BYTES_FOR_EACH, FEW_BYTES = 400, 1e7
# Violations below this share of `rtol`, beside the rows' terms, leave no contradiction to find.
MET = 0.1
# Limits that disagree by more than single precision can explain contradict, whatever `rtol` is.
DISAGREEMENT = 1e-6
# The most Newton steps. They are at the minimum once they promise only that share of its value.
MOST_STEPS, AT_MINIMUM = 200, 1e-10


def search_for_contradiction(
    block: ConstraintBlock, bounds: Box | None, rtol: float, most: float
) -> bool | None:
    """Whether one has been proved; None if the `most` steps of CG were too few to tell."""
    rtol = min(rtol, DISAGREEMENT)
    if block.shape[1] <= FEW_UNKNOWNS:
        return _search(block, bounds, rtol, most, Factorization(dense_inverse, True))
    memory = BYTES_FOR_EACH * (block.entries + block.shape[1]) + FEW_BYTES
    try:
        inverse = partial(sparse_inverse, analyses=Analyses(1), memory=memory)
        return _search(block, bounds, rtol, most, Factorization(inverse, False))
    except FactorizationFailed:
        return _search(block, bounds, rtol, most, None)


def _search(
    block: ConstraintBlock,
    bounds: Box | None,
    rtol: float,
    most: float,
    factorization: Factorization | None,
) -> bool | None:
    def clipped(x: Array) -> Array:
        return x if bounds is None else np.clip(x, *bounds)

    columns = block.balance[1]
    rows = Limits(block, natural_stiffness(block, columns))
    pieces = [rows] if bounds is None else [rows, Limits.of_bounds(bounds, columns**2)]
    newton = Newton(clipped(np.zeros(len(columns))), pieces, columns, factorization)
    for _ in range(MOST_STEPS):
        for _ in newton.step():
            if (most := most - 1) < 0:
                return None
        if proves_infeasible(block, bounds, rows.multipliers, rtol):
            return True
        x = clipped(newton.x)
        sizes = np.abs(x) + rtol * np.abs(x * columns).max() / columns
        are_met = block.violations(block.times(x)) <= MET * rtol * (block.magnitudes @ sizes)
        squares = float(rows.multipliers @ (rows.multipliers / rows.stiffness))
        if are_met.all() or not newton.is_gaining(final=newton.gain <= AT_MINIMUM * squares):
            break
    return False
