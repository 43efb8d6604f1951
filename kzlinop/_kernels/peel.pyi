from collections.abc import Sequence

from .._typing import Array

class Reader:
    def __init__(
        self,
        code: object,
        groups: Array,
        count: int,
        rows: Array,
        ledger: Sequence[object],
        known: Sequence[Array],
    ) -> None: ...
    def read(self, group: int, images: Array) -> tuple[Array, Array, Array]: ...

def largest_ratios(values: Array, margins: Array, rows: Array, most: float) -> Array: ...
def part_by_row(pieces: Sequence[Sequence[Array]], chosen: Array) -> list[tuple[Array, ...]]: ...
def read_stencil(
    stencil: object,
    rows: Array,
    signs: Array,
    images: Array,
    noise: object,
    targets: Array,
    limits: Array,
) -> tuple[Array, Array, Array, Array]: ...
def column_sums(
    offsets: Array, columns: Array, values: Array, row_sizes: Array, n: int
) -> Array: ...
