"""The steps on the quadratic rows, which are damped Kaczmarz projections."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._kernels import Estimates, PackedProjections, PackedRows, Projections, Sampler
from ..._operators import Rows
from ..._operators.stored import canonical_rows
from ..._options import Options
from ..._typing import Array
from ..packing import choose_layout, may_pack, pass_share, try_packing

# In operations: starting on a row from anywhere in memory.
ROW_COST = 15


class Part(NamedTuple):
    """The rows of a matrix from `first` on. They have the same numbers in the whole."""

    rows: Rows
    first: int = 0
    packed: PackedRows | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the vectors that its steps work on."""
        return self.rows.dtype if self.packed is None else np.dtype(np.float64)

    @property
    def cost(self) -> float:
        """Of a pass, in operations."""
        share = 1.0 if self.packed is None else pass_share(self.packed.parts)
        return share * self.rows.pass_cost + ROW_COST * (self.rows.shape[0] - self.first)


def parts_of(rows: Rows, options: Options, workers: int) -> list[Part]:
    """Shuffling a stack would copy its rows in every pass, so its two matrices are kept apart."""
    data, bottom = rows.parts or (rows, None)
    assert isinstance(data, Rows)
    top = Part(data)
    if may_pack(data, options, 1):  # the right-hand sides take turns
        top = Part(data, 0, try_packing(data, choose_layout(data, workers, rounded=False)))
    if bottom is None:
        return [top]
    matrix = scipy.sparse.csr_array(bottom.whole())
    starts = np.pad(matrix.indptr, (data.shape[0], 0))
    padded = scipy.sparse.csr_array((matrix.data, matrix.indices, starts), shape=rows.shape)
    below = canonical_rows(padded, top.dtype, rows.kernels)
    below.measure()
    return [top, Part(below, data.shape[0])]


class RowSteps:
    """Visits a part's rows in a shuffled order, a piece at a time.

    The equations are those of the whole, as `Projections` takes them. `weights` and `rhs` may be
    changed in place.
    """

    def __init__(
        self,
        part: Part,
        weights: Array,
        rhs: Array,
        unknowns: Array,
        bounds: tuple[Array | None, Array | None],
        pieces: int,
        bit_generator: np.random.BitGenerator,
    ) -> None:
        self.rows, (m, n) = part.rows, part.rows.shape
        self.sampler = Sampler(np.arange(part.first, m), bit_generator, False, 0)
        cuts = [len(self.sampler.order) * piece // pieces for piece in range(pieces + 1)]
        self.pieces = [self.sampler.order[i:j] for i, j in itertools.pairwise(cuts)]
        self.estimates = Estimates(part.rows.lone)
        self.equations = weights[:m], rhs[:m]
        self.unknowns, self.bounds = unknowns[: n + m], bounds
        self.packed = part.packed and PackedProjections(
            part.packed, *self.equations, 1.0, self.estimates, self.unknowns, *bounds
        )
        # Any other kernel is bound to one array of rows. The pieces have at most two lengths.
        self.orders = {len(piece): piece.copy() for piece in self.pieces if len(piece)}
        self.steps: dict[int, Callable[[], None]] = {}

    def set_damp(self, damp: float) -> None:
        if self.packed:
            self.packed.damp = damp
            return
        for length, order in self.orders.items():
            kernel = Projections(
                self.rows.lone, *self.equations, damp, self.estimates, self.unknowns, 1.0,
                *self.bounds,
            )  # fmt: skip
            self.steps[length] = self.rows.bind(kernel, order)

    def shuffle(self) -> None:
        self.sampler()

    def run(self, piece: int) -> float:
        """Step on those rows, and return the sum of the squared weighted residuals."""
        if not len(order := self.pieces[piece]):
            return 0.0
        if self.packed:
            self.packed.aim(order)()
        else:
            self.orders[len(order)][:] = order
            self.steps[len(order)]()
        residual = self.estimates.read(0)[0]
        return residual * residual
