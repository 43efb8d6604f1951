from .._typing import Array

class Descent:
    age: int
    residual: float
    gradient: float
    visited: float
    def __init__(
        self,
        values: Array,
        rows: Array | None,
        starts: Array,
        damping: Array,
        variables: Array,
        r: Array,
    ) -> None: ...
    def run(self, limit: int, residual: float, gradient: float, floor: float) -> int: ...
    def write(self, variables: Array, r: Array) -> None: ...
