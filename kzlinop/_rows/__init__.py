"""Anything that a caller passes as A, turned into something the methods can run on."""

from .base import Operand, Rows
from .row_operator import RowOperator
from .source import Source

__all__ = ["Operand", "RowOperator", "Rows", "Source"]
