"""`cgnr` with a factorization or the caller's M: CG in Python, around an approximate inverse.

A handful of iterations is the rule, and each is dominated by products and solves.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from .._floats import DOUBLE_EPS, power_of_two, widened
from .._kernels import Termination
from .._precondition import Factor, Inverse, Side, Start
from .._stopping import Evidence
from .._stopping.fit_error import SETTLED_RESOLUTION
from .._typing import Array
from .base import Method, Setup, Tracks, Work
from .features import ANY_FORM, ANY_ROWS

# An exact factorization gains digits with each step. One that gains less has only rounding
# error to work on.
LEAST_EXACT_GAIN = 8
# The estimate of the error may swing, but a rise by this much means that CG has lost its way.
LARGEST_RISE = 1e3
# The share of the slope along a direction that may be left after the step along it.
LOST_SHARE = 0.25
# A residual is orthogonal to a unit column if their cosine is within this many roundings.
ORTHOGONAL_ROUNDINGS = 16


class PreconditionedCg(Method):
    """Each right-hand side is a row of the arrays here. Subclasses say how a step is made."""

    name = "cgnr"
    supports = ANY_FORM | {"damp"}
    tracks, keeps_nearest, krylov, restarts = Tracks.GRADIENT, True, True, True
    preconditioner: Inverse

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        operator, inverse = self.operator, self.preconditioner
        # An exact factorization is at rounding level in two or three steps, so let it get there.
        self.estimates.heed_thresholds = not inverse.exact
        self.factored = isinstance(inverse, Factor)
        self.eps = DOUBLE_EPS if self.factored else operator.eps
        # An exact factorization magnifies the rounding in the gradient by its condition number.
        magnified = isinstance(inverse, Factor) and inverse.exact and inverse.side is Side.COLUMNS
        self.noise = self.eps * (4 + (inverse.scaled_condition if magnified else 0))  # type: ignore[attr-defined]
        self.scales: list[float] = []
        dtype = widened(operator.dtype)
        self.x = np.zeros((len(starts), operator.shape[1]), dtype)
        self.r = np.empty((len(starts), operator.shape[0]), dtype)
        for column, start in enumerate(starts):
            self.scales.append(power_of_two(start.norm))
            np.multiply(start.residual, 1 / self.scales[-1], out=self.r[column], dtype=dtype)
        self.steps = self.solves = self.products = 0
        self.least = [math.inf] * len(starts)
        self.first = [math.nan] * len(starts)
        self.begin(starts)

    @abstractmethod
    def begin(self, starts: Sequence[Start]) -> None:
        """Prepare the first step, and `report`."""

    @abstractmethod
    def take_step(self, active: Array) -> None:
        """Move the rows that are `active`, and `report`."""

    def multiply(self, vectors: Array, adjoint: bool = False) -> Array:
        self.products += 1
        return self.preconditioner.multiply(vectors, adjoint, self.setup.workers)

    def solve(self, vectors: Array) -> Array:
        self.solves += 1
        return self.preconditioner.solve(vectors)

    def norms(self, vectors: Array, by_rows: bool = False) -> Array:
        """Of each vector, which has an entry for each column of A unless it is `by_rows`."""
        norm = self.operator.norm if by_rows else self.operator.kernels.norm
        return np.array([norm(np.ascontiguousarray(v)) for v in vectors])

    def dots(self, left: Array, right: Array) -> Array:
        return self.operator.comm.on_root(
            lambda: np.array([np.vdot(u, v).real for u, v in zip(left, right, strict=True)])
        )

    def report(self, residuals: Array, errors: Array) -> None:
        """Take each |r|, and the estimate of the part of it that x can remove."""
        exact = self.preconditioner.exact
        for column, (residual, error) in enumerate(
            zip(residuals.tolist(), errors.tolist(), strict=True)
        ):
            if self.estimates.read(column)[2]:
                continue
            if not self.steps:
                self.first[column] = error
            least, termination = self.least[column], Termination.RUNNING
            if not (error < math.inf and residual < math.inf):
                termination = Termination.DIVERGED
            elif (
                error <= 4 * self.eps * self.first[column]
                or (self.factored and error <= self.noise * residual)
                or (exact and error * LEAST_EXACT_GAIN > least)
                or error > LARGEST_RISE * least
            ):
                termination = Termination.ROUNDING
            self.least[column] = min(least, error)
            # The caller's M has a scale of its own, so measure from the start.
            ratio = error / (residual if self.factored else self.first[column]) if error else 0.0
            self.estimates.report(column, residual, ratio, termination)

    def advance(self, limit: int) -> int:
        estimates, done = self.estimates, 0
        active = np.zeros(len(self.x), bool)
        active[estimates.running()] = True
        while done < limit and not (done and estimates.due()):
            self.steps += 1
            done += 1
            self.take_step(active)
        return done

    def correction(self, column: int) -> Array:
        correction = self.preconditioner.restore(self.x[column]) * self.scales[column]
        return correction.astype(self.operator.dtype, copy=False)

    def gradient_scale(self, column: int) -> tuple[float, float]:
        return 1e-4 if self.factored else 1.0, 4 * self.eps

    @property
    def iteration_cost(self) -> float:
        solve = self.preconditioner.solve_cost
        return (2 * self.operator.pass_cost + solve) * math.sqrt(len(self.x)) + 30_000

    def work(self, iterations: int) -> Work:
        solve = 2 * self.preconditioner.solve_cost
        vectors = 6 * sum(self.operator.shape) * self.steps
        operations = 2 * self.operator.total_entries * self.products + solve * self.solves
        return Work(self.products / 2, operations + vectors)


def _quotients(above: Array, below: Array, active: Array) -> Array:
    """As a column, and zero for a row that is not to move."""
    return np.where(active & (below > 0), above / below, 0.0)[:, None]


class PreconditionedCgls(PreconditionedCg):
    """CGLS, with the gradient passed through an inverse of `AᴴA + damp²·I`."""

    def begin(self, starts: Sequence[Start]) -> None:
        self.damp = damp = self.preconditioner.damp
        self.e = np.zeros_like(self.x)  # the residual of the damping's equations
        for column, start in enumerate(starts):
            if start.moved is not None:
                self.e[column] = start.moved * (-damp / self.scales[column])
        self.p = self._precondition()

    def _precondition(self) -> Array:
        gradient, residuals = self.multiply(self.r, adjoint=True), self.norms(self.r, by_rows=True)
        if self.damp:
            gradient = gradient + self.damp * self.e
            residuals = np.hypot(residuals, self.norms(self.e))
        self.gradient, self.residuals = gradient, residuals
        direction = self.solve(gradient)
        self.gamma = np.abs(self.dots(gradient, direction))
        self.report(residuals, np.sqrt(self.gamma))
        return direction

    def take_step(self, active: Array) -> None:
        q = self.multiply(self.p)
        length = self.norms(q, by_rows=True)
        if self.damp:
            length = np.hypot(length, self.damp * self.norms(self.p))
        alpha = _quotients(self.gamma / length, length, active)
        self.x += alpha * self.p
        self.r -= alpha * q
        if self.damp:
            self.e -= alpha * self.damp * self.p
        if self.preconditioner.exact and self._has_landed(active):
            self.report(self.residuals, 0 * self.residuals)
            return
        previous = self.gamma
        direction = self._precondition()
        if not self.factored:
            self._end_at_rounding(previous, active)
        self.p = direction + _quotients(self.gamma, previous, active) * self.p

    def _end_at_rounding(self, previous: Array, active: Array) -> None:
        """A step leaves the gradient orthogonal to its direction, unless it is rounding error."""
        lost = active & (np.abs(self.dots(self.gradient, self.p)) > LOST_SHARE * previous)
        for column in np.flatnonzero(lost).tolist():
            residual, gradient, ended = self.estimates.read(column)
            if not ended:
                self.estimates.report(column, residual, gradient, Termination.ROUNDING)

    def _has_landed(self, active: Array) -> bool:
        """Whether a gain like the first step's has brought every error to rounding level."""
        return self.steps == 2 and all(
            self.gamma[j] <= self.eps * self.first[j] ** 2 for j in np.flatnonzero(active)
        )

    def evidence(self, column: int, thorough: bool) -> Evidence:
        gradient = self.gradient[column] / self.residuals[column]
        estimate = self.estimates.read(column)[1] if self.factored else math.inf
        return Evidence(self.r[column] * self.scales[column], gradient, estimate=estimate)


