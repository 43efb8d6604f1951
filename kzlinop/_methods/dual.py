"""Steps on the rows of `[A, damp * I]` solve the dual of the damped problem."""

from __future__ import annotations

import math

from .._floats import largest_exponent, widened
from .._operators import Operator
from .._precondition.damped_rows import free_columns
from .._typing import Array
from .base import Method


def damps_rows(operator: Operator, damp: float) -> bool:
    """Damping makes the rows a system with a solution, if it is above their rounding error."""
    top, damps = operator.stack or (operator, None)
    if damps is not None:
        damp = damps.min(where=damps > 0, initial=math.inf)
    if damp <= 2.0 ** -largest_exponent(top.dtype):
        return False
    most = math.sqrt(top.total_rows / top.eps)
    if top.frobenius < most * damp or damps is None:
        return bool(top.frobenius < most * damp)
    return top.kernels.norm(top.column_norms()[damps > 0] / damps[damps > 0]) < most


class DualMethod(Method):
    """Its slack variables are `damp * y`, and but for rounding, x has moved by `Aᴴy`."""

    def dual(self, iterate: Array, column: int) -> tuple[Array, float] | None:
        """Collective."""
        preconditioner, (m, n) = self.preconditioner, self.operator.shape
        if not (preconditioner.damp and preconditioner.keeps_nearest):
            return None
        lane, free = self.lane(iterate, column), free_columns(preconditioner)
        slack, size = lane[n : n + m].copy(), preconditioner.damp * self.scales[column]
        image = self.operator.adjoint(slack) / preconditioner.damp
        residual = slack.astype(widened(slack.dtype)) * size
        rest = size * self.distance(lane[:n], image, column)
        return residual if free is None else free.projected(residual), rest

    def distance(self, moved: Array, image: Array, column: int) -> float:
        """The root of what x adds to the duality gap by not having moved by `image`, over damp."""
        return self.operator.kernels.norm(image - moved)
