"""The module that pickles from version 0.1.0 name."""

from .._operators import RowOperator

__all__ = ["RowOperator"]
