"""Recovering an operator's rows, as the plan sees it: work that comes in rounds and has a cost."""

from __future__ import annotations

from .._driver import Driver, Halted
from .._inputs.products import NotFinite
from .._methods import Work
from .._operators.base import DENSE_ENTRY
from .._recovery import Forecast, NotLinear, Recovery, TooDense, least_forecast
from .context import Context


class RecoveryAttempt:
    """After each round its `cost` is better known. Once it has `succeeded`, the operator has its
    `recovered` rows, and the plan begins anew with the table for a matrix."""

    succeeded = failed = False
    keeps_nearest = True  # whether the iterates so far are free of a null-space component
    recovery: Recovery | None = None

    def __init__(self, context: Context) -> None:
        assert context.operator.opaque is not None
        self.operator, self.opaque = context.operator, context.operator.opaque
        self.memory, self.most_products = context.memory, 2 * context.maxiter

    @property
    def is_possible(self) -> bool:
        """It may take no more products than the caller's `maxiter` iterations would."""
        taken = self.recovery.products if self.recovery else 0
        return not self.failed and taken + self._forecast.products <= self.most_products

    @property
    def cost(self) -> float:
        """Of the rounds that are left, in operations."""
        forecast = self._forecast
        return forecast.products / 2 * self.operator.pass_cost + self._priced(forecast.operations)

    analysis_cost = cost  # all of it is lost if the rows turn out to be of no use

    @property
    def _forecast(self) -> Forecast:
        return self.recovery.forecast if self.recovery else least_forecast(self.opaque.shape)

    @property
    def _reading(self) -> float:
        return self._forecast.entries * (DENSE_ENTRY if self._forecast.dense else 1)

    def _priced(self, operations: float) -> float:
        """On the scale of `pass_cost`, which is that of two products, however long they take.
        Each is taken to read the entries at least."""
        return operations * min(self.operator.pass_cost / max(2 * self._reading, 1), 1)

    def advance(self, driver: Driver) -> None:
        """Do a round, of which the first is a glance."""
        if driver.halt:
            raise Halted
        opaque, before = self.opaque, self.recovery.products if self.recovery else 0
        recovery = self.recovery or Recovery(opaque.operator, opaque.dtype, self.memory)
        try:
            if self.recovery is None:
                self.recovery = recovery
                recovery.glance(opaque.eps)
            else:
                recovery.advance()
                recovery.require_room()
            if recovery.finished:
                rows = recovery.take_rows(opaque.kernels, opaque.comm)
                rows.measure()
                opaque.rows, self.succeeded = rows, True
                # A wrong rmatvec has led the iterates so far into the null space.
                self.keeps_nearest = rows.origin.rows is None
        except (TooDense, NotLinear, NotFinite, MemoryError) as error:
            recovery.abandon(getattr(error, "reason", "out of memory"))
            self.failed, opaque.is_linear = True, not isinstance(error, NotLinear)
        products = recovery.products - before
        driver.follow(recovery, Work(products / 2, 2 * products * opaque.entries))
