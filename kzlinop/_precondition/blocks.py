"""What a dense factorization does for a block of right-hand sides: it measures the error of each
fit, and gives the x that it takes for the minimum. Each right-hand side is a row of the arrays."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple, TypeGuard

import numpy as np

from .._floats import row_norms
from .._typing import Array
from .base import Preconditioner
from .bounded import RFactor
from .dense_gram import DenseGram
from .dense_lu import DenseLu
from .dense_qr import DenseQr
from .equilibrated import Equilibrated
from .factor import Factor, Side


class Iterates(NamedTuple):
    x: Array
    centre: Array  # of any damping
    residual: Array
    norm: Array  # of the residual, with the damping term
    gradient: Array  # of half the square of that, downhill; empty unless it is needed


class BlockSolver:
    method = "cgnr"  # as results show it
    needs_gradient = True
    # By which the rounding in its measure of the error is magnified, if refinement can reach that.
    condition = math.inf

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self.operations = 0.0  # beside the products of the checks

    @abstractmethod
    def assess(self, iterates: Iterates, aims: Array) -> tuple[Array, Array]:
        """The error of each fit over the norm of its residual, or infinity if that is unknown; and
        a better x wherever the error is above its aim."""


class ByColumns(BlockSolver):
    """The corrected seminormal equations."""

    factor: DenseGram | DenseQr

    def __init__(self, factor: DenseGram | DenseQr) -> None:
        super().__init__(factor)
        self.condition = factor.scaled_condition

    def assess(self, iterates: Iterates, aims: Array) -> tuple[Array, Array]:
        factor, (x, centre, _, norm, gradient) = self.factor, iterates
        half = factor.half_solve(gradient)
        errors = row_norms(half.T)
        if factor.damp and factor.nullity:  # only the damping term sees the null space
            moved = x - centre
            errors = np.hypot(errors, factor.damp * row_norms(moved - factor.without_null(moved)))
        errors /= norm
        self.operations += 4 * factor.solve_cost * len(x)
        return errors, x if (errors <= aims).all() else x + factor.finish_solve(half)


class ByRows(BlockSolver):
    """An inverse of A or of AAᴴ. It knows of a fit only what damping proves."""

    def __init__(self, factor: Factor) -> None:
        super().__init__(factor)
        self.needs_gradient = bool(factor.damp)

    def assess(self, iterates: Iterates, aims: Array) -> tuple[Array, Array]:
        factor, (x, centre, residual, norm, gradient) = self.factor, iterates
        errors = np.full(len(x), math.inf)
        if factor.damp:
            errors = row_norms(gradient) / factor.damp / norm
            if (x != centre).any():  # the rows' system has further unknowns, which are not kept
                return errors, x
        step = factor.solve(factor.without_null(residual))
        self.operations += 4 * factor.solve_cost * len(x)
        if factor.side is Side.ROWS:
            step = factor.operator.precise_product(step, adjoint=True)
            self.operations += 2 * factor.operator.entries * len(x)
        return errors, x + step


class WithinBounds(BlockSolver):
    """By the duality gap or, failing that, by solving the reduced problem exactly."""

    method = "active set"
    factor: RFactor

    def __init__(self, factor: RFactor, bounds: tuple[Array, Array]) -> None:
        super().__init__(factor)
        self.bounds = bounds
        self.exact, self.curvature = factor.new_active_set(), factor.least_curvature()

    def assess(self, iterates: Iterates, aims: Array) -> tuple[Array, Array]:
        x, norm, scale, (lowest, highest) = (
            iterates.x,
            iterates.norm,
            self.factor.columns,
            self.bounds,
        )
        gradient = iterates.gradient * (scale / norm[:, None])
        units = np.where(scale > 0, scale, np.inf) * norm[:, None]
        lower, upper = (np.where(scale > 0, (bound - x) / units, 0.0) for bound in self.bounds)
        gains = _gain(gradient, lower, upper, self.curvature)

        rest = np.flatnonzero(~(gains <= aims**2) & (norm > 0))
        steps, lower, upper, minimum = gradient[rest], lower[rest], upper[rest], x.copy()
        projected = _gain(steps, lower, upper, 1.0)
        gains[rest] = np.maximum(self.exact.solve_each(steps, lower, upper)[0], projected)
        self.operations = 2 * self.exact.visited
        moved = np.clip(x[rest] + steps * units[rest], lowest, highest)
        moved = np.where(lower == 0, lowest, np.where(upper == 0, highest, moved))
        minimum[rest] = np.where(scale > 0, moved, x[rest])
        return np.sqrt(np.maximum(gains, 0)), minimum


def _gain(gradient: Array, lower: Array, upper: Array, curvature: float) -> Array:
    """In the squared residual, if each variable moves alone against that curvature."""
    if not curvature:
        return np.full(len(gradient), np.inf)
    steps = np.minimum(np.maximum(gradient / curvature, lower), upper)
    gains: Array = np.einsum("ij,ij->i", steps, 2 * gradient - curvature * steps)
    return gains


def serves_blocks(kind: type[Preconditioner]) -> TypeGuard[type[Factor]]:
    """Whether `block_solver` takes a factorization of this kind."""
    dense = issubclass(kind, (DenseGram, DenseQr, DenseLu))
    return dense and not issubclass(kind, Equilibrated)


def block_solver(factor: Factor, bounds: tuple[Array, Array] | None) -> BlockSolver:
    if isinstance(factor, RFactor) and bounds is not None:
        return WithinBounds(factor, bounds)
    if isinstance(factor, (DenseGram, DenseQr)) and factor.side is Side.COLUMNS:
        return ByColumns(factor)
    return ByRows(factor)
