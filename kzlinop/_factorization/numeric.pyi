from typing import Any

from .._typing import Array

def add_dense_gram(
    indptr: Array, indices: Array, data: Array, scale: Array, long_row: int, out: Array
) -> None: ...
def survey_columns(indices: Array, data: Array, counts: Array, largest: Array) -> None: ...
def list_column_rows(indptr: Array, indices: Array, ends: Array, rows: Array) -> None: ...
def lower_gram(
    indptr: Array,
    indices: Array,
    data: Array,
    scale: Array,
    column_starts: Array,
    column_rows: Array,
    cursors: Array,
    column: int,
    out_indptr: Array,
    out_indices: Array,
    out_data: Array,
) -> int: ...
def mirror(
    indptr: Array,
    indices: Array,
    data: Array,
    out_indptr: Array,
    out_indices: Array,
    out_data: Array,
) -> None: ...
def cholesky(
    layout: tuple[Any, ...],
    matrix: tuple[Array, ...],
    scale: Array,
    shift: Array,
    noise: Array,
    budget: float,
    lower: Array,
    removed: Array,
) -> None: ...
def lu(
    layout: tuple[Any, ...],
    matrix: tuple[Array, ...],
    adjoint: tuple[Array, ...],
    scale: Array,
    least_pivot: float,
    lower: Array,
    upper: Array,
) -> None: ...
def solve_triangle(layout: tuple[Any, ...], values: Array, adjoint: bool, x: Array) -> None: ...