class Craig(PreconditionedCg):
    """CG on `(AAᴴ + damp²·I) y = r`, with `x = Aᴴy` (Craig's method).

    The part of r outside the range of A is set aside first. It must start at the origin.
    """

    def begin(self, starts: Sequence[Start]) -> None:
        self.damp = self.preconditioner.damp
        # With r of the size of A, both r and y are as far from overflow as A is.
        size = power_of_two(math.hypot(self.operator.frobenius, self.damp))
        self.scales = [scale / size for scale in self.scales]
        whole = self.r * size
        self.r = self.preconditioner.without_null(whole)
        self.aside = whole - self.r
        self.y = np.zeros_like(self.r) if self.damp else None
        self.u, self.restarts = self._precondition(), not self.damp

    def _precondition(self) -> Array:
        direction = self.solve(self.r)
        self.gamma = np.abs(self.dots(self.r, direction))
        errors = self.norms(self.r)
        residuals = np.hypot(errors, self.norms(self.aside))
        if self.y is not None:
            residuals = self.norms(self.r + self.aside + self.damp * (self.damp * self.y))
            residuals = np.hypot(residuals, self.damp * self.norms(self.x))
        self.report(residuals, errors)
        return direction

    def take_step(self, active: Array) -> None:
        p = self.multiply(self.u, adjoint=True)
        q, length = self.multiply(p), self.norms(p)
        if self.damp:
            q += self.damp * (self.damp * self.u)
            length = np.hypot(length, self.damp * self.norms(self.u))
        alpha = _quotients(self.gamma / length, length, active)
        self.x += alpha * p
        self.r = self.preconditioner.without_null(self.r - alpha * q)
        if self.y is not None:
            self.y += alpha * self.u
        previous = self.gamma
        direction = self._precondition()
        self.u = direction + _quotients(self.gamma, previous, active) * self.u

    def _is_out_of_range(self, column: int) -> bool:
        """Whether the part set aside is orthogonal to unit columns too.

        One long column makes rows look dependent, although the short columns tell them apart.
        """
        operator, aside = self.operator, self.aside[column : column + 1]
        if not (size := self.norms(aside)[0]):
            return True
        cosines = self.multiply(aside / size, adjoint=True) * operator.unit_scale(self.damp)
        rounding = ORTHOGONAL_ROUNDINGS * operator.eps * math.sqrt(operator.shape[1])
        wanted = SETTLED_RESOLUTION * self.setup.options.rtol
        share = size / self.estimates.read(column)[0]
        return self.norms(cosines)[0] * share <= max(rounding, wanted)

    def evidence(self, column: int, thorough: bool) -> Evidence:
        residual = self.r[column] + self.aside[column]
        if self.y is not None:
            residual += self.damp * (self.damp * self.y[column])
        trusted = self.factored and self._is_out_of_range(column)
        estimate = self.estimates.read(column)[1] if trusted else math.inf
        return Evidence(residual * self.scales[column], estimate=estimate)


class IterativeRefinement(PreconditionedCg):
    """With LU, `A @ M` is the identity but for rounding, and CG's step is iterative refinement."""

    supports = ANY_ROWS
    tracks = Tracks.RESIDUAL

    def begin(self, starts: Sequence[Start]) -> None:
        self.weights = self.setup.rows.inverse_norms()
        self._report()

    def _report(self) -> None:
        # On unit rows, so that no row can hide the others.
        residuals = self.norms(self.r)
        errors = self.norms(self.r * self.weights)
        if not self.steps:
            self.unit = residuals / errors
        self.report(residuals, errors * self.unit)

    def take_step(self, active: Array) -> None:
        step = self.solve(self.r) * active[:, None]
        self.x += step
        self.r -= self.multiply(step)
        self._report()
