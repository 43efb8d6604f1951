from .._typing import Array
from .arrays import Batch, Matrix
from .kernel import Kernel

ROWS_IN_A_SLICE: int

class SlicedProduct(Kernel):
    def __init__(
        self,
        batch: Batch,
        A: Matrix,
        adjoint: bool,
        weight: float,
        rows: Array,
        starts: Array,
        x: Array,
        q: Array,
        t: Array | None = None,
    ) -> None: ...

class Diagonals:
    complete: bool
    def __init__(self, A: Matrix, most: int) -> None: ...

class DiagonalProduct(Kernel):
    def __init__(self, batch: Batch, C: Diagonals, weight: float, x: Array, q: Array) -> None: ...
