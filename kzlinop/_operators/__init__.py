"""Anything that a caller passes as A, turned into something the methods can run on."""

from .base import Operator, Rows
from .row_operator import RowOperator
from .scaled import scaled
from .source import Source

__all__ = ["Operator", "RowOperator", "Rows", "Source", "scaled"]
