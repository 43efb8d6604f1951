"""What a recovery will cost, in products and in operations of its own."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._floats import DOUBLE_EPS, SINGLE_EPS
from .peeling import OPTIMISM, RESIDUES_PER_ENTRY

# Products that take the operator's measure, and those that check the matrix.
OPENING_PRODUCTS, CHECKS = 15, 2
# Recovery's own operations: for each entry that is peeled off, that is read by a stencil, and that
# is copied to an array; and for each entry of a product's two vectors.
ENTRY_COST, STENCIL_ENTRY_COST, DENSE_ENTRY_COST, VECTOR_COST = 120, 30, 12, 2
# A matrix with more than this share of nonzeros is quicker as an array.
DENSE_SHARE = 1 / 3
# A stencil takes about so many products for each entry of a row.
STENCIL_PRODUCTS = 1.3
# The entries in a row of the sparsest operator that is worth solving with.
SHORTEST_ROW = 2


class Forecast(NamedTuple):
    """What it will take to finish a recovery."""

    products: float
    operations: float  # of its own, besides the products
    entries: float  # of the whole matrix
    dense: bool = False  # whether it is stored in full


def least_forecast(
    shape: tuple[int, int], entries: float = 0.0, eps: float = DOUBLE_EPS, stencil: bool = False
) -> Forecast:
    """For a recovery that has not begun, of a matrix with at least that many entries."""
    longer, size = max(*shape, 1), sum(shape)
    optimism = OPTIMISM if entries else 1
    entries = min(max(entries, SHORTEST_ROW * longer), math.prod(shape))
    # Single precision tells fewer digits of a column's number from each product.
    per_entry = (2 if eps < SINGLE_EPS else 3) * RESIDUES_PER_ENTRY * optimism
    peeling = (STENCIL_PRODUCTS if stencil else per_entry) * (entries / longer + 1)
    products = OPENING_PRODUCTS + min(peeling, *shape) + CHECKS
    dense = min(shape) < peeling and entries > DENSE_SHARE * math.prod(shape)
    copying = (STENCIL_ENTRY_COST if stencil else ENTRY_COST) * entries
    copying = DENSE_ENTRY_COST * math.prod(shape) if dense else copying
    return Forecast(products, copying + VECTOR_COST * size * products, entries, dense)


def peeling_forecast(
    size: int, products: float, found: float, entries: float, stencil: bool
) -> Forecast:
    """`size` is the sum of the two dimensions. Half of an entry's cost comes after it is found."""
    reading = (STENCIL_ENTRY_COST if stencil else ENTRY_COST) * (entries - found / 2)
    return Forecast(products + CHECKS, reading + VECTOR_COST * size * (products + CHECKS), entries)


def copying_forecast(shape: tuple[int, int], columns: int) -> Forecast:
    """With so many columns still to be copied to an array."""
    m, n = shape
    operations = (DENSE_ENTRY_COST * m + VECTOR_COST * n) * columns
    return Forecast(columns + CHECKS, operations, m * n, dense=True)
