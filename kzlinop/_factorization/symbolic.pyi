from .._typing import Array

def minimum_degree(
    indptr: Array,
    indices: Array,
    dense_degree: int,
    step_limit: float,
    entry_limit: float,
    flop_limit: float,
    order: Array,
) -> int: ...
def analyse_tree(
    indptr: Array,
    indices: Array,
    order: Array,
    position: Array,
    parent: Array,
    first: Array,
    counts: Array,
    max_width: int,
    bounds: Array,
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
) -> None: ...
def unite(
    indptr: Array,
    indices: Array,
    other_indptr: Array,
    other_indices: Array,
    out_indptr: Array,
    out_indices: Array,
) -> None: ...
def sample_degrees(indptr: Array, indices: Array, sample: Array, met: Array) -> None: ...
