"""What a right-hand side must reach, measured on the caller's own system.

Nothing else may declare success.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ._lazy import lazy
from ._methods import Setup, Start
from ._methods.base import power_of_two
from ._operators import Rows
from ._operators.arrays import require_finite
from ._result import Status
from ._typing import Array


@dataclass(slots=True)
class Reading:
    """The true state of one iterate."""

    x: Array
    residual: Array  # b - A @ x
    plain: float  # its norm
    norm: float  # the same, with the damping term
    floor: float  # a bound on the rounding error in those
    optimality: float = math.inf  # |Aᴴr| / (|A|_F |r|), where it was taken
    doubt: float = 0.0  # above 1, r may yet belong to a system that has a solution

    @staticmethod
    def worst(x: Array, residual: Array) -> Reading:
        """For an x that overflowed, or is not yet read. Any finite reading beats it."""
        return Reading(x, residual, math.inf, math.inf, 0.0)

    def beats(self, other: Reading) -> bool:
        if self.optimality < math.inf and abs(self.norm - other.norm) <= 1e-3 * other.norm:
            return self.optimality < other.optimality
        return self.norm < other.norm

    def improves(self, other: Reading, factor: float) -> bool:
        return self.norm < factor * other.norm or self.optimality < factor * other.optimality

    @property
    def at_floor(self) -> bool:
        return self.norm <= self.floor


class Goal:
    """Keeps the best iterate that it was shown, and gets a `status` when one will do."""

    best: Reading
    tolerance: float  # on the residual norm
    reachable: float  # the same, but no lower than is worth aiming for
    rtol: float  # on the optimality
    least_squares = False  # whether the optimality counts
    status: Status | None = None
    products = 0  # with A or Aᴴ, spent on readings

    @abstractmethod
    def start(self) -> Start:
        """The system for a correction to the best iterate."""

    @abstractmethod
    def assess(self, x: Array, quick: bool = False) -> Reading:
        """Take a reading of x; a `quick` one may leave out the optimality."""

    def gaps(self, reading: Reading) -> tuple[float, float]:
        """By what factors the residual and the optimality are still too large."""
        optimality = reading.optimality / max(self.rtol, 1e-20)
        return reading.norm / self.reachable, max(optimality, reading.doubt)


class Column(Goal):
    """One right-hand side of the caller's system."""

    def __init__(self, setup: Setup, b: Array, x0: Array | None) -> None:
        self.setup, self.operand, self.b = setup, setup.operand, b
        options, operand = setup.options, setup.operand
        self.b_norm = operand.norm(b)
        require_finite("b", self.b_norm)
        self.rtol, self.damp = options.rtol, options.damp
        self.tolerance = max(options.rtol * self.b_norm, options.atol)
        self.reachable = max(self.tolerance, operand.eps * self.b_norm / 4, 5e-324)
        self.tentative = False  # least squares only once a solution is ruled out
        self.method = ""
        self.projection: Array | None = None  # to solve for in place of the residual

        x = np.zeros(operand.shape[1], operand.dtype)
        zero_allowed = setup.bounds is None or not self.clipped(x).any()
        if x0 is not None and (self.b_norm or self.damp or not zero_allowed):
            x = x0
        self.x0 = x
        if x is x0 or not zero_allowed:
            self.best = Reading.worst(x, b)
            self.assess(x)
            if self.best.norm == math.inf:
                raise ValueError("A @ x0 overflows; start from a smaller x0")
        else:
            self.best = Reading(x, b, self.b_norm, self.b_norm, 0.0)
            if self.b_norm <= self.tolerance:
                self.status = Status.CONVERGED

    def clipped(self, x: Array) -> Array:
        bounds = self.setup.bounds
        return x if bounds is None else np.clip(x, *bounds)

    def start(self) -> Start:
        x = self.best.x
        if self.projection is not None:
            return Start(x, self.projection, self.operand.norm(self.projection))
        return Start(x, self.best.residual, self.best.norm, x - self.x0 if self.damp else None)

    def assess(self, x: Array, quick: bool = False) -> Reading:
        x = self.clipped(x)
        reading = self._read(x, careful=False, quick=quick)
        status = self._verdict(reading, 0.0)
        if status and (self.operand.second_hand or not self._verdict(reading, reading.floor)):
            # Rounding could explain this success, so a second computation must agree.
            second = self._read(x, careful=True)
            if not (status := self._verdict(second, 0.0)) or second.norm > reading.norm:
                reading = second
        if status or reading.beats(self.best) or x is self.best.x:
            self.best, self.status = reading, status
        return reading

    def _verdict(self, reading: Reading, error: float) -> Status | None:
        if reading.norm + error <= self.tolerance:
            return Status.CONVERGED
        if (
            reading.doubt <= 1
            and reading.optimality + error / max(reading.norm, 5e-324) <= self.rtol
        ):
            return Status.LEAST_SQUARES
        return None

    def _read(self, x: Array, careful: bool, quick: bool = False) -> Reading:
        operand, workers = self.operand, self.setup.workers
        size = operand.kernels.norm(x)
        if not size < math.inf:
            return Reading.worst(x, self.b)
        self.products += 1
        r = self.b - operand.precise_product(x) if careful else operand.residual(x, self.b, workers)
        plain = norm = operand.norm(r)
        if self.damp:
            norm = math.hypot(plain, self.damp * operand.kernels.norm(x - self.x0))
        if not norm < math.inf:
            return Reading.worst(x, self.b)
        floor = (
            4 * operand.eps * (math.hypot(operand.frobenius_bound, self.damp) * size + self.b_norm)
        )
        reading = Reading(x, r.astype(operand.dtype, copy=False), plain, norm, floor)
        if self.least_squares and norm > self.tolerance and not quick:
            self._read_optimality(reading, r, careful)
        return reading

    def _read_optimality(self, reading: Reading, r: Array, careful: bool) -> None:
        operand = self.operand
        scale = power_of_two(reading.norm, operand.dtype)
        unit = r * (1 / scale)
        self.products += 1
        if careful:
            gradient = operand.precise_product(unit, adjoint=True)
            operand.comm.add_up(gradient)
        else:
            gradient = operand.adjoint(unit, self.setup.workers)
        if self.damp:
            gradient -= (reading.x - self.x0) * (self.damp / scale) * self.damp
        size = operand.kernels.norm(gradient)
        whole = math.hypot(operand.frobenius, self.damp) * (reading.norm / scale)
        reading.optimality = size / whole if 0 < size < math.inf else 0.0 if size == 0 else math.inf
        if self.tentative and size and not self.hopeless:
            # A loose rtol, or a residual that sits in tiny rows, passes the test above in
            # systems that do have a solution. So ask that r be orthogonal to the range of
            # the matrix with unit rows, whose norm is at least sqrt(m / n).
            if isinstance(operand, Rows):
                typical = operand.frobenius / math.sqrt(operand.total_rows)
                whole = operand.norm(unit * np.where(operand.norms > 0, operand.norms, typical))
                whole *= math.sqrt(max(operand.total_rows / operand.shape[1], 1))
            level = max(3e-8, operand.eps**0.75) * whole
            reading.doubt = size / level if level else math.inf

    def allow_least_squares(self, tentative: bool = False) -> None:
        self.least_squares, self.tentative = True, tentative

    def forbid_least_squares(self) -> None:
        self.least_squares = self.tentative = False
        self.best.optimality, self.best.doubt = math.inf, 0.0

    @lazy
    def hopeless(self) -> bool:
        """Whether the zero rows alone keep the residual above the tolerance."""
        rows = self.operand
        if self.damp or not isinstance(rows, Rows):
            return False
        if rows.comm.serial and not len(rows.zero_rows):
            return False
        return rows.norm(self.b[rows.zero_rows]) > self.tolerance

    def true_norm(self, x: Array) -> float:
        """The residual norm of any x, for onlookers. It leaves no trace."""
        return self.operand.norm(self.operand.residual(x, self.b, self.setup.workers))

    def final_norm(self) -> float:
        """The best iterate's residual norm, taken again if rounding may have spoilt it."""
        if self.status is Status.CONVERGED or self.best.plain > 100 * self.best.floor:
            return self.best.plain
        return self._read(self.best.x, careful=True, quick=True).plain


