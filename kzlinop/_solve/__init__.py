"""One solve, from the caller's arguments to the `Result`."""

from .system import Posed, System

__all__ = ["Posed", "System"]
