"""Proximal Kaczmarz's own estimate of the duality gap. It takes no product with A."""

from __future__ import annotations

import math

import numpy as np

from ..._floats import UNREACHABLE
from ..._problem import Problem
from ..._stopping.duality import allowed_violations
from ..._stopping.gap import negligible_objective
from ..._typing import Array
from .passes import FIRST_RHO, Passes

# The distance to a minimum is taken as this many times the move in about the last half of the run.
# With 1, the estimate of the gap fell up to 1.8 times short on a scan over a limited angle.
REMAINING_MOVE, HALF = 2, 0.55
# A copy of x is kept each time the run has grown by this factor.
SNAPSHOTS = 1.2
# An estimate costs a few vector operations for each term. So it is renewed when the run has grown
# by a quarter, or by a sixteenth once the test is missed by less than this factor.
CLOSE = 30


class GapEstimate:
    def __init__(self, problem: Problem, passes: Passes, norm: float) -> None:
        """`norm` is the root of 2 F at the start."""
        assert problem.nonsmooth is not None
        self.problem, self.terms, self.passes = problem, problem.nonsmooth, passes
        self.rtol = max(problem.rtol, UNREACHABLE)
        self.norm = norm
        self.shortfall = 1 / self.rtol  # the factor by which the test is missed
        self.snapshots: list[tuple[int, Array]] = [(0, passes.scaled_x())]
        self.due = 1

    def update(self) -> None:
        """Call it after each pass."""
        passes, count = self.passes, self.passes.count
        if count < self.due:
            return
        scaled = passes.scaled_x()
        if count >= SNAPSHOTS * self.snapshots[-1][0]:
            self.snapshots.append((count, scaled))
        while self.snapshots[1][0] <= HALF * count:
            del self.snapshots[0]

        x, misfit, mismatch = (
            scaled * np.float64(passes.scale),
            passes.misfit(scaled),
            passes.mismatch(),
        )
        image = self.terms.times(x)
        objective = misfit * misfit / 2 + self.terms.value(image)
        gap = mismatch * mismatch / 2 + self.terms.slack(image, passes.term_multipliers())
        gradient = passes.gradient_norm() * passes.row_norm
        unresolved = gradient * self.distance(scaled) if gradient else 0.0
        if damp := self.problem.damp:
            unresolved = min(unresolved, (gradient / damp) * (gradient / damp) / 2)
        allowed = self.rtol * objective + negligible_objective(self.problem)
        self.norm = math.sqrt(2 * objective)
        self.shortfall = min(gap + unresolved, objective) / allowed if allowed else 0.0
        if (block := self.terms.constraints) is not None:
            violations = block.violations(image[self.terms.spans[-1]])
            excess = violations / allowed_violations(self.problem, block, x, self.rtol)
            self.shortfall = max(self.shortfall, float(excess.max()))
        self.due = count + 1 + count // (16 if self.shortfall < CLOSE else 4)

    def distance(self, scaled: Array) -> float:
        """An estimate of `|x - x*|`, given the passes' own x: the largest of three."""
        passes = self.passes
        moved = REMAINING_MOVE * passes.rows.kernels.norm(scaled - self.snapshots[0][1])
        if not passes.centre_gain:
            return passes.scale * moved
        rho, curvature = passes.rho, passes.curvature
        lead = math.sqrt(passes.centre_gain * curvature / rho)  # of x over the centre
        # A large ρ holds x still, even far from a minimum. So: how far the present gradient would
        # have moved it in the whole run, at no more than the first ρ.
        unhindered = (
            passes.speed * passes.count * rho * lead / (min(rho, FIRST_RHO) + passes.damping)
        )
        # And the gradient over the objective's curvature along x's path, which is how fast the
        # multipliers change with x. It is large where x creeps in a direction that A hardly sees.
        change = (passes.row_gain + passes.term_gain) * passes.response * curvature
        move = passes.speed * lead
        newton = rho * lead * move * move / change if change else math.inf
        return passes.scale * max(moved, unhindered, newton)
