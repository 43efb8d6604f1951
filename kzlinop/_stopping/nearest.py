"""Criteria for the way from any least-squares solution to the one nearest x0."""

from __future__ import annotations

import math
from collections.abc import Mapping

from .._floats import TINY
from .._problem import Iterate, Problem
from .._result import Status
from .._typing import Array
from .criterion import Criterion, Evidence, Verdict
from .least_squares import (
    LARGEST_EXCUSE,
    fit_distance,
    gradient_excuse,
    has_true_adjoint,
    optimality_of,
)
from .residual import Residual

# A Gaussian probe that is recovered this closely had no part in a null space, but for a
# chance of the same size.
RECOVERED = 1e-4
# Two residuals each have their rounding error.
FINAL_ROUNDINGS = 2


class SameFit(Criterion):
    """x fits as well as a known minimum: the second of the paper's two stages, A x = A x̂.

    `minima` has one for each column of b. They have spent half of the tolerance.
    """

    goal = "the solution nearest x0 has the same fit"

    def __init__(self, minima: Mapping[int, Iterate], may_minimize: bool) -> None:
        self.minima, self.may_minimize = minima, may_minimize
        self.residual = Residual()

    def remainder(self, problem: Problem, iterate: Iterate) -> Array:
        return iterate.residual - self.minima[problem.column].residual

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        minimum = self.minima[problem.column]
        distance = math.inf if iterate.norm == math.inf else fit_distance(problem, iterate, minimum)
        aim = problem.rtol * minimum.norm / 2 if self.may_minimize else 0.0
        if minimum.norm < problem.tolerance:
            aim = problem.tolerance - minimum.norm
        aim = max(aim, problem.operator.eps * problem.b_norm / 4, TINY)
        return Verdict(iterate, distance, distance / aim)

    def check(self, problem: Problem, iterate: Iterate, evidence: Evidence) -> Verdict:
        converged = self.residual.check(problem, iterate, evidence)
        verdict = self.opening(problem, converged.iterate)
        if converged.met:
            return verdict._replace(met=True, status=converged.status)
        if iterate.norm == math.inf or not (self.may_minimize or evidence.final):
            return verdict
        if verdict.gap > 1:
            rounding = problem.rounding_level(iterate) if evidence.final else 0.0
            if verdict.distance > FINAL_ROUNDINGS * rounding:
                return verdict
            if FINAL_ROUNDINGS * rounding > LARGEST_EXCUSE * iterate.norm:
                return verdict._replace(met=True)
        if not self.may_minimize:
            return verdict._replace(met=True)
        precise = problem.operator.is_copy
        if precise:
            verdict = self.opening(problem, problem.measure(iterate.x, precise))._replace(
                gap=verdict.gap
            )
        size = problem.operator.kernels.norm(problem.gradient(verdict.iterate, precise))
        optimality = optimality_of(problem, size)
        gap = optimality / max(problem.rtol, gradient_excuse(problem, iterate, optimality), TINY)
        status = Status.LEAST_SQUARES if gap <= 1 and has_true_adjoint(problem) else None
        met = gap <= 1 or evidence.final  # then x is the answer, even if it is no success
        return verdict._replace(gap=gap, met=met, status=status, products=1 + precise)


class NullProbe(Criterion):
    """For A x = A z: met once x is z, or else as near as rounding lets it come.

    What is left of z then lies in the null space. `probes` has z for each column.
    """

    goal = "probed the null space of A"

    def __init__(self, probes: Mapping[int, Array]) -> None:
        self.probes = probes
        self.residual = Residual()

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        return self.residual.opening(problem, iterate)

    def check(self, problem: Problem, iterate: Iterate, evidence: Evidence) -> Verdict:
        verdict = self.opening(problem, iterate)
        rest = (self.probes[problem.column] - iterate.x) * problem.column_norms()
        left = problem.operator.kernels.norm(rest)
        return verdict._replace(
            met=left <= RECOVERED or verdict.gap <= 1, gap=min(verdict.gap, left / RECOVERED)
        )
