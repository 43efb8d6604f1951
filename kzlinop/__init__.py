"""Solve ``A @ x = b`` by accelerated randomized Kaczmarz and its relatives."""

from importlib import metadata as _metadata

from . import mpi
from ._api import ark, solve
from ._compare import compare
from ._comparison import Comparison
from ._operators import RowOperator
from ._result import Result, Status
from ._solver import Solver

__version__ = _metadata.version("kzlinop")

__all__ = [
    "Comparison",
    "Result",
    "RowOperator",
    "Solver",
    "Status",
    "ark",
    "compare",
    "mpi",
    "solve",
]
