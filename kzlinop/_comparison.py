"""Where pickles of version 0.1.0 look for `Comparison`."""

from ._compare.comparison import Comparison

__all__ = ["Comparison"]
