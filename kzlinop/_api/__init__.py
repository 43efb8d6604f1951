"""The public calls: their signatures and documentation."""

from .calls import ark, solve
from .path import path
from .solver import Solver
from .sparse import to_sparse

__all__ = ["Solver", "ark", "path", "solve", "to_sparse"]
