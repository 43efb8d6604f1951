"""Which candidate has the next turn. docs/choosing.md states what these rules guarantee.

One candidate leads, and each of its turns doubles its work. Its rate forecasts what is left to do.
Another takes the lead by one of the `bets`, or by winning the `race`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .. import _tuning as tuning
from .._precondition import Budget, Preconditioner
from .._problem import Problem
from . import bets, race
from .candidate import Role, Table
from .context import Context
from .entry import Entry, entries
from .limits import has_free_turn
from .recovery import RecoveryAttempt

# The share of the limit on memory that may stay with analyses while another is at work.
IDLE_SHARE = 0.25

Move = Entry | RecoveryAttempt


class Choice:
    """The candidates that are still `open`, and the `leader`, whose iterates the caller sees."""

    def __init__(
        self, context: Context, table: Table, problems: Sequence[Problem], spent: float = 0.0
    ) -> None:
        self.context, self.spent = context, spent
        self.open = list(entries(context, table, problems)) if problems else []
        self.first = self.open[0] if self.open else None
        self.leader: Entry | None = None
        self.recovery = RecoveryAttempt(context) if context.may_recover else None

    def next(self, iterations: int) -> Move | None:
        """After that many iterations of the solve. An entry that is not the leader has only one
        turn, or one step of its analysis. Collective."""
        if not self.open:
            return self._recovery(math.inf, math.inf)
        if smooth := self._for_early_stopping(iterations):
            return self._make_leader(smooth)
        started = [entry for entry in self.open if entry.report and not entry.candidate.witness]
        if not started:
            return self._make_leader(self._opening())
        if self.leader not in started:
            self.leader = min(started, key=lambda entry: entry.forecast)
        self.leader = race.new_leader(self.leader, started)
        return self._challenge(self.leader) or self.leader

    def _opening(self) -> Move:
        """With no run to give a forecast, the next row in order is assumed to be quick."""
        cache, entry = self.context.cache, min(self.open, key=self._precedence)
        if entry.candidate is cache.winner:
            return entry
        if entry.candidate.predict or entry.candidate.role is not Role.REGULAR:
            return self._bet(math.inf) or entry
        if has_free_turn(cache.operator) and not (self.spent or cache.built):
            return entry
        return self._bet(tuning.OPENING_PASSES * entry.pass_cost) or entry

    def _precedence(self, entry: Entry) -> tuple[int, float]:
        row = entry.candidate
        hopeless = self.context.expects_noise and not (row.minimizes or row.predict)
        if row.role is Role.LAST_RESORT or (hopeless and entry is not self.first):
            return 3, 0.0
        if row is self.context.cache.winner:
            return 0, 0.0
        return (2, entry.predicted_cost) if row.predict else (1, entry.spent + row.role)

    def _challenge(self, leader: Entry) -> Move | None:
        if leader.forecast < tuning.HANDOVER:
            return None  # any change would cost more than it can save
        # A young leader's forecast is rough, so that of an older run counts too.
        forecast = min(entry.forecast for entry in self.open if entry.age >= leader.age)
        bet = self._bet(forecast, leader.report.outlook if leader.report else 0.0)
        racer = race.challenger(leader, self.open, forecast)
        # A race may make an analysis or a recovery needless, so the cheaper of the two goes first.
        if racer and (bet is None or race.turn_cost(racer) < (bet.analysis_cost or 0)):
            return racer
        return bet and self._make_leader(bet)

    def _bet(self, forecast: float, outlook: float = 0.0) -> Move | None:
        funds = max(tuning.ADVANCE * self.spent, tuning.SET_UP_PASSES * self.open[0].pass_cost)
        return bets.best_bet(self.open, funds, forecast, outlook) or self._recovery(funds, forecast)

    def _recovery(self, funds: float, forecast: float) -> RecoveryAttempt | None:
        attempt = self.recovery
        return attempt if attempt and bets.is_worthwhile(attempt, funds, forecast) else None

    def _make_leader(self, move: Move) -> Move:
        """Unless it must first be analysed."""
        if isinstance(move, Entry) and move.analysis_cost is None:
            self.leader = move
        return move

    def patience(self) -> float:
        """The work after which an analysis is put off, to see what iterating does meanwhile."""
        if self.leader is None or self.leader.report is None:
            return math.inf
        return tuning.ANALYSIS_SHARE * min(tuning.ADVANCE * self.spent, self.leader.forecast)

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
