"""What every method is given, and what it offers the driver."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _kernels
from .._operators import Operator, Rows
from .._options import Options
from .._typing import Array

if TYPE_CHECKING:
    from .._kernels import Batch, Step


@dataclass(slots=True)
class Learnt:
    """What solves on one matrix have found out, for the next one to start from."""

    lam: float | None = None
    leverage: float | None = None
    method: str | None = None
    order: Array | None = None
    of_adjoint: Learnt | None = None


@dataclass(slots=True)
class Setup:
    """All that a method needs apart from its right-hand sides."""

    operand: Operator
    options: Options
    maxiter: int
    workers: int = 1
    learnt: Learnt = field(default_factory=Learnt)
    bounds: tuple[Array, Array] | None = None
    vector: bool = True  # whether b is 1-D
    stream: np.random.BitGenerator | None = None

    def __post_init__(self) -> None:
        if not (self.options.rng is None or isinstance(self.options.rng, int)):
            self.bit_generator()  # before a callback can draw from the caller's generator

    @property
    def rows(self) -> Rows:
        assert isinstance(self.operand, Rows)
        return self.operand

    def bit_generator(self) -> np.random.BitGenerator:
        """A private stream, which neither a callback nor another thread can draw from."""
        if self.stream is None:
            rng = self.options.rng
            seeds = None if rng is None else np.random.default_rng(rng).bit_generator.random_raw(2)
            self.stream = np.random.SFC64(seeds)
        return self.stream


class Start(NamedTuple):
    """One right-hand side: find d with `A @ d = residual`, to be added to `x`."""

    x: Array
    residual: Array
    norm: float  # of the residual
    moved: Array | None = None  # x - x0, where damping pulls it back


class Work(NamedTuple):
    """For one real right-hand side."""

    passes: float
    operations: float


class Method:
    """Advances a correction from zero, for each of several right-hand sides.

    Each right-hand side is scaled by a power of two to a norm near 1, so that squares
    cannot overflow. The gauge holds the estimates, in those units.
    """

    name: str
    step: Step  # one iteration
    lam: float | None = None
    krylov = False  # whether it finds out by itself that a system is inconsistent
    minimizes = False  # whether it tends to the least-squares solution of A itself
    optimality_unit = 1.0  # if so, what its gauge shows for |Aᴴr| = |A|_F |r|
    resigned = False  # set to hand over to whatever the plan has next

    def __init__(self, setup: Setup, batch: Batch) -> None:
        self.setup = setup
        self.batch = batch
        self.kernels = setup.operand.kernels
        self.gauge = _kernels.Estimates(batch)
        self.iterations = 0
        self.scales: list[float] = []

    def advance(self, limit: int) -> int:
        """Make 1 to `limit` iterations, fewer if the gauge rings; return how many.

        The iterates must not depend on how a run is cut into calls.
        """
        done: int = self.step.repeat(limit, self.gauge)
        self.iterations += done
        return done

    def remember(self) -> None:
        """Keep what this run found out, now that it has met a goal."""

    @abstractmethod
    def iterate(self) -> Array:
        """The scaled corrections, of shape (groups, n or more, lanes)."""

    @abstractmethod
    def work(self) -> Work:
        """What the iterations so far have cost."""

    @property
    def iteration_cost(self) -> float:
        """Roughly the entries that an iteration touches, for every member of a comm."""
        operand = self.setup.operand
        return operand.total_entries + 4 * operand.total_rows + operand.shape[1]

    @property
    def burst(self) -> int:
        """Iterations that take some hundredths of a second, so that Ctrl-C is seen soon."""
        return max(int(1e7 / (self.iteration_cost * self.batch.groups + 100)), 1)

    def lane(self, array: Array, column: int) -> Array:
        lanes = self.batch.lanes
        return array[column // lanes, :, column % lanes]

    def correction(self, iterate: Array, column: int) -> Array:
        scaled: Array = self.lane(iterate, column)[: self.batch.n]
        return np.multiply(scaled, self.scales[column], dtype=scaled.dtype)

    def load_weighted(
        self, out: Array, starts: Sequence[Start], weights: Array, order: Array | None = None
    ) -> list[float]:
        """Fill `out` with the residuals, in that order, times `weights`; return their norms."""
        operand = self.setup.operand
        norms = []
        for column, start in enumerate(starts):
            weighted = weights * (start.residual if order is None else start.residual.take(order))
            norm = operand.norm(weighted)
            scale = power_of_two(norm)
            np.multiply(weighted, 1 / scale, out=self.lane(out, column), casting="same_kind")
            self.scales.append(scale)
            norms.append(norm / scale)
        return norms


MethodFactory = Callable[[Setup, Sequence[Start]], Method]


def power_of_two(size: float, dtype: np.dtype[Any] | None = None) -> float:
    """The next one above `size` that, like its inverse, is a normal number of `dtype`."""
    limit = 126 if dtype is not None and dtype.char in "fF" else 1022
    exponent = math.frexp(size)[1]
    return 2.0 ** (limit if exponent > limit else -limit if exponent < -limit else exponent)
