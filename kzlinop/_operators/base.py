"""What the methods and the criteria know of a matrix.

Under MPI, a method marked *collective* must be called by every rank. No attribute is.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._communicators import Communicator
from .._factorization import matmul
from .._floats import DOUBLE_EPS, SINGLE_EPS, hypot, inverses, is_single, widened
from .._inputs.arrays import require_finite
from .._kernels import Arithmetic, Batch, ColumnSquares, Kernel, Product, Step, cpu_count
from .._lazy import lazy
from .._typing import Array

# Entries in a block of rows that is fetched or converted at once.
BLOCK_ENTRIES = 1 << 19
# Fewer entries than this for each thread take less time than waking it, in a lone product.
ENTRIES_FOR_A_THREAD = 100_000
# Eight lanes cost about as much as three single right-hand sides.
LANES, FEWEST_FOR_LANES = 8, 3
# Costs are in operations, each the time of one sparse entry: about a nanosecond. These are
# the costs of a dense entry, of a row, and of starting; and the factor for complex numbers.
DENSE_ENTRY, ROW, START, COMPLEX = 1 / 3, 3, 200, 2.5
# Where a product runs the caller's code, it costs this many times as much, and this much more.
PYTHON_FACTOR, PYTHON_CALL = 4, 30_000


class Parts(NamedTuple):
    """A stacked matrix as the data's rows, and all those of its regularizers."""

    data: Operator
    bottom: Rows  # in memory


class Stack(NamedTuple):
    """A stacked matrix as `[top; diag(damp)]`. The top includes any Tikhonov penalties."""

    top: Operator
    damp: Array

    def least_damp(self) -> float:
        """Of the damped unknowns; 0 unless the free ones are plainly independent. Collective."""
        free = self.damp == 0
        if free.sum() > 1 or (free.any() and not self.top.column_norms()[free].all()):
            return 0.0
        return float(self.damp[~free].min())


