from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Array

class Arithmetic:
    name: str
    def __init__(
        self, name: str, tables: Sequence[object], dense_tables: Sequence[object]
    ) -> None: ...
    def norm(self, v: Array) -> float: ...

class Matrix:
    runs: bool
    arrays: tuple[Array, Array | None, Array | None]
    def __init__(
        self,
        rows: int,
        n: int,
        values: Array,
        columns: Array | None = None,
        starts: Array | None = None,
    ) -> None: ...

class Batch:
    arithmetic: Arithmetic
    dtype: np.dtype[Any]
    m: int
    n: int
    groups: int
    lanes: int
    parts: int
    threads: int
    def __init__(
        self,
        arithmetic: Arithmetic,
        dtype: np.dtype[Any],
        m: int,
        n: int,
        groups: int = 1,
        lanes: int = 1,
        parts: int = 1,
        threads: int = 1,
    ) -> None: ...
    def zeros(self, length: int) -> Array: ...
