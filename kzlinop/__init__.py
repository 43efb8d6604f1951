"""Solve ``A @ x = b`` by accelerated randomized Kaczmarz and its relatives."""

from importlib import metadata as _metadata

from . import compat, mpi
from ._api import Solver, ark, solve
from ._compare import Comparison, compare
from ._operators import RowOperator
from ._result import Result, Status

__version__ = _metadata.version("kzlinop")

__all__ = [
    "Comparison",
    "Result",
    "RowOperator",
    "Solver",
    "Status",
    "ark",
    "compare",
    "compat",
    "mpi",
    "solve",
]
