"""Kaczmarz sweeps accelerated by conjugate gradients (Björck and Elfving's CGMN).

The steps of a forward sweep from x, with no right-hand side, are C x for a matrix C
with the same row space as A. A backward sweep from zero applies Cᴴ, and CᴴC is the
I − Q of a double sweep. So CGMN is CGLS on C. With several parts, each sweeps its own
rows from its own copy of x, and Cᴴ adds up their results.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .. import _kernels
from .._operators import Operator, Rows
from .._typing import Array
from .base import Setup, Start, Work
from .krylov import Krylov, combiner

if TYPE_CHECKING:
    from .._kernels import Step, TwoPassCgls


def is_tall(operand: Operator) -> bool:
    return 2 * operand.total_rows >= 3 * operand.shape[1]


def sweep_order(rows: Rows) -> Array | None:
    """The stored order (None), or for tall matrices one that parts similar neighbours.

    That one strides through the rows by the golden ratio, which needs no random numbers.
    Beyond the cache it moves runs of rows, which memory delivers faster.
    """
    m = rows.shape[0]
    if not is_tall(rows) or m < 3 or rows.mapped:
        return None
    run = 1 if rows.dense or rows.entries < 40_000 or m < 2048 else min(m // 128, 64)
    count = m // run
    stride = max(round(count * (3 - math.sqrt(5)) / 2), 1)
    while math.gcd(stride, count) != 1:
        stride += 1
    order = np.empty(m, np.intp)
    firsts = np.arange(count) * stride % count * run
    np.add(firsts[:, None], np.arange(run), out=order[: count * run].reshape(count, run))
    order[count * run :] = np.arange(count * run, m)
    return order


class Cgmn(Krylov):
    """With a `suspicion`, it calls a system inconsistent on far less evidence."""

    name = "cgmn"
    cg: TwoPassCgls

    def __init__(
        self, setup: Setup, starts: Sequence[Start], relax: float = 0.0, suspicion: float = 0.0
    ) -> None:
        rows, damp = setup.rows, setup.options.damp
        relax = relax or setup.options.relax
        m, n = rows.shape
        batch = rows.batch(len(starts), setup.workers)
        super().__init__(setup, batch)
        cg = _kernels.TwoPassCgls(batch, self.gauge, n + m if damp else n, combiner(rows.comm, n))
        self.step = self.cg = cg
        weights = rows.weights(damp)
        cg.orthogonality_tolerance = suspicion
        order = setup.learnt.order
        if order is None:
            order = setup.learnt.order = sweep_order(rows)
        if order is not None:
            weights = weights.take(order)
        self.load_weighted(cg.q, starts, weights, order)

        def sweep(rhs: Array | None, start: Array | None, record: Array | None) -> Step:
            kernel = _kernels.Sweep(batch, weights, rhs, damp, cg.s, relax, start, record)
            return rows.bind(kernel, order)

        # The steps from zero towards b are the negative of C's right-hand side.
        sweep(cg.q, None, cg.r)()
        np.negative(cg.r, out=cg.r)
        cg.start(forward=sweep(None, cg.p, cg.q), adjoint=sweep(cg.r, None, None))

    def work(self) -> Work:
        operand = self.setup.operand
        m, sweeps = operand.total_rows, 2 * self.iterations + 1
        vectors = (20 if self.setup.options.damp else 6) * m + 6 * self.batch.n
        return Work(
            sweeps, sweeps * (4 * operand.total_entries + 4 * m) + self.iterations * vectors
        )
