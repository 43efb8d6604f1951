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
    operator = problems[0].operator
    has_rows = isinstance(operator, Rows)
    forms = {
        "complex": operator.dtype.kind == "c",
        "single precision": is_single(operator.dtype),
        "many columns": len(problems) > 1,
        "streamed rows": has_rows and any(operator.comm.gather(getattr(operator, "mapped", False))),
        "products alone": not has_rows,
        "ranks": not operator.comm.serial,
    }
    features = {name for name, present in forms.items() if present}
    return features.union(*(term.needs for term in problems[0].terms))
