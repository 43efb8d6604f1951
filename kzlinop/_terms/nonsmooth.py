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

# Random products behind the norms of an operator's rows and columns.
NORM_PROBES = 16
# Sweeps that bring the rows and columns of the constraints to about the same size.
BALANCING_SWEEPS = 10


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

    @property
    def entries(self) -> int:
        """Those that a product reads; for an operator, a guess."""
        return int(self.given.size) if is_stored(self.given) else 2 * self.shape[0]

    def array(self) -> Array:
        """`matrix` in full."""
        return self.given if isinstance(self.given, np.ndarray) else self.matrix.toarray()

    @lazy
    def pattern(self) -> Any:
        """`matrix`, with an entry wherever a row of the same group has one. None is 0."""
        if self.group == 1:
            return self.matrix
        count = len(self.cap)
        members = [abs(self.matrix[at : at + count]) for at in range(0, self.shape[0], count)]
        return scipy.sparse.vstack([sum(members[1:], members[0])] * self.group, format="csr")

    def times(self, x: Array) -> Array:
        return self.given @ x if self.has_rows else self._apply(x, False)

    def adjoint(self, u: Array) -> Array:
        return self._transpose @ u if self.has_rows else self._apply(u, True)

    @lazy
    def _transpose(self) -> Any:
        return self.given.T

    def _apply(self, v: Array, adjoint: bool) -> Array:
        return apply(self.given, v, adjoint).astype(np.float64, copy=False)

    def squares(self, v: Array, adjoint: bool = False) -> Array:
        """The product with the matrix of the squared entries; for an operator, a rough estimate."""
        if self.has_rows:
            return self._squares[adjoint] @ v
        rows, columns = self._squared_norms
        return columns * (rows @ v) if adjoint else rows * (columns @ v)

    @lazy
    def _squares(self) -> tuple[Any, Any]:
        matrix = self.given if isinstance(self.given, np.ndarray) else self.matrix
        squares = matrix**2 if isinstance(matrix, np.ndarray) else matrix.power(2)
        return squares, squares.T

    @lazy
    def _squared_norms(self) -> tuple[Array, Array]:
        """Of an operator's rows, and of its columns as shares of their sum."""
        rng, (p, n) = np.random.default_rng(0), self.shape
        rows = sum(self.times(rng.standard_normal(n)) ** 2 for _ in range(NORM_PROBES))
        columns = sum(self.adjoint(rng.standard_normal(p)) ** 2 for _ in range(NORM_PROBES))
        return np.divide(rows, NORM_PROBES), np.divide(columns, np.sum(columns) or 1)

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

    def array(self) -> Array:
        return np.eye(self.shape[0])

    def times(self, x: Array) -> Array:
        return x

    def adjoint(self, u: Array) -> Array:
        return u

    def squares(self, v: Array, adjoint: bool = False) -> Array:
        return v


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

    def squares(self, v: Array, adjoint: bool = False) -> Array:
        return (gradient_adjoint if adjoint else gradient)(v, self.grid, np.add)


class ConstraintBlock(Block):
    """`lower <= C x <= upper`, in the caller's units."""

    is_constraint = True
    # Whether a search has ended, and whether it proved that no x within the bounds is feasible.
    was_searched = is_infeasible = False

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

    @lazy
    def sums_through_zero(self) -> Array:
        """The sum of each row's absolute values if x = 0 satisfies it, and else 0."""
        return (self.magnitudes @ np.ones(self.shape[1])) * ((self.lower <= 0) & (self.upper >= 0))

    @lazy
    def balance(self) -> tuple[Array, Array]:
        """Sizes of the rows and of the columns, without which all are about alike (Sinkhorn)."""
        columns = np.ones(self.shape[1])
        for _ in range(BALANCING_SWEEPS):
            rows = self.magnitudes @ (1 / columns)
            rows[rows == 0] = 1
            columns = (1 / rows) @ self.magnitudes
            columns[columns == 0] = 1
        return rows, columns

    @property
    def has_empty_range(self) -> bool:
        """Whether the limits of some row admit no number, or exclude 0 though the row is zero."""
        lower, upper = self.lower, self.upper
        if ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
            return True
        is_zero = self.magnitudes @ np.ones(self.shape[1]) == 0
        return bool((is_zero & ((lower > 0) | (upper < 0))).any())


class Nonsmooth:
    """All such terms of a problem. One vector holds a number for each of their rows."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        """At most one block holds constraints, and it comes last."""
        self.blocks = tuple(blocks)
        ends = [0, *itertools.accumulate(block.shape[0] for block in blocks)]
        self.spans = tuple(itertools.starmap(slice, itertools.pairwise(ends)))
        self.shape = ends[-1], blocks[0].shape[1]
        self.entries = sum(block.entries for block in blocks)
        self.constraints = last if isinstance(last := blocks[-1], ConstraintBlock) else None

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.blocks, self.spans, strict=True)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("nonsmooth terms",)

    @property
    def has_penalty(self) -> bool:
        return not self.blocks[0].is_constraint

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

    @lazy
    def steepness(self) -> Array:
        """For each unknown, about the most by which the penalties change with it."""
        squares = np.zeros(self.shape[1])
        for block in self.blocks:
            if not block.is_constraint:
                squares += block.squares(np.tile(block.cap**2, block.group), adjoint=True)
        return 2 * np.sqrt(squares)

    def penalty(self, x: Array) -> float:
        x = x.astype(np.float64, copy=False)
        return sum(block.value(block.times(x)) for block in self.blocks if not block.is_constraint)

    def project(self, u: Array) -> Array:
        return np.concatenate([block.project(u[span]) for block, span in self])

    def slack(self, image: Array, u: Array) -> float:
        return sum(block.slack(image[span], u[span]) for block, span in self)
