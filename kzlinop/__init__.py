"""Solve ``A @ x = b`` by accelerated randomized Kaczmarz and its relatives."""

from importlib import metadata as _metadata

from . import _kernels  # noqa: F401  (first, since it explains a missing build)

# isort: split
from . import compat, mpi
from ._api import Solver, ark, path, solve, to_sparse
from ._compare import Comparison, compare
from ._driver.monitor import State
from ._operators import RowOperator
from ._path import Path
from ._result import History, Result, StageSummary, Status
from ._terms.grid import differences
from ._terms.penalties import L1, Tikhonov, TotalVariation

__version__ = _metadata.version("kzlinop")

__all__ = [
    "L1",
    "Comparison",
    "History",
    "Path",
    "Result",
    "RowOperator",
    "Solver",
    "StageSummary",
    "State",
    "Status",
    "Tikhonov",
    "TotalVariation",
    "ark",
    "compare",
    "compat",
    "differences",
    "mpi",
    "path",
    "solve",
    "to_sparse",
]
