"""Least squares by a row method: the first of the paper's two stages."""

from __future__ import annotations

from .._floats import power_of_two
from .._operators import Operator, Rows
from .._typing import Array
from .base import UNLIMITED, Budget, Preconditioner, Price, Start, Unsuitable


class Transposed(Preconditioner):
    """The method sweeps the columns of A, which is coordinate descent.

    It solves `[Aᴴ, δI] @ [y; z] = g` for the gradient g. The shortest solution is `y = A d` and
    `z = δ d`, where d is the damped least-squares correction. Without damping, a δ far below
    rounding level changes no step, and z still records d.
    """

    def __init__(self, operator: Operator, damp: float) -> None:
        super().__init__(operator, damp)
        self.upright, self.true_damp = operator, damp
        entry = operator.dtype.itemsize + 4 * (not operator.dense)
        self.price = Price(bytes=operator.entries * entry)

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return isinstance(operator, Rows) and operator.comm.serial and not operator.calls_python

    def setup(self, budget: Budget = UNLIMITED) -> None:
        columns = self.upright.transposed() if isinstance(self.upright, Rows) else None
        if columns is None:
            raise Unsuitable("A is not stored, so it has no columns to sweep")
        shortest = float(columns.norms.min(where=columns.norms > 0, initial=columns.frobenius))
        self.damp = max(self.true_damp, shortest * columns.eps**0.6)
        self.operator = columns

    def transform(self, start: Start) -> Start:
        upright = self.upright
        scale = power_of_two(start.norm, upright.dtype)
        gradient = upright.adjoint((start.residual * (1 / scale)).astype(upright.dtype))
        if start.moved is not None:
            gradient -= start.moved * (self.true_damp / scale) * self.true_damp
        return Start(start.x, gradient, upright.kernels.norm(gradient), None, scale)

    def restore(self, correction: Array) -> Array:
        return correction[self.operator.shape[1] :] / self.damp
