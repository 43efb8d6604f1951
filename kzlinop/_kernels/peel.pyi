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
