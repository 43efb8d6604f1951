"""MINRES (Paige and Saunders) for a Hermitian A, definite or not, with one product an iteration.

Its iterate is `x = P(A) b` for a polynomial P. If A is singular, that has the null-space part
`P(0) b₀`, where b₀ is the part of b that no x can fit. So the iterate here is *lifted*: it is the
best one whose polynomial has `P(0) = 0`, which takes one more vector. That is the iterate of
range-restricted MINRES (Hanke's MR-II), which tends to the nearest least-squares solution.

Lifted iterates take about a fifth more iterations to reach a tolerance. But `|b₀| <= |r|`, so
`|P(0)| |r|` bounds the null-space part of MINRES's own. Once the residual meets the tolerance and
that bound is within `rtol` of x, the run ends, with x lifted as far as is cheap or needed.

On a system with no solution, rounding lets one run gain only half of the digits. On an
ill-conditioned one it leads x into the null space. A run ends before either does harm, and the
driver restarts it. A run that starts with a small gradient, or has damping, takes the gradient for
its first direction, and needs no lifting.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from .. import _tuning as tuning
from .._floats import power_of_two, widened
from .._kernels import MinresRecurrence
from .._operators import Operator
from .._operators.base import DENSE_ENTRY
from .._operators.sliced import products_by_diagonals, suits_slices
from .._operators.stored import StoredRows
from .._operators.symmetry import is_hermitian, product_error, typical_gain
from .._options import Options
from .._precondition import Start
from .._stopping import NO_EVIDENCE, Evidence
from .._stopping.fit_error import STANDSTILL_RESOLUTION
from .._typing import Array
from .base import Setup, Tracks, Work
from .cgnr import REPACK_OVERHEAD
from .compiled import CompiledMethod
from .features import ANY_ROWS
from .reorthogonalization import capacity

# The bound on the null-space part must be within rtol of x, and within this share of it.
MOST_NULL_SHARE = 1e-2
# The gradient is small if it is below this many times √eps, relative to |A| |r|.
SMALL_GRADIENT = 30
# A named minres takes an A that is Hermitian to rtol, as an inner solve leaves it, up to this.
MOST_ASYMMETRY = 1e-4
# The vectors that are kept to orthogonalize against. On kernel matrices, 8, 16 and 32 of them save
# about 25, 40 and 55% of the products.
KEPT = 16
# For a matrix they may cost this share of a pass.
KEPT_SHARE = 1 / 8
# They are used once |A q| has fallen by the first factor, while there is still only rounding error
# to remove. An eigenvalue stands out if it falls by the second.
FIRST_SIGN, STANDING_OUT = 1.5, 4
# In operations: an unknown in an iteration; the Python that orthogonalizes; and an entry of A in a
# copy by diagonals.
UNKNOWN, ORTHOGONALIZING, COPIED_ENTRY = 4, 5000, 8


def require_hermitian(operator: Operator, options: Options) -> None:
    """Raise unless `method="minres"` can solve with this matrix, which has any weights applied."""
    remedy = "use method='auto' or 'cgnr'"
    if options.weights is not None or options.M_kind in ("columns", "diagonal"):
        option = "weights" if options.weights is not None else "M"
        raise ValueError(
            f"method='minres' takes no {option}, which would undo A's symmetry; {remedy}"
        )
    if operator.stack is not None or options.penalty:
        raise ValueError(
            f"method='minres' takes only a single number for damp, and no penalty; {remedy}"
        )
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"method='minres' needs a square A; got shape {operator.shape}; {remedy}")
    if operator.shape[0] and not is_hermitian(operator, min(options.rtol, MOST_ASYMMETRY)):
        raise ValueError(
            f"method='minres' needs a Hermitian A, and A differs from its conjugate transpose; "
            f"{remedy}, or pass (A + A.conj().T) / 2 if the difference is only noise"
        )


class Minres(CompiledMethod):
    name = "minres"
    supports = ANY_ROWS | {"products alone", "damp"}
    tracks, krylov, restarts = Tracks.GRADIENT, True, True
    cost_share, may_repack = 1.0, True

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        operator, damp = setup.preconditioner.operator, setup.preconditioner.damp
        super().__init__(setup, operator.batch(len(starts), setup.workers))
        gain, self.eps = typical_gain(operator), product_error(operator)
        self.weight = 1 / power_of_two(math.hypot(gain, damp), operator.dtype)
        self.damp, self.gain = damp * self.weight, gain * self.weight
        allowance = min(setup.options.rtol, MOST_NULL_SHARE) / 2
        self.step = self.recurrence = MinresRecurrence(
            self.batch, self.estimates, self.damp, allowance, self.eps
        )
        images = self.recurrence.images
        self.pairs = [(images[k], images[(k + 1) % 3]) for k in range(3)]
        self.products = [
            operator.product(self.batch, self.weight, *pair, None) for pair in self.pairs
        ]
        self.further_products = 0
        self._load(starts)
        self.recurrence.use(*self.products)
        if kept := self._capacity(len(starts)):
            asked = setup.options.reorthogonalize != "auto"
            bases = [_Basis(operator, kept, asked) for _ in starts]
            self.recurrence.orthogonalize = lambda column, *rest: bases[column].orthogonalize(*rest)

    def _load(self, starts: Sequence[Start]) -> None:
        """Give each column its first direction, and take the product with that."""
        recurrence, norm, dtype = self.recurrence, self.operator.kernels.norm, self.batch.dtype
        first, image = self.pairs[0]
        units = [power_of_two(start.norm, dtype) for start in starts]
        self.scales = [unit * self.weight for unit in units]
        for column, (start, unit) in enumerate(zip(starts, units, strict=True)):
            np.multiply(start.residual, 1 / unit, out=self.lane(recurrence.r, column))
        first[:] = recurrence.r
        self.products[0]()
        small = SMALL_GRADIENT * math.sqrt(self.eps) * self.gain
        for column, (start, unit) in enumerate(zip(starts, units, strict=True)):
            gradient = np.ascontiguousarray(self.lane(image, column))
            if self.damp and start.moved is not None:
                e = self.lane(recurrence.u, column)
                e[:] = start.moved * (-self.preconditioner.damp / unit)
                gradient = gradient + self.damp * e
            slope, residual = norm(gradient), start.norm / unit
            if restricted := self.damp > 0 or slope < small * residual:
                self.lane(first, column)[:] = gradient / (slope or 1)
                self.further_products = 1
                if not self.damp:
                    self.lane(recurrence.u, column)[:] = gradient
            moved = norm(start.x - start.problem.origin) if start.problem else 0.0
            moved /= self.scales[column]
            recurrence.begin(column, residual, slope, moved, self.gain, restricted)
        if self.further_products:
            self.products[0]()

    def _capacity(self, columns: int) -> int:
        """The vectors to keep for each column. With damping, plain projections do not apply."""
        operator, options = self.operator, self.setup.options
        if self.damp or options.reorthogonalize != "auto":
            return 0 if self.damp else capacity(options, operator, columns)
        cost = KEPT * DENSE_ENTRY * self.batch.n + ORTHOGONALIZING
        return KEPT if operator.calls_python or cost <= KEPT_SHARE * operator.pass_cost else 0

    def iterate(self) -> Array:
        return self.recurrence.x

    def scaled_correction(self, column: int) -> Array:
        x, lift = self.lane(self.recurrence.x, column), self.recurrence.lift(column)
        return x - lift * self.lane(self.recurrence.u, column) if lift else x

    def gradient_scale(self, column: int) -> tuple[float, float]:
        """A gradient of rtol is far from enough, so a check at that level would be wasted."""
        size = math.hypot(self.recurrence.size(column), self.damp)
        floor = self.eps * max(size, self.gain * math.sqrt(self.batch.n))
        return max(STANDSTILL_RESOLUTION * size, self.damp), floor

    def evidence(self, column: int, thorough: bool) -> Evidence:
        """Its own residual lacks the rounding error of A @ x. With damping, the true gradient
        bounds the error."""
        if self.damp or not thorough:
            return NO_EVIDENCE
        operator, recurrence = self.operator, self.recurrence
        residual = self.lane(recurrence.r, column).astype(widened(operator.dtype))
        if lift := recurrence.lift(column):
            u = lift * self.lane(recurrence.u, column)
            residual += operator.residual(u, None) * self.weight
        if not 0 < (norm := operator.norm(residual)) < math.inf:
            return NO_EVIDENCE
        self.further_products += 1 + bool(lift)
        gradient = operator.residual((residual / norm).astype(operator.dtype), None)
        return Evidence(residual * (self.scales[column] / self.weight), gradient)

    def repack(self, spent: float, remaining: float) -> None:
        cost = COPIED_ENTRY * self.operator.entries + REPACK_OVERHEAD
        pays = min(spent, remaining / tuning.REPACK_RETURN) > cost
        if pays and self.may_repack and suits_slices(self.operator, self.batch):
            self.may_repack = False
            with contextlib.suppress(MemoryError):
                if steps := products_by_diagonals(
                    self.setup.rows, self.batch, self.weight, self.pairs
                ):
                    self.recurrence.use(*steps)
                    self.cost_share = tuning.REPACKED_SHARE

    @property
    def iteration_cost(self) -> float:
        """A pass is priced at two products, which for an operator are two calls."""
        batch, passes = self.batch, 0.5 if self.operator.calls_python else 0.7
        vectors = UNKNOWN * batch.n * batch.groups * batch.lanes
        return passes * self.cost_share * super().iteration_cost + vectors

    def work(self, iterations: int) -> Work:
        products = self.recurrence.iterations + self.further_products
        vectors = 24 * self.batch.n * self.recurrence.iterations
        return Work(products / 2, 2 * self.operator.total_entries * products + vectors)


class _Basis:
    """The first vectors of one column's recurrence, to which the later ones are kept orthogonal.

    In rounded arithmetic, Lanczos finds an eigenvalue that stands out again and again (Paige). If
    none has stood out by the time that the basis is full, it is dropped, unless it was `asked` for.
    """

    def __init__(self, operator: Operator, capacity: int, asked: bool) -> None:
        self.kernels, self.count, self.spread = operator.kernels, 0, math.inf if asked else 1.0
        self.rows = np.empty((capacity, operator.shape[1]), operator.dtype)  # their conjugates
        self.v, self.part = np.empty((2, operator.shape[1]), operator.dtype)

    def orthogonalize(self, spread: float, q: Array, next_q: Array) -> bool:
        """As `MinresRecurrence` asks."""
        self.spread = max(self.spread, spread)
        if self.count < len(self.rows):
            row = np.conjugate(q, out=self.rows[self.count])
            row *= 1 / self.kernels.norm(row)
            self.count += 1
            if self.count == len(self.rows) and self.spread < STANDING_OUT:
                del self.rows, self.v, self.part
                return False
            if self.spread < FIRST_SIGN:
                return True
            # One reading of the rows gives the part of v in their span.
            rows = StoredRows(self.rows[: self.count], q.dtype, self.kernels)
            coefficients = np.empty(self.count, q.dtype)
            self.project = rows.product(rows.lone, 1.0, self.v, coefficients, self.part)
        self.v[:] = next_q
        self.project()
        next_q -= self.part
        return True
