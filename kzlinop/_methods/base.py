"""What every method is given, and what it offers the driver."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._floats import power_of_two, widened
from .._kernels import Batch, Estimates, Step
from .._operators import Rows
from .._options import Options
from .._precondition import Preconditioner, Start
from .._typing import Array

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


class Setup(NamedTuple):
    """All that a method needs apart from its right-hand sides."""

    preconditioner: Preconditioner  # which holds the matrix and the damping to iterate on
    options: Options
    maxiter: int
    workers: int
    stream: RandomStream
    bounds: tuple[Array, Array] | None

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


class Method:
    """Advances a correction from zero, for each of several right-hand sides.

    Each right-hand side is scaled by a power of two to a norm near 1, so that squares
    cannot overflow. The estimates are in those units.
    """

    name: str
    honours: frozenset[str]  # the features of `Options.demands` that it offers
    preference: int  # where options leave a choice, the least runs
    passes = 1  # over A, in one iteration
    krylov = False  # whether it finds out by itself that a system is inconsistent
    minimizes = False  # whether it tends to the least-squares solution of A itself
    ends_itself = False  # whether its iterates may get worse on the way, so only the last counts
    estimates_fit = False  # whether it estimates the error of the fit, in place of a gradient

    step: Step  # one iteration
    lam: float | None = None
    # For a method that minimizes: its estimate of the gradient where |Aᴴr| = |A|_F |r|.
    gradient_unit = 1.0

    def __init__(self, setup: Setup, batch: Batch) -> None:
        self.setup, self.batch = setup, batch
        self.preconditioner = setup.preconditioner
        self.operator = setup.preconditioner.operator
        self.estimates: Any = Estimates(batch)
        self.iterations = 0
        self.scales: list[float] = []

    def advance(self, limit: int) -> int:
        """Make 1 to `limit` iterations, fewer if a check falls due; return how many.

        The iterates must not depend on how a run is cut into calls.
        """
        done = self.step.repeat(limit, self.estimates)
        self.iterations += done
        return done

    @abstractmethod
    def iterate(self) -> Array:
        """The scaled corrections, of shape (groups, n or more, lanes)."""

    @abstractmethod
    def work(self) -> Work:
        """What the iterations so far have cost."""

    @property
    def restarts(self) -> bool:
        """Whether a run can go on from x alone. Damping gives each row a further unknown."""
        preconditioner = self.preconditioner
        return self.minimizes or not (preconditioner.damp and preconditioner.keeps_nearest)

    @property
    def repack_cost(self) -> float:
        """What `repack` costs, in operations; infinite if it has nothing to offer."""
        return math.inf

    def repack(self) -> None:
        """Go on with a private copy of A, on which an iteration takes about half as long."""

    def remember(self) -> None:
        """Keep what this run found out, now that it has met its test."""

    def gradient_floor(self, column: int) -> float:
        """For a method that minimizes: the estimate below which the gradient is rounding error."""
        return 0.0

    def trend(self, column: int) -> tuple[float, float]:
        """The estimates of the residual and the gradient, smoothed where they swing."""
        return self.estimates.read(column)[:2]

    def forecast(self, column: int, by_trend: float) -> float:
        """The further iterations that it needs, given what its present rate suggests."""
        return by_trend

    def fit_bound(self, column: int) -> float:
        """A bound on the error of the fit over the residual norm, from the recurrences."""
        return math.inf

    def recurrence(self, column: int) -> tuple[Array | None, Array | None]:
        """For a method that minimizes: its own residual, and its own gradient over the norm
        of that, in the caller's terms."""
        return None, None

    def dual(self, iterate: Array, column: int) -> tuple[Array, float] | None:
        """For a method that solves the dual of a damped problem: `damp**2 * y`, which tends to the
        residual, and the root of the part of the duality gap that rounding in x has added."""
        return None

    def fit_estimate(self, column: int) -> float:
        """The error of the fit over the residual norm, if the method can tell."""
        return math.inf

    def least_residual(self, column: int) -> float:
        """Once the residual is orthogonal to the range of A: a lower bound on it, for every x."""
        return 0.0

    def condition(self, column: int) -> float | None:
        """The condition number of A, as far as the run has shown it."""
        return None

    def lowest(self, column: int) -> Array | None:
        """An earlier correction that may be better than the last."""
        return None

    @property
    def iteration_cost(self) -> float:
        """In operations, for all the right-hand sides and ranks."""
        batch = self.batch
        return self.passes * self.operator.pass_cost * batch.groups * math.sqrt(batch.lanes)

    def lane(self, array: Array, column: int) -> Array:
        lanes = self.batch.lanes
        return array[column // lanes, :, column % lanes]

    def correction(self, iterate: Array, column: int) -> Array:
        """In the caller's variables."""
        lanes = self.batch.lanes
        scaled = self.preconditioner.restore(iterate[column // lanes, :, column % lanes])
        scale = self.scales[column]
        if scaled.dtype == self.batch.dtype and 1e-30 < scale < 1e30:
            return scaled * scale
        return (scaled.astype(widened(scaled.dtype)) * scale).astype(self.batch.dtype)

    def load_weighted(
        self, out: Array, starts: Sequence[Start], weights: Array, order: Array | None = None
    ) -> list[float]:
        """Fill `out` with the residuals, in that order, times `weights`; return their norms."""
        norms = []
        for column, start in enumerate(starts):
            weighted = weights * (start.residual if order is None else start.residual.take(order))
            norm = self.operator.norm(weighted)
            scale = power_of_two(norm)
            np.multiply(weighted, 1 / scale, out=self.lane(out, column), casting="same_kind")
            self.scales.append(scale * start.scale)
            norms.append(norm / scale)
        return norms


MethodFactory = Callable[[Setup, Sequence[Start]], Method]
