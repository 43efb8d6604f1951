"""What a strategy asks the driver to run."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._methods import MethodFactory
from .._options import Options
from .._precondition import Preconditioner
from .._problem import Iterate
from .._stopping import Criterion
from .solution import Solution


class Adoption(enum.Enum):
    """When a stage's iterates become the caller's x. Otherwise x stands still."""

    ALWAYS = enum.auto()
    WHEN_MET = enum.auto()
    NEVER = enum.auto()


class Stage(NamedTuple):
    """A method, with a preconditioner, runs until a criterion is met or its budget is spent."""

    method: MethodFactory
    preconditioner: Preconditioner
    criterion: Criterion
    solutions: Sequence[Solution]
    budget: float = math.inf  # iterations
    starts: Sequence[Iterate] | None = None  # by default, each solution's anchor
    adoption: Adoption = Adoption.ALWAYS
    pauses_on_stall: bool = False
    first_checkpoint: int = 0  # where a stall is first looked for; 0 leaves it to the driver
    charge: int = 0  # what building the preconditioner counts against maxiter
    options: Options | None = None  # in place of the caller's
    resumes: Any = None  # a `Run` to go on with, which keeps all but its budget
