"""The order and the structure of a sparse triangular factor, and what it will cost."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from . import compiled, costs
from .arrays import Compressed, grown, offsets
from .limits import Limits, Postponed
from .room import require_room

# Wide enough for the BLAS to reach its peak, and at most the compiled code's CHUNK.
MAX_WIDTH = 192
# A node with more than this many times √n neighbours goes last: minimum degree would rescan its
# list at nearly every step, and put it there anyway.
DENSE_NODE = 10
# So does a hub, with this many times the mean number of neighbours, if the hubs would take more
# steps than this for each entry of the graph, and their dense block fewer operations than this.
HUB, HUB_STEPS, HUB_FLOPS = 4, 10, 3000
# The ordering's allowance for each entry of the graph; meshes and networks take 5 to 50. When it
# runs out, the ordering starts again with a limit for dense nodes that is this many times lower.
STEPS_PER_EDGE = 100
STRICTER = 4
# Lists as short as this are never what makes the ordering slow.
SHORT_LIST = 16

ORDERED, OUT_OF_WORK, TOO_MUCH_FILL, POSTPONED = range(4)


def _dense_degree(degrees: Array) -> int:
    """The longest list that minimum degree should take part in."""
    limit = max(SHORT_LIST, int(DENSE_NODE * degrees.size**0.5))
    edges = float(degrees.sum())
    # A hub's list is scanned once for each neighbour, so a few hubs can be most of the work.
    hubs = np.sort(degrees[(degrees > HUB * edges / max(degrees.size, 1)) & (degrees <= limit)])
    affordable = int(np.searchsorted(np.cumsum(hubs.astype(float) ** 2), HUB_STEPS * edges))
    if affordable == hubs.size or (hubs.size - affordable) ** 3 > HUB_FLOPS * edges:
        return limit
    return max(int(hubs[affordable]) - 1, SHORT_LIST)


def order_nodes(
    indptr: Array, indices: Array, entry_limit: float, flop_limit: float, patience: float = np.inf
) -> Array | None:
    """A fill-reducing order, or None if its factor is sure to exceed a limit."""
    degrees = indptr[1:] - indptr[:-1]
    order = np.empty(degrees.size, np.int32)
    dense_degree = _dense_degree(degrees)
    steps = STEPS_PER_EDGE * (indices.size + degrees.size)
    while True:
        outcome = compiled.minimum_degree(
            indptr, indices, dense_degree, steps, entry_limit, flop_limit, patience, order
        )
        if outcome == POSTPONED:
            raise Postponed
        patience -= steps
        if outcome == TOO_MUCH_FILL:
            return None
        if outcome == ORDERED or dense_degree <= STRICTER * SHORT_LIST:
            break
        dense_degree = min(dense_degree, int(degrees.max())) // STRICTER
    dense = (degrees > dense_degree).nonzero()[0]
    if dense.size:
        order[-dense.size :] = dense[degrees[dense].argsort(kind="stable")]
    return order


class Layout(NamedTuple):
    """All that the compiled factorizations and solves need to know, in the order they read it."""

    order: Array
    position: Array
    bounds: Array  # the first column of each supernode, and n
    owners: Array  # the supernode of each column
    row_starts: Array
    rows: Array
    value_starts: Array
    widest: int
    tallest: int


class Supernodes:
    """The symbolic factorization of a graph.

    Column j of the factor is node `order[j]`. It has `counts[j]` entries.
    """

    def __init__(self, indptr: Array, indices: Array, order: Array, dtype: np.dtype[Any]) -> None:
        n = order.size
        self.order, self._dtype = order, dtype
        self.position, self._parent, self.counts = np.empty((3, n), np.int32)
        self._graph = indptr, indices
        bounds = np.empty(n + 1, np.int32)
        count = compiled.analyse_tree(
            indptr, indices, order, self.position, self._parent, self.counts, MAX_WIDTH, bounds
        )
        self._bounds = bounds = bounds[: count + 1]
        self._widths = bounds[1:] - bounds[:-1]
        self._heights = self._widths + self.counts[bounds[1:] - 1] - 1

        width, height = self._widths.astype(float), self._heights.astype(float)
        below = height - width
        self.entries = float(width @ height)
        self.flops = float(width @ (height * below + width * width / 3))
        self.value_bytes = self.entries * dtype.itemsize
        self.index_bytes = 4 * float(height.sum()) + 32 * n + 16 * count
        is_complex = dtype.kind == "c"
        traffic = costs.FACTOR_ENTRY * self.entries + costs.UPDATE_ENTRY * float(below @ below) / 2
        self.cost = (
            costs.BLAS_FLOP * costs.flop_weight(is_complex) * self.flops
            + costs.traffic_weight(is_complex) * traffic
            + costs.SUPERNODE * count
        )
        self.solve_cost = costs.SOLVE_CALL + costs.traffic_weight(is_complex) * (
            costs.SOLVE_ENTRY * self.entries
            + costs.SOLVE_SUPERNODE * count
            + costs.SOLVE_COLUMN * n
        )

    @classmethod
    def ordered(
        cls, limits: Limits, indptr: Array, indices: Array, dtype: np.dtype[Any]
    ) -> "Supernodes | None":
        """The analysis for a fill-reducing order, unless ordering shows a limit exceeded."""
        flop = costs.BLAS_FLOP * costs.flop_weight(dtype.kind == "c")
        order = order_nodes(
            indptr,
            indices,
            limits.memory / dtype.itemsize,
            limits.cost / flop,
            limits.patience / costs.ORDERING_STEP,
        )
        return None if order is None else cls(indptr, indices, order, dtype)

    def fits(self, limits: Limits) -> bool:
        return self.value_bytes + self.index_bytes <= limits.memory and self.cost <= limits.cost

    def is_for(self, indptr: Array, indices: Array, dtype: np.dtype[Any]) -> bool:
        return dtype == self._dtype and all(map(np.array_equal, self._graph, (indptr, indices)))

    @property
    def own_bytes(self) -> float:
        """What it takes to keep this analysis, without any values."""
        return self.index_bytes + sum(array.nbytes for array in self._graph)

    def colour_apart(self, vectors: Compressed) -> Array:
        """Colours for sparse vectors, such that no edge joins the entries of two of one colour."""
        colours = np.empty(vectors.indptr.size - 1, np.int64)
        compiled.colour_apart(*self._graph, vectors.indptr, self.order[vectors.indices], colours)
        return np.unique(colours, return_inverse=True)[1]

    @cached_property
    def layout(self) -> Layout:
        row_starts = offsets(self._heights)
        owners = np.empty(self.order.size, np.int32)
        rows = np.empty(row_starts[-1], np.int32)
        compiled.list_rows(
            *self._graph, self.order, self.position, self._parent, self._bounds, owners,
            row_starts, rows,
        )  # fmt: skip
        value_starts = offsets(self._heights.astype(np.int64) * self._widths)
        return Layout(
            self.order, self.position, self._bounds, owners, row_starts, rows, value_starts,
            int(self._widths.max()), int(self._heights.max()),
        )  # fmt: skip


class Triangle:
    """A lower triangular matrix L in supernodes, undefined until it is factored into."""

    def __init__(self, supernodes: Supernodes, dtype: np.dtype[Any]) -> None:
        self.size = supernodes.order.size
        self.layout = supernodes.layout
        panels = 3 * self.layout.tallest * self.layout.widest  # the work arrays, at most
        require_room((supernodes.entries + panels) * dtype.itemsize)
        self.values = np.empty(int(supernodes.entries), dtype)

    def forward(self, X: Array) -> Array:
        """L⁻¹X, in the place of X if its layout allows."""
        X = np.ascontiguousarray(X, self.values.dtype)
        compiled.solve_triangle(self.layout, self.values, False, X)
        return X

    def backward(self, X: Array) -> Array:
        """L⁻ᴴX, in the place of X if its layout allows."""
        X = np.ascontiguousarray(X, self.values.dtype)
        compiled.solve_triangle(self.layout, self.values, True, X)
        return X

    def inverse_columns(
        self, variables: Array, drop: float, require: Callable[[int], None]
    ) -> Compressed:
        """These columns of L⁻ᴴ, less their entries below `drop` times the largest.

        The work goes with the entries that are kept. `require` is told their number as it grows.
        """
        layout, n = self.layout, self.size
        starts = offsets(np.bincount(layout.rows, minlength=n))
        holders = np.empty_like(layout.rows)
        compiled.list_column_rows(layout.row_starts, layout.rows, starts.copy(), holders)
        variables = variables.astype(np.int64)
        indptr = np.zeros(variables.size + 1, np.int64)
        indices, data = np.empty(0, np.int32), self.values[:0]
        column = used = 0
        while column < variables.size:
            indices, data = (grown(array[:used], 2 * (used + n)) for array in (indices, data))
            column = compiled.inverse_columns(
                layout, self.values, starts, holders, variables, drop, column, indptr,
                indices, data,
            )  # fmt: skip
            used = int(indptr[column])
            require(used)
        return Compressed(indptr, indices[:used], data[:used])
