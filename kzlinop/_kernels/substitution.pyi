from .._typing import Array

LONGEST_FORMULA: int

class Substitution:
    unknowns: Array  # rows that begin with a formula's start and its length, or -1 if it is free
    terms: Array  # rows that begin with an unknown
    weights: Array
    shifts: Array
    restricted: bool
    def __init__(
        self, matrix: object, scale: Array, noise: Array, room: int, budget: int
    ) -> None: ...
    def use(self, waiting: Array, last: bool) -> int: ...

def spreading_order(
    starts: Array, indices: Array, column_starts: Array, column_rows: Array
) -> Array: ...
