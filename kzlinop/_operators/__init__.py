"""The forms of a matrix that the methods run on.

`base` has the two interfaces, `Operator` and `Rows`. `stored`, `streamed` and `opaque` implement
them for rows in memory, rows that are fetched, and products alone. `scaled`, `stacked` and `sliced`
are views of another operator.
"""

from .base import Operator, Rows
from .row_operator import RowOperator
from .scaled import scaled

__all__ = ["Operator", "RowOperator", "Rows", "scaled"]
