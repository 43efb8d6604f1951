"""What the methods and the driver know of a matrix."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _kernels
from .._lazy import lazy
from .._options import cpu_count
from .._typing import Array
from .arrays import require_finite
from .communicator import Communicator

if TYPE_CHECKING:
    from .._kernels import Batch, Kernel, Step

# Entries in a block of rows that is fetched or converted at once.
BLOCK_ENTRIES = 1 << 19


class Operator:
    """A checked matrix of one working type, known at least by its products.

    Under MPI, `shape`, `entries` and vectors of length m are this member's share.
    """

    entries: int
    frobenius: float  # the norm, or a lower bound on it
    calls_python = False  # whether each product runs the caller's code
    origin: Any = None  # the caller's A, if these rows are a copy of it

    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype[Any], kernels: Any, comm: Communicator
    ):
        self.shape = shape
        self.dtype = dtype
        self.kernels = kernels
        self.comm = comm
        self.eps = 2.0**-23 if dtype.char in "fF" else 2.0**-52

    def measure(self) -> None:
        """Finish the set-up. Collective."""
        self.total_rows, self.total_entries = self.shape[0], self.entries
        self.second_hand = self.origin is not None
        if not self.comm.serial:
            shares = self.comm.gather((self.total_rows, self.total_entries, self.second_hand))
            rows, entries, copies = map(sum, zip(*shares, strict=True))
            self.total_rows, self.total_entries, self.second_hand = rows, entries, bool(copies)

    @property
    def frobenius_bound(self) -> float:
        """An estimate from above."""
        return self.frobenius

    def batch(self, columns: int = 1, workers: int = 1, split: bool = True) -> Batch:
        """Lay out that many right-hand sides. With `split`, spare workers share the rows."""
        lanes = 1 if columns < 3 else 8
        groups = -(-columns // lanes)
        parts = workers if split and groups < workers else 1
        threads = 1 if workers == 1 else min(workers, cpu_count())
        batch: Batch = _kernels.Batch(
            self.kernels, self.dtype, *self.shape, groups, lanes, parts, threads
        )
        return batch

    def workers_for_products(self, workers: int) -> int:
        """As many of `workers` as a lone product can keep busy."""
        return workers if workers > 1 and self.entries > 100_000 * workers else 1

    def norm(self, v: Array) -> float:
        """The norm of a vector with one entry for each row."""
        return self.comm.norm(self.kernels.norm(v))

    def residual(self, x: Array, b: Array | None, workers: int = 1) -> Array:
        """`b - A @ x`, or `A @ x` if there is no b."""
        r = np.empty(self.shape[0], self.dtype)
        self.product(self.batch(1, self.workers_for_products(workers)), 1.0, x, r, None, b)()
        return r

    def adjoint(self, y: Array, workers: int = 1) -> Array:
        """`A.conj().T @ y`."""
        t = np.empty(self.shape[1], self.dtype)
        self.product(self.batch(1, self.workers_for_products(workers)), 1.0, None, y, t)()
        self.comm.add_up(t)
        return t

    @abstractmethod
    def product(
        self,
        batch: Batch,
        weights: float | Array,
        x: Array | None,
        q: Array,
        t: Array | None,
        rhs: Array | None = None,
    ) -> Step:
        """The step that the `Product` kernel describes."""

    @abstractmethod
    def precise_product(self, v: Array, adjoint: bool = False) -> Array:
        """This member's share of a product, in double precision and without the kernels."""

    def recheck(self) -> None:
        """Raise if the caller has since made the matrix unsafe for the kernels."""


class Rows(Operator):
    """A matrix whose rows the kernels can visit."""

    norms: Array
    dense: bool
    mapped = False  # whether it lives in a file, or nowhere at all

    def product(
        self,
        batch: Batch,
        weights: float | Array,
        x: Array | None,
        q: Array,
        t: Array | None,
        rhs: Array | None = None,
    ) -> Step:
        return self.bind(_kernels.Product(batch, weights, x, q, t, rhs))

    def precise_product(self, v: Array, adjoint: bool = False) -> Array:
        v = v.astype(np.promote_types(self.dtype, np.float64))
        out = np.zeros(self.shape[adjoint], v.dtype)

        def multiply() -> None:
            if self.origin is not None:
                out[:] = self.origin.product(v, adjoint)
                return
            for span, block in self.blocks():
                if adjoint:
                    out[:] += (block.T @ v[span].conj()).conj()
                else:
                    out[span] = block @ v

        self.comm.guard(multiply)
        return out

    @abstractmethod
    def bind(self, kernel: Kernel, order: Array | None = None) -> Step:
        """A step that runs the kernel on the rows that `order` names when it is called."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[slice, Any]]:
        """The rows, a few at a time, as NumPy or SciPy matrices."""

    @property
    def adjoint_rows(self) -> Rows | None:
        """The conjugate transpose, stored, if this matrix is."""
        return None

    def measure(self) -> None:
        super().measure()
        self.frobenius = self.comm.norm(self.kernels.norm(self.norms))
        require_finite("A", self.frobenius)

    @property
    def mostly_full(self) -> bool:
        return 2 * self.total_entries > self.total_rows * self.shape[1]

    def weights(self, damp: float) -> Array:
        """The inverse norms of the rows of [A, damp * I]; 0 for zero rows."""
        return self._inverse(np.hypot(self.norms, damp)) if damp else self._weights

    @lazy
    def _weights(self) -> Array:
        return self._inverse(self.norms)

    def _inverse(self, norms: Array) -> Array:
        # A row whose inverse norm overflows counts as zero.
        smallest = 2.0**-126 if self.dtype.char in "fF" else 2.0**-1022
        inverse: Array = 1 / norms
        inverse[norms < smallest] = 0
        return inverse

    @lazy
    def zero_rows(self) -> Array:
        return (self.norms == 0).nonzero()[0]

    @lazy
    def spread(self) -> float:
        """The largest row norm over the smallest that is not zero."""
        local = (self.norms.min(where=self.norms > 0, initial=math.inf), self.norms.max(initial=0))
        least, most = zip(*self.comm.gather(local), strict=True)
        return float(max(most)) / float(min(least))
