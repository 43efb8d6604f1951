from collections.abc import Callable

from .._typing import Array
from .arrays import Batch
from .steps import Estimates, Step

class MinresRecurrence(Step):
    x: Array
    r: Array
    u: Array
    images: tuple[Array, Array, Array]
    iterations: int
    orthogonalize: Callable[[int, float, Array, Array], bool] | None
    def __init__(
        self, batch: Batch, estimates: Estimates, damp: float, allowance: float, eps: float
    ) -> None: ...
    def use(self, first: Step, second: Step, third: Step) -> None: ...
    def begin(
        self,
        column: int,
        residual: float,
        gradient: float,
        moved: float,
        size: float,
        restricted: bool,
    ) -> None: ...
    def lift(self, column: int) -> float: ...
    def size(self, column: int) -> float: ...
