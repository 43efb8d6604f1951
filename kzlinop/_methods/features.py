"""The features that a problem can ask of a method. A plan runs no method that lacks one.

A method that supports none is given only real, undamped problems in double precision, with one
right-hand side and with A in the memory of one process.
"""

from __future__ import annotations

from collections.abc import Sequence

from .._floats import is_single
from .._operators import Rows
from .._problem import Problem

# Besides these forms, each term of a problem names its own features.
ANY_TYPE = frozenset({"complex", "single precision", "many columns"})
ANY_ROWS = ANY_TYPE | {"streamed rows"}  # a mapped file or a `RowOperator`
ANY_FORM = ANY_ROWS | {"products alone", "ranks"}


def needs(problems: Sequence[Problem]) -> set[str]:
    """What a method must support in order to solve these problems together. Collective."""
    operator, features = problems[0].operator, set()
    if operator.dtype.kind == "c":
        features.add("complex")
    if is_single(operator.dtype):
        features.add("single precision")
    if len(problems) > 1:
        features.add("many columns")
    if not operator.comm.serial:
        features.add("ranks")
    if not isinstance(operator, Rows):
        features.add("products alone")
    elif any(operator.comm.gather(operator.mapped)):
        features.add("streamed rows")
    for term in problems[0].terms:
        features.update(term.needs)
    return features
