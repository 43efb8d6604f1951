"""Which candidate has the next turn. docs/choosing.md states what these rules guarantee.

One candidate leads, and each of its turns doubles its work. Its rate forecasts what is left to do.
That forecast pays for two things, both in proportion to the work that has been done:

- A *bet*: a candidate whose whole cost is known takes the lead if it is below the forecast.
- A *race*: every other candidate gets turns for a share of the forecast, and takes the lead if it
  has lowered the objective further at equal work. One that has lost the lead races on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .. import _tuning as tuning
from .._precondition import Budget, Preconditioner
from .._problem import Problem
from .candidate import Role, Table
from .context import Context
from .entry import Entry, entries
from .limits import has_free_turn
from .recovery import RecoveryAttempt

# The share of the limit on memory that may stay with analyses while another is at work.
IDLE_SHARE = 0.25


class Choice:
    """The candidates that are still `open`, and the `leader`, whose iterates the caller sees."""

    def __init__(
        self, context: Context, table: Table, problems: Sequence[Problem], spent: float = 0.0
    ) -> None:
        self.context, self.spent, self.count = context, spent, len(problems)
        self.open = list(entries(context, table, problems)) if problems else []
        self.first = self.open[0] if self.open else None
        self.leader: Entry | None = None
        for entry in self.open if context.cache.winner else ():  # they lost an earlier solve
            entry.losses.update(() if entry.candidate is context.cache.winner else (-1.0,))
        self.recovery = RecoveryAttempt(context) if context.may_recover else None

    def next(self, iterations: int) -> Entry | RecoveryAttempt | None:
        """After that many iterations of the solve. An entry that is not the leader has only one
        turn, or one step of its analysis. Collective."""
        if (smooth := self._for_early_stopping(iterations)) is not None:
            self.leader = smooth
        if smooth or not self.open:
            return smooth or self._recovery(math.inf, math.inf)
        if self.leader is None:
            started = [e for e in self.open if e.report and not e.candidate.witness]
            self.leader = min(started, key=lambda entry: entry.forecast, default=None)
        if self.leader is None or self.leader.report is None or self.leader.candidate.witness:
            return self._opening()
        self._follow_race(self.leader)
        leader = self.leader
        if leader.forecast < tuning.HANDOVER:
            return leader  # any change would cost more than it can save
        # A young leader's forecast is rough, so that of an older run counts too.
        forecast = min(entry.forecast for entry in self.open if entry.age >= leader.age)
        bet = self._bet(forecast, leader.report.outlook if leader.report else 0.0)
        racer = None if leader.age < leader.promise else self._challenger(leader, forecast)
        if racer is not None and (bet is None or self._turn_cost(racer) < self._stake(bet)):
            return racer
        return self._take(bet) or leader

    def _stake(self, bet: Entry | RecoveryAttempt) -> float:
        """What is lost if it comes to nothing. A cheaper race may make it needless."""
        return (
            bet.cost
            if isinstance(bet, RecoveryAttempt)
            else bet.preconditioner.price.analysis or 0.0
        )

    def _take(self, bet: Entry | RecoveryAttempt | None) -> Entry | RecoveryAttempt | None:
        if isinstance(bet, Entry) and bet.preconditioner.price.analysis is None:
            self.leader = bet
        return bet

    def _opening(self) -> Entry | RecoveryAttempt | None:
        """With no run to give a forecast, the next row in order is assumed to be quick."""
        context, cache = self.context, self.context.cache
        entry = min(self.open, key=self._precedence)
        if entry.candidate.predict or entry.candidate.role is not Role.REGULAR:
            forecast = math.inf
        elif has_free_turn(context.operator) and not (self.spent or cache.built):
            forecast = 0.0
        else:
            forecast = tuning.OPENING_PASSES * self._one_pass()
        bet = None if entry.candidate is cache.winner else self._bet(forecast)
        return self._take(bet or entry)

    def _precedence(self, entry: Entry) -> tuple[int, float]:
        row = entry.candidate
        if row.role is Role.LAST_RESORT or (not row.predict and self._is_hopeless(entry)):
            return 3, 0.0
        if row is self.context.cache.winner:
            return 0, 0.0
        return (2, self._price(entry)) if row.predict else (1, entry.spent + row.role)

    def _follow_race(self, leader: Entry) -> None:
        """A racer that is ahead at its age does not displace a leader that is about to finish."""
        for entry in self.open:
            if entry is leader or entry.candidate.witness or not entry.report:
                continue
            ahead = entry.is_ahead_of(leader)
            if ahead and entry.forecast <= leader.forecast:
                self.leader = leader = entry
                entry.losses.clear()
            elif ahead is not None or entry.forecast == math.inf:
                entry.losses.add(entry.age)

    def _bet(self, forecast: float, outlook: float = 0.0) -> Entry | RecoveryAttempt | None:
        """The cheapest whose cost is predicted, if that beats the forecast and is affordable."""
        funds = max(tuning.ADVANCE * self.spent, tuning.SET_UP_PASSES * self._one_pass())
        best, least = None, math.inf
        for entry in self.open if forecast else ():
            candidate, price = entry.candidate, entry.preconditioner.price
            if entry.report or candidate.predict is None or candidate.role is not Role.REGULAR:
                continue
            due, cost = self._set_up_cost(entry), self._price(entry)
            if price.analysis is not None:  # it may come to nothing, so it counts for more
                due = price.analysis / tuning.GAMBLE_SHARE
            # Only a measured rate may pay for set-up. Iterations alone are never wholly lost.
            rival = forecast if due else max(forecast, outlook)
            if due <= funds and max(due, cost) < min(least, rival):
                best, least = entry, max(due, cost)
        return best or self._recovery(forecast, funds)

    def _recovery(self, forecast: float, funds: float) -> RecoveryAttempt | None:
        attempt = self.recovery
        if attempt is None or not attempt.is_possible:
            return None
        return (
            attempt
            if attempt.cost <= min(tuning.GAMBLE_SHARE * funds, tuning.RECOVERY_SHARE * forecast)
            else None
        )

    def _challenger(self, leader: Entry, forecast: float) -> Entry | None:
        """The racer that has had least, of those whose next turn is within their share."""
        opaque = self.context.operator.opaque is not None
        allowance = min(forecast, tuning.ADVANCE * leader.spent)
        allowance *= tuning.OPERATOR_RACE_SHARE if opaque else tuning.RACE_SHARE
        due = []
        for entry in self.open:
            row = entry.candidate
            if entry is leader or row.role is Role.LAST_RESORT:
                continue
            if entry.report is None and (row.predict or self._is_hopeless(entry)):
                continue
            share = 1.0 if row.witness else tuning.LOSER_SHARE ** len(entry.losses)
            most = share * allowance if row.role is Role.REGULAR or forecast == math.inf else 0.0
            if row.baseline:
                most = max(most, tuning.BASELINE_SHARE * leader.spent)
            if self._turn_cost(entry) <= most:
                due.append(entry)
        return min(due, key=lambda entry: entry.spent, default=None)

    def _is_hopeless(self, entry: Entry) -> bool:
        """A method that only solves A x = b gets nowhere on noisy data."""
        report = self.leader and self.leader.report
        noisy = self.context.expects_noise or bool(report and report.levelled)
        return noisy and not entry.candidate.minimizes and entry is not self.first

    def _one_pass(self) -> float:
        batch = self.context.operator.batch(self.count)
        return self.context.operator.pass_cost * batch.groups * math.sqrt(batch.lanes)

    def _set_up_cost(self, entry: Entry) -> float:
        preconditioner = entry.preconditioner
        paid = preconditioner.ready and not self.context.is_beyond_maxiter(preconditioner)
        return 0.0 if paid else preconditioner.price.cost + (preconditioner.price.analysis or 0)

    def _price(self, entry: Entry) -> float:
        assert entry.candidate.predict is not None
        run = entry.candidate.predict(self.context, entry.preconditioner)
        return self._set_up_cost(entry) + run

    def _turn_cost(self, entry: Entry) -> float:
        """A racer's work by the end of its next turn. Before the first, two passes are assumed
        for each iteration."""
        if entry.report:
            return 2 * entry.report.cost * entry.solves
        cost = self._set_up_cost(entry) + 2 * entry.candidate.first_review * self._one_pass()
        return cost if entry.preconditioner.price.analysis is not None else cost * entry.solves

    def is_racing(self, entry: Entry) -> bool:
        """Whether its progress may have to be compared with another's."""
        if entry not in self.open or entry.candidate.witness:
            return False
        return any(
            other.report or not (row.predict or row.witness or row.role is Role.LAST_RESORT)
            for other in self.open
            if other is not entry and (row := other.candidate)
        )

    def patience(self) -> float:
        """The work after which an analysis is put off, to see what iterating does meanwhile."""
        if self.leader is None or self.leader.report is None:
            return math.inf
        return tuning.GAMBLE_SHARE * min(tuning.ADVANCE * self.spent, self.leader.forecast)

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

    def close(self, closed: list[Entry]) -> None:
        self.open = [entry for entry in self.open if entry not in closed]
        if self.leader in closed:
            self.leader = None

    def sharing(self, preconditioner: Preconditioner) -> list[Entry]:
        return [entry for entry in self.open if entry.preconditioner is preconditioner]

    def _for_early_stopping(self, iterations: int) -> Entry | None:
        """Someone who stops early wants the first row's iterates, which are smooth.

        So that row has a long first turn at a noise level. And once half of maxiter is spent, it
        takes over from any run that does not look set to finish.
        """
        context, first, leader = self.context, self.first, self.leader
        if first is None or first not in self.open or first.candidate.predict:
            return None
        if context.has_noise_level and not first.report:
            return first
        if max(2 * iterations + 2, tuning.SMALL_LIMIT) <= context.maxiter:
            return None
        if leader and leader.report:
            left = (context.maxiter - iterations) * leader.report.iteration_cost
            return leader if leader.report.forecast <= left else first
        return first
