"""Nonlinear CG on the sum of the squared violations of a system of inequalities.

Its minimum is either a feasible point, or by Farkas's lemma a proof that there is none: the
violations then weigh the rows into the contradiction `0 @ x <= a negative number`.

For that proof, the weighted rows must cancel to 1e-13 on unit columns, and the number must be too
large for any x to meet the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .. import _tuning as tuning
from .._floats import DOUBLE_EPS, power_of_two
from .._kernels import Termination
from .._operators import Rows
from .._precondition import Factor, Start
from .._stopping import Evidence
from .._typing import Array
from .base import Method, Setup, Work
from .clipped import Descent, LossTerms, cost_beside
from .features import ANY_ROWS

# The weighted rows cancel if no unit column keeps more than this share of the violations.
CANCELLED = 500 * DOUBLE_EPS


class LeastViolation(Method):
    """It works in double precision, on unit columns or with a factorization.

    The bounds count as further inequalities.
    """

    name = "cgnr"
    supports = (ANY_ROWS | {"inequalities", "bounds"}) - {"complex"}
    krylov = restarts = True
    unit_rows = True  # which is faster; otherwise the violations keep the caller's own norm
    share = 0.0  # only the rows that have this much of the largest violation take part

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        factored = isinstance(setup.preconditioner, Factor)
        assert starts[0].problem is not None
        rows, selection = starts[0].problem.operator, starts[0].problem.selection
        assert selection is not None
        assert isinstance(rows, Rows)
        self.rows = rows
        super().__init__(setup, starts)
        self.scales: list[float] = []
        m, weights = rows.shape[0], self.preconditioner.row_weights
        if weights is None:
            weights = rows.inverse_norms() if self.unit_rows else np.full(m, 1 / rows.frobenius)
        self.terms = terms = LossTerms(rows, weights, setup.bounds)
        precondition = terms.inverse(self.preconditioner) if factored else terms.jacobi
        floor = terms.floor(selection.one_sided)
        self.descents = []
        for column, start in enumerate(starts):
            excess = terms.excess(start.x.astype(np.float64), start.residual)
            sizes = np.abs(np.maximum(excess, floor))
            self.scales.append(power_of_two(rows.kernels.norm(sizes)))
            present = sizes >= self.share * sizes.max()
            present[m:] = True
            descent = Descent(terms, precondition, excess / self.scales[-1])
            descent.begin(np.where(present, floor, 0), np.where(present, np.inf, 0))
            self.descents.append(descent)
            self._report(column)

    def advance(self, limit: int) -> int:
        for column in self.estimates.running():
            self.descents[column].step()
            self._report(column)
        return 1

    def _report(self, column: int) -> None:
        descent = self.descents[column]
        violations, gradient = descent.slopes, descent.gradient * self.terms.columns
        norm, termination = self.rows.kernels.norm(violations), Termination.RUNNING
        if not norm < math.inf:
            termination = Termination.DIVERGED
        elif norm <= DOUBLE_EPS:
            termination = Termination.ROUNDING
        elif np.abs(gradient).max(initial=0) <= CANCELLED * norm:
            termination = Termination.ORTHOGONAL
        self.estimates.report(column, norm, math.inf, termination)

    def evidence(self, column: int, thorough: bool) -> Evidence:
        """At the minimum: a lower bound on the violations' norm, for every x within the bounds."""
        norm = self.rows.kernels.norm
        violations = self.descents[column].slopes
        multipliers = norm(self.terms.weights * violations[: self.terms.of_rows])
        least = self.scales[column] * norm(violations) ** 2 / multipliers if multipliers else 0.0
        return Evidence(least_residual=least)

    def correction(self, column: int) -> Array:
        moved = self.descents[column].moved * self.scales[column]
        return moved.astype(self.rows.dtype, copy=False)

    @property
    def iteration_cost(self) -> float:
        return len(self.descents) * cost_beside(2 * self.operator.pass_cost, self.terms.count)

    def work(self, iterations: int) -> Work:
        each = 4 * self.rows.entries + 20 * self.terms.count
        return Work(2 * iterations, each * iterations)


class UnscaledLeastViolation(LeastViolation):
    """The minimum for unit rows may leave open whether the caller's own norm can meet the
    tolerance. This one settles that."""

    unit_rows = False


class WorstViolations(LeastViolation):
    """A contradiction among the worst rows alone is a proof too, and it is found sooner."""

    share = tuning.WORST_ROWS
