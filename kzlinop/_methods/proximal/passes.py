"""Proximal Kaczmarz for one right-hand side: the passes, and the choice of ρ.

Adding `ρ/2 * |x - centre|**2` to the objective makes x a function of the multipliers. With
`curvature = ρ + damp**2`, y for the rows of A and u for those of the terms,

    x = clip(w),  w = (ρ * centre + damp**2 * prior + Aᴴy - Kᵀu) / curvature.

Kaczmarz steps raise the dual objective row by row, while the centre follows x. That is the
proximal point method with coordinate ascent inside, and close to the stochastic primal-dual method
of Chambolle, Ehrhardt, Richtárik and Schönlieb. docs/algorithms.md has the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._floats import hypot, inverses, is_single, power_of_two, widened
from ..._kernels import Termination
from ..._kernels.proximal import Point
from ..._operators import Rows
from ..._typing import Array
from .rows import Part, RowSteps
from .terms import Term, TermSteps

# These values took about the fewest passes on scans, blurs, inpainting and random matrices, with
# smoothing and with total variation at strengths a hundredfold apart.

# A pass over A is cut into pieces. The centre moves before each, and the terms are swept after it.
PIECES = 8
# The centre moves by this many times its distance from x in a pass. Convergence is proved for 1.
# The faster speed needs steps on A's rows that fall a little short.
SPEED, SAFE_SPEED, RELAXATION = 2.0, 1.0, 0.85
# The safe speed takes over once the moves of a pass are this many times the least so far, squared.
UNSTABLE = 100
# A term is swept again while that gains this share of what A's rows do at the same cost.
WORTHWHILE = 0.2
# The first ρ, over the squared norm of a typical row, and its limits.
FIRST_RHO, LEAST_RHO, MOST_RHO = 0.5, 1e-12, 1e12
# ρ is right where the multipliers' gain is this many times the centre's, over the speed.
BALANCE = 1.35
# A pass multiplies ρ by the imbalance, cut to a factor of ten, to at most this power. After the
# early passes the power falls, since a ρ that keeps swinging pumps energy into the iteration.
AGILITY, MOST_IMBALANCE, EARLY_PASSES = 0.25, 10, 12
# Applying a new ρ costs several vector operations, so smaller changes wait.
LEAST_CHANGE = 1.1
# Rounding errors in w act as a linear term. So in single precision, w is computed afresh after
# this many passes.
REFRESH = 32
# Moves within this many roundings of the unknowns may be noise. They are, once they have set no new
# low for this many passes and an eighth of the run.
ROUNDINGS, NO_NEW_LOW = 100, 6
# In operations: Python's share of a pass.
PYTHON_COST = 60_000


class Objective(NamedTuple):
    """`|A x - b|**2 / 2 + damp**2 * |x - prior|**2 / 2` plus the terms, within the bounds."""

    rows: Rows
    parts: Sequence[Part]  # of those rows
    b: Array
    damp: float
    prior: Array
    bounds: tuple[Array, Array] | None
    terms: Sequence[Term]


class Passes:
    """The kernels' x is the caller's over `scale`. ρ and the curvature are over `row_norm**2`."""

    def __init__(
        self, objective: Objective, start: Array, bit_generator: np.random.BitGenerator
    ) -> None:
        """`start` lies within the bounds."""
        rows, (m, n) = objective.rows, objective.rows.shape
        self.objective, self.rows = objective, rows
        self.shares = rows.lengths() * (rows.norms > 0) / max(rows.entries, 1)  # of a pass's work
        self.row_norm = typical(rows.norms, self.shares) or objective.damp or 1.0
        self.mean_square = float(self.shares @ np.minimum(rows.norms / self.row_norm, 1e100) ** 2)
        self.damping = min(objective.damp / self.row_norm, 1e100) ** 2
        sizes = [rows.norm(objective.b) / self.row_norm, rows.kernels.norm(start)]
        sizes += [term.distance(start) for term in objective.terms]
        self.scale = power_of_two(max(*sizes, rows.kernels.norm(objective.prior)))

        self.dtype = objective.parts[0].dtype
        self.unknowns = np.zeros(n + m, self.dtype)
        self.w, self.slack = self.unknowns[:n], self.unknowns[n:]  # slack = y / sqrt(curvature)
        self.b = objective.b.astype(widened(rows.dtype)) / self.scale
        self.centre, self.prior = self._scaled(start), self._scaled(objective.prior)
        bounds = objective.bounds
        self.lower = None if bounds is None else self._scaled(bounds[0])
        self.upper = None if bounds is None else self._scaled(bounds[1])
        real = self.w.real.dtype
        self.point = Point(self.w.view(real), self.centre.view(real), self.lower, self.upper)
        self.term_steps = [
            TermSteps(term, self.point, real, self.row_norm, self.scale, bit_generator)
            for term in objective.terms
        ]
        # The lasso comes last, so that its zeros are exact after a pass.
        self.sweep_order = sorted(self.term_steps, key=lambda steps: steps.term.block.is_identity)
        self.weights, self.rhs = np.empty(m), np.empty(m, self.dtype)
        system = self.weights, self.rhs, self.unknowns, (self.lower, self.upper)
        self.row_steps = [
            RowSteps(part, *system, PIECES, bit_generator) for part in objective.parts
        ]
        self.rows_cost = sum(part.cost for part in objective.parts)
        self.speed, self.count = SPEED, 0
        self.swept = 0.0  # the cost of all sweeps so far
        # Of the last pass: twice the rise of the dual objective by A's rows and by the terms, and
        # the mean of `ρ * |x - centre|**2`. All are over the curvature.
        self.row_gain = self.term_gain = self.centre_gain = 0.0
        self.least_moves, self.least_at = math.inf, 0
        self.rho = self.wanted_rho = FIRST_RHO
        self.w[:] = self._anchor()
        self._set_rho(FIRST_RHO)

    def _scaled(self, v: Array) -> Array:
        return (v.astype(widened(v.dtype)) / self.scale).astype(self.dtype)

    @property
    def curvature(self) -> float:
        return self.rho + self.damping

    @property
    def slow_response(self) -> float:
        """As `response`, for the long rows. At the right ρ, the error falls at this rate."""
        return self.curvature / (self.curvature + self.mean_square)

    @property
    def moves(self) -> float:
        """The squared length of the last pass's moves, which vanishes only at a solution."""
        return self.row_gain + self.term_gain + self.centre_gain

    def _anchor(self) -> Array:
        """The w of zero multipliers."""
        if not self.damping:
            return self.centre
        return self.centre + (self.damping / self.curvature) * (self.prior - self.centre)

    def _set_rho(self, rho: float) -> None:
        """The centre and the multipliers stay, and w follows."""
        old = self.curvature
        self.w -= self._anchor()
        self.rho = rho
        self.w *= old / self.curvature
        self.w += self._anchor()
        self.slack *= math.sqrt(old / self.curvature)
        self.least_moves *= old / self.curvature
        for steps in self.term_steps:
            steps.set_curvature(old, self.curvature)
        self.root = self.row_norm * math.sqrt(self.curvature)
        weights = inverses(hypot(self.rows.norms, self.root), self.rows.dtype)
        # The share of its way to the residual that a typical y goes in one step.
        self.response = float(self.shares @ (self.root * weights) ** 2) or 1.0
        np.multiply(weights, math.sqrt(RELAXATION), out=self.weights)
        np.multiply(self.b, self.weights, out=self.rhs, casting="same_kind")
        for part in self.row_steps:
            part.set_damp(self.root)

    def start_from(self, residual: Array) -> None:
        """Set y to the best multiple of the start's residual, which is all of it at a minimum."""
        wide = residual.astype(widened(residual.dtype)) / self.scale / self.root
        slack = wide.astype(self.rows.dtype, copy=False)
        move = self.rows.adjoint(slack) / self.root
        if size := self.rows.norm(slack):
            share = 1 / (1 + (self.rows.kernels.norm(move) / size) ** 2)
            self.slack[:] = share * slack
            self.w += share * move

    def run(self) -> None:
        """Make one pass."""
        if not 1 / LEAST_CHANGE < self.wanted_rho / self.rho < LEAST_CHANGE:
            self._set_rho(self.wanted_rho)
        if is_single(self.dtype) and self.count % REFRESH == REFRESH - 1:
            self._refresh()
        for part in self.row_steps:
            part.shuffle()
        for steps in self.term_steps:
            steps.shuffle()
        pull = self.rho / self.curvature
        self.row_gain = self.term_gain = self.centre_gain = 0.0
        for piece in range(PIECES):
            self.centre_gain += pull * self.point.move_centre(self.speed / PIECES, pull) / PIECES
            gain = sum(part.run(piece) for part in self.row_steps)
            self.row_gain += gain
            self._sweep_terms(gain)
        self.count += 1
        self._adapt()

    def _sweep_terms(self, row_gain: float) -> None:
        """Each gets one sweep, and more while they pay, up to the cost of a piece of A."""
        for steps in self.sweep_order:
            term = steps.term
            share = PIECES * term.cost / self.rows_cost
            most = 1 if term.block.is_identity else max(int(1 / share), 1)
            gain, count = steps.kernel.run(most, WORTHWHILE * share * row_gain)
            self.term_gain += gain
            self.swept += count * term.cost

    def _refresh(self) -> None:
        pulls = sum(steps.pull() for steps in self.term_steps)
        self.w[:] = self._anchor() + (self.rows.adjoint(self.slack) / self.root - pulls)

    def _adapt(self) -> None:
        """With too small a ρ the multipliers swing, and with too large a one the centre creeps."""
        if self.moves > UNSTABLE * self.least_moves:
            self.speed = SAFE_SPEED
        if self.moves < self.least_moves:
            self.least_moves, self.least_at = self.moves, self.count
        if self.count == 1 or not 0 < self.moves < math.inf:
            return
        dual, primal = self.row_gain + self.term_gain, BALANCE * self.speed * self.centre_gain
        imbalance = max(dual, primal / MOST_IMBALANCE) / max(primal, dual / MOST_IMBALANCE)
        # ρ must change no faster than y can respond. Lowering it magnifies the error in y, so that
        # waits for the long rows, which are the slowest.
        response = self.response if imbalance > 1 else self.slow_response
        power = AGILITY * min(response, EARLY_PASSES / self.count)
        self.wanted_rho = min(max(self.wanted_rho * imbalance**power, LEAST_RHO), MOST_RHO)

    def termination(self) -> Termination:
        if not self.moves < math.inf:
            return Termination.DIVERGED
        if self.moves and self.count - self.least_at < NO_NEW_LOW + self.count // 8:
            return Termination.RUNNING
        vectors = [self.unknowns, *(steps.u for steps in self.term_steps)]
        size = math.hypot(*map(self.rows.kernels.norm, vectors))
        noise = ROUNDINGS * self.rows.eps * size
        return Termination.ROUNDING if self.moves <= noise * noise else Termination.RUNNING

    def mismatch(self) -> float:
        """About `|b - A @ x - y|`, from the residuals that the last pass met."""
        return self.root * self.scale * math.sqrt(self.row_gain / self.response)

    def gradient_norm(self) -> float:
        """About the norm of the gradient over `row_norm`, from the centre's last moves."""
        return self.root * self.scale * math.sqrt(self.rho * self.centre_gain)

    def gradient(self) -> Array:
        """`Aᴴy - Kᵀu - damp**2 * (x - prior)`, less what the bounds absorb; over `row_norm**2`."""
        return (self.scaled_x() - self.centre) * np.float64(self.rho * self.scale)

    def misfit(self, x: Array) -> float:
        """About the norm of the residual with the damping term, given `scaled_x`."""
        norm, damp = self.rows.kernels.norm, self.objective.damp
        damped = damp * norm(x - self.prior) if damp else 0.0
        known = self.scale * math.hypot(self.root * norm(self.slack), damped)
        return math.hypot(known, self.mismatch())

    def scaled_x(self) -> Array:
        return self.w.copy() if self.lower is None else np.clip(self.w, self.lower, self.upper)

    def residual_multipliers(self) -> Array:
        """y in the caller's units. It tends to `b - A @ x`."""
        return self.slack.astype(widened(self.slack.dtype)) * self.root * self.scale

    def term_multipliers(self) -> Array:
        return np.concatenate([steps.multipliers(self.curvature) for steps in self.term_steps])


def pass_cost(parts: Sequence[Part], terms: Sequence[Term]) -> float:
    """In operations, if each term's sweeps take half of what they may."""
    rows = sum(part.cost for part in parts)
    sweeps = sum(max(PIECES * term.cost, rows / 2) for term in terms)
    return rows + sweeps + PIECES * parts[0].rows.shape[1] + PYTHON_COST


def typical(norms: Array, shares: Array) -> float:
    """Their geometric mean, with those weights; 0 if all are zero."""
    if not (some := shares > 0).any():
        return 0.0
    return math.exp(np.average(np.log(norms[some]), weights=shares[some]))
