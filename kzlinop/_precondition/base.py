"""What a preconditioner offers a method. The base class is the absence of one."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from .._operators import Operator
from .._problem import Problem
from .._typing import Array

P = TypeVar("P", bound="Preconditioner")

# The share of the limit on memory that may stay with analyses while another is at work.
IDLE_SHARE = 0.25


class Start(NamedTuple):
    """One right-hand side: find d with `A @ d = residual`; then x moves by `scale * d`."""

    x: Array
    residual: Array
    norm: float  # of the residual, with the damping term
    moved: Array | None = None  # x - x0, where damping pulls it back
    scale: float = 1.0
    problem: Problem | None = None
    offset: Array | None = None  # by which x moves in any case


class Unsuitable(Exception):
    """A preconditioner cannot be built for this matrix. The text says why."""


class Preconditioner:
    """Turns the caller's system into the one that a method iterates on, and the answer back.

    It is built once, by `setup`, and may then serve many solves at the same time.
    """

    name: str | None = None  # as `Result.stages` shows it
    keeps_nearest = True  # whether x stays in x0 + range(Aᴴ), or in what the caller asked for
    ready = True  # whether `setup` has been done
    replaces_operator = False  # whether it yields a better form of A, for the plan to begin anew
    columns: Array | None = None  # the diagonal by which `operator` is already multiplied
    row_weights: Array | None = None  # for cgnr, which has no weights of its own
    # What ARK found out about this system, for the next solve to start from.
    lam: float | None = None
    leverage: float | None = None

    # What `setup` will take. Until it is `analysed`, these are guesses from below.
    cost = 0.0  # in operations, of all that remains to be done
    longest_step = 0.0  # the cost of the longest call that Ctrl-C cannot interrupt
    bytes = 0.0
    analysed = True
    analysis_cost = 0.0
    held = 0.0  # the bytes that its analysis keeps until `setup`
    postponed = False  # whether an analysis has outlasted its patience
    memory_limit = cost_limit = step_limit = math.inf  # at which it gives up

    def __init__(self, operator: Operator, damp: float) -> None:
        self.operator, self.damp = operator, damp

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        """Whether it can be tried on a matrix of this shape and storage."""
        return True

    @property
    def peak_bytes(self) -> float:
        """With what a method needs in order to use it."""
        return self.bytes

    @property
    def needs_refinement(self) -> bool:
        """Whether a small residual can leave x far from the nearest solution."""
        return False

    def analyse(self, patience: float = math.inf) -> None:
        """Come a step nearer to the true cost, for about that much, or raise `Unsuitable`."""

    def release(self) -> None:
        """Give up what is `held`. The costs stay known, and `setup` repeats the analysis."""

    def make_room(self, rivals: Iterable[Preconditioner], limit: float) -> None:
        """Before an analysis or a set-up, so that all together keep to one limit on memory."""
        idle = {other for other in rivals if other.held and other is not self}
        held = sum(other.held for other in idle)
        if held > min(IDLE_SHARE * limit, limit - self.peak_bytes):
            for other in idle:
                other.release()
            held = 0
        self.memory_limit = limit - held

    def setup(self) -> None:
        """Do the work that `ready` waits for, or raise `Unsuitable`. Collective."""

    def undamped(self: P) -> P:
        """The same, for a system without damping."""
        twin = copy.copy(self)
        twin.damp, twin.lam, twin.leverage = 0.0, None, None
        return twin

    def transform(self, start: Start) -> Start:
        """The start, for the system that the method sees. Collective."""
        return start

    def restore(self, correction: Array) -> Array:
        """The method's correction, with any slack variables, in the caller's variables."""
        return correction[: self.operator.shape[1]]
