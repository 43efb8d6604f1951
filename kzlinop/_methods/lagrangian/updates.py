"""The method of multipliers for one right-hand side: when to update them, and how stiffly."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._floats import DOUBLE_EPS, TINY
from ..._operators import Rows
from ..._precondition.newton import NewtonSystem
from ..._problem import Problem
from ..._stopping.duality import Multipliers, allowed_violations, rounding_in
from ..._stopping.gap import negligible_objective
from ..._terms.nonsmooth import Nonsmooth
from ..._typing import Array
from .guess import guess_by_dual, sides_of
from .newton import Factorization, Newton
from .pieces import Limits, Misfit, Norms, Ridge, Smoothed, natural_stiffness

# The multipliers are updated once what is left to gain is this share of what that would change.
SOLVED = 0.1
# An update makes no progress if it leaves more than this share of a violation, or of the gap.
PROGRESS = 0.5
# After this many such updates in a row the constraints are suspect, and after that many it ends.
SUSPICIOUS, HOPELESS = 3, 25
# It also ends if an update takes this many factorizations.
MOST_STEPS = 100
# After this many Newton steps, it aims no further than the tolerance.
EASY_STEPS = 30
# If it has reached its aim and x has not passed the test, the aim falls by this factor.
TIGHTER = 1e-3
# A column that is this much shorter than the longest counts as zero, as its square may vanish.
UNSEEN = 1e-60
# The estimate of a column's norm is seldom off by more than this factor.
CHANCE = 4.0
# The start is guessed if there are no more than this many limits, or if the cube of their number is
# within the cost of that many factorizations. The shift is for unit columns, in case A is singular.
FEW_LIMITS, GUESS_STEPS, GUESS_SHIFT = 250, 50, 1e-10
# An earlier x is kept each time that the iterations have grown by this factor.
TRAIL_SPACING = 1.2


class Pace(NamedTuple):
    """A stiffer Lagrangian needs fewer updates, but more Newton steps, and far more CG steps."""

    stiffness: float  # at first, over the curvature that the data give a row
    growths: tuple[float, float, float]  # after an update that took up to 2 steps, 5, or more
    aim: float  # the share of the tolerance that it goes on to


FACTORED = Pace(100.0, (100.0, 10.0, 3.0), 1e-3)
ITERATIVE = Pace(1.0, (3.0, 2.0, 1.5), 0.5)


class Shortfall(NamedTuple):
    """What stands between x and the aim. The lists have an array for each smoothed piece."""

    allowed: float  # the gap
    errors: list[Array]
    slacks: list[Array]
    violations: Array  # of the constraints, over what is allowed
    violation: float  # the worst of those
    factor: float  # by which that, or the gap, is too large


class Lagrangian:
    """Each `next(steps)` makes one solve, or one CG step. They end when it can gain no more."""

    def __init__(
        self, problem: Problem, terms: Nonsmooth, x: Array, system: NewtonSystem | None
    ) -> None:
        self.problem, self.terms = problem, terms
        self.pace = pace = ITERATIVE if system is None else FACTORED
        self.norms = norms = _units(problem)
        self.misfit = Misfit(problem.operator, problem.b, problem.workers)
        self.rows: list[Smoothed] = [  # one for each block
            (Limits if block.is_constraint else Norms)(
                block, pace.stiffness * natural_stiffness(block, norms)
            )
            for block in terms.blocks
        ]
        self.box = problem.bounds and Limits.of_bounds(problem.bounds, pace.stiffness * norms**2)
        self.smoothed = [*self.rows, self.box] if self.box else self.rows
        ridge = [Ridge(problem.damp, problem.origin)] if problem.damp else []
        pieces = [self.misfit, *ridge, *self.smoothed]
        factorization = None if system is None else Factorization(system.inverse, system.exact)
        x = x.astype(np.float64)
        if system is not None and system.exact and not terms.has_penalty:
            x = self._guess(x, system)
        self.newton = Newton(x, pieces, norms, factorization)

        self.rtol = max(pace.aim * problem.rtol, DOUBLE_EPS)
        self.objective, self.rounding = math.inf, 0.0
        self.estimate = 1 / self.rtol  # of the shortfall, for the driver, which checks x below 1
        self.iterations, self.trail = 0, [(0, self.newton.x)]
        self.stalls = 0  # the latest updates that have left a violation as it was
        self.tolerances: Array | None = None  # of the constraints, since the last update
        self.steps = self._run()

    def _guess(self, x: Array, system: NewtonSystem) -> Array:
        """A better start than x, with multipliers, if there are few enough limits."""
        limits = [piece for piece in self.smoothed if isinstance(piece, Limits)]
        count, problem = len(sides_of(limits)[0]), self.problem
        if not 0 < count**3 <= GUESS_STEPS * system.step_cost + FEW_LIMITS**3:
            return x
        self.misfit.measure(x)
        curvature = problem.damp**2
        gradient = self.misfit.adjoint(self.misfit.multipliers) + curvature * (x - problem.origin)
        inverse = system.inverse(curvature + GUESS_SHIFT * self.norms**2, [])
        guess = guess_by_dual(limits, inverse, x - inverse(gradient))
        return x if guess is None else guess

    def x(self) -> Array:
        """Exactly zero where a lasso holds it there, and infinite beyond a bound that holds it."""
        x = self.newton.x.copy()
        for piece in self.rows:
            if isinstance(piece, Norms) and piece.block.is_identity:
                x[piece.zeros()] = 0
        if self.box:
            held = self.box.multipliers
            x = np.where(held == 0, x, np.copysign(math.inf, held))
        return x

    def multipliers(self) -> Multipliers:
        values = np.concatenate([piece.multipliers for piece in self.rows])
        doubts = self.stalls >= SUSPICIOUS
        return Multipliers(values, -self.misfit.multipliers, doubts_feasibility=doubts)

    def recent_move(self) -> float:
        """How far x has come, for unit columns, in about the second half of the iterations."""
        return float(np.linalg.norm(self.norms * (self.newton.x - self.trail[0][1])))

    def _run(self) -> Iterator[None]:
        newton, steps, idle = self.newton, 0, 0
        least = last_violation = math.inf
        units = np.sqrt(self.rows[-1].stiffness)
        for total in itertools.count(1):
            if idle == HOPELESS or (steps == MOST_STEPS and newton.system is not None):
                return
            if total == EASY_STEPS and self.rtol == self.pace.aim * self.problem.rtol:
                self.rtol, self.tolerances = ITERATIVE.aim * self.problem.rtol, None
            yield from newton.step()
            steps += 1
            self._leave_trail()
            short = self._assess()
            if not self.objective + newton.gain_left < math.inf or math.isnan(short.factor):
                return
            self.estimate = short.factor
            if short.factor <= 1:  # what remains is to bring the gradient to zero
                self.estimate = min(newton.gain_left / short.allowed, 1)
                if not newton.is_gaining(final=self.estimate < 1):
                    if self.rtol <= DOUBLE_EPS:
                        return
                    yield from self._ask_for_check()
                    self.rtol, least = max(TIGHTER * self.rtol, DOUBLE_EPS), math.inf
                    self.tolerances = None
            elif newton.gain_left <= SOLVED * max(self._change(short), short.allowed):
                idle = 0 if short.factor < PROGRESS * least else idle + 1
                # On a fixed scale, since a violation that stays looks smaller if x grows.
                violation = float((short.errors[len(self.rows) - 1] * units).max())
                has_stalled = short.violation > 1 and violation > PROGRESS * last_violation
                self.stalls = has_stalled * (self.stalls + 1)
                least, last_violation = min(least, short.factor), violation
                self._update(short, self.pace.growths[(steps > 2) + (steps > 5)])
                steps = 0
                if self.stalls == SUSPICIOUS:
                    yield from self._ask_for_check()
            yield

    def _ask_for_check(self) -> Iterator[None]:
        estimate, self.estimate = self.estimate, 0.0
        yield
        self.estimate = estimate

    def _leave_trail(self) -> None:
        if self.iterations >= TRAIL_SPACING * self.trail[-1][0]:
            self.trail.append((self.iterations, self.newton.x))
        while len(self.trail) > 2 and 2 * self.trail[1][0] <= self.iterations:
            del self.trail[0]

    def _assess(self) -> Shortfall:
        """For the x that the driver gets. Putting that on its bounds, or at zero, moves every
        row's product, so the errors of those unknowns count for the other terms too."""
        self.objective = sum(piece.value() for piece in self.newton.pieces)
        allowed = self.rtol * self.objective + self.rounding + TINY
        allowed += self.pace.aim * negligible_objective(self.problem)
        errors = [piece.errors() for piece in self.smoothed]
        slacks = [piece.slacks(error) for piece, error in zip(self.smoothed, errors, strict=True)]
        block, violations = self.terms.constraints, np.zeros(1)
        if block is not None:
            violations = errors[len(self.rows) - 1]
        for piece, error, slack in zip(self.smoothed, errors, slacks, strict=True):
            if piece.block.is_identity and len(self.smoothed) > 1:
                slack += self.terms.steepness * error
                violations = violations if block is None else violations + block.magnitudes @ error
        if block is not None:
            if self.tolerances is None:
                self.tolerances = allowed_violations(self.problem, block, self.newton.x, self.rtol)
            violations = violations / self.tolerances
        violation = float(violations.max())
        gap = min(float(sum(slack.sum() for slack in slacks)), self.objective)
        return Shortfall(
            allowed, errors, slacks, violations, violation, max(gap / allowed, violation)
        )

    def _change(self, short: Shortfall) -> float:
        """What an update would add to the Lagrangian, twice."""
        pairs = zip(self.smoothed, short.errors, strict=True)
        return float(sum(piece.stiffness @ (error * error) for piece, error in pairs))

    def _update(self, short: Shortfall, growth: float) -> None:
        """Stiffen the groups that stand in the way of the aim, and move on to new multipliers."""
        share, block = short.allowed / sum(map(len, short.slacks)) / 2, self.terms.constraints
        for piece, error, slack in zip(self.smoothed, short.errors, short.slacks, strict=True):
            wanted = slack > share
            if piece.block is block:
                wanted |= short.violations > 1
            elif piece.block.is_identity and block is not None:
                wanted |= (short.violations > 1) @ block.magnitudes > 0
            piece.stiffen(error, wanted, growth)
        x, u = self.newton.x, self.multipliers().values
        self.rounding = rounding_in(self.problem, self.terms, x, u, self.objective) / 4
        if self.stalls > SUSPICIOUS and short.violation * self.rtol <= self.problem.rtol / 2:
            self.rtol = self.problem.rtol / 2  # the constraints agree only within the tolerance
        self.newton.measure()
        self.tolerances = None


def _units(problem: Problem) -> Array:
    """The columns' norms. The usual norm stands in where the data do not see an unknown, and where
    an operator's estimate may differ from it only by chance."""
    norms, is_exact = problem.column_norms(), isinstance(problem.operator, Rows)
    norms = norms * (norms > UNSEEN * norms.max())
    if is_exact and norms.all():
        return norms
    usual = float(np.median(norms[norms > 0])) if norms.any() else 1.0
    chance = 1 if is_exact else CHANCE
    return np.where(
        (norms > 0) & ((norms > chance * usual) | (chance * norms < usual)), norms, usual
    )
