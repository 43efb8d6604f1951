from .._typing import Array
from .arrays import Batch, Matrix

CHUNK_ENTRIES: int
MOST_CHUNKS: int
MOST_COLUMNS: int

def chunks_by_row(lengths: Array, parts: int) -> Array: ...

class PackedRows:
    m: int
    n: int
    parts: int
    batch: int
    nbytes: int
    single: bool
    def __init__(
        self,
        doubles: Batch,
        table: object,
        A: Matrix,
        rows: Array,
        columns: Array | None,
        *,
        unit: float,
        single: bool,
        parts: int,
        batch: int,
        threads: int,
    ) -> None: ...
    def owners(self) -> Array: ...
