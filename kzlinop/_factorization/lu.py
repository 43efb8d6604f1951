"""An approximate inverse of a square matrix, planned before it is paid for."""

import contextlib
import math
from collections.abc import Hashable, Iterator
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._typing import Array
from . import compiled, costs
from .analyses import NONE_KEPT, Analyses
from .arrays import Compressed, apply_to_copy, by_row, double_type, norm, probe
from .limits import MAX_DIMENSION, FactorizationFailed, Limits
from .normal import NormalMatrix, gram_label
from .room import require_room
from .supernodes import Triangle

EPS = 2.0**-52
# Equilibration stops when no row's sum is further from 1 than this factor, or after so many sweeps.
BALANCED = 1.5
MAX_SWEEPS = 30
# A smaller pivot is raised to this: the error that it makes and the growth that it allows balance.
LEAST_PIVOT = EPS**0.5
# Pivots stay on the diagonal if this share of it is that large. Fill usually mends the rest.
USABLE_DIAGONAL = 0.5
# A factor is tried by a few steps of refinement, or until one leaves no more than this of an error.
TRIAL_REFINEMENTS = 3
EXACT = 1e-9
# If the last step leaves more than the first of these, row exchanges are worth their cost.
# Above the second, the factor is of no use.
FAST_CONTRACTION = 1e-5
SLOW_CONTRACTION = 0.01
# Matching rows to columns takes a few dozen phases; the bound keeps its worst case linear.
MAX_MATCHING_PHASES = 500


class SparseLU:
    """The plan for an LU factorization of a square, canonical CSR array A.

    Pivots stay on the diagonal where that works, so that the cost is known exactly. Otherwise
    SuperLU exchanges rows, with columns in an order that bounds its fill whatever it chooses.
    The attributes are those of SparseCholesky.
    """

    def __init__(self, A: Any, eps: float = EPS, analyses: Analyses = NONE_KEPT) -> None:
        n, entries = A.shape[0], int(A.indptr[-1])
        if A.shape[1] != n:
            raise ValueError(f"A must be square, not {A.shape}; use SparseCholesky")
        self._A, self._eps, self._dtype = A, max(float(eps), EPS), double_type(A.dtype)
        self._analyses = analyses
        self._plan: DiagonalPivots | RowExchanges | None = None
        self.refusal = "the factor would exceed a limit"
        self.analysis_cost = (
            2 * costs.CALL
            + costs.ORDERING_NODE * n
            + (costs.EQUILIBRATION_ENTRY + costs.ORDERING_EDGE / 2) * entries
        )
        self.least_cost = self.analysis_cost / 2 + costs.FACTOR_ENTRY * entries
        if known := analyses.expected(_sum_label(A)) or analyses.expected(gram_label(A.indptr, n)):
            self.analysis_cost = 2 * costs.CALL + costs.EQUILIBRATION_ENTRY * entries
            self.least_cost = self.analysis_cost + 2 * known.cost
        self.cost = self.solve_cost = self.bytes = math.inf
        self.held = 0.0
        self.longest_step = costs.POLL_INTERVAL

    def analyse(
        self, memory_limit: float, cost_limit: float = math.inf, patience: float = math.inf
    ) -> bool:
        """Order and count; False if the factor would exceed a limit, or A is plainly singular."""
        n, entries = self._A.shape[0], int(self._A.indptr[-1])
        self.held = 4.0 * entries * (self._dtype.itemsize + 4) + 100 * n
        if not 0 < n <= MAX_DIMENSION or self.held > memory_limit:
            return False
        limits = Limits(memory_limit - self.held, cost_limit, patience)
        try:
            self._scaled, self._row_scale, self._column_scale = equilibrate(self._A)
            usable = np.count_nonzero(abs(self._scaled.diagonal()) >= LEAST_PIVOT)
            method = DiagonalPivots if usable >= USABLE_DIAGONAL * n else RowExchanges
            self._plan = plan = method(self._scaled, limits, self._analyses)
        except FactorizationFailed as error:
            self.refusal = str(error)
            return False
        # The trial of the factor and the estimate of its condition take three solves.
        self.cost = costs.CALL + plan.cost + 3 * plan.solve_cost
        self.solve_cost, self.longest_step = plan.solve_cost, plan.longest_step
        self.bytes = self.held + plan.bytes
        return self.bytes <= memory_limit and self.cost <= cost_limit

    def factor(self, memory_limit: float, cost_limit: float = math.inf) -> "LUFactor":
        """Factor A, or raise FactorizationFailed if it is singular or beyond the limits."""
        if self._plan is None:
            self.analyse(memory_limit, cost_limit)
        plan = self._plan
        if plan is None:
            raise FactorizationFailed(self.refusal)
        Limits(memory_limit, cost_limit).require("the factor", self.bytes, self.cost)
        inverse = plan.factor()
        contraction = self._contraction(inverse)
        reason = "A is singular"
        if contraction > FAST_CONTRACTION and isinstance(plan, DiagonalPivots):
            spare = min(cost_limit - self.cost, costs.LONGEST_UNANNOUNCED)
            try:
                limits = Limits(memory_limit - self.bytes, spare)
                exchanges = RowExchanges(self._scaled, limits, self._analyses)
                inverse, plan = exchanges.factor(), exchanges
                contraction = self._contraction(inverse)
            except FactorizationFailed as error:
                reason = f"pivots on the diagonal failed, and with row exchanges {error}"
            except MemoryError:
                if contraction > SLOW_CONTRACTION:
                    raise
        if contraction > SLOW_CONTRACTION:
            raise FactorizationFailed(reason)
        # Equilibration has brought the norm of A near 1.
        x = inverse.solve(probe(self._A.shape[0]).astype(self._dtype))
        condition = norm(inverse.solve_adjoint(x / norm(x)))
        # Fast refinement proves A regular in double precision, even if it is still badly scaled.
        proven = contraction <= FAST_CONTRACTION and self._eps == EPS
        if not (proven or condition * self._eps < 1):
            raise FactorizationFailed("A is numerically singular")
        return LUFactor(inverse, self._row_scale, self._column_scale, self._dtype, condition, plan)

    def _contraction(self, inverse: "Inverse") -> float:
        """What a step of refinement leaves of an error: all of it, in the end, if A is singular."""
        error = probe(self._A.shape[0]).astype(self._dtype)
        ratio = norm(error)
        with np.errstate(all="ignore"):
            for _ in range(TRIAL_REFINEMENTS):
                error /= ratio
                error -= inverse.solve(self._scaled @ error)
                ratio = norm(error)
                if not ratio > EXACT:
                    break
        return ratio if math.isfinite(ratio) else math.inf


