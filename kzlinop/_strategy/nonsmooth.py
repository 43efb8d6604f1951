"""The candidates for a problem with L1, total variation or constraints."""

from __future__ import annotations

from .. import _tuning as tuning
from .._methods.coordinate_descent import LassoDescent
from .._methods.lagrangian import AugmentedLagrangian
from .._methods.lagrangian.method import iteration_cost
from .._methods.proximal import NonsmoothKaczmarz
from .._precondition import Budget, Preconditioner, Unsuitable
from .._precondition.bounded import StoredColumns
from .._precondition.newton import DenseNewton, NewtonSystem, SparseNewton
from .candidate import Candidate, Table, last_resort
from .context import Context

# The Newton steps of a solve with factorizations, and the steps of an easy one with CG alone.
NEWTON_STEPS, CG_STEPS = 20, 300


def lagrangian_cost(context: Context, preconditioner: Preconditioner) -> float:
    assert context.nonsmooth is not None
    system = preconditioner if isinstance(preconditioner, NewtonSystem) else None
    steps = CG_STEPS if system is None else NEWTON_STEPS
    return (
        steps * len(context.problems) * iteration_cost(context.operator, context.nonsmooth, system)
    )


def has_rows(context: Context) -> bool:
    return context.nonsmooth is not None and context.nonsmooth.has_rows


def is_lasso(context: Context) -> bool:
    blocks = context.nonsmooth.blocks if context.nonsmooth else ()
    return len(blocks) == 1 and blocks[0].is_identity


LASSO = Candidate(LassoDescent, StoredColumns, applies=is_lasso, first_review=tuning.BOUNDED_REVIEW)
KACZMARZ = Candidate(NonsmoothKaczmarz, applies=has_rows, first_review=64)
ITERATIVE = [Candidate(AugmentedLagrangian, first_review=tuning.ROW_REVIEW)]
DENSE = Candidate(AugmentedLagrangian, DenseNewton, lagrangian_cost, has_rows, first_review=64)
SPARSE = DENSE._replace(preconditioner=SparseNewton)
FACTORED = [DENSE, SPARSE]


def nonsmooth_table(context: Context) -> Table:
    if context.options.M_kind == "factor":
        return [*FACTORED, *map(last_resort, ITERATIVE)]
    if context.options.method == "ark":
        return [KACZMARZ, *map(last_resort, ITERATIVE)]
    if not context.may_build:
        return [KACZMARZ, *ITERATIVE] if context.chooses else ITERATIVE
    if _is_small(context, DenseNewton):
        return [DENSE, *map(last_resort, [SPARSE, *ITERATIVE])]
    # A race cannot rank iterates that violate constraints, and first-order methods are slow there.
    if _is_constrained(context) and _is_small(context, SparseNewton):
        return [*FACTORED, *map(last_resort, [KACZMARZ, *ITERATIVE])]
    return [LASSO, KACZMARZ, *ITERATIVE, *FACTORED]


def _is_constrained(context: Context) -> bool:
    return context.nonsmooth is not None and context.nonsmooth.constraints is not None


def _is_small(context: Context, kind: type[NewtonSystem]) -> bool:
    """Whether those factorizations cost less than even an easy solve by CG would. That takes about
    twice the steps if there are constraints to meet."""
    if not has_rows(context) or (system := context.preconditioner(kind)) is None:
        return False
    iterating = lagrangian_cost(context, context.base) * (2 if _is_constrained(context) else 1)
    while (analysis := system.price.analysis) is not None:
        if analysis * NEWTON_STEPS > iterating:  # each step takes about as long as that
            return False
        try:
            system.analyse(Budget(context.memory))
        except Unsuitable:
            return False
    return (
        lagrangian_cost(context, system) + (0 if system.ready else system.price.cost) <= iterating
    )
