"""The augmented Lagrangian, as the driver sees it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._factorization import FactorizationFailed
from ..._kernels import Termination
from ..._operators import Operator
from ..._precondition import Start
from ..._precondition.newton import NewtonSystem
from ..._stopping import Evidence
from ..._terms.nonsmooth import Nonsmooth
from ..._typing import Array
from ..base import Method, Setup, Tracks, Work
from .updates import Lagrangian

# The operations of an iteration besides its products with A and any factorization: for Python, and
# for each entry of x or of the multipliers. A Newton step takes several times those of a CG step.
PYTHON_COST, ENTRY_COST, NEWTON_STEP = 40_000, 10, 4


def iteration_cost(operator: Operator, terms: Nonsmooth, system: NewtonSystem | None) -> float:
    """For one right-hand side."""
    own = PYTHON_COST + ENTRY_COST * sum(terms.shape) + terms.entries
    products = 2 * operator.pass_cost
    return products + own if system is None else products + NEWTON_STEP * own + system.step_cost


class AugmentedLagrangian(Method):
    """An iteration is a solve with a factorization, or else a step of CG."""

    name = "augmented Lagrangian"
    supports = frozenset({
        "nonsmooth terms", "damp", "bounds", "single precision", "many columns", "streamed rows",
        "products alone",
    })  # fmt: skip
    tracks = Tracks.FIT
    krylov = restarts = True

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        system = self.preconditioner if isinstance(self.preconditioner, NewtonSystem) else None
        self.starts, self.runs = starts, []
        for column, start in enumerate(starts):
            problem = start.problem
            assert problem is not None
            assert problem.nonsmooth is not None
            self.runs.append(Lagrangian(problem, problem.nonsmooth, start.x, system))
            self.estimates.report(column, start.norm, 1 / self.runs[-1].rtol)
        self.operator, self.system = self.runs[0].problem.operator, system
        self.cost = iteration_cost(self.operator, self.runs[0].terms, system)

    def advance(self, limit: int) -> int:
        for column in self.estimates.running():
            run, termination = self.runs[column], Termination.RUNNING
            try:
                next(run.steps)
            except StopIteration:
                is_finite = run.objective < math.inf
                termination = Termination.ROUNDING if is_finite else Termination.DIVERGED
            except FactorizationFailed as error:  # other terms, with more fill than was analysed
                raise MemoryError from error
            run.iterations += 1
            self.estimates.report(column, math.sqrt(2 * run.objective), run.estimate, termination)
        return 1

    def correction(self, column: int) -> Array:
        correction = self.runs[column].x() - self.starts[column].x
        return correction.astype(self.operator.dtype, copy=False)

    def evidence(self, column: int, thorough: bool) -> Evidence:
        run = self.runs[column]
        offer = run.multipliers()
        # With a factorization, a few more steps mostly make an estimate needless.
        if self.system is None or self.estimates.read(column)[2] or not run.estimate:
            offer = offer._replace(distance=run.recent_move(), units=run.norms)
        return Evidence(multipliers=offer)

    @property
    def iteration_cost(self) -> float:
        return self.cost * len(self.runs)

    def work(self, iterations: int) -> Work:
        products = float(np.mean([run.misfit.products for run in self.runs]))
        own = 4 * self.runs[0].terms.entries + (2 * self.system.step_cost if self.system else 0)
        return Work(products / 2, 2 * self.operator.total_entries * products + own * iterations)
