"""The tests of success, for many right-hand sides at once.

Each right-hand side is a row of the arrays. These tests grant no more than those for a single
one, which deal with whatever is not settled here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._floats import CANCELLATION, DOUBLE_EPS, UNREACHABLE, row_norms
from .._heavy_rows import LIGHT_SLACK, cut_down, has_heavy_rows
from .._operators import Operator
from .._precondition.blocks import BlockSolver, Iterates, WithinBounds
from .._typing import Array
from .fit_error import LARGEST_ALLOWANCE
from .residual import DIRECT_ACCURACY
from .success import earned_status

# Heavy rows that cannot be met hide the others, if those have less than this share of the residual.
LEAST_LIGHT_SHARE = 0.01


class Problems(NamedTuple):
    b: Array
    centre: Array  # of any damping
    b_norm: Array
    light_norm: Array  # of b, once the heavy rows are cut down to the length of the light ones

    def only(self, chosen: Array) -> Problems:
        return self if chosen.all() else Problems(*(values[chosen] for values in self))


class Verdicts(NamedTuple):
    residual_norm: Array
    status: Array  # the success that each x has earned, or None
    accurate: Array  # whether it is as good as a direct solver's, so that no step need follow
    error: Array  # of the fit if that is known, or else the norm of the residual
    minimum: Array  # the x to try next


class BatchedTests:
    rows: Operator  # without any damping
    damp: float | Array

    def __init__(self, solver: BlockSolver, rtol: float, atol: float, minimizes: bool) -> None:
        self.solver, self.rtol, self.atol, self.minimizes = solver, rtol, atol, minimizes
        operator = solver.factor.operator
        self.rows, self.damp = operator.stack or (operator, solver.factor.damp)
        self.damped = bool(np.any(self.damp))
        self.products = 0  # with A or Aᴴ, for one right-hand side each

    def pose(self, b: Array, centre: Array) -> Problems:
        b_norm = row_norms(b)
        return Problems(b, centre, b_norm, self._light_norms(b, b_norm))

    def _light_norms(self, vectors: Array, norms: Array) -> Array:
        light = cut_down(self.rows, vectors)
        return norms if light is vectors else row_norms(light)

    def _product(self, vectors: Array, adjoint: bool = False) -> Array:
        self.products += len(vectors)
        return self.rows.precise_product(vectors, adjoint)

    def check(self, problems: Problems, x: Array) -> Verdicts:
        """From the true residuals, of the caller's own A and in double precision."""
        b, centre, b_norm, light_b = problems
        if x.any():
            r = self._product(x)
            plain = row_norms(np.subtract(b, r, out=r))
            light_r = self._light_norms(r, plain)
        else:
            r, plain, light_r = b, b_norm, light_b
        pull = row_norms(self.damp * (x - centre)) if self.damped else 0.0
        norm, light_r = np.hypot(plain, pull), np.hypot(light_r, pull)

        share, eps = np.fmax(self.rtol, self.atol / b_norm), self.rows.eps
        tolerance = np.maximum(self.rtol * b_norm, self.atol)
        within = norm <= tolerance
        solved = within & (light_r <= LIGHT_SLACK * share * light_b)
        exact = within & (light_r <= DIRECT_ACCURACY * eps * light_b)
        terms = row_norms(x * self.rows.column_norms())
        stored = self._storage_error(terms, b_norm) / norm
        # The allowance for rounding never hides the light rows.
        rounding = np.minimum(eps * b_norm, share * light_b) / norm + stored
        allowed = np.fmax(max(self.rtol, UNREACHABLE), rounding * (rounding <= LARGEST_ALLOWANCE))
        unmet = light_r < LEAST_LIGHT_SHARE * norm
        np.fmin(allowed, LIGHT_SLACK * share * light_b / norm, out=allowed, where=within | unmet)
        attainable = eps * light_b / norm + DOUBLE_EPS * self.solver.condition
        aims = np.fmin(allowed, DIRECT_ACCURACY * attainable + stored)
        aims[exact] = np.inf

        errors, minimum = np.zeros(len(x)), x
        if not exact.all():
            errors, minimum = self._fit(Iterates(x, centre, r, norm, x[:0]), aims)
        # Where the terms of A @ x cancel, rounding could explain a residual near the tolerance.
        chance = (terms > CANCELLATION * b_norm) & (norm + 4 * DOUBLE_EPS * terms > tolerance)
        sound = (norm + b_norm < np.inf) & ~(within & chance)
        # The gradient of heavy rows that cannot be met absorbs this much of the light rows' error.
        unseen = np.where(unmet & ~within, DOUBLE_EPS * self.solver.condition, 0.0)
        minimal = sound & (exact | (errors + unseen <= allowed))
        status = earned_status(within & sound, solved, minimal, self.minimizes)
        return Verdicts(plain, status, exact | (errors <= aims), np.fmin(errors, 1) * norm, minimum)

    def _fit(self, iterates: Iterates, aims: Array) -> tuple[Array, Array]:
        """The solver's measure of the errors, and its minima."""
        solver, (x, centre, r, norm, _) = self.solver, iterates
        if not solver.needs_gradient:
            return solver.assess(iterates, aims)
        gradient = self._product(r, adjoint=True)
        if self.damped:
            gradient -= (x - centre) * self.damp * self.damp
        errors, minimum = solver.assess(iterates._replace(gradient=gradient), aims)
        if not isinstance(solver, WithinBounds):  # which has looked at the projected gradient
            size = np.hypot(solver.factor.operator.frobenius, solver.factor.damp)
            errors = np.maximum(errors, row_norms(gradient / size) / norm)
        return errors, minimum

    def _storage_error(self, terms: Array, b_norm: Array) -> Array | float:
        """What rounding x to single precision may add to its fit's error, given the size of the
        terms of A @ x. An x that is larger than the condition number explains earns no more."""
        rows, condition = self.rows, self.solver.condition
        if not (DOUBLE_EPS < rows.eps <= self.rtol and condition < np.inf) or has_heavy_rows(rows):
            return 0.0
        error: Array = rows.eps / 2 * np.minimum(terms, (1 + condition) * b_norm)
        return error
