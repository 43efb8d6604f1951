"""Kaczmarz sweeps accelerated by conjugate gradients (Björck and Elfving's CGMN).

The steps of a forward sweep from x, with no right-hand side, are C x for a matrix C
with the same row space as A. A backward sweep from zero applies Cᴴ, and CᴴC is the
I − Q of a double sweep. So CGMN is CGLS on C. With several parts, each sweeps its own
rows from its own copy of x, and Cᴴ adds up their results.

Neighbouring rows tend to be alike, so a tall matrix is swept in a fixed order that puts them far
apart. Others are swept in the stored order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._kernels import Step, Sweep, TwoPassCgls
from .._operators import Operator, Rows
from .._precondition import Start
from .._typing import Array
from .base import Setup, Work
from .dual import DualMethod
from .features import ANY_ROWS
from .krylov import Krylov, combiner

# A matrix with more entries than this has left the cache, and moves in runs of rows.
CACHED_ENTRIES = 40_000
LONGEST_RUN, FEWEST_RUNS = 64, 128
# Noise is suspected once |Cᴴr| / (|C| |r|) is this over the iterations.
ORTHOGONALITY = 0.05


def is_tall(operator: Operator) -> bool:
    """Whether a good share of the rows must depend on the others."""
    return 2 * operator.total_rows >= 3 * operator.shape[1]


def sweep_order(rows: Rows) -> Array | None:
    """The stored order (None), or for tall matrices one that puts neighbours far apart.

    Neighbouring rows tend to be alike, so a step on one gains little after the other. The order
    strides by the golden ratio, which needs no random numbers. Beyond the cache it moves runs
    of rows, which memory delivers faster.
    """
    m = rows.shape[0]
    if not is_tall(rows) or m < 3 or rows.mapped:
        return None
    cached = rows.entries < CACHED_ENTRIES or m < 16 * FEWEST_RUNS
    run = 1 if rows.dense or cached else min(m // FEWEST_RUNS, LONGEST_RUN)
    count = m // run
    stride = max(round(count * (3 - math.sqrt(5)) / 2), 1)
    while math.gcd(stride, count) != 1:
        stride += 1
    order = np.empty(m, np.intp)
    firsts = np.arange(count) * stride % count * run
    np.add(firsts[:, None], np.arange(run), out=order[: count * run].reshape(count, run))
    order[count * run :] = np.arange(count * run, m)
    return order


class Cgmn(Krylov, DualMethod):
    name = "cgmn"
    supports = ANY_ROWS | {"ranks", "damp"}
    passes = 2
    cg: TwoPassCgls

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        rows, damp = setup.rows, setup.preconditioner.damp
        relax = setup.options.relax
        m, n = rows.shape
        batch = rows.batch(len(starts), setup.workers)
        super().__init__(setup, batch)
        cg = TwoPassCgls(batch, self.estimates, n + m if damp else n, combiner(rows.comm, n))
        self.step = self.cg = cg
        weights = rows.inverse_norms(damp)
        self.order = order = sweep_order(rows)
        if order is not None:
            weights = weights.take(order)
        self.load_weighted(cg.q, starts, weights, order)

        def sweep(rhs: Array | None, start: Array | None, record: Array | None) -> Step:
            kernel = Sweep(batch, weights, rhs, damp, cg.s, relax, start, record)
            return rows.bind(kernel, order)

        # The steps from zero towards b are the negative of C's right-hand side.
        sweep(cg.q, None, cg.r)()
        np.negative(cg.r, out=cg.r)
        cg.start(forward=sweep(None, cg.p, cg.q), adjoint=sweep(cg.r, None, None))

    def iterate(self) -> Array:
        x = super().iterate()
        if self.order is not None and self.preconditioner.damp:
            slack = x[:, self.batch.n :]  # which the sweeps keep in their own order
            slack[:, self.order] = slack.copy()
        return x

    def work(self, iterations: int) -> Work:
        operator = self.operator
        m, sweeps = operator.total_rows, 2 * iterations + 1
        vectors = (20 if self.preconditioner.damp else 6) * m + 6 * self.batch.n
        return Work(sweeps, sweeps * (4 * operator.total_entries + 4 * m) + iterations * vectors)


class CgmnUntilNoise(Cgmn):
    """For a plan with least squares to fall back on: on a tall system, it ends at the first
    suspicion of noise."""

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.cg.orthogonality_tolerance = ORTHOGONALITY * is_tall(self.operator)
