from collections.abc import Sequence

from .._typing import Array

class Reader:
    def __init__(self, code: object, known: Sequence[Array]) -> None: ...
    def read(
        self, residue: int, images: Array, rows: Array, state: object, found: Sequence[Array]
    ) -> int: ...
