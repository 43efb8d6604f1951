"""What every method is given, and what it offers the driver. See docs/contributing.md."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._operators import Rows
from .._options import Options
from .._precondition import Preconditioner, Start
from .._stopping import NO_EVIDENCE, Evidence
from .._terms import Box
from .._typing import Array
from .estimates import PythonEstimates

# Operations between two returns to Python, which sees Ctrl-C: a hundredth of a second.
BURST = 1e7


class RandomStream:
    """A solve's own random numbers, which no callback or other thread can draw from."""

    __slots__ = ("generator", "rng")

    def __init__(self, rng: Any) -> None:
        self.rng = rng
        self.generator: np.random.BitGenerator | None = None
        if not (rng is None or isinstance(rng, int)):
            self.bit_generator()  # before a callback can draw from the caller's generator

    def bit_generator(self) -> np.random.BitGenerator:
        if self.generator is None:
            rng = self.rng
            seeds = None if rng is None else np.random.default_rng(rng).bit_generator.random_raw(2)
            self.generator = np.random.SFC64(seeds)
        return self.generator


class Findings(NamedTuple):
    """What a run has learnt about A, for the result and for the next solve."""

    condition: float | None = None  # the condition number, as far as the run has shown it
    lam: float | None = None  # ARK's λ
    leverage: float | None = None  # the bound on the rows' leverage that goes with an adapted λ


NO_FINDINGS = Findings()


class Setup(NamedTuple):
    """All that a method needs apart from its right-hand sides."""

    preconditioner: Preconditioner  # which holds the matrix and the damping to iterate on
    options: Options
    maxiter: int
    workers: int
    stream: RandomStream
    bounds: Box | None
    accurate: bool = False  # whether the run must go far beyond the tolerance
    earlier: Findings = NO_FINDINGS  # those of this method's last success on the same system

    @property
    def rows(self) -> Rows:
        assert isinstance(self.preconditioner.operator, Rows)
        return self.preconditioner.operator


class Work(NamedTuple):
    """For one real right-hand side."""

    passes: float
    operations: float

    def plus(self, other: Work) -> Work:
        return Work(self.passes + other.passes, self.operations + other.operations)


NO_WORK = Work(0, 0)


class Tracks(enum.Enum):
    """What a method's `estimates` follow. The driver checks x when they suggest a success."""

    # Only a norm that goes to zero with the residual. The method solves A x = b.
    RESIDUAL = enum.auto()
    # |r|, and the gradient over |r|. The method minimizes.
    GRADIENT = enum.auto()
    # |r|, and the error of the fit over |r|. The method minimizes.
    FIT = enum.auto()
    # Nothing that shows success. Its iterates may get worse on the way, so only the last counts.
    NOTHING = enum.auto()

    @property
    def minimizes(self) -> bool:
        return self is Tracks.GRADIENT or self is Tracks.FIT


class Method(ABC):
    """Finds a correction to each of several starts. `column` is an index into those.

    The defaults promise nothing. A method that claims more is run more often or stopped sooner.
    """

    name: str  # as results show it
    supports: frozenset[str] = frozenset()  # the terms and forms in `features.py` that it handles
    keeps_nearest = False  # whether it moves x only by combinations of the preconditioned rows
    tracks = Tracks.RESIDUAL
    krylov = False  # whether it may stall for long and still finish, and finds out if it cannot
    restarts = False  # whether a new run can go on from x alone, to get past rounding errors

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        """A subclass must leave the estimates of its starts in `estimates`."""
        self.setup, self.preconditioner = setup, setup.preconditioner
        self.operator = setup.preconditioner.operator
        self.estimates: Any = PythonEstimates(len(starts))

    @abstractmethod
    def advance(self, limit: int) -> int:
        """Make 1 to `limit` iterations, update `estimates`, and return how many were made.

        It must return as soon as `estimates.due()`, which one iteration at a time ensures. The
        iterates must not depend on how a run is cut into calls.
        """

    @abstractmethod
    def correction(self, column: int) -> Array:
        """What to add to that start, in the caller's variables and the working type."""

    @property
    def iteration_cost(self) -> float:
        """In operations, for all the right-hand sides and ranks."""
        return 2 * self.operator.pass_cost * self.estimates.count

    def work(self, iterations: int) -> Work:
        """What that many iterations, which are all so far, have cost. The history shows it."""
        return Work(iterations, 4 * self.operator.total_entries * iterations)

    def evidence(self, column: int, thorough: bool) -> Evidence:
        """What it can show of the error of its fit. It should take products only if `thorough`."""
        return NO_EVIDENCE

    def gradient_scale(self, column: int) -> tuple[float, float]:
        """The second estimate where `|Aᴴr| = |A|_F |r|`, and where it is only rounding error."""
        return 1.0, 0.0

    def trend(self, column: int) -> tuple[float, float]:
        """The two estimates, smoothed where they swing."""
        return self.estimates.read(column)[:2]

    def forecast(self, column: int, by_trend: float) -> float:
        """The further iterations that it needs, given those that its present rate suggests."""
        return by_trend

    def repack(self, spent: float, remaining: float) -> None:  # noqa: B027
        """It may switch to a faster copy of A, if that pays. Both costs are in operations."""

    def findings(self, column: int) -> Findings:
        return NO_FINDINGS
