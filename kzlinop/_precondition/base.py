"""What a preconditioner offers the plan and a method. docs/contributing.md has the recipe."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._operators import Operator
from .._problem import Problem
from .._typing import Array


class Start(NamedTuple):
    """One right-hand side: find d with `A @ d = residual`; then x moves by `scale * d`."""

    x: Array
    residual: Array
    norm: float  # of the residual, with the damping term
    moved: Array | None = None  # x less the centre to which damping pulls it back
    scale: float = 1.0
    problem: Problem | None = None
    offset: Array | None = None  # by which x moves in any case


class Price(NamedTuple):
    """What a set-up will take, known before it is paid. Costs are in operations."""

    cost: float = 0.0  # of all that remains to be done
    bytes: float = 0.0  # at the peak, with what a method needs in order to use it
    longest_step: float = 0.0  # the cost of the longest call that Ctrl-C cannot interrupt
    # The cost of the next call of `analyse`. Until it is None, the others are guesses from below.
    analysis: float | None = None
    held: float = 0.0  # the bytes that the analysis keeps until `setup`


class Budget(NamedTuple):
    """What a set-up may take. Beyond the first two limits it raises `Unsuitable`."""

    memory: float = math.inf
    cost: float = math.inf
    patience: float = math.inf  # the cost at which an analysis returns unfinished


UNLIMITED = Budget()


class Unsuitable(Exception):
    """A preconditioner cannot be built for this matrix. The text says why."""


class Preconditioner:
    """Turns the caller's system into the one that a method iterates on, and the answer back.

    It is built once, and may then serve many solves at the same time. Its constructor must be
    cheap, since it may never be chosen.
    """

    name: str | None = None  # as `Result.stages` shows it
    # Whether every correction is a combination of the rows of A. That keeps x free of a null-space
    # component. Without this claim, a further stage removes any such component.
    keeps_nearest = False
    needs_refinement = False  # whether a small residual can leave x far from the nearest solution
    price = Price()
    ready = False  # set by `build`
    columns: Array | None = None  # the diagonal by which `operator` is already multiplied
    row_weights: Array | None = None  # by which the method should multiply the rows

    def __init__(self, operator: Operator, damp: float) -> None:
        self.operator, self.damp = operator, damp

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        """Whether it can be tried on a matrix of this shape and storage."""
        return True

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        """Take one step towards knowing the true `price`."""

    def release(self) -> None:
        """Free what the analysis holds. The price stays known, and `setup` repeats the analysis."""

    def setup(self, budget: Budget = UNLIMITED) -> None:
        """Do the numerical work, or raise `Unsuitable` or MemoryError. Collective."""

    def transform(self, start: Start) -> Start:
        """The start, for the system that the method sees. Collective."""
        return start

    def restore(self, correction: Array) -> Array:
        """The method's correction, with any slack variables, in the caller's variables."""
        return correction[: self.operator.shape[1]]


class Identity(Preconditioner):
    """No preconditioner."""

    keeps_nearest = ready = True


def build(preconditioner: Preconditioner, budget: Budget = UNLIMITED) -> None:
    """Set it up, unless that has been done. Collective."""
    if not preconditioner.ready:
        preconditioner.setup(budget)
        preconditioner.ready = True
