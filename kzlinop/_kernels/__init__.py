"""The compiled kernels.

The classes here check arrays and bind them to the loops in `arithmetic`, which are built for
several instruction sets. A `Batch` names the build, so one solve never mixes them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec

try:
    from .cpu import BOUNDS_CHECKS, OPENMP, available_threads, cpu_count, supported
except ImportError as error:
    raise ImportError(
        "kzlinop's compiled kernels are missing. If you are in its source folder, Python "
        "found that in place of the installed package: change to another folder, or run "
        "`pytest` rather than `python -m pytest`. Otherwise install it with `pip install .`."
    ) from error

from .arrays import Arithmetic, Batch, Matrix
from .cgls import Cgls, OnePassCgls, TwoPassCgls
from .kernel import Kernel
from .minres import MinresRecurrence
from .packed import PackedRows
from .packed_passes import PackedBlockMomentum, PackedMomentum, PackedProjections, PackedSteps
from .passes import (
    Accelerated,
    BlockMomentum,
    CachedMomentum,
    ColumnSquares,
    Momentum,
    Product,
    Projections,
    RowSteps,
    Scan,
    SelectedProjections,
    Sweep,
)
from .sampler import Sampler
from .slices import ROWS_IN_A_SLICE, DiagonalProduct, Diagonals, SlicedProduct
from .steps import Call, Chain, Estimates, Step, Termination

__all__ = [
    "BOUNDS_CHECKS",
    "BUILDS",
    "OPENMP",
    "ROWS_IN_A_SLICE",
    "Accelerated",
    "Arithmetic",
    "Batch",
    "BlockMomentum",
    "CachedMomentum",
    "Call",
    "Cgls",
    "Chain",
    "ColumnSquares",
    "DiagonalProduct",
    "Diagonals",
    "Estimates",
    "Kernel",
    "Matrix",
    "MinresRecurrence",
    "Momentum",
    "OnePassCgls",
    "PackedBlockMomentum",
    "PackedMomentum",
    "PackedProjections",
    "PackedRows",
    "PackedSteps",
    "Product",
    "Projections",
    "RowSteps",
    "Sampler",
    "Scan",
    "SelectedProjections",
    "SlicedProduct",
    "Step",
    "Sweep",
    "Termination",
    "TwoPassCgls",
    "active",
    "available_threads",
    "cpu_count",
    "load",
    "packed_table",
    "using",
]

BUILDS = [name for name in supported() if find_spec(f"{__name__}.arithmetic.{name}_float64")]


@cache
def load(build: str) -> Arithmetic:
    if build not in BUILDS:
        raise ValueError(f"build must be one of {BUILDS} on this CPU; got {build!r}")
    dense = _tables(build)
    return Arithmetic(build, _tables("avx2") if build == "avx512" else dense, dense)


def _tables(build: str) -> list[object]:
    dtypes = ("float32", "float64", "complex64", "complex128")
    return [import_module(f"{__name__}.arithmetic.{build}_{dtype}").TABLE for dtype in dtypes]


def packed_table(arithmetic: Arithmetic) -> object:
    """The same build's loops over packed rows, which few solves need to import."""
    build = "avx2" if arithmetic.name == "avx512" else arithmetic.name
    return import_module(f"{__name__}.arithmetic.{build}_packed").TABLE


active = load(BUILDS[-1])


@contextmanager
def using(build: str) -> Iterator[None]:
    """Make new solves use another of `BUILDS`. For tests and benchmarks."""
    global active
    previous, active = active, load(build)
    try:
        yield
    finally:
        active = previous
