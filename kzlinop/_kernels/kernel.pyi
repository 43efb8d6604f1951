from collections.abc import Sequence
from typing import TypeVar

from .._typing import Array
from .arrays import Matrix
from .tasks import Tasks

_K = TypeVar("_K", bound=Kernel)

class Kernel(Tasks):
    backward: bool
    def scale(self: _K, rows: Array | None, columns: Array | None) -> _K: ...
    def aim(
        self: _K,
        matrix: Matrix,
        order: Array | None,
        cuts: Sequence[int],
        origin: int = -1,
        opens: bool = True,
        closes: bool = True,
    ) -> _K: ...
