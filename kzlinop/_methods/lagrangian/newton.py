"""Semismooth Newton steps on a sum of pieces, with a line search.

The steps are generators, which yield after each solve or CG step so that the driver can look on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._floats import DOUBLE_EPS
from ..._precondition.newton import Inverse, Root
from ..._typing import Array
from .pieces import Misfit, Piece

# The line search ends once the slope has fallen to this share, or after that many trials.
FLAT, MOST_TRIALS = 0.1, 60
# After a step that is shorter than this the Hessian is cautious, or else the steps would get past
# one kink at a time. Each full step leaves this share of the caution.
SHORT = 0.1
# The shift that makes a singular Hessian definite, for unit columns: the first, and the least. It
# falls by the third factor whenever it accounts for more than the last share of a step's gain.
FIRST_SHIFT, LEAST_SHIFT, SHIFT_FALL, SHIFT_SHARE = 1e-8, 1e-28, 1e-3, 0.01
# CG ends once its latest steps, this share of them all, add less than that share to the gain.
LATEST, NEGLIGIBLE_GAIN = 0.25, 0.02
# It also has a limit, as it need never end if A is ill-posed. That is at least so many steps. It
# doubles if Newton's step could go that share of the way, and otherwise shrinks by the last factor.
FEWEST_STEPS, TRUSTED, SHRINK = 10, 0.5, 0.7
# The last steps in a row that may gain nothing: with a factorization, and with CG alone.
MOST_IDLE, MOST_IDLE_CG = 4, 10


class Factorization(NamedTuple):
    """Inverts the Hessian, given the diagonal and the rows that the pieces add to any misfit's."""

    inverse: Callable[[Array, Sequence[Root]], Inverse]
    exact: bool  # or else it only preconditions CG