class Projection(Goal):
    """The first of the paper's two stages: y in the range of A with Aᴴy = Aᴴr.

    It spends half of the column's tolerance, and leaves the rest for A d = y.
    """

    least_squares = True

    def __init__(self, column: Column, adjoint: Rows) -> None:
        self.adjoint = adjoint
        self.scale = power_of_two(column.best.norm, adjoint.dtype)
        self.r = column.best.residual * (1 / self.scale)
        self.rtol = column.rtol / 2
        if column.tentative and column.best.doubt:
            self.rtol = min(self.rtol, column.best.optimality / column.best.doubt / 2)
        self.tolerance = column.tolerance / self.scale / 2
        self.reachable = max(self.tolerance, adjoint.eps / 4)
        self.best = Reading.worst(self.r, self.r)
        self.assess(np.zeros_like(self.r))

    def start(self) -> Start:
        return Start(self.best.x, self.best.residual, self.adjoint.norm(self.best.residual))

    def assess(self, x: Array, quick: bool = False) -> Reading:
        rest = self.r - x
        gradient = self.adjoint.residual(rest, None)
        self.products += 1
        norm, size = self.adjoint.norm(rest), self.adjoint.norm(gradient)
        if not size < math.inf:
            return Reading.worst(x, gradient)
        optimality = size / self.adjoint.frobenius / norm if size else 0.0
        reading = Reading(x, gradient, norm, norm, 4 * self.adjoint.eps, optimality)
        if norm <= self.tolerance or optimality <= self.rtol:
            self.best, self.status = reading, Status.LEAST_SQUARES
        elif reading.beats(self.best):
            self.best = reading
        return reading
