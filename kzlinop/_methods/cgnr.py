"""Conjugate gradients on the normal equations, as CGLS: AᴴA is never formed."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .base import Setup, Start, power_of_two
from .krylov import Krylov


class Cgnr(Krylov):
    name = "cgnr"
    readings = 1
    minimizes = True

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        operand, damp = setup.operand, setup.options.damp
        if operand.frobenius == 0:
            for start in starts:  # an opaque operator learns its size from a product
                operand.adjoint(start.residual / power_of_two(start.norm, operand.dtype))
        # C = weight * A has a norm of 1 at most, or near it for an opaque operator.
        size = math.hypot(operand.frobenius, damp)
        self.weight = 1 / power_of_two(size, operand.dtype)
        batch = operand.batch(len(starts), setup.workers)
        super().__init__(setup, batch, batch.n, damp * self.weight)
        self.optimality_unit = size * self.weight
        cg = self.cg
        for column, start in enumerate(starts):
            scale = power_of_two(start.norm, operand.dtype)
            np.multiply(start.residual, 1 / scale, out=self.lane(cg.r, column))
            self.scales.append(scale * self.weight)
            if start.moved is not None and damp:
                self.lane(cg.e, column)[:] = start.moved * (-damp / scale)
        cg.start(
            operand.product(batch, self.weight, cg.p, cg.q, cg.t),
            operand.product(batch, self.weight, None, cg.r, cg.s),
        )


class ScaledCgnr(Krylov):
    """On unit rows. Its least-squares solution is not that of A."""

    name = "cgnr"
    readings = 1

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        rows = setup.rows
        batch = rows.batch(len(starts), setup.workers)
        super().__init__(setup, batch, batch.n)
        cg, weights = self.cg, rows.weights(0)
        self.load_weighted(cg.r, starts, weights)
        cg.start(
            rows.product(batch, weights, cg.p, cg.q, cg.t),
            rows.product(batch, weights, None, cg.r, cg.s),
        )