def _sum_label(A: Any) -> Hashable:
    """For `Analyses`, of the graph of A + Aᵀ."""
    return "sum", A.shape[0], int(A.indptr[-1])


def equilibrate(A: Any) -> tuple[Any, Array, Array]:
    """RAC in double precision, with its absolute row and column sums near 1, and R and C."""
    rows = Compressed.of(A)
    n = A.shape[0]
    sizes = rows._replace(data=abs(rows.data)).as_csr(n)
    transposed = sizes.T
    with np.errstate(all="ignore"):
        sums = sizes @ np.ones(n)
        for _ in range(MAX_SWEEPS):
            row_scale = 1 / sums
            column_scale = 1 / (transposed @ row_scale)
            sums = sizes @ column_scale
            balance = sums * row_scale
            if not (balance.max() > BALANCED or balance.min() < 1 / BALANCED):
                break
    if not (np.isfinite(balance).all() and balance.all()):
        raise FactorizationFailed("A has a zero row or column")
    # Powers of two change no digit.
    row_scale, column_scale = (np.exp2(np.rint(np.log2(s))) for s in (row_scale, column_scale))
    data = rows.data * row_scale.repeat(np.diff(rows.indptr))
    data *= column_scale[rows.indices]
    scaled = sp.csr_array((data, sizes.indices, sizes.indptr), shape=A.shape)
    return scaled, row_scale, column_scale


class Inverse(Protocol):
    def solve(self, X: Array) -> Array: ...

    def solve_adjoint(self, X: Array) -> Array: ...


class DiagonalPivots:
    """Supernodal LU on the pattern of A + Aᵀ, with tiny pivots raised."""

    longest_step = costs.POLL_INTERVAL

    def __init__(self, A: Any, limits: Limits, analyses: Analyses) -> None:
        self._columns, rows = Compressed.of(A.tocsc()), Compressed.of(A)
        self._adjoint = rows._replace(data=rows.data.conj())
        indptr, indices = np.empty_like(rows.indptr), np.empty(2 * rows.data.size + 1, np.int32)
        compiled.unite(*self._columns[:2], *rows[:2], indptr, indices)
        each = Limits(limits.memory / 2, limits.cost / 2, limits.patience)
        supernodes = analyses.of(_sum_label(A), indptr, indices[: indptr[-1]].copy(), A.dtype, each)
        if supernodes is None:
            raise FactorizationFailed("the factor would exceed a limit")
        self._supernodes = supernodes
        self.cost, self.solve_cost = 2 * supernodes.cost, supernodes.solve_cost
        self.bytes = 2 * supernodes.value_bytes + supernodes.index_bytes

    def factor(self) -> Inverse:
        supernodes, dtype = self._supernodes, self._columns.data.dtype
        L, K = Triangle(supernodes, dtype), Triangle(supernodes, dtype)
        compiled.lu(
            L.layout, self._columns, self._adjoint, np.ones(L.size), LEAST_PIVOT,
            L.values, K.values,
        )  # fmt: skip
        return TriangleInverse(L, K, supernodes.order, supernodes.position)


