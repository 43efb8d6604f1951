"""One solve, from the caller's arguments to the `Result`."""

from .express import is_plain
from .posing import Posed
from .system import System

__all__ = ["Posed", "System", "is_plain"]
