"""A candidate in one solve: what it has cost, and how far it has lowered the objective."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from .. import _tuning as tuning
from .._driver import Report, Stage
from .._lazy import lazy
from .._methods.features import needs
from .._precondition import Preconditioner
from .._problem import Problem
from .candidate import Candidate, Table
from .context import Context

# The residual norm, with any regularizers, for each of the caller's columns.
Norms = Mapping[int, float]

# Norms within this many roundings are equal.
TIE = 16
# After a turn, at least about this share of its gain is still to come.
STILL_TO_GAIN = 0.1


class Entry:
    """Its `age` is the work of all the iterations that have led to its present iterate."""

    stage: Stage | None = None
    report: Report | None = None  # the last, once it has run
    spent = 0.0  # on all its runs and its set-up
    age = 0.0
    promise = 0.0  # the age up to which a bet on it is left alone

    def __init__(
        self, context: Context, candidate: Candidate, preconditioner: Preconditioner, columns: int
    ) -> None:
        self.context, self.candidate, self.preconditioner = context, candidate, preconditioner
        self.columns = columns
        self.course: list[tuple[float, Norms]] = []  # ages and norms: at the start, after each turn
        # The ages at which it was behind the leader. To have lost the last solve counts as one.
        lost = context.cache.winner not in (None, candidate)
        self.losses: set[float] = {-1.0} if lost else set()

    @lazy
    def pass_cost(self) -> float:
        """Of reading A once for all the right-hand sides."""
        batch = self.context.operator.batch(self.columns)
        return self.context.operator.pass_cost * batch.groups * math.sqrt(batch.lanes)

    @property
    def analysis_cost(self) -> float | None:
        """Of the next step of finding out its set-up's price; None once that is known."""
        return self.preconditioner.price.analysis

    @property
    def set_up_cost(self) -> float:
        preconditioner = self.preconditioner
        paid = preconditioner.ready and not self.context.is_beyond_maxiter(preconditioner)
        return 0.0 if paid else preconditioner.price.cost + (self.analysis_cost or 0)

    @property
    def predicted_cost(self) -> float:
        """With its set-up. It is infinite for a row that predicts nothing."""
        predict = self.candidate.predict
        return (
            self.set_up_cost + predict(self.context, self.preconditioner) if predict else math.inf
        )

    @property
    def keeps_nearest(self) -> bool:
        claimed = self.candidate.method.keeps_nearest and self.preconditioner.keeps_nearest
        return (claimed or self.context.takes_any_minimum) and not self.candidate.witness

    @property
    def solves(self) -> float:
        """The solves that it takes in all, if its minimum must still be moved to the nearest."""
        context = self.context
        final = self.keeps_nearest or not context.is_main or context.least_damp
        return 1 if final or self.candidate.witness else tuning.NEAREST_SOLVES

    @property
    def forecast(self) -> float:
        """What it will cost to finish, by its rate so far. It is infinite if it has stalled."""
        if self.report is None:
            return math.inf
        return self.report.forecast * self.solves + (self.solves - 1) * self.report.cost

    @property
    def has_levelled(self) -> bool:
        """Whether its residual has stopped falling, as it does on noisy data."""
        return self.report is not None and self.report.levelled

    @property
    def handicap(self) -> float:
        """Its work counts this many times in a race. A newcomer must be clearly the faster."""
        return self.solves * (1 if self.candidate.baseline else tuning.NEWCOMER_HANDICAP)

    def begin(self, age: float, norms: Norms) -> None:
        """A new run, from iterates of that age."""
        self.age, self.course = age, [(age, norms)]

    def is_ahead_of(self, leader: Entry) -> bool | None:
        """Whether, at equal age, it has a lower objective than the leader for most columns.

        None if that cannot be told yet.
        """
        if len(self.course) < 2 or len(leader.course) < 2:
            return None
        age, norms = self.course[-1]
        if comparable := leader.course[-1][0] >= self.course[1][0]:
            age = min(age, leader.course[-1][0])
        # The leader's first turn says too little about its early part.
        if age <= max(self.course[0][0], (leader.course[0][0] + leader.course[1][0]) / 2):
            return None
        votes, tie = 0, 1 + TIE * self.context.operator.eps
        for column in norms.keys() & leader.course[-1][1].keys():
            floor = min(entry._floor(column) for entry in (self, leader))
            own, other = (entry._norm_at(age, column, floor) for entry in (self, leader))
            votes += (own * tie < other) - (other * tie < own)
        return votes > 0 if votes > 0 or comparable else None

    def _floor(self, column: int) -> float:
        """A guess at the least norm that can be reached."""
        (_, before), (_, after) = self.course[-2:]
        return max(after[column] - STILL_TO_GAIN * abs(before[column] - after[column]), 0.0)

    def _norm_at(self, age: float, column: int, floor: float) -> float:
        """Within a turn, the excess over the floor is taken to fall at a steady rate. Beyond the
        last turn the whole norm is, which is the most that a run can hope for."""
        later = next((k for k, (at, _) in enumerate(self.course) if at >= age), -1)
        (start, before), (end, after) = self.course[later - 1], self.course[later]
        floor = floor if age <= end else 0.0
        first, last = before[column] - floor, after[column] - floor
        if not (0 < last < first < math.inf and start < end):
            return after[column]
        return floor + first * (last / first) ** ((age - start) / (end - start))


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
                yield Entry(context, candidate, preconditioner, len(problems))
