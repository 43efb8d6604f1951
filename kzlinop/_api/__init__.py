"""The public calls: their signatures and documentation."""

from .calls import ark, solve
from .solver import Solver
from .sparse import to_sparse

__all__ = ["Solver", "ark", "solve", "to_sparse"]