class TriangleInverse:
    """The inverse of a matrix that is LKᴴ when its rows and columns are put in `order`."""

    def __init__(self, L: Triangle, K: Triangle, order: Array, position: Array) -> None:
        self._L, self._K = L, K
        self._order, self._position = order.astype(np.intp), position.astype(np.intp)

    def solve(self, X: Array) -> Array:
        return self._K.backward(self._L.forward(X.take(self._order, 0))).take(self._position, 0)

    def solve_adjoint(self, X: Array) -> Array:
        return self._L.backward(self._K.forward(X.take(self._order, 0))).take(self._position, 0)


class RowExchanges:
    """SuperLU with partial pivoting. Both its triangles fit in the Cholesky factor of AᴴA."""

    def __init__(self, A: Any, limits: Limits, analyses: Analyses) -> None:
        n, is_complex = A.shape[0], A.dtype.kind == "c"
        # SuperLU is not meant for a structurally singular A. SciPy's test of that can take minutes.
        rows = Compressed.of(A)
        if compiled.count_unmatched(rows.indptr, rows.indices, MAX_MATCHING_PHASES):
            raise FactorizationFailed("A is structurally singular")
        supernodes = NormalMatrix(rows, n, np.zeros(0, int), limits, analyses).supernodes
        if 2 * supernodes.entries > MAX_DIMENSION:
            raise FactorizationFailed("the factor is too large for SuperLU's indices")
        self._A, self._order = A, supernodes.order
        self.cost = self.longest_step = (
            costs.SUPERLU_FLOP * costs.flop_weight(is_complex) * supernodes.flops
            + costs.SUPERLU_ENTRY * costs.traffic_weight(is_complex) * supernodes.entries
            + costs.SUPERLU_COLUMN * n
        )
        self.solve_cost = 2 * supernodes.solve_cost
        self.bytes = 2 * supernodes.entries * (A.dtype.itemsize + 4)
        limits.require("the factor", self.bytes, self.cost)

    def factor(self) -> Inverse:
        require_room(self.bytes)
        return SuperLUInverse(self._A, self._order)


@contextlib.contextmanager
def _superlu_errors() -> Iterator[None]:
    """SuperLU raises RuntimeError for a zero pivot, and for most allocations that fail."""
    try:
        yield
    except RuntimeError as error:
        text = str(error).lower()
        if "singular" in text:
            raise FactorizationFailed("A is singular") from error
        if "alloc" in text or "memory" in text:
            raise MemoryError("out of memory in SuperLU") from error
        raise FactorizationFailed(f"SuperLU stopped: {error}") from error


class SuperLUInverse:
    """The inverse of A, whose columns SuperLU takes in `order`. A pickle factors again."""

    def __init__(self, A: Any, order: Array) -> None:
        self._A, self._order, self._position = A, order, order.argsort()
        with _superlu_errors():
            self._lu = splu(A.tocsc()[:, order], permc_spec="NATURAL")

    def __reduce__(self) -> tuple[Any, ...]:
        return SuperLUInverse, (self._A, self._order)

    def solve(self, X: Array) -> Array:
        with _superlu_errors():
            return self._lu.solve(X)[self._position]

    def solve_adjoint(self, X: Array) -> Array:
        with _superlu_errors():
            return self._lu.solve(X[self._order], "H")


class LUFactor:
    """A⁻¹, approximately. `condition` is an estimate for A with equilibrated rows and columns."""

    def __init__(
        self,
        inverse: Inverse,
        row_scale: Array,
        column_scale: Array,
        dtype: np.dtype[Any],
        condition: float,
        plan: DiagonalPivots | RowExchanges,
    ) -> None:
        self._inverse, self._dtype = inverse, dtype
        self._row_scale, self._column_scale = row_scale, column_scale
        self._rows = np.arange(row_scale.size)
        self.condition = max(condition, 1.0)
        self.bytes, self.solve_cost = plan.bytes, plan.solve_cost

    def solve(self, V: Array) -> Array:
        """Near A⁻¹V, for a vector or a block of them."""
        return apply_to_copy(self._solve, V, self._rows, self._rows.size, self._dtype)

    def _solve(self, X: Array) -> Array:
        X *= by_row(self._row_scale, X)
        return self._inverse.solve(X) * by_row(self._column_scale, X)
