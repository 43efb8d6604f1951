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

from .. import _tuning as tuning
from .._floats import power_of_two, widened
from .._kernels import Call, OnePassCgls
from .._operators import Rows
from .._operators.sliced import sliced_products, suits_slices
from .._precondition import Start
from .._stopping import NO_EVIDENCE, Evidence
from .._typing import Array
from .base import Findings, Setup, Tracks, Work
from .features import ANY_FORM
from .krylov import Krylov, combiner
from .reorthogonalization import Reorthogonalization, capacity

# CG's gradient is rounding error below eps to this power, relative to |C| |r|.
FLOOR_EXPONENT = 0.9
# On damped text and tomography, the rate of the first iterations promises up to this many times
# too few. Where it promises still fewer, the singular values lie in clusters.
MOST_OPTIMISM = 16
# Once the least Ritz value is within this factor of the least singular value, the rate holds.
NEAR_LEAST = 3
# A bound on the error must be this share of the tolerance, which leaves room for rounding.
BOUND_MARGIN = 0.99
# A relative change in the residual that is too large for rounding error.
RISE = 1e-4
# Rounding in a recurred gradient leads into the null space, where no residual shows it. So in a run
# that must be accurate, the gradient is computed afresh once its square has fallen to this share.
ACCURATE_REFRESH = 1e-2
# What it takes to copy A into slices: passes, and operations in Python.
REPACK_PASSES, REPACK_OVERHEAD = 16, 300_000


def condition_seen(cg: OnePassCgls, column: int) -> float | None:
    """From the extreme eigenvalues that CG has met so far."""
    smallest, largest = cg.extreme_eigenvalues(column)
    return math.sqrt(max(largest / smallest, 1)) if 0 < smallest < math.inf else None


