"""The stopping rules of Paige and Saunders, numbered as SciPy's `istop` is."""

from __future__ import annotations

from typing import NamedTuple

from .._floats import DOUBLE_EPS, TINY
from .._typing import Array

START, SOLVED, FITTED, CONLIM, SOLVED_TO_ROUNDING, FITTED_TO_ROUNDING, SINGULAR, LIMIT = range(8)
REASONS = (
    "the start is returned as it is",
    "the residual is within atol and btol",
    "the least-squares fit is within atol",
    "the condition estimate has passed conlim",
    "the residual is down to rounding error",
    "the least-squares fit is down to rounding error",
    "A is too ill-conditioned to go on",
    "the iterations ran out",
)
DEFAULT_TOLERANCE = 1e-6
ROUNDOFF = DOUBLE_EPS / 2


class Norms(NamedTuple):
    residual: float  # |b - A x|
    damped: float  # the same, with the damping term
    gradient: float  # |Aᴴr - damp**2 * (x - x0)|
    x: float


class Answer(NamedTuple):
    step: Array  # from x0
    istop: int
    iterations: int
    norms: Norms
    A_norm: float
    condition: float


class State(NamedTuple):
    """What the rules look at."""

    residual: float  # with the damping term
    slope: float  # the norm of the gradient over that of the residual
    x_norm: float
    A_norm: float
    condition: float


class Rules(NamedTuple):
    atol: float
    btol: float
    conlim: float  # infinite for none
    limit: float
    limit_is_default: bool

    @property
    def may_regularize(self) -> bool:
        """Whether the caller may be stopping early on purpose, and so wants that very iterate."""
        return not self.limit_is_default or max(self.atol, self.btol) > DEFAULT_TOLERANCE

    def verdict(self, state: State, b_norm: float) -> int:
        """The first rule that holds, apart from the limit; 0 if none does."""
        residual, slope, x_norm, A_norm, condition = state
        if residual <= self.btol * b_norm + self.atol * A_norm * x_norm:
            return SOLVED
        if slope <= self.atol * A_norm:
            return FITTED
        if condition >= self.conlim:
            return CONLIM
        if residual <= ROUNDOFF * (b_norm + A_norm * x_norm):
            return SOLVED_TO_ROUNDING
        if slope <= ROUNDOFF * A_norm:
            return FITTED_TO_ROUNDING
        return SINGULAR if condition * ROUNDOFF >= 1 else 0

    def misses(self, state: State, b_norm: float) -> tuple[float, float]:
        """The factors by which the first two rules are missed."""
        atol, btol = max(self.atol, ROUNDOFF), max(self.btol, ROUNDOFF)
        aims = btol * b_norm + atol * state.A_norm * state.x_norm, atol * state.A_norm
        return state.residual / max(aims[0], TINY), state.slope / max(aims[1], TINY)
