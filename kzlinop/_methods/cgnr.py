"""Conjugate gradients on the normal equations, as CGLS: AᴴA is never formed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .. import _kernels
from .._typing import Array
from .base import Setup, Start, Work, power_of_two
from .krylov import Krylov, combiner

if TYPE_CHECKING:
    from .._kernels import OnePassCgls


class WeightedCgnr(Krylov):
    """CGLS on C = W A, for a diagonal W."""

    name = "cgnr"
    cg: OnePassCgls

    def __init__(self, setup: Setup, columns: int, shift: float) -> None:
        super().__init__(setup, setup.operand.batch(columns, setup.workers))
        combine = combiner(setup.operand.comm, self.batch.n)
        self.step = self.cg = _kernels.OnePassCgls(self.batch, self.gauge, combine, shift)

    def start(self, weights: float | Array) -> None:
        operand, cg = self.setup.operand, self.cg
        cg.start(
            operand.product(self.batch, weights, cg.p, cg.q, cg.t),
            operand.product(self.batch, weights, None, cg.r, cg.s),
        )

    def work(self) -> Work:
        operand = self.setup.operand
        m, n = operand.total_rows, self.batch.n
        passes = self.iterations + self.cg.adjoints / 2
        vectors = 6 * m + (18 if self.setup.options.damp else 8) * n
        return Work(
            passes, passes * (4 * operand.total_entries + 2 * m) + self.iterations * vectors
        )


class Cgnr(WeightedCgnr):
    minimizes = True

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        operand, damp = setup.operand, setup.options.damp
        if operand.frobenius == 0:
            for start in starts:  # an opaque operator learns its size from a product
                operand.adjoint(start.residual / power_of_two(start.norm, operand.dtype))
        # C has a norm of 1 at most, or near it for an opaque operator.
        size = math.hypot(operand.frobenius, damp)
        weight = 1 / power_of_two(size, operand.dtype)
        super().__init__(setup, len(starts), damp * weight)
        self.optimality_unit = size * weight
        for column, start in enumerate(starts):
            scale = power_of_two(start.norm, operand.dtype)
            np.multiply(start.residual, 1 / scale, out=self.lane(self.cg.r, column))
            self.scales.append(scale * weight)
            if start.moved is not None and damp * weight:
                self.lane(self.cg.e, column)[:] = start.moved * (-damp / scale)
        self.start(weight)


class ScaledCgnr(WeightedCgnr):
    """On unit rows. Its least-squares solution is not that of A."""

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, len(starts), 0)
        weights = setup.rows.weights(0)
        self.load_weighted(self.cg.r, starts, weights)
        self.start(weights)
