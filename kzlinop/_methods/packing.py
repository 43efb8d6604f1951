"""Whether row steps run on a packed copy of A, in how many parts, and in batches of what size.

The answers depend on the matrix and on `workers`, and never on the machine.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._floats import inverses, is_single, power_of_two
from .._kernels import Batch, PackedRows, cpu_count, packed_table
from .._kernels.packed import CHUNK_ENTRIES, MOST_CHUNKS, MOST_COLUMNS, chunks_by_row
from .._operators import Rows
from .._operators.scaled import ScaledRows
from .._operators.stored import StoredRows
from .._options import Options
from .._typing import Array
from .base import Setup
from .batches import safe_batch

# With fewer entries, a pass takes about as long as the fixed cost of packing.
FEWEST_ENTRIES = 50_000
# The most entries that a copy may have for each of A's, with the zeros that pad it.
MOST_PADDING = 2
# Each part needs this many entries of a row. With fewer, one thread that must do the work of all
# parts takes more than 1.5 times as long as without parts.
SHORTEST_PIECE = 64
# And this many entries in all, to repay the waking of its thread in each pass.
SMALLEST_PART = 250_000
# Each part reads every other's message for each batch, so more than these gain nothing.
MOST_PARTS = 32
# Rows in a batch. Shorter ones leave no time for a message to travel, and longer ones save none.
SHORTEST_BATCH, LONGEST_BATCH = 3, 11
# In passes over A where it lies: what packing costs, and a packed pass.
PACKING_COST, PACKED_PASS = 3, 0.7
# Parts take this many times as long in all as a single one.
SPLIT_PASS = 1.45
# A run is packed if it is expected to take this many passes. Fewer would often save the cost too,
# but memory that is new to the process can take ten times as long to fill.
FEWEST_PASSES = 32


class Layout(NamedTuple):
    single: bool  # whether the values are rounded to single precision
    parts: int = 1
    batch: int = 1


def pass_share(parts: int) -> float:
    """The time of a packed pass over that of an unpacked one, if each part has a core."""
    return PACKED_PASS * min(SPLIT_PASS / parts, 1)


def _stored(rows: Rows) -> tuple[Any, Array | None, Array | None]:
    """What a view shows, and its scales for the rows and the columns."""
    if isinstance(rows, ScaledRows):
        return rows.base, rows.rows, rows.columns
    return rows, None, None


def can_pack(rows: Rows) -> bool:
    """Whether there is a packed form, whose passes are faster."""
    stored = _stored(rows)[0]
    if not (isinstance(stored, StoredRows) and rows.entries >= FEWEST_ENTRIES):
        return False
    # Dense rows and runs of columns fill the registers as they are.
    if stored.dense or stored.matrix.runs or stored.mapped or not stored.comm.serial:
        return False
    return rows.dtype.kind == "f" and rows.shape[1] <= MOST_COLUMNS and _room_for_parts(rows) > 0


def _room_for_parts(rows: Rows) -> int:
    """Each further part may add a chunk to each row."""
    most = min(MOST_PADDING * rows.entries // CHUNK_ENTRIES, MOST_CHUNKS)
    return 1 + (most - int(chunks_by_row(rows.lengths(), 1).sum())) // rows.shape[0]


def may_pack(rows: Rows, options: Options, columns: int) -> bool:
    """`M=None` is the caller's request to keep memory to a few vectors."""
    return columns == 1 and options.M_kind is not None and can_pack(rows)


def choose_layout(rows: Rows, workers: int, rounded: bool, loads: Array | None = None) -> Layout:
    """For rows that `can_pack`. `loads` is as for `safe_batch`, and by default 1 for each row."""
    single = rounded or is_single(rows.dtype)
    if (parts := min(workers, rows.entries // SMALLEST_PART)) < 2:
        return Layout(single)
    loads = (rows.norms > 0) * (np.ones(1) if loads is None else loads)
    length = (loads * rows.lengths()).sum() / max(loads.sum(), 1)
    if (parts := min(parts, int(length // SHORTEST_PIECE), _room_for_parts(rows), MOST_PARTS)) > 1:
        batch = int(min(safe_batch(partial(_unit_rows, rows), loads), LONGEST_BATCH))
        if batch >= SHORTEST_BATCH:
            return Layout(single, parts, batch)
    return Layout(single)


def _unit_rows(rows: Rows, chosen: Array) -> Any:
    stored, row_scales, column_scales = _stored(rows)
    taken = stored.take(chosen)
    factors = inverses(rows.norms[chosen], np.dtype(float))
    factors *= 1 if row_scales is None else row_scales[chosen]
    values = taken.data * np.repeat(factors, np.diff(taken.indptr))
    if column_scales is not None:
        values *= column_scales[taken.indices]
    return scipy.sparse.csr_array((values, taken.indices, taken.indptr), taken.shape)


def pack(rows: Rows, layout: Layout) -> PackedRows:
    stored, row_scales, column_scales = _stored(rows)
    # Over this unit no value overflows, and one that vanishes is far below the others' rounding.
    unit = power_of_two(rows.frobenius) if layout.single else 1.0
    return PackedRows(
        Batch(rows.kernels, np.dtype(float), *rows.shape),
        packed_table(rows.kernels),
        stored.matrix,
        np.ones(rows.shape[0]) if row_scales is None else row_scales,
        column_scales,
        unit=unit,
        single=layout.single,
        parts=layout.parts,
        batch=layout.batch,
        threads=min(layout.parts, cpu_count()),
    )


def try_packing(rows: Rows, layout: Layout) -> PackedRows | None:
    """None if there is no memory for the copy."""
    try:
        return pack(rows, layout)
    except MemoryError:
        return None


def pack_rows(setup: Setup, rounded: bool = False) -> PackedRows | None:
    """For plain steps on rows that are drawn alike; None if A is to be used where it lies."""
    if not may_pack(setup.rows, setup.options, 1):
        return None
    return try_packing(setup.rows, choose_layout(setup.rows, setup.workers, rounded))
