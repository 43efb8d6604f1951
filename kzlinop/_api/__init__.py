"""The public calls: their signatures and documentation."""

from .calls import ark, solve
from .solver import Solver

__all__ = ["Solver", "ark", "solve"]
