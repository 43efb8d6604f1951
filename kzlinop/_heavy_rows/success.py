"""What the tests of success ask in addition, where heavy rows could hide an error in x.

Heavy rows make |b| large, and with it a relative tolerance. If they cannot be met, they make |r|
large too. So the residual and the error of the fit must also be small once the heavy rows are cut
down to the length of the light ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._floats import DOUBLE_EPS, gradient_rounding
from .._operators import Operator
from .._problem import Iterate, Problem
from .._typing import Array
from .detection import HeavyRows, heavy_rows, leaving_freedom

# The light rows may miss the tolerance by this much, so that ordinary problems pay nothing.
LIGHT_SLACK = 10
# A looser rtol than this may be a noise level, which a few tiny rows would never meet.
NOISY_TOLERANCE = 1e-3
# A factorization resolves the light rows if their share is this far above its rank tolerance.
CLEAR_OF_NULL = 1000
# With this share of the residual's norm, the heavy rows have a hundred times the rest.
DOMINANT = 0.99995


def hidden_residual(problem: Problem, iterate: Iterate) -> float:
    """The light rows' residual, scaled so that it can be compared with `problem.tolerance`.

    It is 0 until the whole residual meets a relative tolerance. An absolute one stands as it is.
    """
    if not 0 < iterate.norm <= problem.tolerance <= problem.rtol * problem.b_norm:
        return 0.0
    heavy = heavy_rows(problem.operator)
    if heavy is None or (heavy.may_be_noise and problem.rtol > NOISY_TOLERANCE):
        return 0.0
    residual = problem.operator.norm(heavy.weights * problem.counted(iterate.residual))
    allowed = _light_tolerance(problem, heavy)
    return residual / allowed * problem.rtol * problem.b_norm if allowed else 0.0


def cut_down(operator: Operator, vectors: Array) -> Array:
    """Many residuals or right-hand sides, one in each row, with the heavy rows cut down to size."""
    heavy = heavy_rows(operator)
    return vectors if heavy is None else vectors * heavy.weights


def resolves(operator: Operator, rank_tolerance: float) -> bool:
    """False if a factorization that drops directions below this tolerance may have dropped some
    that the light rows determine."""
    heavy = leaving_freedom(operator) if rank_tolerance else None
    return heavy is None or heavy.light_share > CLEAR_OF_NULL * rank_tolerance


class LightRows(NamedTuple):
    """The light rows at an iterate whose |r| is too large a unit for the error of their fit."""

    heavy: HeavyRows
    iterate: Iterate
    tolerance: float  # on the error of their fit, over |r|

    def show_in_gradient(self) -> bool:
        """Whether an error of that size would stand out from the rounding in the gradient."""
        operator = self.heavy.operator
        rounding = gradient_rounding(operator.eps, operator.shape[1])
        return self.heavy.light_share * self.tolerance > rounding

    def error(self, change: Array, condition: float, rtol: float) -> tuple[float, float]:
        """The error of their fit, and the factor by which it is too large.

        `change` is `A (x* − x) / |r|`, as found by a solve with that condition number.
        """
        heavy, norm = self.heavy, self.heavy.operator.norm
        # The heavy rows' part of the gradient may have absorbed this much of the light rows' part.
        unseen = DOUBLE_EPS * condition * norm(heavy.mask * self.iterate.residual)
        unseen /= self.iterate.norm
        whole, light = norm(change) + unseen, norm(heavy.weights * change) + unseen
        if not whole < math.inf:
            return math.inf, math.inf
        return light, min(whole / rtol, light / self.tolerance)

    def error_at_zero_gradient(self, rtol: float) -> tuple[float, float]:
        """Heavy rows that cannot be met may have absorbed all of the light rows' gradient."""
        share = max(self.heavy.light_share, DOUBLE_EPS**2)
        return self.error(0 * self.iterate.residual, 1 / share, rtol)


def masked_light_rows(problem: Problem, iterate: Iterate, hidden: float) -> LightRows | None:
    """None, unless heavy rows make the tolerance loose, or cannot be met and make up the residual.

    `hidden` is the `hidden_residual`.
    """
    within = iterate.norm <= problem.tolerance
    if (within and hidden <= problem.tolerance) or not (heavy := leaving_freedom(problem.operator)):
        return None
    if not (tolerance := _light_tolerance(problem, heavy)):
        return None
    if within or problem.operator.norm(heavy.mask * iterate.residual) > DOMINANT * iterate.norm:
        return LightRows(heavy, iterate, tolerance / iterate.norm)
    return None


def _light_tolerance(problem: Problem, heavy: HeavyRows) -> float:
    """The tolerance on a residual whose heavy rows are cut down to size."""
    b, selection = heavy.weights * problem.b, problem.selection
    size = problem.operator.norm(b if selection is None else selection.trusted(b))
    return LIGHT_SLACK * problem.rtol * size