class Newton:
    """`norms` are the lengths of the columns of A, or stand in for them. None is zero."""

    def __init__(
        self, x: Array, pieces: Sequence[Piece], norms: Array, system: Factorization | None
    ) -> None:
        self.x, self.pieces, self.system = x, pieces, system
        self.squared_norms, self.shift = norms * norms, FIRST_SHIFT
        self.misfit = pieces[0] if isinstance(pieces[0], Misfit) else None
        self.caution, self.most_steps = 0.0, FEWEST_STEPS
        self.length = 1.0  # of the last step
        self.steps = self.least_steps = 0  # of CG: in the last solve, and at least in the next
        self.gain = self.gain_left = math.inf  # twice what it promised, and a guess of the rest
        self.measure()

    def measure(self) -> None:
        for piece in self.pieces:
            piece.measure(self.x)
        self._gradient: Array | None = None
        self._least_gain, self._idle, self.least_steps = math.inf, 0, 0

    def is_gaining(self, final: bool) -> bool:
        """Call it after each step. False once several `final` ones have failed to lower the gain.

        CG is first asked to run longer, since each restart loses the slow directions.
        """
        if self.caution >= SHORT * SHORT and self.system is not None:
            return True  # a cautious step promises less than there is to gain
        if self.gain < self._least_gain / 4:
            self._least_gain, self._idle = self.gain, 0
        elif final and self.length >= TRUSTED:
            self._idle += 1
            self.least_steps = 2 * self.steps
        return self._idle < (MOST_IDLE if self.system is not None else MOST_IDLE_CG)

    @property
    def gradient(self) -> Array:
        if self._gradient is None:
            self._gradient = _total([piece.adjoint(piece.multipliers) for piece in self.pieces])
        return self._gradient

    def step(self) -> Iterator[None]:
        shift = self.shift * self.squared_norms
        for piece in self.pieces:
            piece.linearize(self.caution)
        inverse = self._inverse(shift)
        if self.system is not None and self.system.exact:
            direction = -inverse(self.gradient)
        else:
            direction = yield from self._conjugate_gradients(inverse, shift)
        self.gain = gain = -float(self.gradient @ direction)
        if not 0 < gain < math.inf:
            self.length, self.gain_left = 1.0, 0.0 if math.isfinite(gain) else math.nan
            return
        images = [piece.times(direction) for piece in self.pieces]

        def slope(length: float) -> float:
            changes = (
                (piece.after(image, length) - piece.multipliers) @ image
                for piece, image in zip(self.pieces, images, strict=True)
            )
            return float(sum(changes)) - gain

        at_end = slope(1.0)
        self.length = 1.0 if at_end <= FLAT * gain else _flat_point(slope, -gain, at_end)
        self.gain_left = min(gain, abs(at_end)) if self.length == 1 else gain
        self.x = self.x + self.length * direction
        for piece, image in zip(self.pieces, images, strict=True):
            piece.move(image, self.length)
        self._gradient = None
        if self.length < TRUSTED:
            self.most_steps = max(int(SHRINK * self.steps), FEWEST_STEPS)
        elif self.steps >= self.most_steps:
            self.most_steps = 2 * self.steps
        if self.length < SHORT:
            self.caution = 1.0
        elif self.length == 1:
            self.caution *= SHORT
        if self.length == 1 and (shift * direction) @ direction > SHIFT_SHARE * gain:
            self.shift = max(self.shift * SHIFT_FALL, LEAST_SHIFT)

    def _inverse(self, shift: Array) -> Inverse:
        """Of the Hessian, or else of its diagonal."""
        others = self.pieces[self.misfit is not None :]
        if self.system is None:
            parts = [shift, *(piece.diagonal() for piece in others)]
            diagonal = _total([self.squared_norms, *parts] if self.misfit else parts)
            return lambda v: v / diagonal
        diagonal = _total([shift, *(piece.weights for piece in others if piece.block.is_identity)])
        roots = [piece.root() for piece in others if not piece.block.is_identity]
        return self.system.inverse(diagonal, roots)

    def _conjugate_gradients(self, inverse: Inverse, shift: Array) -> Generator[None, None, Array]:
        solution, residual = np.zeros(len(self.x)), -self.gradient
        direction = scaled = inverse(residual)
        size, gains = float(residual @ scaled), [0.0]
        least_size = DOUBLE_EPS * size
        while size > least_size and len(gains) <= max(self.most_steps, self.least_steps):
            image = self._hessian_times(direction) + shift * direction
            if not (curvature := float(direction @ image)) > 0:
                break
            solution += size / curvature * direction
            gains.append(gains[-1] + size * (size / curvature))
            earlier = gains[min(int((1 - LATEST) * len(gains)), len(gains) - 2)]
            has_slowed = not gains[-1] - earlier > NEGLIGIBLE_GAIN * gains[-1]
            if has_slowed and len(gains) > self.least_steps:
                break
            residual -= size / curvature * image
            scaled = inverse(residual)
            size, previous = float(residual @ scaled), size
            direction = scaled + size / previous * direction
            yield
        self.steps = len(gains) - 1
        return solution

    def _hessian_times(self, v: Array) -> Array:
        misfit = self.misfit
        parts = [p.adjoint(p.weigh(p.times(v))) for p in self.pieces[misfit is not None :]]
        if misfit is not None:
            roughly = self.system is None
            parts.append(misfit.adjoint(misfit.times(v, roughly), roughly))
        return _total(parts)


def _total(parts: Sequence[Array]) -> Array:
    return sum(parts[1:], parts[0])


def _flat_point(slope: Callable[[float], float], at_start: float, at_end: float) -> float:
    """Where an increasing slope is near zero, between 0 and 1.

    The secant falls short where a stiff row makes the slope turn sharply upwards. So every other
    trial goes halfway, in logarithms, from the secant's point to the far end.
    """
    (near, below), (far, above) = (0.0, at_start), (1.0, at_end)
    for trial in range(MOST_TRIALS):
        length = (near * above - far * below) / (above - below)
        length = math.sqrt(length * far) if trial % 2 else length
        found = slope(length)
        if abs(found) <= -FLAT * at_start:
            return length
        if found < 0:
            near, below = length, found
        else:
            far, above = length, found
    return far  # just beyond the turn, so that the next Hessian knows of that row
