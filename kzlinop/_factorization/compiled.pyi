from typing import Any

from .._typing import Array

def add_dense_gram(
    indptr: Array, indices: Array, data: Array, scale: Array, long_row: int, out: Array, /
) -> None: ...
def survey_columns(indices: Array, data: Array, counts: Array, largest: Array, /) -> None: ...
def list_column_rows(indptr: Array, indices: Array, ends: Array, rows: Array, /) -> None: ...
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
    /,
) -> int: ...
def mirror(
    indptr: Array,
    indices: Array,
    data: Array,
    out_indptr: Array,
    out_indices: Array,
    out_data: Array,
    /,
) -> None: ...
def cholesky(
    layout: tuple[Any, ...],
    matrix: tuple[Array, Array, Array],
    scale: Array,
    shift: Array,
    noise: Array,
    budget: float,
    lower: Array,
    removed: Array,
    /,
) -> None: ...
def lu(
    layout: tuple[Any, ...],
    matrix: tuple[Array, Array, Array],
    adjoint: tuple[Array, Array, Array],
    scale: Array,
    least_pivot: float,
    lower: Array,
    upper: Array,
    /,
) -> None: ...
def solve_triangle(layout: tuple[Any, ...], values: Array, adjoint: bool, x: Array, /) -> None: ...
def inverse_columns(
    layout: tuple[Any, ...],
    values: Array,
    starts: Array,
    holders: Array,
    variables: Array,
    drop: float,
    column: int,
    indptr: Array,
    indices: Array,
    data: Array,
    /,
) -> int: ...
def minimum_degree(
    indptr: Array,
    indices: Array,
    dense_degree: int,
    step_limit: float,
    entry_limit: float,
    flop_limit: float,
    patience: float,
    order: Array,
    /,
) -> int: ...
def analyse_tree(
    indptr: Array,
    indices: Array,
    order: Array,
    position: Array,
    parent: Array,
    counts: Array,
    max_width: int,
    bounds: Array,
    /,
) -> int: ...
def list_rows(
    indptr: Array,
    indices: Array,
    order: Array,
    position: Array,
    parent: Array,
    bounds: Array,
    owners: Array,
    row_starts: Array,
    rows: Array,
    /,
) -> None: ...
def unite(
    indptr: Array,
    indices: Array,
    other_indptr: Array,
    other_indices: Array,
    out_indptr: Array,
    out_indices: Array,
    /,
) -> None: ...
def sample_degrees(indptr: Array, indices: Array, sample: Array, met: Array, /) -> None: ...
def colour_apart(
    indptr: Array, indices: Array, starts: Array, nodes: Array, colours: Array, /
) -> None: ...
def count_unmatched(indptr: Array, indices: Array, max_phases: int, /) -> int: ...
