"""L1, total variation and constraints, in the one form that methods and the stopping test use.

Each term is a block of rows of a matrix K, and costs `cap * distance(K x, [lower, upper])`. A
penalty has `lower = upper = 0` and its strength for `cap`. A constraint has an infinite `cap`.
Each row has a multiplier u in the Lagrangian `F + u @ K x`, so u is positive above `upper`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._inputs.products import apply
from .._lazy import lazy
from .._typing import Array
from .grid import difference_rows, gradient, gradient_adjoint
from .matrices import is_stored


class Block:
    """The rows of one term. Its vectors may be views of a single number.

    The rows fall into groups, the columns of `u.reshape(group, -1)`. A group has one `cap`, and
    its distance is Euclidean. Only penalties have more than one row in a group.
    """

    group = 1
    grid: tuple[int, ...] | None = None  # of total variation
    is_identity = False
    is_constraint = False

    def __init__(self, given: Any, shape: tuple[int, int], cap: float | Array) -> None:
        self.given, self.shape = given, shape  # an array, a CSR array, an operator or None
        self.cap = np.broadcast_to(cap, shape[0] // self.group)
        self.lower = self.upper = np.broadcast_to(0.0, shape[0])

    @property
    def has_rows(self) -> bool:
        """Whether `matrix` is a CSR array, and not an operator."""
        return self.given is None or is_stored(self.given)

    @lazy
    def matrix(self) -> Any:
        given = self.given
        return scipy.sparse.csr_array(given) if isinstance(given, np.ndarray) else given

    def times(self, x: Array) -> Array:
        return self.given @ x if self.has_rows else self._apply(x, False)

    def adjoint(self, u: Array) -> Array:
        return self._transpose @ u if self.has_rows else self._apply(u, True)

    @lazy
    def _transpose(self) -> Any:
        return self.given.T

    def _apply(self, v: Array, adjoint: bool) -> Array:
        return apply(self.given, v, adjoint).astype(np.float64, copy=False)

    def lengths(self, v: Array) -> Array:
        """The Euclidean length of each group's part of v."""
        if self.group == 1:
            return np.abs(v)
        members = v.reshape(self.group, -1)
        return np.sqrt(np.einsum("ij,ij->j", members, members))

    def value(self, image: Array) -> float:
        """What it adds to F, given its rows' product with x. Constraints add nothing."""
        return float(np.sum(self.cap * self.lengths(image)))

    def project(self, u: Array) -> Array:
        """The nearest multipliers that the term allows."""
        if self.group == 1:
            return np.clip(u, -self.cap, self.cap)
        shrink = self.cap / np.maximum(self.lengths(u), self.cap)
        return (u.reshape(self.group, -1) * shrink).ravel()

    def slack(self, image: Array, u: Array) -> float:
        """Its part of the duality gap, which is 0 where u and x are complementary."""
        return self.value(image) - float(u @ image)


class IdentityBlock(Block):
    """The lasso."""

    is_identity = True

    def __init__(self, n: int, cap: float | Array) -> None:
        super().__init__(None, (n, n), cap)

    @lazy
    def matrix(self) -> Any:
        return scipy.sparse.csr_array(scipy.sparse.identity(self.shape[0], format="csr"))

    def times(self, x: Array) -> Array:
        return x

    def adjoint(self, u: Array) -> Array:
        return u


class GradientBlock(Block):
    """Total variation. Its rows are laid out as `(ndim, *grid)`, with zero rows at the far edge."""

    grid: tuple[int, ...]

    def __init__(self, grid: tuple[int, ...], isotropic: bool, cap: float) -> None:
        self.grid, self.group = grid, len(grid) if isotropic else 1
        super().__init__(None, (len(grid) * math.prod(grid), math.prod(grid)), cap)

    @lazy
    def matrix(self) -> Any:
        return difference_rows(self.grid, 1, padded=True)

    def times(self, x: Array) -> Array:
        return gradient(x, self.grid)

    def adjoint(self, u: Array) -> Array:
        return gradient_adjoint(u, self.grid)


class ConstraintBlock(Block):
    """`lower <= C x <= upper`, in the caller's units."""

    is_constraint = True

    def __init__(self, C: Any, lower: Array, upper: Array) -> None:
        super().__init__(C, C.shape, math.inf)
        self.lower, self.upper = lower, upper

    def value(self, image: Array) -> float:
        return 0.0

    def project(self, u: Array) -> Array:
        absent = np.where(u > 0, self.upper == math.inf, self.lower == -math.inf)
        return np.where(absent, 0.0, u)

    def slack(self, image: Array, u: Array) -> float:
        """A violation counts too, as it takes F below its minimum by about this much."""
        return float(np.abs(u) @ np.abs(self.limits(u) - image))

    def limits(self, u: Array) -> Array:
        """For each row, the limit that its multiplier holds it to; 0 where that is 0."""
        return np.where(u > 0, self.upper, np.where(u < 0, self.lower, 0.0))

    def violations(self, image: Array) -> Array:
        return np.maximum(np.maximum(self.lower - image, image - self.upper), 0)

    @lazy
    def magnitudes(self) -> Any:
        """The absolute values of C's entries."""
        return abs(self.given)


class Nonsmooth:
    """All such terms of a problem. One vector holds a number for each of their rows."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        """At most one block holds constraints, and it comes last."""
        self.blocks = tuple(blocks)
        ends = [0, *itertools.accumulate(block.shape[0] for block in blocks)]
        self.spans = tuple(itertools.starmap(slice, itertools.pairwise(ends)))
        self.shape = ends[-1], blocks[0].shape[1]
        self.constraints = last if isinstance(last := blocks[-1], ConstraintBlock) else None

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.blocks, self.spans, strict=True)

    @property
    def has_rows(self) -> bool:
        return all(block.has_rows for block in self.blocks)

    @lazy
    def matrix(self) -> Any:
        """K as a CSR array, if it `has_rows`."""
        matrices = [block.matrix for block in self.blocks]
        if len(matrices) == 1:
            return matrices[0]
        return scipy.sparse.csr_array(scipy.sparse.vstack(matrices, format="csr"))

    def times(self, x: Array) -> Array:
        x = x.astype(np.float64, copy=False)
        return np.concatenate([block.times(x) for block in self.blocks])

    def adjoint(self, u: Array) -> Array:
        return sum((block.adjoint(u[span]) for block, span in self), np.zeros(self.shape[1]))

    def value(self, image: Array) -> float:
        """The sum of the penalties, given `K x`."""
        return sum(block.value(image[span]) for block, span in self)

    def project(self, u: Array) -> Array:
        return np.concatenate([block.project(u[span]) for block, span in self])

    def slack(self, image: Array, u: Array) -> float:
        return sum(block.slack(image[span], u[span]) for block, span in self)
