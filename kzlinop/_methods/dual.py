"""Steps on the rows of `[A, damp * I]` solve the dual of the damped problem."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._floats import largest_exponent, widened
from .._operators import Operator
from .._precondition import Start
from .._precondition.damped_rows import free_columns
from .._stopping import NO_EVIDENCE, Evidence
from .._typing import Array
from .compiled import CompiledMethod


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


class DualMethod(CompiledMethod):
    """Its slack variables are `damp * y`, and but for rounding, x has moved by `Aᴴy`."""

    @property
    def solves_dual(self) -> bool:
        """Sweeps over the columns have a damping of their own, and no such meaning."""
        return bool(self.preconditioner.damp and self.preconditioner.keeps_nearest)

    @property
    def restarts(self) -> bool:  # type: ignore[override]
        """A restart from x alone would lose y."""
        return not self.solves_dual

    def evidence(self, column: int, thorough: bool) -> Evidence:
        """The duality gap. `damp**2 * y` tends to the residual, and the gap is the square of the
        distance between the two, plus what x adds by rounding. Collective."""
        preconditioner, (m, n) = self.preconditioner, self.operator.shape
        if not self.solves_dual:
            return NO_EVIDENCE
        lane, free = self.scaled_correction(column), free_columns(preconditioner)
        slack, size = lane[n : n + m].copy(), preconditioner.damp * self.scales[column]
        image = self.operator.adjoint(slack) / preconditioner.damp
        residual = slack.astype(widened(slack.dtype)) * size
        rest = size * self.distance(lane[:n], image, column)
        return Evidence(residual if free is None else free.projected(residual), bound=rest)

    def guessed_iterate(self, starts: Sequence[Start], like: Array) -> Array | None:
        """The scaled iterate of each problem's guess at the dual, or None if there is no guess."""
        duals = [start.problem and start.problem.dual for start in starts]
        if all(dual is None for dual in duals):
            return None
        iterate, (m, n) = np.zeros_like(like), self.operator.shape
        damp, free = self.preconditioner.damp, free_columns(self.preconditioner)
        for column, dual in enumerate(duals):
            if dual is not None:
                slack = (
                    (dual if free is None else free.projected(dual)) / damp / self.scales[column]
                )
                lane = self.lane(iterate, column)
                lane[n : n + m] = slack
                lane[:n] = self.operator.adjoint(lane[n : n + m].copy()) / damp
                if free is not None:
                    lane[n + m :] = lane[n : n + m] @ free.coupling[:, 1].conj() / damp
        return iterate

    def distance(self, moved: Array, image: Array, column: int) -> float:
        """The root of what x adds to the duality gap by not having moved by `image`, over damp."""
        return self.operator.kernels.norm(image - moved)
