from collections.abc import Sequence

from .._typing import Array

class Reader:
    def __init__(self, code: object, groups: Array, count: int, known: Sequence[Array]) -> None: ...
    def read(
        self, group: int, images: Array, rows: Array, state: object, found: Sequence[Array]
    ) -> int: ...
