"""From the driver's right-hand sides to the form that the caller gave b."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._methods.base import Work
from .._result import StageSummary, Status
from .._typing import Array


class Settled(NamedTuple):
    """The right-hand sides that were solved together, in one iteration before the driver's."""

    x: Array  # these three have a place for every column of b
    residual_norm: Array
    status: Array
    rest: Array  # the columns that are left, which are all that the driver sees
    stage: StageSummary
    work: Work
    regularizers: Array | float = 0.0  # the root of twice what they add to each objective
    multipliers: Array | None = None  # of any constraints

    def with_rest(self, settled: Array, values: list[Any]) -> Array:
        merged = settled.copy()
        for column, value in zip(self.rest, values, strict=True):
            merged[..., column] = value
        return merged


class Shaping(NamedTuple):
    """Puts one value for each right-hand side into the form that the caller gave b."""

    vector: bool  # whether b is 1-D
    empty: Array | None = None  # x, if b has no columns
    restore: Callable[[Array], Array] | None = None  # for a problem in its real form
    settled: Settled | None = None

    def numbers(self, norms: list[float]) -> Any:
        if self.settled:
            return self.settled.with_rest(self.settled.residual_norm, norms)
        return norms[0] if self.vector else np.array(norms, float)

    def objectives(self, values: list[float]) -> Array:
        """For a b that is 2-D."""
        if not (settled := self.settled):
            return np.array(values, float)
        norms = np.hypot(settled.residual_norm, settled.regularizers)
        return settled.with_rest(norms * norms / 2, values)

    def multipliers(self, values: list[Any]) -> Array | None:
        """For a b that is 2-D. Without constraints, the values are None."""
        if self.settled and self.settled.multipliers is not None:
            return self.settled.with_rest(self.settled.multipliers, values)
        return np.stack(values, axis=1) if values and values[0] is not None else None

    def statuses(self, statuses: list[Status | None]) -> Array:
        if self.settled:
            return self.settled.with_rest(self.settled.status, statuses)
        return np.array(statuses, object)

    def unknowns(self, xs: list[Array]) -> Array:
        if self.settled:
            x = self.settled.with_rest(self.settled.x, xs)
        elif self.vector:
            x = xs[0]
        else:
            x = self.empty if self.empty is not None else np.stack(xs, axis=1)
        return x if self.restore is None else self.restore(x)
