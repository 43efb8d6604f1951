from .._typing import Array

def eliminate(
    matrix: object,
    waiting: Array,
    longest: int,
    scale: Array,
    noise: Array,
    tree: Array,
    terms: Array,
) -> int: ...
