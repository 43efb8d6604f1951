"""The regularizer behind `damp` and `prior`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Array


class Damping(NamedTuple):
    """The term `½‖strength·(x − centre)‖²`, with one strength or with one for each unknown.

    Methods carry a single strength themselves, as a `shift`, which is cheaper. Strengths that
    differ become the rows `diag(strength)` below A, with `right_side` below b.
    """

    strength: float | Array
    centre: Array

    @staticmethod
    def about(strength: float | Array, prior: Array | None, x0: Array) -> Damping:
        """An unknown of strength zero is pulled nowhere, so it stays as near x0 as it can."""
        centre = x0 if prior is None else np.where(np.greater(strength, 0), prior, x0)
        return Damping(strength, centre)

    @property
    def shift(self) -> float:
        return self.strength if isinstance(self.strength, float) else 0.0

    @property
    def needs(self) -> tuple[str, ...]:
        return ("damp",) if self.shift else ()

    def right_side(self) -> Array:
        return self.strength * self.centre
