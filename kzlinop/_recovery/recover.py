"""The matrix behind a `LinearOperator`, recovered from its products and checked against more."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._communicators import Communicator
from .._floats import DOUBLE_EPS, SINGLE_EPS, widened
from .._inputs.arrays import contiguous
from .._inputs.precision import ROUNDING_RANGE, relative_difference
from .._inputs.products import has_adjoint, input_type
from .._operators.base import BLOCK_ENTRIES, Rows
from .._operators.origin import OperatorOrigin
from .._operators.stored import StoredRows
from .._result import StageSummary
from .._typing import Array
from .equalizing import (
    column_sizes,
    equalizing_weights,
    evening_weights,
    foretold_weights,
    has_faint_columns,
)
from .peeling import RESIDUES_PER_ENTRY, SLACK, Peeling
from .probing import (
    LOOSE_EXPONENT,
    ROW_EXPONENT,
    Noise,
    NotLinear,
    TooDense,
    View,
    probe,
)

# Where the caller needs the rows, they may take this many bytes at the peak, and this many
# entries of vectors may go through the operator: some minutes' worth.
MOST_BYTES, MOST_TRAFFIC = 5e9, 3e10
# At the peak, an entry is held this many times with its two indices; and these are the vectors.
COPIES, VECTORS = 3, 24
# Products that take the operator's measure, and those that check the matrix.
OPENING_PRODUCTS, CHECKS = 15, 2
# Recovery's own operations: for each entry that is found, or copied to an array, and for each
# entry of a product's two vectors.
ENTRY_COST, DENSE_ENTRY_COST, VECTOR_COST = 120, 12, 2
# How often the rows that fail the check are recovered again, and the columns weighted anew.
ATTEMPTS = 3
# A matrix with more than this share of nonzeros is quicker as an array.
DENSE_SHARE = 1 / 3
# The entries may be overestimated this many times.
OVERESTIMATE = 3
# A glance takes one column in this many. It looks again if the rows seem longer than that.
GLANCE_SPACING, SHORT_ROW = 128, 16
# The entries in a row of the sparsest operator that is worth solving with.
SHORTEST_ROW = 2


class Forecast(NamedTuple):
    """What it will take to finish a recovery."""

    products: float
    operations: float  # of its own, besides the products
    entries: float  # of the whole matrix
    dense: bool = False  # whether it is stored in full


def least_forecast(
    shape: tuple[int, int], entries: float = 0.0, eps: float = DOUBLE_EPS
) -> Forecast:
    """For a recovery that has not begun, of a matrix with at least that many entries."""
    longer, size = max(*shape, 1), sum(shape)
    entries = min(max(entries, SHORTEST_ROW * longer), math.prod(shape))
    # Single precision tells fewer digits of a column's number from each product.
    peeling = (2 if eps < SINGLE_EPS else 4) * RESIDUES_PER_ENTRY * (entries / longer + 1)
    products = OPENING_PRODUCTS + min(peeling, *shape) + CHECKS
    dense = min(shape) < peeling and entries > DENSE_SHARE * math.prod(shape)
    copying = DENSE_ENTRY_COST * math.prod(shape) if dense else ENTRY_COST * entries
    return Forecast(products, copying + VECTOR_COST * size * products, entries, dense)


class Recovery:
    """Works a round at a time, so that its cost can be weighed as it becomes known.

    The first round takes about `OPENING_PRODUCTS`, and shows how long the rows are. A round may
    raise `TooDense`, `NotLinear` or whatever the operator raises, and that ends the recovery.
    With `strict`, faults are not excused for being as small as single precision's rounding.
    """

    matrix: Any = None  # a CSR or NumPy array in double precision, once it is finished
    eps = DOUBLE_EPS  # the precision in which the operator computes
    has_adjoint = False  # until it has begun
    rounds = 0
    _failure = ""

    def __init__(
        self, operator: Any, working: np.dtype[Any], memory: float, strict: bool = False
    ) -> None:
        self.operator, self.dtype = operator, input_type(operator, working)
        self.working, self.memory, self.strict = working, memory, strict
        self.size = int(operator.shape[0]) + int(operator.shape[1])
        item = widened(self.dtype).itemsize
        self._entry_bytes, self._vector_bytes = COPIES * (item + 8), VECTORS * item / 2 * self.size
        self.forecast = least_forecast(operator.shape)
        self._tally: Counter[str] = Counter()
        self._rng = np.random.default_rng(0)
        self._rounds = self._run()

    @property
    def products(self) -> int:
        """Those taken so far."""
        return self._tally["products"]

    @property
    def finished(self) -> bool:
        return not (self.forecast.products or self._failure)

    @property
    def ended(self) -> bool:
        return self.finished or bool(self._failure)

    def abandon(self, reason: str) -> None:
        self._failure, self.matrix, self._rounds = reason, None, iter(())

    def __str__(self) -> str:
        if self.finished:
            return f"recovered {self.forecast.entries:,.0f} entries from {self.products} products"
        return f"recovering rows: {self.products} products, about {self.forecast.products:.0f} more"

    def summary(self) -> StageSummary:
        left = f"was left after {self.products} products: {self._failure}"
        return StageSummary("recovery", None, 0, str(self) if self.finished else left)

    def glance(self, eps: float) -> None:
        """Improve the forecast from a product or two, which is all that a dense operator need cost.

        A dense column among those drawn makes the rows look long, so this refuses nothing.
        """
        (m, n), length = self.operator.shape, math.inf
        view, count = View(self.operator, self.dtype, False, self._tally), -(-n // GLANCE_SPACING)
        for _ in range(2 if m * n else 0):
            v = np.zeros(n)
            v[self._rng.integers(n, size=count)] = probe(self._rng, count)
            sizes = np.abs(view.product(v))
            reached = np.count_nonzero(sizes > ROUNDING_RANGE * eps * sizes.max())
            length = min(length, -math.log1p(-reached / (m + 1)) * n / count)
            self.forecast = least_forecast((m, n), m * length, eps)
            if length <= SHORT_ROW:
                break

    def advance(self) -> None:
        """Do the next round."""
        self.rounds += 1
        with np.errstate(all="ignore"):
            next(self._rounds, None)

    def require_room(self) -> None:
        """For all that is forecast. A round itself gives up only when it is sure."""
        if not self.forecast.dense:
            self._require_room(self.forecast.entries, self.forecast.entries)

    def take_rows(self, kernels: Any, comm: Communicator) -> Rows:
        """The finished matrix, for the kernels. The operator's own products confirm a success."""
        stored, self.matrix = _stored_form(self.matrix, self.working), None
        rows = StoredRows(stored, self.working, kernels, comm)
        rows.eps = max(rows.eps, self.eps)
        stand_in = None if self._is_adjoint(stored) else stored
        rows.origin = OperatorOrigin(self.operator, self.working, stand_in)
        return rows

    def _is_adjoint(self, matrix: Any) -> bool:
        if not self.has_adjoint:
            return False
        y = probe(self._rng, matrix.shape[0])
        with np.errstate(all="ignore"):
            back = View(self.operator, self.dtype, True, self._tally, flipped=True).product(y)
            difference = relative_difference(back, (matrix.T @ y).conj())
        return difference <= self.eps**LOOSE_EXPONENT

    def _forecast(self, products: float, found: float, entries: float) -> Forecast:
        products += CHECKS
        operations = ENTRY_COST * (entries - found / 2) + VECTOR_COST * self.size * products
        return Forecast(products, operations, entries)

    def _run(self) -> Iterator[None]:
        m, n = self.operator.shape
        if not (m and n):
            self.matrix = scipy.sparse.csr_array((m, n), dtype=widened(self.dtype))
            self.forecast = Forecast(0, 0, 0)
            return
        if self._vector_bytes > self.memory:
            raise TooDense(f"its vectors alone would exceed {self.memory / 1e6:,.0f} MB")
        self._tally["products"] += 1
        self.has_adjoint = has_adjoint(self.operator)
        view = View(self.operator, self.dtype, self.has_adjoint, self._tally)
        noise = Noise(view, self._rng)
        noise.require_linear(view, self.strict)
        self.eps, matrix = noise.eps, None
        if view.has_adjoint and m < n:  # its columns are the shorter
            flipped = replace(view, flipped=True)
            with contextlib.suppress(NotLinear):
                other = Noise(flipped, self._rng)
                other.require_linear(flipped, self.strict)
                matrix = (yield from self._recover(flipped, other)).conj().T
                matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()
        if matrix is None:
            matrix = yield from self._recover(view, noise)
        for _ in range(ATTEMPTS):
            right = self._check(replace(view, known=matrix), noise)
            if right.all():
                self.forecast = Forecast(0, 0, matrix.size, isinstance(matrix, np.ndarray))
                self.matrix = matrix
                return
            self._require_room(matrix.size, matrix.size)
            matrix = scipy.sparse.csr_array(matrix)
            matrix.data[np.repeat(~right, np.diff(matrix.indptr))] = 0
            matrix.eliminate_zeros()
            matrix = yield from self._recover(replace(view, known=matrix), noise)
        raise NotLinear

    def _check(self, view: View, noise: Noise) -> Array:
        """Which rows agree with fresh products."""
        tests = [probe(self._rng, view.shape[1]) for _ in range(CHECKS)]
        images = [view.whole(v) for v in tests]
        for image in images:
            np.maximum(noise.margins, noise.relative * np.abs(image), out=noise.margins)
        # They will also tell when the other rows are mended.
        noise.tests, noise.images = np.column_stack(tests), np.column_stack(images)
        return noise.excess(view.less_known(noise.images, noise.tests)) <= SLACK

    def _recover(self, view: View, noise: Noise) -> Generator[None, None, Any]:
        """The view's matrix, with what is known of it. Columns that were too faint for the first
        rounds are sought again, with other weights."""
        if view.known is None:
            matrix, weights = yield from self._peel_evenly(view, noise)
        else:
            matrix, weights = (yield from self._peel(view, noise)), None
        for _ in range(0 if isinstance(matrix, np.ndarray) else ATTEMPTS):
            before, weights = weights, equalizing_weights(column_sizes(matrix), noise.eps)
            change = weights if before is None else weights / before
            if change.min() >= noise.eps ** (ROW_EXPONENT - LOOSE_EXPONENT) * change.max():
                break
            view = replace(view, known=matrix, weights=weights)
            matrix = yield from self._peel(view, Noise(view, self._rng, noise.eps))
        return matrix

    def _peel_evenly(self, view: View, noise: Noise) -> Generator[None, None, tuple[Any, Any]]:
        """The matrix, and the weights that it took, if any. The adjoint usually foretells the need
        for them, which saves peeling twice."""
        weights = foretold_weights(view, noise, self._rng) if view.has_adjoint else None
        if weights is None:
            matrix = yield from self._peel(view, noise)
            if isinstance(matrix, np.ndarray) or not has_faint_columns(matrix, noise):
                return matrix, None
            weights, matrix = evening_weights(column_sizes(matrix), noise.eps), None
        view = replace(view, weights=weights)
        return (yield from self._peel(view, Noise(view, self._rng))), weights

    def _peel(self, view: View, noise: Noise) -> Generator[None, None, Any]:
        held = 0 if view.known is None else view.known.nnz
        most = (self.memory - self._vector_bytes) / self._entry_bytes
        peeling = Peeling(view, noise, self._rng, most - held)
        by_columns = not (peeling.plan.load or peeling.plan.by_rows) and view.known is None
        if by_columns and peeling.expected_entries > DENSE_SHARE * math.prod(view.shape):
            matrix = yield from self._copy_columns(view, noise)
            return matrix if view.weights is None else np.divide(matrix, view.weights, out=matrix)
        for _ in peeling.steps():
            found, expected = held + peeling.found, held + peeling.expected_entries
            self.forecast = self._forecast(peeling.plan.products, found, expected)
            self._require_room(max(found, expected / OVERESTIMATE), expected)
            yield
        if held and not peeling.found:
            return view.known
        matrix = peeling.matrix()
        if view.weights is not None:
            matrix.data /= view.weights[matrix.indices]
        return matrix + view.known if held else matrix

    def _copy_columns(self, view: View, noise: Noise) -> Generator[None, None, Array]:
        (m, n), dtype = view.shape, widened(self.dtype)
        self._require_room(2 * m * n * dtype.itemsize / self._entry_bytes, m * n)  # and a copy
        size, columns = max(BLOCK_ENTRIES // max(m, n), 1), np.empty((0, m), dtype)
        for start in range(0, n, size):
            operations = (DENSE_ENTRY_COST * m + VECTOR_COST * n) * (n - start)
            self.forecast = Forecast(n - start + CHECKS, operations, m * n, dense=True)
            yield
            if not start:
                columns = np.empty((n, m), dtype)
            block = view.lines(np.arange(start, min(start + size, n)), rows=False)
            # Rounding error is small beside both its row and its column.
            sizes = np.abs(block)
            faint = sizes <= noise.relative * sizes.max(axis=1, keepdims=True)
            block[faint & (sizes <= noise.margins / math.sqrt(n))] = 0
            columns[start : start + size] = block
        return columns.T

    def _require_room(self, entries: float, expected: float) -> None:
        if self._vector_bytes + self._entry_bytes * entries > self.memory:
            raise TooDense(
                f"about {expected:.1e} nonzeros would exceed {self.memory / 1e6:,.0f} MB"
            )


Watch = Callable[[Recovery], None]


def recovered(
    operator: Any,
    working: np.dtype[Any],
    strict: bool = False,
    watch: Watch | None = None,
) -> Recovery:
    """A finished recovery, for a caller who cannot do without. `watch` sees it after each round."""
    recovery = Recovery(operator, working, MOST_BYTES, strict)
    while not recovery.finished:
        products = recovery.forecast.products
        if recovery.rounds and products * recovery.size > MOST_TRAFFIC:
            hint = "" if recovery.has_adjoint else " without an rmatvec"
            raise TooDense(f"that would take about {products:,.0f} of them{hint}")
        recovery.advance()
        if watch:
            watch(recovery)
    return recovery


def _stored_form(matrix: Any, working: np.dtype[Any]) -> Any:
    """In the working type, and as a C-ordered array if that is the quicker."""
    dense = isinstance(matrix, np.ndarray)
    entries = np.count_nonzero(matrix) if dense else matrix.nnz
    if entries <= DENSE_SHARE * math.prod(matrix.shape):
        return scipy.sparse.csr_array(matrix, dtype=working)
    return contiguous(matrix if dense else matrix.toarray(), working)
