"""What the methods for bounded least squares build from A. All of it is for unit columns."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from .._factorization import FactorizationFailed, SparseCholesky
from .._floats import inverses
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .active_set import ActiveSet
from .base import Preconditioner, Unsuitable
from .dense import DenseGram, DenseQr, rank_tolerance
from .factor import QR_FLOPS, Factor

DOUBLE = np.dtype(np.float64)
# Added to the unit diagonal of a face's Gram matrix, which then needs no search for null vectors.
FACE_SHIFT = 1e-11


def unit_scale(operator: Operator, damp: float) -> Array:
    """What gives unit columns to A with `damp * I` below it; 0 for a zero column. Collective."""
    return inverses(np.hypot(operator.column_norms(), damp), operator.dtype)


class UnitColumns(Preconditioner):
    """The scale alone, which the bounded methods apply to their vectors."""

    name = "columns"
    ready = False
    columns: Array

    def setup(self) -> None:
        self.columns, self.ready = unit_scale(self.operator, self.damp), True


class StoredColumns(UnitColumns):
    """A copy of the unit columns, in double precision."""

    operator: Rows

    @staticmethod
    def suits(operator: Operator) -> bool:
        return (
            isinstance(operator, Rows)
            and operator.comm.serial
            and not (operator.mapped or operator.calls_python)
            and max(operator.shape) < 2**31
        )

    def setup(self) -> None:
        matrix, (m, n) = self.operator.whole(), self.operator.shape
        self.columns = scale = unit_scale(self.operator, self.damp)
        self.arrays: tuple[Array, Array | None, Array]
        if isinstance(matrix, np.ndarray):
            values = np.array(matrix.T, DOUBLE, order="C")
            values *= scale[:, None]
            self.arrays = values, None, m * np.arange(n + 1, dtype=np.int64)
        else:
            matrix = matrix.tocsc()
            values = matrix.data.astype(DOUBLE, copy=False)
            values *= np.repeat(scale, np.diff(matrix.indptr))
            rows = matrix.indices.astype(np.int32, copy=False)
            self.arrays = values, rows, matrix.indptr.astype(np.int64)
        self.ready = True


class FaceCholesky(Preconditioner):
    """Sparse Cholesky of the Gram matrix of the free columns, made anew for each set of them."""

    name = "factor"

    def __init__(self, stored: StoredColumns, memory_limit: float) -> None:
        super().__init__(stored.operator, stored.damp)
        self.columns, self.memory_limit = stored.columns, memory_limit
        values, rows, starts = stored.arrays
        unit = scipy.sparse.csc_array((values, rows, starts), stored.operator.shape)
        below = np.hypot(self.damp * self.columns, math.sqrt(FACE_SHIFT))
        diagonal = scipy.sparse.dia_array((below[None], [0]), (len(below), len(below)))
        self.stacked = scipy.sparse.csc_array(scipy.sparse.vstack([unit, diagonal.tocsc()], "csc"))
        self.price = math.inf  # of one factorization, once a plan has been analysed

    def plan(self, face: Array) -> SparseCholesky:
        return SparseCholesky(scipy.sparse.csr_array(self.stacked[:, np.flatnonzero(face)]))

    def inverse(self, face: Array) -> Callable[[Array], Array] | None:
        """For vectors with an entry for each variable of the face. None if it cannot be made."""
        try:
            return self.plan(face).factor(self.memory_limit).solve
        except (FactorizationFailed, MemoryError):
            return None


class Root(Factor):
    """A factorization that also keeps R, with `RᵀR` the Gram matrix of the unit columns.

    That turns the problem into one with at most n rows, which an `ActiveSet` solves.
    """

    root: Array
    leading: Array  # the columns of R that form a regular triangle

    @property
    def start_price(self) -> float:
        """Of the QR factorization with which an `ActiveSet` begins."""
        return 3 * self.height**3 / QR_FLOPS

    @property
    def peak_bytes(self) -> float:
        """With R, its triangle, and the `ActiveSet`'s copy, Q and T."""
        return self.bytes + 5.0 * DOUBLE.itemsize * self.height * self.operator.shape[1]

    @property
    def height(self) -> int:
        m, n = self.operator.total_rows, self.operator.shape[1]
        return n if self.damp else min(m, n)

    def keep_root(self, trapezoid: Array, order: Array) -> None:
        rank = len(trapezoid)
        self.columns = unit_scale(self.operator, self.damp)
        self.leading, self.triangle = order[:rank], np.asfortranarray(trapezoid[:, :rank])
        self.root = np.zeros((rank, self.operator.shape[1]), order="F")
        self.root[:, order] = trapezoid

    def active_set(self, gradient: Array, lower: Array, upper: Array) -> ActiveSet:
        """From the gradient and the room of each variable, both for unit columns."""
        target = lapack.solve_upper(self.triangle, gradient[self.leading, None], True).ravel()
        return ActiveSet(self.root, target, lower, upper, rank_tolerance(self.operator))


class GramRoot(Root, DenseGram):
    def setup(self) -> None:
        self.dependent: tuple[Array, Array] | None = None
        super().setup()
        trapezoid, order = np.triu(self.R), self.pivots
        if self.nullity > len(self.zeros) and self.dependent is not None:
            coupling, others = self.dependent
            trapezoid, order = np.hstack([trapezoid, coupling]), np.concatenate([order, others])
        if self.damp and self.nullity:
            self.ready = False
            raise Unsuitable("the damping is too weak to show in the Gram matrix")
        self.keep_root(trapezoid, order)

    def _find_null(self, coupling: Array, others: Array) -> bool:
        self.dependent = coupling, others
        return super()._find_null(coupling, others)


class QrRoot(Root, DenseQr):
    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        if damp:
            self.longest_step = max(self.longest_step, 2 * self.start_price)
        self.price += self.longest_step

    def _reduced(self, scale: Array) -> Array:
        reduced = super()._reduced(scale)
        unit = unit_scale(self.operator, self.damp)
        stacked = reduced * (self.operator.column_norms() * unit)
        if self.damp:
            stacked = np.vstack([stacked, np.diag(self.damp * unit)])
        R, order = self.operator.comm.on_root(lambda: lapack.pivoted_triangle_of(stacked))
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > rank_tolerance(self.operator)))
        self.keep_root(R[:rank], order)
        return reduced


ROOTS = (GramRoot, QrRoot)