class Cgnr(Krylov):
    """CGLS on C = W A, where W is a number, or the preconditioner's row weights."""

    name = "cgnr"
    supports = ANY_FORM | {"damp"}
    tracks, restarts = Tracks.GRADIENT, True
    cg: OnePassCgls
    may_repack = True
    _gradients: Sequence[Array] = ()
    orthogonal: Reorthogonalization | None = None
    cost_share = gradient_unit = 1.0

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        preconditioner = setup.preconditioner
        operator = preconditioner.operator
        super().__init__(setup, operator.batch(len(starts), setup.workers))
        self.is_plain = preconditioner.columns is None and preconditioner.row_weights is None
        weights: float | Array
        if preconditioner.row_weights is None:
            weights = self._load(starts)
        else:
            weights, self.tracks = preconditioner.row_weights, Tracks.RESIDUAL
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
        if self.is_plain:  # where `_fit_bound` will show a success
            cg.smoothed_aim = BOUND_MARGIN * setup.options.rtol * preconditioner.damp * self.weight
        if self.two_passes:
            cg.switch(forward, adjoint)
            self.may_repack = False
        self.first_bound = max(map(self._fit_bound, range(len(starts))))
        if kept:
            self.orthogonal = Reorthogonalization(self, kept)
            cg.reorthogonalize(self.orthogonal)
        # For each column, the least residual so far, and the least that a check has followed.
        self.lows = None if isinstance(operator, Rows) else [[math.inf] * 2 for _ in starts]

    def _reuse_gradients(self) -> None:
        for column, gradient in enumerate(self._gradients):
            np.multiply(gradient, self.weight, out=self.lane(self.cg.s, column))
        self._gradients = ()

    def _make_recurrence(self, shift: float | Array) -> None:
        combine = combiner(self.operator.comm, self.batch.n)
        self.step = self.cg = OnePassCgls(self.batch, self.estimates, combine, shift)
        self.cg.refresh_share = ACCURATE_REFRESH if self.setup.accurate else 0.0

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
        if self.lows is None:
            return super().advance(limit)
        estimates, done = self.estimates, 0
        while done < limit and not (done and estimates.due()):
            done += super().advance(1)
            for column in estimates.watched():
                self._watch_for_rise(column, self.lows[column])
        return done

    def _watch_for_rise(self, column: int, lows: list[float]) -> None:
        """With an adjoint that is only nearly right, the residual falls and then rises again. A
        check at the turn lets the driver keep the best iterate."""
        residual = self.estimates.read(column)[0]
        if residual > lows[0] * (1 + RISE) and lows[0] < lows[1] * (1 - RISE):
            lows[1] = lows[0]
            self.estimates.watch(column, math.inf, 0.0)
        lows[0] = min(residual, lows[0])

    def repack(self, spent: float, remaining: float) -> None:
        cost = REPACK_PASSES * self.operator.pass_cost + REPACK_OVERHEAD
        pays = min(spent, remaining / tuning.REPACK_RETURN) > cost
        if not (pays and self.may_repack and suits_slices(self.operator, self.batch)):
            return
        self.may_repack = False
        with contextlib.suppress(MemoryError):
            if steps := sliced_products(self.setup.rows, self.batch, self.weights, self.cg):
                self.cg.switch(*steps)
                self.cost_share = tuning.REPACKED_SHARE

    @property
    def iteration_cost(self) -> float:
        return super().iteration_cost * self.cost_share

    def gradient_scale(self, column: int) -> tuple[float, float]:
        largest = math.sqrt(self.cg.rayleigh_quotients(column)[0]) or self.gradient_unit
        return self.gradient_unit, self.operator.eps**FLOOR_EXPONENT * largest

    def trend(self, column: int) -> tuple[float, float]:
        residual = self.estimates.read(column)[0]
        return residual, self.cg.smoothed_gradient(column) / residual if residual else 0.0

    def forecast(self, column: int, by_trend: float) -> float:
        needed = self._least_needed(column, by_trend)
        return min(needed, self._most_needed(column)) if needed < math.inf else needed

    def _most_needed(self, column: int) -> float:
        """With damping, Chebyshev's bound. It is sharp where the singular values lie close."""
        excess = self._fit_bound(column) / max(self.setup.options.rtol, self.operator.eps)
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
        if self.orthogonal and self.cg.iterations < self.orthogonal.bases[column].capacity == n:
            return min(by_trend, n - self.cg.iterations)  # as in exact arithmetic
        if operator.stack is not None:
            damp, operator = float(np.median(operator.stack.damp)), operator.stack.top
        ritz = self.cg.extreme_eigenvalues(column)[0] if damp and self.is_plain else math.inf
        if not (isinstance(operator, Rows) and operator.total_rows and 0 < ritz < math.inf):
            return by_trend
        short, long = sorted((operator.total_rows, operator.shape[1]))
        least = math.hypot(damp, operator.frobenius * (short**-0.5 - long**-0.5))
        if (above := math.sqrt(ritz) / self.weight / least) < NEAR_LEAST:
            return by_trend
        # From a warm start, the error may be small already.
        error = min(self.first_bound, 1.0)
        folds = math.log(max(error / max(self.setup.options.rtol, operator.eps), 1))
        needed = self.cg.iterations * above * folds / 3
        return max(by_trend, min(needed - self.cg.iterations, MOST_OPTIMISM * by_trend))

    def _fit_bound(self, column: int) -> float:
        """Over |r|. It is Gauss-Radau quadrature with a node at damp**2 (Meurant and Tichý)."""
        shift = self.preconditioner.damp * self.weight if self.is_plain else 0
        residual, gradient = self.trend(column)
        kept = self.orthogonal.bases[column].error / residual if self.orthogonal and residual else 0
        return gradient / shift + kept if shift else math.inf

    def evidence(self, column: int, thorough: bool) -> Evidence:
        bound = self._fit_bound(column)
        if not (self.tracks.minimizes and (thorough or bound < math.inf)):
            return NO_EVIDENCE
        wide, columns = widened(self.operator.dtype), self.preconditioner.columns
        unit, norm = self.scales[column] / self.weight, self.estimates.read(column)[0]
        residual = self.lane(self.cg.r, column).astype(wide) * unit
        gradient = self.lane(self.cg.s, column).astype(wide) / (self.weight * norm)
        gradient = gradient if columns is None else gradient / columns
        return Evidence(residual, gradient, bound * norm * unit if bound < math.inf else bound)

    def findings(self, column: int) -> Findings:
        return Findings(condition_seen(self.cg, column) if self.is_plain else None)

    def work(self, iterations: int) -> Work:
        m, n = self.operator.total_rows, self.batch.n
        passes = self.cg.iterations / (1 + self.two_passes) + self.cg.adjoints / 2
        vectors = self.cg.iterations * (6 * m + (18 if self.preconditioner.damp else 8) * n)
        vectors += self.orthogonal.operations if self.orthogonal else 0
        return Work(passes, passes * (4 * self.operator.total_entries + 2 * m) + vectors)
