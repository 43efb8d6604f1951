"""The matrix behind a `LinearOperator`, recovered from its products and checked against more."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .._communicators import Communicator
from .._floats import DOUBLE_EPS, widened
from .._inputs.arrays import contiguous
from .._inputs.products import NoAdjoint, input_type
from .._operators.base import BLOCK_ENTRIES, Rows
from .._operators.origin import OperatorOrigin
from .._operators.stored import StoredRows
from .._result import StageSummary
from .._typing import Array
from .equalizing import Equalizer, Rounds, only_rows
from .forecast import (
    CHECKS,
    DENSE_SHARE,
    Forecast,
    copying_forecast,
    least_forecast,
    peeling_forecast,
)
from .gauging import glance
from .peeling import Peeling
from .probing import CHECK_SLACK, MARGINS, SLACK, Noise, TooDense, View, probe

# Where the caller needs the rows, they may take this many bytes at the peak, and this many
# entries of vectors may go through the operator: some minutes' worth.
MOST_BYTES, MOST_TRAFFIC = 5e9, 3e10
# At the peak, an entry is held this many times with its two indices; and these are the vectors.
COPIES, VECTORS = 3, 24
# How often the matrix is checked. Rows that fail a check are corrected before the next.
ATTEMPTS = 4
# The entries may be overestimated this many times.
OVERESTIMATE = 3
# So few columns are copied without a look at the lengths of the rows.
FEW_COLUMNS = 12


class Recovery:
    """Works a round at a time, so that its cost can be weighed as it becomes known.

    The first round takes about `OPENING_PRODUCTS`, and shows how long the rows are. A round may
    raise `TooDense`, `NotLinear` or whatever the operator raises, and that ends the recovery.
    With `strict`, faults are not excused for being as small as single precision's rounding.
    """

    matrix: Any = None  # a CSR or NumPy array in double precision, once it is finished
    eps = DOUBLE_EPS  # the precision in which the operator computes
    has_adjoint = False  # whether rmatvec exists and is the adjoint, as the first round finds
    adjoint_is_wrong = False  # whether it exists and is not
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
        view = View(self.operator, self.dtype, False, self._tally)
        if min(view.shape):
            length, stencil = glance(view, eps, self._rng)
            self.forecast = least_forecast(view.shape, view.shape[0] * length, eps, stencil)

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
        stand_in = None if self.has_adjoint else stored
        rows.origin = OperatorOrigin(self.operator, self.working, stand_in)
        return rows

    def _run(self) -> Iterator[None]:
        m, n = self.operator.shape
        if not (m and n):
            self.matrix = scipy.sparse.csr_array((m, n), dtype=widened(self.dtype))
            self.forecast = Forecast(0, 0, 0)
            return
        if self._vector_bytes > self.memory:
            raise TooDense(f"its vectors alone would exceed {self.memory / 1e6:,.0f} MB")
        view = View(self.operator, self.dtype, False, self._tally)
        noise = Noise(view, self._rng)
        noise.require_linear(view, self.strict)
        self.eps = noise.eps
        matrix = yield from self._first_matrix(view, noise)
        view = replace(view, has_adjoint=self.has_adjoint)
        for attempt in range(ATTEMPTS):
            excess = self._check(replace(view, known=matrix), noise)
            if excess.max() <= (CHECK_SLACK if attempt > 1 else SLACK):
                self.forecast = Forecast(0, 0, matrix.size, isinstance(matrix, np.ndarray))
                self.matrix = matrix
                return
            noise.require_linear(view, self.strict)
            self._require_room(matrix.size, matrix.size)
            if attempt < ATTEMPTS - 1:
                matrix = yield from self._correct(matrix, view, noise, excess)
        raise TooDense("they differ too much from one time to the next")

    def _correct(self, matrix: Any, view: View, noise: Noise, excess: Array) -> Rounds:
        """Peel what rows with too much `excess` are missing. Mostly wrong ones begin anew."""
        known = only_rows(excess * MARGINS * noise.relative < 1, matrix)
        # Rows that are well within the slack are to stay finished.
        widening = np.where(excess <= SLACK / 2, np.maximum(1.01 * excess, 1), 1)
        noise.margins *= widening
        equalizer = Equalizer(self._peel, replace(view, known=known), noise, self._rng)
        matrix = yield from equalizer.recover()
        noise.margins /= widening
        return matrix

    def _first_matrix(self, view: View, noise: Noise) -> Rounds:
        """Test the adjoint, and recover A by its rows or by its columns, whichever are shorter."""
        try:
            combinations = noise.unit_row_combinations(view, self._rng)
            self.has_adjoint, self.adjoint_is_wrong = bool(combinations), not combinations
        except (NotImplementedError, NoAdjoint):
            combinations = None
        view = replace(view, has_adjoint=self.has_adjoint)
        if self.has_adjoint and view.shape[0] < view.shape[1]:
            flipped = replace(view, flipped=True)
            flipped_noise = Noise(flipped, self._rng)
            if flipped_noise.is_additive(flipped):
                matrix = yield from self._recover(flipped, flipped_noise, None)
                # Weights may have hidden entries, which the check of A's own rows would not miss.
                excess = flipped_noise.excess(flipped_noise.images - matrix @ flipped_noise.tests)
                if excess.max() > SLACK:
                    matrix = yield from self._correct(matrix, flipped, flipped_noise, excess)
                matrix = matrix.conj().T
                return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()
            self.has_adjoint, self.adjoint_is_wrong = False, True
            view, combinations = replace(view, has_adjoint=False), None
        return (yield from self._recover(view, noise, combinations))

    def _recover(self, view: View, noise: Noise, combinations: list[Array] | None) -> Rounds:
        if view.shape[1] <= FEW_COLUMNS:
            return (yield from self._copy_columns(view, noise))
        if view.flipped:
            combinations = noise.unit_row_combinations(view, self._rng)
        return (yield from Equalizer(self._peel, view, noise, self._rng).recover(combinations))

    def _check(self, view: View, noise: Noise) -> Array:
        """The tolerances by which each row misses fresh products, which become the new tests."""
        tests = [probe(self._rng, view.shape[1]) for _ in range(CHECKS)]
        images = [view.whole(v) for v in tests]
        for image in images:
            np.maximum(noise.margins, noise.relative * np.abs(image), out=noise.margins)
        noise.tests, noise.images = np.column_stack(tests), np.column_stack(images)
        return noise.excess(view.less_known(noise.images, noise.tests))

    def _peel(self, view: View, noise: Noise) -> Rounds:
        """The view's matrix without its weights, and with what is known of it."""
        held = 0 if view.known is None else view.known.nnz
        most = (self.memory - self._vector_bytes) / self._entry_bytes
        peeling = Peeling(view, noise, self._rng, most - held)
        by_columns = peeling.plan.is_by_columns and view.known is None
        if by_columns and peeling.expected_entries > DENSE_SHARE * math.prod(view.shape):
            matrix = yield from self._copy_columns(view, noise)
            return matrix if view.weights is None else np.divide(matrix, view.weights, out=matrix)
        for _ in peeling.steps():
            found, expected = held + peeling.found, held + peeling.expected_entries
            by_stencil = peeling.plan.stencil is not None
            self.forecast = peeling_forecast(
                self.size, peeling.products_left, found, expected, by_stencil
            )
            self._require_room(max(found, expected / OVERESTIMATE), expected)
            yield
        if view.known is not None and not peeling.found:
            return view.known
        matrix = peeling.matrix()
        if view.weights is not None:  # an entry in a column of weight zero was misread
            matrix.data /= np.where(view.weights > 0, view.weights, np.inf)[matrix.indices]
        return matrix if view.known is None else _with_corrections(view, noise, matrix)

    def _copy_columns(self, view: View, noise: Noise) -> Rounds:
        (m, n), dtype = view.shape, widened(self.dtype)
        self._require_room(2 * m * n * dtype.itemsize / self._entry_bytes, m * n)  # and a copy
        size, columns = max(BLOCK_ENTRIES // max(m, n), 1), np.empty((0, m), dtype)
        for start in range(0, n, size):
            self.forecast = copying_forecast((m, n), n - start)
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


def _with_corrections(view: View, noise: Noise, corrections: Any) -> Any:
    """What is known, plus those. An entry that they take back leaves no rounding error behind."""
    if corrections.nnz:
        rows, columns = corrections.tocoo().row, corrections.indices
        before = np.ravel(view.known[rows, columns])
        weights = 1.0 if view.weights is None else view.weights[columns]
        margins = np.maximum(noise.margins[rows], noise.relative * np.abs(weights * before))
        taken_back = (before != 0) & (weights * np.abs(before + corrections.data) <= margins)
        corrections.data[taken_back] = -before[taken_back]
    return view.known + corrections


def _stored_form(matrix: Any, working: np.dtype[Any]) -> Any:
    """In the working type, and as a C-ordered array if that is the quicker."""
    dense = isinstance(matrix, np.ndarray)
    entries = np.count_nonzero(matrix) if dense else matrix.nnz
    if entries <= DENSE_SHARE * math.prod(matrix.shape):
        return scipy.sparse.csr_array(matrix, dtype=working)
    return contiguous(matrix if dense else matrix.toarray(), working)
