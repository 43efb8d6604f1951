"""Runs the stages that a plan asks for, and tells the watchers."""

from .driver import Driver, Halted
from .monitor import Monitor
from .shaping import Settled, Shaping
from .solution import Solution
from .stage import Outcome, Progress, Report, Stage

__all__ = [
    "Driver",
    "Halted",
    "Monitor",
    "Outcome",
    "Progress",
    "Report",
    "Settled",
    "Shaping",
    "Solution",
    "Stage",
]
