"""Binds each non-smooth term to the kernel that sweeps its rows.

The kernels' multipliers are in the units of x: `u * |row| / curvature`, over the scale of x.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._kernels import Sampler
from ..._kernels.proximal import GradientSweep, Point, RowSweep, ShrinkSweep, TermSweep
from ..._terms.nonsmooth import Block, ConstraintBlock
from ..._typing import Array

# In operations: a sweep's cost for each difference on a grid, and for each stored row and entry.
DIFFERENCE_COST, ROW_COST, ENTRY_COST = 0.8, 5, 1.5
# Shorter rows, such as differences, are swept in their stored order, which suits the cache.
# Longer ones may be nearly parallel to their neighbours, so they are shuffled for each pass.
LONG_ROW = 8


class Term:
    """What all right-hand sides share of a block: for stored rows, a copy with norms of 1."""

    row_norms: Array | float = 1.0

    def __init__(self, block: Block) -> None:
        self.block, self.cost = block, sweep_cost(block)
        if block.grid or block.is_identity:
            return
        matrix, norms = block.matrix, np.zeros(block.shape[0])
        if len(filled := np.flatnonzero(np.diff(matrix.indptr))):
            norms[filled] = np.hypot.reduceat(np.abs(matrix.data), matrix.indptr[filled])
        self.is_empty = norms == 0
        self.row_norms = norms = np.where(self.is_empty, 1, norms)
        values = matrix.data / np.repeat(norms, np.diff(matrix.indptr))
        self.arrays = values, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)

    def distance(self, x: Array) -> float:
        """From x to the farthest of its constraints, if it has any."""
        block = self.block
        if not isinstance(block, ConstraintBlock):
            return 0.0
        distances = block.violations(block.times(x)) / self.row_norms
        return float(distances.max(where=~self.is_empty, initial=0))


def sweep_cost(block: Block) -> float:
    """In operations."""
    if block.grid or block.is_identity:
        return DIFFERENCE_COST * block.shape[0]
    return ROW_COST * block.shape[0] + ENTRY_COST * block.matrix.nnz


class TermSteps:
    """A term's kernel and multipliers, for one right-hand side."""

    kernel: TermSweep
    strength = 1.0  # the factor on the caps, for a kernel that holds none of its own
    sampler: Sampler | None = None

    def __init__(
        self,
        term: Term,
        point: Point,
        dtype: np.dtype[Any],
        row_norm: float,
        scale: float,
        bit_generator: np.random.BitGenerator,
    ) -> None:
        """`row_norm` is typical of A's rows, and the kernels' x is the caller's over `scale`."""
        self.term, self.row_norm, self.scale = term, row_norm, scale
        self.largest = math.sqrt(float(np.finfo(dtype).max))
        block = term.block
        self.u = np.zeros(block.shape[0], dtype if block.grid else np.float64)
        if block.grid:
            self.strength = float(self._in_kernel_units(block.cap[0]))
            shape = np.array(block.grid, np.int64)
            self.kernel = GradientSweep(point, shape, block.group > 1, self.u)
        elif block.is_identity:
            self.kernel = ShrinkSweep(point, self._in_kernel_units(block.cap), self.u)
        else:
            order = np.arange(block.shape[0], dtype=np.int64)
            if block.matrix.nnz > LONG_ROW * len(order):
                self.sampler = Sampler(order, bit_generator, False, 0)
                order = self.sampler.order
            caps = self._in_kernel_units(block.cap * term.row_norms)
            lower = np.where(term.is_empty, -math.inf, block.lower / term.row_norms / scale)
            upper = np.where(term.is_empty, math.inf, block.upper / term.row_norms / scale)
            self.kernel = RowSweep(point, *term.arrays, order, caps, lower, upper, self.u)

    def _in_kernel_units(self, caps: Array) -> Array:
        return caps / self.row_norm / self.row_norm / self.scale

    def shuffle(self) -> None:
        if self.sampler is not None:
            self.sampler()

    def set_curvature(self, old: float, new: float) -> None:
        """Both are relative to `row_norm**2`. The caller's multipliers stay what they are."""
        self.u *= old / new
        self.kernel.unit = min(max(self.strength / new, 1 / self.largest), self.largest)

    def multipliers(self, curvature: float) -> Array:
        """In the caller's units."""
        factor = curvature * self.row_norm / self.term.row_norms
        return self.u.astype(np.float64, copy=False) * factor * (self.row_norm * self.scale)

    def pull(self) -> Array:
        """What the term has taken off w."""
        return self.term.block.adjoint(self.u.astype(np.float64, copy=False) / self.term.row_norms)
