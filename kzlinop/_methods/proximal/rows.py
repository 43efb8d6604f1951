"""The steps on the quadratic rows, which are damped Kaczmarz projections."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._kernels import Estimates, Projections, Sampler
from ..._operators import Rows
from ..._operators.stored import canonical_rows
from ..._typing import Array


class Part(NamedTuple):
    """The rows of a matrix from `first` on. They have the same numbers in the whole."""

    rows: Rows
    first: int = 0


def parts_of(rows: Rows) -> list[Part]:
    """Shuffling a stack would copy its rows in every pass, so its two matrices are kept apart."""
    if rows.parts is None:
        return [Part(rows)]
    data, bottom = rows.parts
    assert isinstance(data, Rows)
    matrix = scipy.sparse.csr_array(bottom.whole())
    starts = np.pad(matrix.indptr, (data.shape[0], 0))
    padded = scipy.sparse.csr_array((matrix.data, matrix.indices, starts), shape=rows.shape)
    return [Part(data), Part(canonical_rows(padded, rows.dtype, rows.kernels), data.shape[0])]


class RowSteps:
    """Visits a part's rows in a shuffled order, a piece at a time."""

    def __init__(self, part: Part, pieces: int, bit_generator: np.random.BitGenerator) -> None:
        self.rows = part.rows
        self.sampler = Sampler(np.arange(part.first, part.rows.shape[0]), bit_generator, False, 0)
        cuts = [len(self.sampler.order) * piece // pieces for piece in range(pieces + 1)]
        self.pieces = [self.sampler.order[i:j] for i, j in itertools.pairwise(cuts)]
        # A kernel is bound to one array of rows. The pieces have at most two lengths.
        self.orders = {len(piece): piece.copy() for piece in self.pieces if len(piece)}
        self.estimates = Estimates(part.rows.lone)

    def pose(
        self,
        weights: Array,
        rhs: Array,
        damp: float,
        unknowns: Array,
        lower: Array | None,
        upper: Array | None,
    ) -> None:
        """The equations of the whole, as `Projections` takes them."""
        m, n = self.rows.shape
        equations = weights[:m], rhs[:m], damp, self.estimates, unknowns[: n + m], 1.0, lower, upper
        self.steps = {
            length: self.rows.bind(Projections(self.rows.lone, *equations), order)
            for length, order in self.orders.items()
        }

    def shuffle(self) -> None:
        self.sampler()

    def run(self, piece: int) -> float:
        """Step on those rows, and return the sum of the squared weighted residuals."""
        if not (length := len(self.pieces[piece])):
            return 0.0
        self.orders[length][:] = self.pieces[piece]
        self.steps[length]()
        residual = self.estimates.read(0)[0]
        return residual * residual
