"""Keeps CG's gradients orthogonal to the first ones, as they are in exact arithmetic.

In rounded arithmetic CG finds each large singular value again and again (Paige). The first
gradients span those singular vectors, so keeping even a few saves much of that.
"""

from __future__ import annotations

import math
import weakref
from typing import NamedTuple

import numpy as np

from .._kernels import Step
from .._operators import Operator, Rows
from .._operators.base import COMPLEX, DENSE_ENTRY, PYTHON_CALL
from .._operators.stored import StoredRows
from .._options import Options
from .._typing import Array
from .compiled import CompiledMethod

# "auto" keeps this many vectors, or more if they cost less than the calls of the operator do.
AUTO_VECTORS = 9
# And it stops once the basis is full, unless its largest Rayleigh quotient was this many times
# the last. That is 4 at most where the singular values lie evenly, and none is found twice.
# A smaller gap saves fewer products than the vectors cost beside a cheap operator.
STANDING_OUT = 32
# The most bytes for `True`, over all right-hand sides.
MOST_BYTES = 1e9
# Vectors that are allocated at once.
BLOCK = 32
# The part of a gradient that lies in the basis is dropped until it is this many times the rest.
# The last vector is coupled to the later gradients, and their lost orthogonality gives it a
# larger part that passes.
DOMINANT, DOMINANT_LAST = 4, 1000


def capacity(options: Options, operator: Operator, columns: int) -> int:
    """The gradients to keep for each right-hand side."""
    asked, n = options.reorthogonalize, operator.shape[1]
    if asked is True:
        most = MOST_BYTES / max(n * operator.dtype.itemsize * columns, 1)
    elif asked != "auto":
        most = int(asked)
    elif isinstance(operator, Rows) or options.M_kind is None:
        most = 0
    else:
        vector_cost = DENSE_ENTRY * max(n, 1) * (COMPLEX if operator.dtype.kind == "c" else 1)
        most = max(AUTO_VECTORS, PYTHON_CALL / 2 / vector_cost)
    return min(int(most), n)


class Block(NamedTuple):
    """Conjugates of basis vectors, as dense rows, whose kernels round alike on every rank."""

    rows: Array
    coefficients: Array
    project: Step  # sets the coefficients, and their combination, in one reading
    combine: Step


class Basis:
    """The first gradients of one right-hand side, normalized: V, with `VᴴCᴴCV = T`.

    Rounding leaves each later gradient a part c in V. CG would amplify that, so it is dropped.
    Once it limits the accuracy it is replaced by `μ·T⁻¹c`, as a preconditioner would, where μ is
    an eigenvalue that CG is working on anyway.
    """

    def __init__(self, operator: Operator, capacity: int, v: Array, part: Array) -> None:
        """It works on `v` in place. `part` is scratch space."""
        self.operator, self.capacity, self.v, self.part = operator, capacity, v, part
        self.blocks: list[Block] = []
        # The norms of the gradients, and by how much each step cut the squared residual.
        self.sizes: list[float] = []
        self.gains: list[float] = []
        self.mu, self.corrects = 0.0, False
        self.error = 0.0  # of the fit, within V

    def project(self, quotient: float) -> float:
        """Turn the gradient in `v` into a direction, and return their inner product.

        `quotient` is the inverse of the last step length.
        """
        norm, inner = self.operator.kernels.norm, 0.0
        if len(self.gains) < len(self.sizes):
            self.mu = quotient
            self.gains.append(self.sizes[-1] ** 2 / quotient if quotient else 0.0)
        c = self._remove()
        removed, size = norm(c), norm(self.v)
        if removed > size:  # twice is enough
            c += self._remove()
            size = norm(self.v)
            self.corrects |= removed > DOMINANT_LAST * size or (
                norm(c[: len(self.sizes) - 1]) > DOMINANT * size
            )
        if self.corrects:
            inner = self._solve(c)
            # Beyond this, the steps no longer follow Lanczos's recurrence, which gives T.
            if not inner < (size / DOMINANT) ** 2:
                self.capacity = len(self.sizes)
        self.error = math.sqrt(inner / self.mu) if inner else 0.0
        corrected = self.blocks.copy() if inner else []
        if len(self.sizes) < self.capacity and 0 < size < math.inf:
            self._keep(size)
        for block in corrected:
            block.combine()
            self.v += self.part
        return size * size + inner

    def _remove(self) -> Array:
        for block in self.blocks:
            block.project()
            self.v -= self.part
        return np.concatenate([self.v[:0], *(block.coefficients for block in self.blocks)])

    def clear(self) -> None:
        self.blocks, self.sizes, self.gains, self.capacity = [], [], [], 0

    def _solve(self, c: Array) -> float:
        """Set the coefficients to `μ·T⁻¹c`, by CG's own factors of T; return `μ·cᴴT⁻¹c`."""
        sums = np.cumsum(c[: len(self.sizes)] / self.sizes)
        steps = self.mu * sums * self.gains
        solution = np.cumsum(steps[::-1])[::-1] / self.sizes
        for k, block in enumerate(self.blocks):
            own = solution[k * BLOCK : (k + 1) * BLOCK]
            block.coefficients[: len(own)] = own
        return float((sums.conj() * steps).real.sum())

    def _keep(self, size: float) -> None:
        count = len(self.sizes)
        if count % BLOCK == 0:
            try:
                self.blocks.append(self._block(min(BLOCK, self.capacity - count)))
            except MemoryError:
                self.capacity = count
                return
        np.divide(self.v.conj(), size, out=self.blocks[-1].rows[count % BLOCK])
        self.sizes.append(size)

    def _block(self, height: int) -> Block:
        dtype = self.operator.dtype
        array, coefficients = np.zeros((height, len(self.v)), dtype), np.zeros(height, dtype)
        rows = StoredRows(array, dtype, self.operator.kernels)
        project, combine = (
            rows.product(rows.lone, 1.0, x, coefficients, self.part) for x in (self.v, None)
        )
        return Block(array, coefficients, project, combine)


class Reorthogonalization:
    """A `Basis` for each right-hand side of a method whose recurrence, `cg`, has just started."""

    def __init__(self, method: CompiledMethod, capacity: int) -> None:
        # The recurrence holds this, so a strong reference back would keep both from being freed.
        self.method = weakref.proxy(method)
        self.optional = method.setup.options.reorthogonalize == "auto"
        cg, columns = self.method.cg, range(len(method.scales))
        self.lanes = [(method.lane(cg.s, j), method.lane(cg.t, j)) for j in columns]
        t = self.lanes[0][1]
        self.v = t if len(columns) == method.batch.lanes == 1 else t.copy()
        part = np.empty_like(self.v)
        self.bases = [Basis(method.operator, capacity, self.v, part) for _ in columns]
        self.operations = 0
        for column in columns:
            self._project(column)

    def __call__(self) -> dict[int, float]:
        """As `OnePassCgls.reorthogonalize` asks."""
        self.operations += 4 * len(self.bases[0].sizes) * len(self.v)
        products = {column: self._project(column) for column in self.method.estimates.watched()}
        if not any(basis.capacity for basis in self.bases):
            self.method.cg.reorthogonalize(None)
        return products

    def _project(self, column: int) -> float:
        basis, (s, t), cg = self.bases[column], self.lanes[column], self.method.cg
        top, last = cg.rayleigh_quotients(column)
        if self.optional and cg.iterations == basis.capacity and top < STANDING_OUT * last:
            basis.clear()
        self.v[:] = s
        product = basis.project(last)
        if t is not self.v:
            t[:] = self.v
        return product
