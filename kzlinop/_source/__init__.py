"""From the caller's A to an `Operator`: which form suits it, and how it becomes that form."""

from .source import RealForm, Source

__all__ = ["RealForm", "Source"]
