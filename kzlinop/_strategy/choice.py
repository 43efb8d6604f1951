"""The one rule for switching: the candidate that is cheapest from here on runs next.

The one that is running costs what its own rate forecasts. One that has not begun costs its set-up
and what its row predicts.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator, Sequence

from .. import _tuning as tuning
from .._driver import Report, Stage
from .._methods.features import needs
from .._precondition import Budget, Preconditioner, Unsuitable
from .._problem import Problem
from .candidate import Candidate, Table
from .context import Context
from .limits import has_free_turn
from .recovery import RecoveryAttempt

# The share of the limit on memory that may stay with analyses while another is at work.
IDLE_SHARE = 0.25


class Rank(enum.IntEnum):
    """Costs are compared within the first rank that has any candidate."""

    PREDICTED = 0
    STANDING_BY = 1  # stalled, or left before: the one with the fewest iterations goes next
    TOO_DEAR = 2  # its set-up is out of proportion to what has been spent
    LAST_RESORT = 3


class Entry:
    """A candidate with its preconditioner, and how it has fared."""

    def __init__(self, candidate: Candidate, preconditioner: Preconditioner, any_x: bool) -> None:
        self.candidate, self.preconditioner, self.any_x = candidate, preconditioner, any_x
        self.stage: Stage | None = None
        self.report: Report | None = None
        self.iterations, self.spent = 0, 0.0  # over all its runs
        self.postponed = False

    @property
    def keeps_nearest(self) -> bool:
        claimed = self.candidate.method.keeps_nearest and self.preconditioner.keeps_nearest
        return (claimed or self.any_x) and not self.candidate.witness


def entries(context: Context, table: Table, problems: Sequence[Problem]) -> Iterator[Entry]:
    """For the rows that can solve these problems, in order. Collective."""
    features = needs(problems)
    made: dict[type[Preconditioner] | None, Preconditioner | None] = {None: context.base}
    for candidate in table:
        if features <= candidate.method.supports and (
            candidate.applies is None or candidate.applies(context)
        ):
            if (kind := candidate.preconditioner) and kind not in made:
                made[kind] = context.preconditioner(kind)
            if (preconditioner := made[kind]) and context.permits(preconditioner):
                yield Entry(candidate, preconditioner, context.takes_any_minimum)


class Choice:
    """The candidates that are still `open`, and the one that is running."""

    def __init__(
        self, context: Context, table: Table, problems: Sequence[Problem], spent: float = 0.0
    ) -> None:
        self.context, self.spent = context, spent
        self.open = list(entries(context, table, problems)) if problems else []
        self.first = self.open[0] if self.open else None
        self.present: Entry | None = None
        self.recovery: RecoveryAttempt | None = None
        if context.may_recover:
            self.recovery = RecoveryAttempt(context.operator, context.memory)

    def next(self, iterations: int) -> Entry | RecoveryAttempt | None:
        """After that many iterations of the solve. Collective."""
        if smooth := self._for_early_stopping(iterations):
            return smooth
        cache = self.context.cache
        if (
            not (self.spent or cache.built or cache.winner)
            and self.first in self.open
            and self.first
            and not self.first.preconditioner.price.cost
            and has_free_turn(cache.operator)
        ):
            return self.first
        while self.open:
            entry = min(self.open, key=self._cost) if self.open[1:] else self.open[0]
            if (r := self.recovery) and not r.failed:
                funds = max(
                    self.spent * tuning.ADVANCE,
                    tuning.OPENING_PASSES * self.context.operator.pass_cost,
                )
                rank = Rank.PREDICTED if r.cost <= funds else Rank.TOO_DEAR
                if (rank, r.cost + tuning.RECOVERED_PASSES * r.matrix_pass_cost) < self._cost(
                    entry
                ):
                    return r
            if entry.preconditioner.price.analysis is None:
                return entry
            self._analyse(entry)
        return self.recovery if self.recovery and not self.recovery.failed else None

    def budget(self, preconditioner: Preconditioner) -> Budget:
        """For an analysis or a set-up. If others' analyses hold too much memory, they free it."""
        limit = self.context.memory
        idle = {e.preconditioner for e in self.open if e.preconditioner is not preconditioner}
        held = sum(other.price.held for other in idle)
        if held > min(IDLE_SHARE * limit, limit - preconditioner.price.bytes):
            for other in idle:
                if other.price.held:
                    other.release()
            held = 0
        return Budget(limit - held)

    def close(self, entries: list[Entry]) -> None:
        self.open = [entry for entry in self.open if entry not in entries]
        if self.present in entries:
            self.present = None

    def sharing(self, preconditioner: Preconditioner) -> list[Entry]:
        return [entry for entry in self.open if entry.preconditioner is preconditioner]

    def forecast(self) -> float:
        """What it will cost to finish the present run, and then to find the nearest solution."""
        entry = self.present
        if entry is None or entry.report is None or entry.candidate.witness:
            return math.inf
        cost = entry.report.forecast
        if not entry.keeps_nearest and self.context.is_main and not self.context.least_damp:
            cost += (tuning.NEAREST_SOLVES - 1) * (entry.spent + cost)
        return cost

    def _cost(self, entry: Entry) -> tuple[Rank, float]:
        context, candidate, preconditioner = self.context, entry.candidate, entry.preconditioner
        if entry is self.present and (forecast := self.forecast()) < math.inf:
            return Rank.PREDICTED, forecast
        if entry.report or candidate.predict is None or (entry is self.first and self.present):
            return Rank.STANDING_BY, entry.iterations * (2 if candidate.witness else 1)
        if candidate is context.cache.winner:
            return Rank.PREDICTED, 0.0
        baseline = self.first.report if self.first and self.first is self.present else None
        if (cost := candidate.predict(context, preconditioner, baseline)) == math.inf:
            return Rank.LAST_RESORT, 0.0
        if preconditioner.ready and not context.is_beyond_maxiter(preconditioner):
            return Rank.PREDICTED, cost
        due = setup = preconditioner.price.cost
        if preconditioner.price.analysis is not None:
            due = preconditioner.price.analysis
            setup = max(setup, tuning.UNANALYSED * due)
        # A forecast from a few iterations is rough, so it justifies only so much set-up.
        funds = self.spent * (1 if entry.postponed else tuning.ADVANCE)
        funds = max(funds, tuning.OPENING_PASSES * context.operator.pass_cost)
        return Rank.PREDICTED if due <= funds else Rank.TOO_DEAR, setup + cost

    def _analyse(self, entry: Entry) -> None:
        """Find out more about its cost, for a share of what iterating costs."""
        patience, preconditioner = math.inf, entry.preconditioner
        if self.present:
            patience = (
                tuning.ANALYSIS_PATIENCE * (preconditioner.price.analysis or 0) + self.spent / 2
            )
            patience += min(self.forecast() / tuning.ADVANCE, self.spent)
        try:
            preconditioner.analyse(self.budget(preconditioner)._replace(patience=patience))
            entry.postponed |= preconditioner.price.analysis == 4 * patience
        except (Unsuitable, MemoryError):
            self.close(self.sharing(preconditioner))
        if not self.context.permits(preconditioner):
            self.close(self.sharing(preconditioner))

    def _for_early_stopping(self, iterations: int) -> Entry | None:
        """Someone who stops early wants the first row's iterates, which are smooth.

        So that row has a long first turn at a noise level. And once half of maxiter is spent, it
        takes over from any run that does not look set to finish.
        """
        context, first, present = self.context, self.first, self.present
        if first is None or first not in self.open or first.preconditioner.price.cost:
            return None
        if context.has_noise_level and not first.report:
            return first
        if max(2 * iterations + 2, tuning.SMALL_LIMIT) <= context.maxiter:
            return None
        if present and present.report:
            left = (context.maxiter - iterations) * present.report.iteration_cost
            return present if present.report.forecast <= left else first
        return first
