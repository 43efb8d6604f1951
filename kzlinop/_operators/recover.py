"""The matrix behind a `LinearOperator`, recovered from its products and checked against more."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._floats import DOUBLE_EPS, widened
from .._typing import Array
from .arrays import contiguous
from .base import BLOCK_ENTRIES
from .peeling import SLACK, Peeling
from .probing import LOOSE_EXPONENT, ROW_EXPONENT, Noise, NotLinear, View, probe
from .products import has_adjoint, input_type

# Where the caller needs the rows, they may take this many bytes at the peak, and this many
# entries of vectors may go through the operator: some minutes' worth.
MOST_BYTES, MOST_TRAFFIC = 5e9, 3e10
# At the peak, an entry is held this many times with its two indices; and these are the vectors.
COPIES, VECTORS = 3, 24
# Products that take the operator's measure, and those that check the matrix.
OPENING_PRODUCTS, CHECKS = 12, 2
# Recovery's own operations: for each entry that is found, or copied to an array, and for each
# entry of a product's two vectors.
ENTRY_COST, DENSE_ENTRY_COST, VECTOR_COST = 120, 12, 2
# How often the rows that fail the check are recovered again, and the columns weighted anew.
ATTEMPTS = 3
# A matrix with more than this share of nonzeros is quicker as an array.
DENSE_SHARE = 1 / 3
# The entries may be overestimated this many times.
OVERESTIMATE = 3


class TooDense(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"the rows of A cannot be recovered from its products, as {reason}; solve with "
            'method="cgnr", which needs no rows, or supply them with kzlinop.RowOperator'
        )


class Forecast(NamedTuple):
    """What it will take to finish a recovery."""

    products: float
    operations: float  # of its own, besides the products
    entries: float  # of the whole matrix
    dense: bool = False  # whether it is stored in full


class Recovery:
    """Works a round at a time, so that its cost can be weighed as it becomes known.

    The first round takes about `OPENING_PRODUCTS`, and shows how long the rows are. A round may
    raise `TooDense`, `NotLinear` or whatever the operator raises, and that ends the recovery.
    With `strict`, faults are not excused for being as small as single precision's rounding.
    """

    matrix: Any = None  # a CSR or NumPy array in double precision, once it is finished
    eps = DOUBLE_EPS  # the precision in which the operator computes

    def __init__(
        self, operator: Any, working: np.dtype[Any], memory: float, strict: bool = False
    ) -> None:
        self.operator, self.dtype = operator, input_type(operator, working)
        self.memory, self.strict = memory, strict
        self.size = int(operator.shape[0]) + int(operator.shape[1])
        item = widened(self.dtype).itemsize
        self._entry_bytes, self._vector_bytes = COPIES * (item + 8), VECTORS * item / 2 * self.size
        self.forecast = self._forecast(OPENING_PRODUCTS, 0, 0)
        self._tally: Counter[str] = Counter()
        self._rng = np.random.default_rng(0)
        self._rounds = self._run()

    @property
    def products(self) -> int:
        """Those taken so far."""
        return self._tally["products"]

    def advance(self) -> None:
        """Do the next round."""
        with np.errstate(all="ignore"):
            next(self._rounds, None)

    def _forecast(self, products: float, found: float, entries: float) -> Forecast:
        products += CHECKS
        operations = ENTRY_COST * (entries - found / 2) + VECTOR_COST * self.size * products
        return Forecast(products, operations, entries)

    def _run(self) -> Iterator[None]:
        m, n = self.operator.shape
        if not (m and n):
            self.matrix = scipy.sparse.csr_array((m, n), dtype=widened(self.dtype))
            return
        if self._vector_bytes > self.memory:
            raise TooDense(f"its vectors alone would exceed {self.memory / 1e6:,.0f} MB")
        self._tally["products"] += 1
        view = View(self.operator, self.dtype, has_adjoint(self.operator), self._tally)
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
        """The view's matrix, with what is known of it.

        An entry is found only to the rounding error of its row, which may swamp a whole column.
        So where the columns differ much in size, what is missing is sought with them made equal.
        """
        matrix = yield from self._peel(view, noise)
        weights = np.ones(view.shape[1])
        for _ in range(0 if isinstance(matrix, np.ndarray) else ATTEMPTS):
            before, weights = weights, _equalizing_weights(matrix, noise.eps)
            change = weights / before
            if change.min() >= noise.eps ** (ROW_EXPONENT - LOOSE_EXPONENT) * change.max():
                break
            view = replace(view, known=matrix, weights=weights)
            matrix = yield from self._peel(view, Noise(view, self._rng, noise.eps))
        return matrix

    def _peel(self, view: View, noise: Noise) -> Generator[None, None, Any]:
        held = 0 if view.known is None else view.known.nnz
        most = (self.memory - self._vector_bytes) / self._entry_bytes
        peeling = Peeling(view, noise, self._rng, most - held)
        by_columns = not (peeling.plan.load or peeling.plan.by_rows) and view.known is None
        if by_columns and peeling.expected_entries > DENSE_SHARE * math.prod(view.shape):
            return (yield from self._copy_columns(view, noise))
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


def _equalizing_weights(matrix: Any, eps: float) -> Array:
    """Powers of two up to 1. Columns that look empty get far the largest, in case they are not."""
    n = matrix.shape[1]
    counts = np.bincount(matrix.indices, minlength=n)
    sizes = np.bincount(matrix.indices, np.abs(matrix.data), n) / np.maximum(counts, 1)
    exponents, filled = np.frexp(sizes)[1], counts > 0
    if filled.any() and not filled.all():
        exponents[~filled] = exponents[filled].min() + round(2 * math.log2(eps))
    # The probes must not underflow.
    return np.ldexp(1.0, np.maximum(exponents.min() - exponents, round(5 * math.log2(eps))))


def recovered(operator: Any, working: np.dtype[Any], strict: bool = False) -> Recovery:
    """A finished recovery, for a caller who cannot do without."""
    recovery = Recovery(operator, working, MOST_BYTES, strict)
    while recovery.matrix is None:
        if (products := recovery.forecast.products) * recovery.size > MOST_TRAFFIC:
            hint = "" if has_adjoint(operator) else " without an rmatvec"
            raise TooDense(f"that would take about {products:,.0f} of them{hint}")
        recovery.advance()
    return recovery


def stored_form(matrix: Any, working: np.dtype[Any]) -> Any:
    """In the working type, and as a C-ordered array if that is the quicker."""
    dense = isinstance(matrix, np.ndarray)
    entries = np.count_nonzero(matrix) if dense else matrix.nnz
    if entries <= DENSE_SHARE * math.prod(matrix.shape):
        return scipy.sparse.csr_array(matrix, dtype=working)
    return contiguous(matrix if dense else matrix.toarray(), working)
