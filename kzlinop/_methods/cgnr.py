"""Conjugate gradients on the normal equations, as CGLS: AᴴA is never formed.

One reading of a matrix gives both Ap and AᴴAp. The gradient then comes from a recurrence, and is
computed afresh each time it has fallen 10⁴-fold. In a long run, `auto` switches to a copy of A in
sliced ELLPACK format, which nearly halves an iteration if rows are short. The copy, with one for
the adjoint if both are small, takes up to about twice A's memory.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from .._floats import power_of_two, widened
from .._kernels import Call, OnePassCgls
from .._operators import Rows
from .._operators.sliced import sliced_products, suits_slices
from .._precondition import Start
from .._typing import Array
from .base import Setup, Work
from .krylov import Krylov, combiner
from .reorthogonalization import Reorthogonalization, capacity

# CG's gradient is rounding error below eps to this power, relative to |C| |r|.
FLOOR_EXPONENT = 0.9
# On damped text and tomography, the rate of the first iterations promises up to this many times
# too few. Where it promises still fewer, the singular values lie in clusters.
MOST_OPTIMISM = 16
# Once the least Ritz value is within this factor of the least singular value, the rate holds.
NEAR_LEAST = 3
# An iterate is kept in case of a later rise if its residual is below this share of the last one's.
RECORD_STEP = 0.9995
# What it takes to copy A into slices: passes, and operations in Python.
REPACK_PASSES, REPACK_OVERHEAD = 16, 300_000


def condition_seen(cg: OnePassCgls, column: int) -> float | None:
    """From the extreme eigenvalues that CG has met so far."""
    smallest, largest = cg.extreme_eigenvalues(column)
    return math.sqrt(max(largest / smallest, 1)) if 0 < smallest < math.inf else None


class Cgnr(Krylov):
    """CGLS on C = W A, where W is a number, or the preconditioner's row weights."""

    name = "cgnr"
    honours = frozenset(
        {"workers", "ranks", "products alone", "any M", "bounds", "bounded minimum"}
        | {"damped bounds", "reorthogonalize"}
    )
    preference = 0
    minimizes = True
    cg: OnePassCgls
    may_repack = True
    _gradients: Sequence[Array] = ()
    orthogonal: Reorthogonalization | None = None
    refresh_share = 0.0  # beyond the kernel's own rule

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        preconditioner = setup.preconditioner
        operator = preconditioner.operator
        super().__init__(setup, operator.batch(len(starts), setup.workers))
        self.unscaled = preconditioner.columns is None and preconditioner.row_weights is None
        weights: float | Array
        if preconditioner.row_weights is None:
            weights = self._load(starts)
        else:
            weights, self.minimizes = preconditioner.row_weights, False
            self._make_recurrence(0.0)
            self.load_weighted(self.cg.r, starts, weights)
        cg, self.weights = self.cg, weights
        kept = capacity(setup.options, operator, len(starts))
        # From an operator, a fresh gradient costs no more than a recurred one.
        self.two_passes = kept > 0 or not isinstance(operator, Rows)
        forward = operator.product(
            self.batch, weights, cg.p, cg.q, None if self.two_passes else cg.t
        )
        adjoint = operator.product(self.batch, weights, None, cg.r, cg.s)
        cg.start(forward, Call(self._reuse_gradients) if self._gradients else adjoint)
        if self.two_passes:
            cg.switch(forward, adjoint)
            self.may_repack = False
        if kept:
            self.orthogonal = Reorthogonalization(self, kept)
            cg.reorthogonalize(self.orthogonal)
        # With an adjoint that is only nearly right, the residual falls and then rises again.
        self.records: dict[int, tuple[float, Array]] | None = (
            None if isinstance(operator, Rows) else {}
        )

    def _reuse_gradients(self) -> None:
        for column, gradient in enumerate(self._gradients):
            np.multiply(gradient, self.weight, out=self.lane(self.cg.s, column))
        self._gradients = ()

    def _make_recurrence(self, shift: float | Array) -> None:
        combine = combiner(self.operator.comm, self.batch.n)
        self.step = self.cg = OnePassCgls(self.batch, self.estimates, combine, shift)
        # Heavy rows take a run far past its tolerance, where it needs the care of `AccurateCgnr`.
        stored = self.unscaled and isinstance(self.operator, Rows)
        heavy = stored and self.operator.heavy_rows is not None
        self.cg.refresh_share = AccurateCgnr.refresh_share if heavy else self.refresh_share

    def _load(self, starts: Sequence[Start]) -> float:
        """Returns W, which gives C a norm of 1 at most, or near it for an opaque operator."""
        operator, damp, columns = (
            self.operator,
            self.preconditioner.damp,
            self.preconditioner.columns,
        )
        if operator.frobenius == 0 and not isinstance(operator, Rows):
            # An opaque operator learns its size from a product, which is the first gradient too.
            units = (s.residual / power_of_two(s.norm, operator.dtype) for s in starts)
            self._gradients = [operator.adjoint(unit) for unit in units]
        largest_shift = damp if columns is None else damp * columns.max(initial=0)
        size = math.hypot(operator.frobenius, largest_shift)
        weight = 1 / power_of_two(size, operator.dtype)
        damped = largest_shift * weight > 0
        shift = (damp if columns is None else damp * columns) * weight
        self._make_recurrence(shift if damped else 0.0)
        self.weight, self.gradient_unit = weight, size * weight
        for column, start in enumerate(starts):
            scale = power_of_two(start.norm, operator.dtype)
            np.multiply(start.residual, 1 / scale, out=self.lane(self.cg.r, column))
            self.scales.append(scale * weight)
            if start.moved is not None and damped:
                self.lane(self.cg.e, column)[:] = start.moved * (-damp / scale)
        return weight

    def advance(self, limit: int) -> int:
        if self.records is None:
            return super().advance(limit)
        done = super().advance(1)
        for column in self.estimates.watched():
            residual = self.estimates.read(column)[0]
            if column not in self.records or residual < RECORD_STEP * self.records[column][0]:
                self.records[column] = residual, self.correction(self.iterate(), column)
        return done

    @property
    def repack_cost(self) -> float:
        if not (self.may_repack and suits_slices(self.operator, self.batch)):
            return math.inf
        return REPACK_PASSES * self.operator.pass_cost + REPACK_OVERHEAD

    def repack(self) -> None:
        cg, self.may_repack = self.cg, False
        assert isinstance(self.operator, Rows)
        with contextlib.suppress(MemoryError):
            if steps := sliced_products(self.operator, self.batch, self.weights, cg):
                cg.switch(*steps)

    def lowest(self, column: int) -> Array | None:
        if not self.records or column not in self.records:
            return None
        residual, correction = self.records[column]
        return correction if residual < self.estimates.read(column)[0] else None

    def gradient_floor(self, column: int) -> float:
        top = self.cg.rayleigh_quotients(column)[0]
        return self.operator.eps**FLOOR_EXPONENT * (math.sqrt(top) or self.gradient_unit)

    def trend(self, column: int) -> tuple[float, float]:
        residual = self.estimates.read(column)[0]
        return residual, self.cg.smoothed_gradient(column) / residual if residual else 0.0

    def forecast(self, column: int, by_trend: float) -> float:
        needed = self._least_needed(column, by_trend)
        return min(needed, self._most_needed(column)) if needed < math.inf else needed

    def _most_needed(self, column: int) -> float:
        """With damping, Chebyshev's bound. It is sharp where the singular values lie close."""
        excess = self.fit_bound(column) / max(self.setup.options.rtol, self.operator.eps)
        if not 1 < excess < math.inf:
            return math.inf
        largest = math.sqrt(self.cg.extreme_eigenvalues(column)[1]) / self.weight
        return largest / self.preconditioner.damp / 2 * math.log(2 * excess)

    def _least_needed(self, column: int, by_trend: float) -> float:
        """The first iterations gain fast whatever the condition, which damping lets one estimate.

        After k iterations the least Ritz value is about 3 / (2 k) of the largest singular value
        that is no outlier. The least is taken to be that of a random matrix, with the damping.
        """
        operator, damp, n = self.operator, self.preconditioner.damp, self.batch.n
        if self.orthogonal and self.iterations < self.orthogonal.bases[column].capacity == n:
            return min(by_trend, n - self.iterations)  # as in exact arithmetic
        if operator.stack is not None:
            damp, operator = float(np.median(operator.stack.damp)), operator.stack.top
        ritz = self.cg.extreme_eigenvalues(column)[0] if damp else math.inf
        if (columns := self.preconditioner.columns) is not None and damp:
            damp *= float(np.median(columns))
        if not (isinstance(operator, Rows) and operator.total_rows and 0 < ritz < math.inf):
            return by_trend
        short, long = sorted((operator.total_rows, operator.shape[1]))
        least = math.hypot(damp, operator.frobenius * (short**-0.5 - long**-0.5))
        if (above := math.sqrt(ritz) / self.weight / least) < NEAR_LEAST:
            return by_trend
        folds = -math.log(max(self.setup.options.rtol, operator.eps))
        needed = self.iterations * above * folds / 3
        return max(by_trend, min(needed - self.iterations, MOST_OPTIMISM * by_trend))

    def fit_bound(self, column: int) -> float:
        # Gauss-Radau quadrature, with a node at damp**2 (Meurant and Tichý).
        shift = self.preconditioner.damp * self.weight if self.unscaled else 0
        residual, gradient = self.trend(column)
        kept = self.orthogonal.bases[column].error / residual if self.orthogonal and residual else 0
        return gradient / shift + kept if shift else math.inf

    def recurrence(self, column: int) -> tuple[Array | None, Array | None]:
        wide, columns = widened(self.operator.dtype), self.preconditioner.columns
        residual = self.lane(self.cg.r, column).astype(wide) * (self.scales[column] / self.weight)
        gradient = self.lane(self.cg.s, column).astype(wide)
        gradient /= self.weight * self.estimates.read(column)[0]
        return residual, gradient if columns is None else gradient / columns

    def condition(self, column: int) -> float | None:
        return condition_seen(self.cg, column) if self.unscaled else None

    def work(self) -> Work:
        m, n = self.operator.total_rows, self.batch.n
        passes = self.iterations / (1 + self.two_passes) + self.cg.adjoints / 2
        vectors = self.iterations * (6 * m + (18 if self.preconditioner.damp else 8) * n)
        vectors += self.orthogonal.operations if self.orthogonal else 0
        return Work(passes, passes * (4 * self.operator.total_entries + 2 * m) + vectors)


class AccurateCgnr(Cgnr):
    """For an x as accurate as a direct solver's.

    Rounding in a recurred gradient leads into the null space, where no residual shows it. So the
    gradient is computed afresh each time that it has fallen tenfold.
    """

    refresh_share = 1e-2
