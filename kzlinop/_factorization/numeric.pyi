from .._typing import Array

def add_dense_gram(
    indptr: Array, indices: Array, data: Array, scale: Array, long_row: int, out: Array
) -> None: ...
