"""What a plan asks the driver to run, and the report that it gets back. Both are immutable."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

from .._methods import Findings, Method, Setup
from .._methods.base import NO_FINDINGS
from .._problem import Iterate, Problem
from .._stopping import Criterion, Verdict


class Stage(NamedTuple):
    """A method runs with its set-up, from these starts, until it meets a test."""

    method: type[Method]
    setup: Setup
    test: Criterion
    starts: tuple[tuple[Problem, Iterate], ...]  # one for each right-hand side
    first_review: int  # in iterations; each later one comes after as many again
    nearest: bool = False  # whether its iterates are free of a null-space component
    accepted: bool = True  # whether its iterates become the caller's x, or that stands still
    patience: float = math.inf  # the iterations after which a stall ends it
    repacks: bool = False  # whether it may make a faster copy of A


class Outcome(enum.Enum):
    """Why a run has ended for one right-hand side. The value is that in words."""

    MET = "met its test"
    UNCONFIRMED = "the kept rows met the tolerance"
    ROUNDING = "rounding error has the upper hand"
    ORTHOGONAL = "the residual looks orthogonal to the range of A"
    INFEASIBLE = "found a contradiction among the rows"
    DIVERGED = "diverged"
    TOO_SLOW = "stalled"
    OUT_OF_MEMORY = "ran out of memory"


class Progress(NamedTuple):
    """Of one right-hand side."""

    column: int  # of the caller's b
    best: Verdict  # of the iterates that were checked
    outcome: Outcome | None  # None while it can go on
    at_floor: bool = False  # whether it ended with a residual that rounding explains


class Report(NamedTuple):
    """A run at a review, or at its end. Costs are in operations."""

    method: str
    columns: tuple[Progress, ...]
    iterations: int
    iteration_cost: float
    cost: float  # of all its iterations
    forecast: float  # the cost of finishing; infinite if it has stalled
    outlook: float = 0.0  # the same by the method's own theory, which may expect it to slow down
    findings: Findings = NO_FINDINGS
    levelled: bool = False  # the residual has stopped falling and the gradient has not: noise
    lacks_evidence: bool = False  # it has paused with a small gradient, which certifies nothing

    @property
    def ended(self) -> bool:
        return all(progress.outcome for progress in self.columns)
