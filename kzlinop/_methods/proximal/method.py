"""Proximal Kaczmarz, as the driver sees it. Each right-hand side has a run of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._floats import widened
from ..._kernels import Termination
from ..._operators import Rows
from ..._precondition import Start
from ..._problem import Problem
from ..._stopping import NO_EVIDENCE, Evidence
from ..._stopping.duality import Multipliers
from ..._stopping.fit_error import STANDSTILL_RESOLUTION
from ..._typing import Array
from ..ark import Ark
from ..base import Method, RandomStream, Setup, Tracks, Work
from ..features import ANY_ROWS
from .gap import GapEstimate
from .passes import Objective, Passes, pass_cost
from .rows import parts_of
from .terms import Term

# Well-conditioned scans take this many passes for each factor of e in `rtol`, with the test.
FEWEST_PASSES_FOR_A_FOLD = 5
# A forecast is at most this many times shorter than the trend suggests.
MOST_HOPE = 3


class ProximalKaczmarz(Method):
    """For a quadratic problem, within any bounds. An iteration is a pass over the rows.

    It solves for the correction, so that a restart gets past rounding errors.
    """

    name = Ark.name
    supports = ANY_ROWS | {"damp", "bounds"}
    tracks = Tracks.GRADIENT
    keeps_nearest = restarts = True

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        super().__init__(setup, starts)
        options = setup.options
        # Who names no random method expects the same x each time.
        stream = (
            RandomStream(0) if options.rng is None and options.method == "auto" else setup.stream
        )
        self.bit_generator, self.starts = stream.bit_generator(), starts
        rows = _problem(starts[0]).operator  # which no M has scaled
        assert isinstance(rows, Rows)
        self.operator = self.rows = rows
        self.parts = parts_of(rows, options, setup.workers)
        nonsmooth = _problem(starts[0]).nonsmooth
        self.terms = [Term(block) for block in nonsmooth.blocks] if nonsmooth else []
        self.runs = [self._begin(column, start) for column, start in enumerate(starts)]

    def _begin(self, column: int, start: Start) -> Passes:
        problem, x = _problem(start), start.x.astype(widened(start.x.dtype))
        bounds = problem.bounds and (problem.bounds[0] - x, problem.bounds[1] - x)
        zero = np.zeros_like(x)
        prior = problem.origin - x if problem.damp else zero
        objective = Objective(
            self.rows, self.parts, start.residual, problem.damp, prior, bounds, ()
        )
        run = Passes(objective, zero, self.bit_generator)
        run.start_from(start.residual)
        self.estimates.report(column, start.norm)
        return run

    def advance(self, limit: int) -> int:
        for column in self.estimates.running():
            self.runs[column].run()
            self._report(column, self.runs[column].termination())
        return 1

    def _report(self, column: int, termination: Termination) -> None:
        """The true gradient is the method's own, plus Aᴴ times what y lacks of the residual."""
        run = self.runs[column]
        norm = run.misfit(run.scaled_x())
        gradient = math.hypot(run.gradient_norm(), run.mismatch())
        self.estimates.report(column, norm, gradient / norm if norm else 0.0, termination)

    def gradient_scale(self, column: int) -> tuple[float, float]:
        return (self.operator.frobenius / self.runs[column].row_norm or 1.0), self.operator.eps

    def forecast(self, column: int, by_trend: float) -> float:
        """The trend is too gloomy while ρ is settling, so the rate that ρ promises counts too."""
        aim = STANDSTILL_RESOLUTION * max(self.setup.options.rtol, self.rows.eps)
        folds = math.log(max(self.estimates.read(column)[1] / aim, 1))
        return min(by_trend, max(folds / self.runs[column].slow_response, by_trend / MOST_HOPE))

    def correction(self, column: int) -> Array:
        """It is infinite for an unknown on a bound, which clipping then puts exactly there."""
        run = self.runs[column]
        correction = self._moved(column)
        if run.lower is not None:
            correction[run.w <= run.lower] = -math.inf
            correction[run.w >= run.upper] = math.inf
        return correction.astype(self.operator.dtype, copy=False)

    def _moved(self, column: int) -> Array:
        run = self.runs[column]
        return run.w.astype(widened(run.w.dtype)) * run.scale

    def evidence(self, column: int, thorough: bool) -> Evidence:
        run = self.runs[column]
        if not thorough or not (norm := self.estimates.read(column)[0]):
            return NO_EVIDENCE
        gradient = run.gradient() * (run.row_norm / norm) * run.row_norm
        return Evidence(run.residual_multipliers(), gradient)

    @property
    def iteration_cost(self) -> float:
        return len(self.runs) * pass_cost(self.parts, self.terms)

    def work(self, iterations: int) -> Work:
        rows, sweeps = self.rows, float(np.mean([run.swept for run in self.runs]))
        return Work(iterations, iterations * (4 * rows.entries + 6 * rows.shape[0]) + 4 * sweeps)


class NonsmoothKaczmarz(ProximalKaczmarz):
    """With L1, total variation or constraints. These depend on x itself, so it solves for that."""

    supports = ProximalKaczmarz.supports - {"complex"} | {"nonsmooth terms"}
    tracks = Tracks.FIT
    keeps_nearest = restarts = False

    def __init__(self, setup: Setup, starts: Sequence[Start]) -> None:
        self.gaps: list[GapEstimate] = []
        super().__init__(setup, starts)

    def _begin(self, column: int, start: Start) -> Passes:
        problem = _problem(start)
        prior = problem.origin if problem.damp else np.zeros_like(start.x)
        objective = Objective(
            self.rows, self.parts, problem.b, problem.damp, prior, problem.bounds, self.terms
        )
        run = Passes(objective, start.x, self.bit_generator)
        if start.x.any():
            run.start_from(start.residual)
        self.gaps.append(gap := GapEstimate(problem, run, start.norm))
        self.estimates.report(column, gap.norm, gap.shortfall)
        return run

    def _report(self, column: int, termination: Termination) -> None:
        gap = self.gaps[column]
        gap.update()
        self.estimates.report(column, gap.norm, gap.shortfall, termination)

    def forecast(self, column: int, by_trend: float) -> float:
        """The terms may converge more slowly than ρ promises."""
        return by_trend

    def _moved(self, column: int) -> Array:
        return super()._moved(column) - self.starts[column].x

    def evidence(self, column: int, thorough: bool) -> Evidence:
        run = self.runs[column]
        distance = self.gaps[column].distance(run.scaled_x()) if run.count else math.inf
        offer = Multipliers(run.term_multipliers(), run.residual_multipliers(), distance)
        return Evidence(multipliers=offer)


def _problem(start: Start) -> Problem:
    assert start.problem is not None
    return start.problem
