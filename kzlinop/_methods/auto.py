"""The choices of `method="auto"`, from shape, structure and observed progress.

Start with cgnr, and stay while it is about to finish. Otherwise hand over to cgmn,
unless A is not tall and either is dense or has rows that share a direction, which sweeps
handle badly. Then use ark if many singular values are large, and otherwise cgnr on unit rows.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from functools import partial

from .. import _kernels
from .._operators import Operator, Rows
from .._options import cpu_count
from .ark import Ark
from .base import Method, MethodFactory, Setup, Start
from .cgmn import Cgmn, is_tall
from .cgnr import Cgnr, ScaledCgnr

# Eigenvalues of AᴴA with unit rows. Above the first, sweeps slow CG down; where CG still
# meets the second after some iterations, ARK needs fewer passes than it.
COHERENT = 32
MANY_LARGE = 16
# What a change of method costs, in matrix entries.
HANDOVER = 250_000
# cgmn leaves for least squares once |Cᴴr| / (|C| |r|) is this over its iteration count.
SUSPICION = 0.05


def narrowed(names: Sequence[str], operand: Operator) -> str:
    """The best of the methods that the options allow, or "auto" if there is a choice."""
    if len(names) == 1:
        return names[0]
    if not isinstance(operand, Rows):
        return "cgnr"
    if "cgnr" in names:
        return "auto"
    return next(name for name in ("cgmn", "ark") if name in names)


def worthwhile_workers(operand: Operator, columns: int, workers: int) -> int:
    """Each thread needs work enough to pay for waking it, and for its own copy of x."""
    if workers == 1 or not _kernels.OPENMP or not isinstance(operand, Rows):
        return 1
    share = 250_000 / (1 if columns < 3 else 4) + 8 * operand.shape[1]
    return max(
        min(workers, cpu_count(), int(operand.entries / share)), min(workers, columns // 8), 1
    )


class Probe(Cgnr):
    """cgnr that resigns, after 3, 6, 12, ... iterations, unless it is about to finish.

    `patience` is the number of passes that its successor can be expected to need.
    """

    def __init__(self, setup: Setup, starts: Sequence[Start], patience: int = 0) -> None:
        super().__init__(setup, starts)
        self.patience = patience or (10 if is_tall(setup.operand) else 30)
        self.review_at = 3
        self.reviewed = 0
        self.earlier = [self.gauge.read(column) for column in range(len(starts))]

    def advance(self, limit: int) -> int:
        done = super().advance(min(limit, self.review_at - self.iterations))
        if self.iterations == self.review_at:
            self._review()
        return done

    def _review(self) -> None:
        operand, span = self.setup.operand, self.iterations - self.reviewed
        needed = [0.0]
        for column in set(self.gauge.watched()) - set(self.gauge.due()):
            before, now = self.earlier[column], self.gauge.read(column)
            alarms = self.gauge.thresholds(column)
            needed.append(min(_still_needed(before[k], now[k], alarms[k]) * span for k in (0, 1)))
            self.earlier[column] = now
        remaining = min(max(needed), 2 * min(operand.total_rows, operand.shape[1]))
        self.resigned = remaining > max(self.patience, HANDOVER / self.iteration_cost)
        self.reviewed, self.review_at = self.review_at, 2 * self.review_at

    @property
    def largest_eigenvalue(self) -> float:
        """Of AᴴA, at least, in units of the mean squared row norm."""
        top = max(self.cg.rayleigh_quotients(column)[0] for column in range(len(self.scales)))
        return float(top * self.setup.operand.total_rows / self.optimality_unit**2)


def _still_needed(before: float, now: float, target: float) -> float:
    """Further spans like the last, for an estimate to reach its target."""
    if not 0 < now < before or target <= 0:
        return math.inf
    return math.log(now / target) / math.log(before / now)


class Survey(ScaledCgnr):
    """cgnr on unit rows, which resigns if its first iterations point to another method."""

    successor = "cgnr"

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        self.seen: list[float] = []

    def advance(self, limit: int) -> int:
        if self.iterations >= 8:
            return super().advance(limit)
        done = super().advance(1)
        self.seen.append(
            max(self.cg.rayleigh_quotients(column)[1] for column in self.gauge.watched())
        )
        undivided = self.batch.parts == 1 and self.setup.operand.comm.serial  # as ARK must be
        if self.iterations == 3 and max(self.seen) <= COHERENT and not self.setup.rows.mostly_full:
            self.successor, self.resigned = "cgmn", True
        elif self.iterations == 8 and statistics.median(self.seen[3:]) > MANY_LARGE and undivided:
            self.successor, self.resigned = "ark", True
        return done


class WaryArk(Ark):
    """ARK that resigns once λ is so small that CG's finite termination would come first."""

    def advance(self, limit: int) -> int:
        done = super().advance(limit)
        self.resigned = self.adaptive.best * min(self.m, self.batch.n) < 10
        return done


def successor(setup: Setup, resigned: Method | None) -> tuple[str, MethodFactory]:
    """The method for A x = b that follows one which resigned, or that was learnt before."""
    rows = setup.rows
    if resigned is None:
        name = setup.learnt.method
    elif isinstance(resigned, Probe):
        if not is_tall(rows) and (rows.mostly_full or resigned.largest_eigenvalue > COHERENT):
            return "cgnr", Survey
        name = "cgmn"
    else:
        name = resigned.successor if isinstance(resigned, Survey) else "cgnr"
    if name != "cgmn":
        return ("ark", WaryArk) if name == "ark" else ("cgnr", ScaledCgnr)
    # Square matrices with short rows mostly come from meshes, where overshooting pays.
    mesh = rows.total_rows == rows.shape[1] and rows.total_entries < 12 * rows.total_rows
    # With least squares to fall back on, a suspicion of inconsistency is enough.
    suspicion = SUSPICION if setup.options.lstsq is not False and is_tall(rows) else 0.0
    return name, partial(Cgmn, relax=1.3 if mesh else 1.0, suspicion=suspicion)


def suits_two_stages(rows: Rows) -> bool:
    """Whether column sweeps, for which the transpose must be stored, may beat cgnr."""
    very_tall = rows.shape[0] >= 10 * rows.shape[1]
    return very_tall and rows.comm.serial and not (rows.dense or rows.mapped)
