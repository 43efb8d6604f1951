"""An approximate pseudoinverse of BᴴB + damp² I, planned before it is paid for."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .._typing import Array
from . import costs
from .analyses import NONE_KEPT, Analyses
from .arrays import (
    Compressed,
    adjoint_times,
    apply_to_copy,
    by_row,
    double_type,
    largest_eigenvalue,
    probe,
)
from .gram import product_cost
from .limits import MAX_DIMENSION, UNLIMITED, FactorizationFailed, Limits
from .normal import NormalFactor, NormalMatrix, dense_rows, gram_label
from .null_space import NullVectors, find_null_space, vector_cost
from .projector import Projector

EPS = 2.0**-52
# With unit columns, a null vector is one that B shrinks to this many roundings of its entries.
NULL_ROUNDINGS = 100
# Pivots within this many roundings are noise. The real error is a few, and the rest is a margin
# for the random estimate of its growth. A long sum adds up to half a rounding for each term.
PIVOT_ROUNDINGS = 256
# The sum of the pivots' relative errors that still leaves the factor a digit, given that margin.
ERROR_BUDGET = 8
# A shift of this many times the noise keeps every pivot clear of it.
SAFE_SHIFT = 16
# Above this least eigenvalue, rounding puts less than 1e-10 into the null space of a damped B.
WELL_DAMPED = 1e-6
# A condition number above this may only be that of the columns that the factor has kept.
SUSPECT_CONDITION = 100
# An inverse with a norm above this magnifies rounding into the first six digits of a solution.
ROUGH_INVERSE = 1e-6 / EPS
# The most rows that a pair of columns is taken to share, in guessing at the size of G.
OVERLAP = 4


class SparseCholesky:
    """The plan for a factorization of G = BᴴB + damp² I, for a canonical CSR array B.

    `eps` is the precision of B's entries. `analysis_cost` and `least_cost` are known at once;
    `cost`, `solve_cost` and the peak `bytes` after `analyse`. `costs` has the unit. If `analyse`
    says no, `refusal` says why. If `analyses` has one for G's pattern, only G is formed anew.
    """

    def __init__(
        self, B: Any, damp: float = 0.0, eps: float = EPS, analyses: Analyses = NONE_KEPT
    ) -> None:
        self._B, self._damp, self._analyses = B, float(damp), analyses
        self._tolerance = NULL_ROUNDINGS * max(float(eps), EPS)
        self._normal: NormalMatrix | None = None
        self.refusal = "the factor would exceed a limit"
        n, is_complex = B.shape[1], B.dtype.kind == "c"
        lengths = B.indptr[1:] - B.indptr[:-1]
        self._entries = int(B.indptr[-1])
        self._dense = dense_rows(lengths, n)
        lengths[self._dense] = 0
        forming, is_full = product_cost(lengths, n, is_complex)
        nodes = min(n, self._entries)
        # Rows overlap, so that G has fewer entries than they have pairs.
        pairs = float(lengths @ (lengths - 1.0)) / 2
        edges = min(max(self._entries, pairs / OVERLAP), nodes * nodes / 2)
        self.analysis_cost = (
            costs.CALL + forming + costs.ORDERING_NODE * nodes + costs.ORDERING_EDGE * edges
        )
        clique = float(lengths.max(initial=0)) ** 3 / 3
        self.least_cost = (
            forming
            + costs.CALL
            + costs.ORDERING_NODE * nodes / 2
            + costs.BLAS_FLOP * costs.flop_weight(is_complex) * clique
        )
        if (known := analyses.expected(gram_label(B.indptr, n))) is not None:
            self.analysis_cost = costs.CALL + forming
            self.least_cost = self.analysis_cost + known.cost
        self.cost = self.solve_cost = self.bytes = math.inf
        self.held = 0.0  # the bytes that the analysis keeps
        self.longest_step = costs.traffic_weight(is_complex) * max(
            costs.POLL_INTERVAL,
            costs.DENSE_GRAM_ENTRY * n * n * is_full,
            costs.QR_ENTRY * n * self._dense.size**2,
        )

    def analyse(
        self, memory_limit: float, cost_limit: float = math.inf, patience: float = math.inf
    ) -> bool:
        """Form G, order it and count; False as soon as the factor is seen to exceed a limit.

        Raises `Postponed` if the ordering would cost more than `patience`.
        """
        m, n = self._B.shape
        if self._entries == 0:
            self.cost = self.solve_cost = costs.SOLVE_CALL
            self.bytes = 0.0
            return True
        if max(m, n) > MAX_DIMENSION:
            return False
        limits = Limits(memory_limit, cost_limit, patience)
        try:
            rows = Compressed.of(self._B)
            self._normal = normal = NormalMatrix(rows, n, self._dense, limits, self._analyses)
        except FactorizationFailed as error:
            self.refusal = str(error)
            return False
        self.cost, self.solve_cost, self.bytes = normal.cost, normal.solve_cost, normal.bytes
        self.held = normal.held
        least, most = self._shift_range(normal)
        if least < WELL_DAMPED:
            if most > SAFE_SHIFT * PIVOT_ROUNDINGS * EPS:
                self.cost += normal.cost
                self.bytes += normal.factor_bytes
            self.cost += max(normal.size - m, 0) * vector_cost(normal, self._entries)
        return self.bytes <= memory_limit and self.cost <= cost_limit

    def factor(self, memory_limit: float, cost_limit: float = math.inf) -> "CholeskyFactor":
        """Factor G and find the null space, or raise FactorizationFailed beyond the limits."""
        if self.bytes == math.inf and not self.analyse(memory_limit, cost_limit):
            raise FactorizationFailed(self.refusal)
        n, normal = self._B.shape[1], self._normal
        if normal is None:
            return CholeskyFactor(n, double_type(self._B.dtype))
        limits = Limits(memory_limit, cost_limit)
        limits.require("the factor", self.bytes, self.cost)
        limits = limits.less(self.bytes, normal.cost)
        if not np.isfinite(normal.norms).all() or normal.norms.min() < np.finfo(float).tiny:
            raise FactorizationFailed("a column's norm is beyond the range of float64")

        noise = EPS * (PIVOT_ROUNDINGS + normal.counts / 2)
        least, most = self._shift_range(normal)
        inverse = None
        if most > SAFE_SHIFT * PIVOT_ROUNDINGS * EPS:
            inverse = self._damped_inverse(normal, noise)
            if least >= WELL_DAMPED or inverse.norm() * WELL_DAMPED <= 1:
                return CholeskyFactor(n, normal.dtype, inverse)
        # Entries of single precision make larger pivots suspect, but not less accurate.
        coarseness = 1 + self._tolerance**2 / (PIVOT_ROUNDINGS * EPS)
        factor = normal.factor(noise + self._tolerance**2, ERROR_BUDGET * coarseness)
        null = None
        if factor.removed.size:
            null = find_null_space(normal, factor, self._tolerance, limits)
        if inverse is None:
            inverse = UnitInverse(normal, factor, normal.norms, self._low_rank(normal, null))
        return CholeskyFactor(n, normal.dtype, inverse, null, limits)

    def _shift_range(self, normal: NormalMatrix) -> tuple[float, float]:
        """The least and the most that damping adds to a diagonal entry of 1, up to 1."""
        if self._damp == 0:
            return 0.0, 0.0
        longest, shortest = float(normal.norms.max()), float(normal.norms.min())
        return min(self._damp / longest, 1) ** 2, min(self._damp / shortest, 1) ** 2

    def _damped_inverse(self, normal: NormalMatrix, noise: Array) -> "UnitInverse":
        norms = np.hypot(normal.norms, self._damp)
        shift = np.maximum((self._damp / norms) ** 2, SAFE_SHIFT * noise)
        factor = normal.factor(noise, weights=normal.norms / norms, shift=shift)
        if factor.removed.size:
            raise FactorizationFailed("rounding has made the damped Gram matrix indefinite")
        return UnitInverse(normal, factor, norms, None)

    def _low_rank(self, normal: NormalMatrix, null: NullVectors | None) -> Array | None:
        """C, such that CCᴴ inverts G along the small but real directions that the factor lacks."""
        if null is None or null.singular_values.size == 0:
            return None
        sigma = null.singular_values
        if self._damp == 0:
            return null.small / sigma
        damping = null.small * (self._damp / normal.norms)[:, None]
        R = np.linalg.qr(np.vstack([np.diag(sigma), damping]), mode="r")
        return solve_triangular(R, null.small.T, trans="T", check_finite=False).T


class UnitInverse:
    """A generalized inverse of the normal matrix of the columns divided by `norms`."""

    def __init__(
        self, normal: NormalMatrix, factor: NormalFactor, norms: Array, low_rank: Array | None
    ) -> None:
        self.columns = normal.columns
        self.scale = 1 / norms
        self.matrix_norm = normal.largest_eigenvalue(normal.norms / norms)
        self.to_unit = normal.norms / norms
        self.bytes = normal.factor_bytes + (0 if low_rank is None else low_rank.nbytes)
        self.cost = normal.solve_cost
        self._factor, self._low_rank = factor, low_rank
        self.drops_variables = bool(factor.removed.size)

    def __call__(self, X: Array) -> Array:
        """The product, in the place of X if its layout allows."""
        C = self._low_rank
        if C is None:
            return self._factor.solve(X)
        along = C @ adjoint_times(C, X)
        return self._factor.solve(X) + along

    def norm(self, project: Callable[[Array], Array] = lambda x: x) -> float:
        start = project(probe(self.columns.size).astype(self._factor.L.values.dtype))
        return largest_eigenvalue(lambda x: project(self(x)), start, 2)


class CholeskyFactor:
    """G⁺, approximately, and the null space of B. Several threads may use it at once."""

    def __init__(
        self,
        n: int,
        dtype: np.dtype[Any],
        inverse: UnitInverse | None = None,
        null: NullVectors | None = None,
        limits: Limits = UNLIMITED,
    ) -> None:
        self._n, self._dtype, self._inverse = n, dtype, inverse
        self._columns = np.zeros(0, np.intp) if inverse is None else inverse.columns
        self._null: NullVectors | None = None
        self._projector: Projector | None = None
        self.nullity = n - self._columns.size
        self.bytes = 0.0 if inverse is None else inverse.bytes
        self.solve_cost = costs.SOLVE_CALL if inverse is None else inverse.cost
        if inverse is not None and null is not None and null.sparse.shape[1] + null.dense.shape[1]:
            basis = null.sparse.nnz * (dtype.itemsize + 4) + null.dense.nbytes + null.small.nbytes
            limits = limits.less(basis + null.small.nbytes)
            units = inverse.scale / inverse.to_unit
            self._projector = Projector(null.sparse, null.dense, units, limits)
            self._null, self._limits = null, limits.less(self._projector.bytes)
            self.nullity += null.sparse.shape[1] + null.dense.shape[1]
            self.bytes += 2 * self._projector.bytes
            self.solve_cost += 2 * self._projector.cost

    def solve(self, V: Array) -> Array:
        """A Hermitian positive semidefinite map of V, near G⁺V and free of null components."""
        return self._on_live_columns(self._solve, V)

    def without_null(self, V: Array) -> Array:
        """V less its orthogonal projection on the null space of B."""
        return self._on_live_columns(self._project, V)

    @cached_property
    def needs_refinement(self) -> bool:
        """Whether one solve can leave a small residual, and yet be far from the solution.

        The columns that the factor keeps were chosen for sparsity, and may be nearly dependent.
        """
        inverse = self._inverse
        return inverse is not None and inverse.drops_variables and inverse.norm() > ROUGH_INVERSE

    @cached_property
    def condition(self) -> float:
        """An estimate for B, stacked on its damping, with unit columns and the null space aside."""
        inverse, null = self._inverse, self._null
        if inverse is None:
            return 1.0
        estimate = math.sqrt(inverse.matrix_norm * inverse.norm())
        if null is not None and estimate > SUSPECT_CONDITION:
            try:
                projector = Projector(null.sparse, null.dense, 1 / inverse.to_unit, self._limits)
            except (FactorizationFailed, MemoryError):
                return estimate
            estimate = math.sqrt(inverse.matrix_norm * inverse.norm(projector))
        return max(estimate, 1.0)

    def _on_live_columns(self, apply: Callable[[Array], Array], V: Array) -> Array:
        X = apply_to_copy(apply, V, self._columns, self._n, self._dtype)
        result = np.zeros((self._n, *X.shape[1:]), X.dtype)
        result[self._columns] = X
        return result

    def _project(self, X: Array) -> Array:
        return X if self._projector is None else self._projector(X)

    def _solve(self, X: Array) -> Array:
        assert self._inverse is not None
        scale = by_row(self._inverse.scale, X)
        return self._project(self._inverse(self._project(X) * scale) * scale)
