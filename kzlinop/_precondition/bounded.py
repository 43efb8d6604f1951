"""What the methods for bounded least squares build from A. All of it is for unit columns."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._factorization import SparseCholesky
from .._factorization.arrays import Compressed
from .._factorization.cholesky import PIVOT_ROUNDINGS, SAFE_SHIFT
from .._factorization.limits import FactorizationFailed, Limits
from .._factorization.normal import NormalMatrix, dense_rows
from .._floats import DOUBLE_EPS
from .._gradient import Gradient
from .._heavy_rows import gradient_noise, rank_tolerance
from .._kernels.active_set import ActiveSet
from .._operators import Operator, Rows
from .._typing import Array
from . import lapack
from .base import UNLIMITED, Budget, Preconditioner, Price, Unsuitable
from .dense_gram import DenseGram
from .dense_qr import DenseQr
from .factor import OVERHEAD, PIVOTED_FLOPS, Judge
from .sparse import Ordered

DOUBLE = np.dtype(np.float64)
# The errors in R must be below this share of its least singular value.
CLEAR_RANK = 1e-3


class UnitColumns(Preconditioner):
    """The scale alone, which the bounded methods apply to their vectors."""

    name = "columns"
    columns: Array

    def setup(self, budget: Budget = UNLIMITED) -> None:
        self.columns = self.operator.unit_scale(self.damp)


class StoredColumns(UnitColumns):
    """A copy of the unit columns, in double precision."""

    operator: Rows

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return (
            isinstance(operator, Rows)
            and operator.comm.serial
            and not (operator.mapped or operator.calls_python)
            and max(operator.shape) < 2**31
        )

    def setup(self, budget: Budget = UNLIMITED) -> None:
        matrix, (m, n) = self.operator.whole(), self.operator.shape
        self.columns = scale = self.operator.unit_scale(self.damp)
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


class ShiftedCholesky(UnitColumns, Ordered):
    """Sparse Cholesky of the Gram matrix of any of the columns, plus any diagonal.

    One analysis serves them all. Its price is that of one factorization.
    """

    name = "factor"
    operator: Rows
    normal: NormalMatrix

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return StoredColumns.suits(operator, damp) and not operator.dense and operator.frobenius > 0

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        self.price, self.predicted = Price(OVERHEAD, analysis=0.0), False

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        """The first call predicts the cost of the analysis, and the next carries it out."""
        matrix, n = self.operator.whole(), self.operator.shape[1]
        if not self.predicted:
            plan, self.predicted = SparseCholesky(matrix, analyses=self.analyses), True
            cost = max(plan.analysis_cost, plan.least_cost)  # a factorization seldom costs less
            self.price = Price(cost, analysis=plan.analysis_cost)
            return
        dense, limits = dense_rows(np.diff(matrix.indptr), n), Limits(budget.memory, math.inf)
        try:
            normal = NormalMatrix(Compressed.of(matrix), n, dense, limits, self.analyses)
        except FactorizationFailed as error:
            raise Unsuitable(str(error)) from error
        self.normal = normal
        self.price = Price(normal.cost + 2 * normal.solve_cost, normal.bytes, held=normal.held)
        self.noise = DOUBLE_EPS * (PIVOT_ROUNDINGS + normal.counts / 2)

    def release(self) -> None:
        del self.normal
        self.price = self.price._replace(held=0.0)

    def setup(self, budget: Budget = UNLIMITED) -> None:
        while not self.price.held:
            self.analyse(budget)
        super().setup(budget)
        self.price = self.price._replace(held=0.0)  # it is in use from now on

    def inverse(self, face: Array, added: Array | float = 0.0) -> Callable[[Array], Array] | None:
        """For the columns in the mask `face`, and 0 for the rest. None if rounding prevents it."""
        normal, order = self.normal, self.normal.columns
        diagonal = np.where(face, (self.damp * self.columns) ** 2 + added, 1.0)
        weights = normal.norms * (self.columns * face)[order]
        # With a shift clear of the rounding errors, dependent columns need no special care.
        shift = np.maximum(diagonal[order], SAFE_SHIFT * self.noise)
        factor = normal.factor(self.noise, weights=weights, shift=shift)
        if factor.removed.size:
            return None

        def solve(vector: Array) -> Array:
            vector = vector * face
            out = vector / diagonal  # for the zero columns, which the factor leaves out
            out[order] = factor.solve(vector[order])
            return out

        return solve


class RFactor(Judge):
    """A factorization that also keeps R, with `RᵀR` the Gram matrix of the unit columns.

    That turns the problem into one with at most n rows, which an `ActiveSet` solves.
    """

    columns: Array
    r_factor: Array
    leading: Array  # the columns of R that form a regular triangle
    magnified_error = 0.0  # in R's other columns, beyond the usual rounding

    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        # R needs room, and so do two copies of it while it is made or used.
        copies = 3.0 * DOUBLE.itemsize * self.height * operator.shape[1]
        self.price = self.price._replace(bytes=self.price.bytes + copies)

    @property
    def start_cost(self) -> float:
        """Of the triangle with which an `ActiveSet` begins, if half the variables are free."""
        return self.height**2 * self.operator.shape[1] / 4

    @property
    def height(self) -> int:
        m, n = self.operator.total_rows, self.operator.shape[1]
        return n if self.damp else min(m, n)

    def keep_r_factor(self, trapezoid: Array, order: Array) -> None:
        rank = len(trapezoid)
        self.columns = self.operator.unit_scale(self.damp)
        self.leading = order[:rank].astype(np.int64)
        self.r_factor = np.zeros((rank, self.operator.shape[1]))
        self.r_factor[:, order] = trapezoid

    def least_curvature(self) -> float:
        """`σ_min²` of the nonzero unit columns, from below. It is 0 if they are dependent."""
        rank = len(self.leading)
        if not rank or rank < np.count_nonzero(self.columns):
            return 0.0
        inverse = lapack.solve_upper(self.r_factor[:, self.leading], np.eye(rank))
        return 1 / float(np.vdot(inverse, inverse))

    def new_active_set(self) -> ActiveSet:
        return ActiveSet(self.r_factor, self.leading, self.tolerance + self.magnified_error)

    def slope_unit(self, residual: Array, norm: float) -> float:
        """The size of which a rounding error makes a slope count as zero, over |r|. Collective."""
        return gradient_noise(self.operator, self.damp, residual, norm)

    def step(self, gradient: Gradient) -> Array:
        """It is NaN if the active set cycles."""
        unit = self.slope_unit(gradient.iterate.residual, gradient.iterate.norm)
        arrays = np.stack([gradient.vector * gradient.scale, *gradient.distances_to_bounds]) / unit

        def solve() -> Array:
            step, *distances = arrays.astype(DOUBLE)[:, None]
            gains, _ = self.new_active_set().solve_each(step, *distances)
            return step[0] if gains[0] < math.inf else step[0] * math.nan

        return self.operator.comm.on_root(solve) * (unit * gradient.scale)

    def fit_error(self, gradient: Gradient, limit: float) -> tuple[float, float]:
        """The condition number is that of the columns that are not at a bound."""
        slopes, (lower, upper) = gradient.vector * gradient.scale, gradient.distances_to_bounds

        def measure() -> tuple[float, float]:
            exact = self.new_active_set()
            exact.start(np.ascontiguousarray(slopes, DOUBLE), lower.copy(), upper.copy())
            while not (exact.solved or exact.cycling) and exact.gain <= limit**2:
                exact.release()
            if exact.cycling or not exact.gain < math.inf:
                return math.inf, 1.0
            return math.sqrt(exact.gain), exact.condition()

        return self.operator.comm.on_root(measure)


class CholeskyRFactor(RFactor, DenseGram):
    prefers_long_pivots = False  # the active set needs unit columns, and no nearest solution

    def setup(self, budget: Budget = UNLIMITED) -> None:
        self.dependent: tuple[Array, Array] | None = None
        super().setup(budget)
        trapezoid, order = np.triu(self.R), self.pivots
        if self.nullity > len(self.zeros) and self.dependent is not None:
            coupling, others = self.dependent
            trapezoid, order = np.hstack([trapezoid, coupling]), np.concatenate([order, others])
            # The dependent columns come from a triangular solve.
            self.magnified_error = DOUBLE_EPS * (4 + math.sqrt(len(order))) * self.scaled_condition
        if self.damp and self.nullity:
            raise Unsuitable("the damping is too weak to show in the Gram matrix")
        if self.magnified_error * self.scaled_condition > CLEAR_RANK:
            raise Unsuitable("the Gram matrix blurs which columns depend on each other")
        self.keep_r_factor(trapezoid, order)

    def _find_null(self, coupling: Array, others: Array) -> bool:
        self.dependent = coupling.copy(), others
        return super()._find_null(coupling, others)


class QrRFactor(RFactor, DenseQr):
    def __init__(self, operator: Rows, damp: float) -> None:
        super().__init__(operator, damp)
        pivoting = self.price.longest_step
        if damp:  # its rows go below those of A
            m, n = operator.total_rows, operator.shape[1]
            pivoting = 2 * (min(m, 2 * n) + 2 * n / 3) * n * n / PIVOTED_FLOPS
        self.price = self.price._replace(cost=self.price.cost + pivoting, longest_step=pivoting)

    def _reduced(self, scale: Array) -> Array:
        reduced = super()._reduced(scale)
        unit = self.operator.unit_scale(self.damp)
        stacked = reduced * (self.operator.column_norms() * unit)
        if self.damp:
            stacked = np.vstack([stacked, np.diag(self.damp * unit)])
        R, order = self.operator.comm.on_root(lambda: lapack.pivoted_triangle_of(stacked))
        tolerance = rank_tolerance(self.operator, R.diagonal())
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > tolerance))
        self.keep_r_factor(R[:rank], order)
        return reduced


R_FACTORS = (CholeskyRFactor, QrRFactor)