class Operator:
    """A checked matrix of one working type, known at least by its products.

    Under MPI, `shape`, `entries` and vectors of length m are this rank's share.
    """

    entries: int
    frobenius: float  # the norm, or an estimate from below
    frobenius_bound: float  # the same, from above
    dense = False  # whether its rows are stored in full
    calls_python = False  # whether each product runs the caller's code
    origin: Any = None  # the caller's own A, where the kernels read a copy
    stack: Stack | None = None  # for a matrix that includes the damping of each unknown
    parts: Parts | None = None  # for one that includes any regularizer's stored rows

    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype[Any], kernels: Arithmetic, comm: Communicator
    ) -> None:
        self.shape = shape
        self.dtype = dtype
        self.kernels = kernels
        self.comm = comm
        self.eps = SINGLE_EPS if dtype.char in "fF" else DOUBLE_EPS
        self.facts: dict[object, Any] = {}  # what other modules have found out about it, to keep
        self.lone = Batch(kernels, dtype, *shape)  # for one right-hand side, on one thread

    def measure(self) -> None:
        """Finish the set-up. Collective."""
        self.total_rows, self.total_entries = self.shape[0], self.entries
        self.is_copy, self.all_dense = self.origin is not None, self.dense
        if not self.comm.serial:
            mine = self.total_rows, self.total_entries, self.is_copy, self.calls_python, self.eps
            rows, entries, copies, calls, eps = zip(*self.comm.gather(mine), strict=True)
            self.total_rows, self.total_entries, self.eps = sum(rows), sum(entries), max(eps)
            self.is_copy, self.calls_python = any(copies), any(calls)
            self.all_dense = all(self.comm.gather(self.dense))
        cost = self.total_entries * (DENSE_ENTRY if self.all_dense else 1)
        cost += ROW * self.total_rows + self.shape[1] + START
        cost *= COMPLEX if self.dtype.kind == "c" else 1
        # Of one reading of A, for one right-hand side, in an iteration.
        self.pass_cost = PYTHON_FACTOR * cost + PYTHON_CALL if self.calls_python else cost

    def batch(self, columns: int = 1, workers: int = 1, split: bool = True) -> Batch:
        """Lay out that many right-hand sides. With `split`, spare workers share the rows."""
        if columns == workers == 1:
            return self.lone
        lanes = 1 if columns < FEWEST_FOR_LANES else LANES
        groups = -(-columns // lanes)
        parts = workers if split and groups < workers else 1
        threads = 1 if workers == 1 else min(workers, cpu_count())
        return Batch(self.kernels, self.dtype, *self.shape, groups, lanes, parts, threads)

    def workers_for_products(self, workers: int) -> int:
        """As many of `workers` as a lone product can keep busy."""
        return workers if workers > 1 and self.entries > ENTRIES_FOR_A_THREAD * workers else 1

    def norm(self, v: Array) -> float:
        """The norm of a vector with one entry for each row. Collective."""
        local = self.kernels.norm(v)
        return local if self.comm.serial else self.comm.norm(local)

    def residual(self, x: Array, b: Array | None, workers: int = 1) -> Array:
        """`b - A @ x`, or `A @ x` if there is no b."""
        r = np.empty(self.shape[0], self.dtype)
        batch = self.lone if workers == 1 else self.batch(1, self.workers_for_products(workers))
        self.product(batch, 1.0, x, r, None, b)()
        return r

    def adjoint(self, y: Array, workers: int = 1) -> Array:
        """`A.conj().T @ y`. Collective."""
        t = np.empty(self.shape[1], self.dtype)
        self.product(self.batch(1, self.workers_for_products(workers)), 1.0, None, y, t)()
        self.comm.add_up(t)
        return t

    def multiply(self, vectors: Array, adjoint: bool = False, workers: int = 1) -> Array:
        """The product with each row of `vectors`, as rows. Collective if `adjoint`."""
        count, length = len(vectors), self.shape[adjoint]
        vectors = np.ascontiguousarray(vectors, self.dtype)
        if count < 2 * FEWEST_FOR_LANES:  # putting them into lanes and back costs as much again
            if adjoint:
                images = [self.adjoint(v, workers) for v in vectors]
            else:
                images = [self.residual(v, None, workers) for v in vectors]
            return images[0][None] if count == 1 else np.array(images)
        batch = self.batch(count, self.workers_for_products(workers))
        given, out = batch.zeros(vectors.shape[1]), batch.zeros(length)
        for k, v in enumerate(vectors):
            given[k // batch.lanes, :, k % batch.lanes] = v
        if adjoint:
            self.product(batch, 1.0, None, given, out)()
            self.comm.add_up(out)
        else:
            self.product(batch, 1.0, given, out, None)()
        return np.ascontiguousarray(
            out.transpose(0, 2, 1).reshape(batch.groups * batch.lanes, length)[:count]
        )

    def multiply_in_double(self, vectors: Array, adjoint: bool = False, workers: int = 1) -> Array:
        """As `multiply`, in double precision as far as the operator can compute in it."""
        return self.multiply(vectors, adjoint, workers).astype(widened(self.dtype), copy=False)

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
        """This rank's share of a product with the caller's own A, without the kernels."""

    @abstractmethod
    def column_norms(self, rows: Array | None = None) -> Array:
        """Those of `diag(rows) @ A`, or estimates of them. Collective."""

    def unit_scale(self, damp: float) -> Array:
        """The inverse column norms of A with `damp * I` below; 0 for a zero column. Collective."""
        return inverses(hypot(self.column_norms(), damp), self.dtype)

    @abstractmethod
    def row_norms(self) -> Array:
        """Those of A, or rough estimates of one multiple of them."""

    @property
    def opaque(self) -> Products | None:
        """The operator under this one that offers nothing but products, if there is one."""
        return None

    def recovered(self) -> Operator | None:
        """The same with rows, if those of `opaque` have been recovered."""
        return None

    def measure_precision(self) -> float:
        """`eps`, made sure of where it takes products to find out."""
        return self.eps

    def adjoint_mismatch(self) -> float:
        """By how much, relatively, the adjoint product fails the dot test."""
        return 0.0

    def recheck(self) -> None:
        """Raise if the caller has since made the matrix unsafe for the kernels."""


class Products(Operator):
    """A matrix that is known only by the products of a `LinearOperator`."""

    operator: Any
    rows: Rows | None = None  # once they have been recovered
    is_linear = True  # until a recovery finds otherwise
    hermitian = False  # once that has been found; `matvec` then stands in for a missing `rmatvec`
    forward_samples: Any  # two random vectors, each with its product


class Rows(Operator):
    """A matrix whose rows the kernels can visit."""

    norms: Array
    mapped = False  # whether it lives in a file, or nowhere at all
    _column_norms: Array | None = None

    def product(
        self,
        batch: Batch,
        weights: float | Array,
        x: Array | None,
        q: Array,
        t: Array | None,
        rhs: Array | None = None,
    ) -> Step:
        return self.bind(Product(batch, weights, x, q, t, rhs))

    def precise_product(self, v: Array, adjoint: bool = False) -> Array:
        """v may also hold a vector in each row."""
        if self.origin is None:
            products = self._multiply_blocks(np.atleast_2d(v), adjoint)
            return products if v.ndim == 2 else products[0]
        out = np.zeros((*v.shape[:-1], self.shape[adjoint]), widened(self.dtype))
        self.comm.guard(lambda: np.copyto(out, self.origin.product(v.T, adjoint).T))
        return out

    def extended_residual(self, x: Array, b: Array) -> Array:
        """`b - A @ x`, summed in `longdouble`. That is slow, and on some systems no wider."""
        r, x = b.copy(), x.astype(np.promote_types(x.dtype, np.longdouble))

        def subtract() -> None:
            for span, block in self.blocks():
                r[span] = b[span] - block @ x

        self.comm.guard(subtract)
        return r

    def multiply_in_double(self, vectors: Array, adjoint: bool = False, workers: int = 1) -> Array:
        """As `multiply`, but in double precision whatever the type of the entries."""
        if not is_single(self.dtype):
            return self.multiply(vectors, adjoint, workers)
        out = self._multiply_blocks(vectors, adjoint)
        if adjoint:
            self.comm.add_up(out)
        return out

    def _multiply_blocks(self, vectors: Array, adjoint: bool) -> Array:
        columns = vectors.T.astype(widened(self.dtype))
        out = np.zeros((len(vectors), self.shape[adjoint]), columns.dtype)

        def multiply() -> None:
            for span, block in self.blocks():
                if adjoint:
                    out[:] += matmul(block.T, columns[span].conj()).conj().T
                else:
                    out[:, span] = matmul(block, columns).T

        self.comm.guard(multiply)
        return out

    @abstractmethod
    def bind(self, kernel: Kernel, order: Array | None = None) -> Step:
        """A step that runs the kernel on the rows that `order` names when it is called."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[slice, Any]]:
        """The rows, a few at a time, as NumPy or SciPy matrices."""

    def take(self, indices: Array) -> Any:
        """A copy of those rows, as a NumPy or CSR array. A scaled view has none to give."""
        raise NotImplementedError

    def lengths(self) -> Array:
        """The entries of each row; or their mean, where it would take a pass to count them."""
        return np.full(self.shape[0], self.entries / max(self.shape[0], 1))

    def whole(self) -> Any:
        """The matrix as a NumPy or CSR array, not to be changed; None unless it is in memory."""
        return None

    def transposed(self) -> Rows | None:
        """The conjugate transpose, stored, if this matrix is."""
        return None

    def measure(self) -> None:
        super().measure()
        self.frobenius = self.frobenius_bound = self.norm(self.norms)
        if not self.frobenius < math.inf:
            require_finite("A", self.frobenius)

    def row_norms(self) -> Array:
        return self.norms

    def column_norms(self, rows: Array | None = None) -> Array:
        if rows is not None:
            return self._measure_columns(rows)
        if self._column_norms is None:
            self._column_norms = self._measure_columns(None)
        return self._column_norms

    def _measure_columns(self, rows: Array | None) -> Array:
        def accumulate(columns: Array | None, largest: bool = False) -> Array:
            out = np.zeros(self.shape[1])
            self.bind(ColumnSquares(self.batch(), out, largest).scale(rows, columns))()
            if largest:
                return np.max(self.comm.gather(out), axis=0)
            self.comm.add_up(out)
            return out

        squares = accumulate(None)
        # In double precision the squares can overflow or vanish. A zero may be either.
        if is_single(self.dtype) or (
            squares.min(initial=1) > 1e-280 and squares.max(initial=1) < 1e280
        ):
            return np.sqrt(squares)
        largest = accumulate(None, largest=True)
        if ((largest == 0) | ((largest > 1e-130) & (largest < 1e130))).all():
            return np.sqrt(squares)
        return np.sqrt(accumulate(inverses(largest, self.dtype))) * largest

    def inverse_norms(self, damp: float = 0.0) -> Array:
        """The inverse norms of the rows of [A, damp * I]; 0 for zero rows."""
        return inverses(hypot(self.norms, damp), self.dtype) if damp else self._inverse_norms

    @lazy
    def _inverse_norms(self) -> Array:
        return inverses(self.norms, self.dtype)

    def zero_row_norm(self, v: Array) -> float:
        """The norm of the part of v that belongs to zero rows. Collective."""
        return self.norm(v[self.norms == 0])
