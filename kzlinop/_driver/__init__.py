"""The one loop that runs stages, and the watchers that look on."""

from .loop import Budget, Driver, Strategy
from .monitor import Monitor, Shaping
from .run import Run
from .solution import Solution
from .stage import Adoption, Stage
from .tracker import Outcome, Tracker

__all__ = [
    "Adoption",
    "Budget",
    "Driver",
    "Monitor",
    "Outcome",
    "Run",
    "Shaping",
    "Solution",
    "Stage",
    "Strategy",
    "Tracker",
]
