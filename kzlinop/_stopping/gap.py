"""The test of success with L1, total variation or constraints.

F must be within `rtol * F` of its minimum by the duality gap, and each constraint must hold to
`rtol` on its own row's scale. The norm of an iterate is the root of 2 F.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._floats import UNREACHABLE
from .._problem import Iterate, Problem
from .._typing import Array
from .duality import Multipliers, allowed_violations, rounding_in, unresolved
from .fit import has_true_adjoint
from .residual import Residual
from .success import earned_status
from .verdict import NO_EVIDENCE, Evidence, Verdict

# In ranking two iterates, a relative violation below this counts as none, whatever `rtol` is.
SLIGHT = 1e-6


class Gap(NamedTuple):
    """Unless it `minimizes`, only a residual within the tolerance is a success."""

    minimizes: bool = True

    def needs_accuracy(self, problem: Problem) -> bool:
        return False

    def opening(self, problem: Problem, iterate: Iterate) -> Verdict:
        excess = _excess(problem, iterate.x)
        return Verdict(iterate, iterate.norm, violation=_violation(problem, excess))

    def check(
        self, problem: Problem, iterate: Iterate, evidence: Evidence = NO_EVIDENCE
    ) -> Verdict:
        verdict = self._assess(problem, iterate, evidence.multipliers)
        if verdict.status and problem.operator.is_copy:  # the caller's own A must agree
            again = problem.measure(iterate.x, precise=True)
            second = self._assess(problem, again, evidence.multipliers)
            return second._replace(products=verdict.products + second.products + 1)
        return verdict

    def _assess(self, problem: Problem, iterate: Iterate, offer: Multipliers | None) -> Verdict:
        terms, objective = problem.nonsmooth, iterate.norm * iterate.norm / 2
        assert terms is not None
        if not objective < math.inf:
            return Verdict(iterate, math.inf, violation=math.inf)
        excess, within = _excess(problem, iterate.x), iterate.norm <= problem.tolerance
        gap, products = objective, 0  # since F is never negative
        allowed = max(problem.rtol, UNREACHABLE) * objective + negligible_objective(problem)
        if offer is not None and excess <= 1:
            offer = offer._replace(values=terms.project(offer.values))
            allowed += rounding_in(problem, terms, iterate.x, offer.values, objective)
            slack = terms.slack(terms.times(iterate.x), offer.values)
            if slack <= allowed < objective:
                slack, products = slack + unresolved(problem, terms, iterate, offer, objective), 1
            gap = slack if slack < gap else gap
        # A square that has vanished says nothing.
        is_zero = not iterate.norm
        minimal = excess <= 1 and (is_zero or (gap <= allowed and allowed > 0))
        solved = within and excess <= 1 and not terms.has_penalty
        solved = solved and Residual().check(problem, iterate).status is not None
        believed = minimal and (gap == objective or has_true_adjoint(problem))
        status = earned_status(within, solved, believed, self.minimizes)
        is_noise_level = problem.tolerance > problem.rtol * problem.b_norm
        multipliers = None
        if offer is not None and terms.constraints is not None:
            multipliers = offer.values[terms.spans[-1]].copy()
        met = minimal or (solved and (is_noise_level or not self.minimizes))
        return Verdict(
            iterate, iterate.norm, met, status, products=products,
            optimality=gap / objective if objective and offer and excess <= 1 else math.inf,
            fit_gap=max(gap / allowed if allowed else math.inf, excess),
            violation=_violation(problem, excess), multipliers=multipliers,
        )  # fmt: skip


def negligible_objective(problem: Problem) -> float:
    """If F can be zero, no x is within `rtol * F` of that. This much is then near enough."""
    residual = problem.rtol * problem.rtol * problem.b_norm
    return residual * residual / 2


def _excess(problem: Problem, x: Array) -> float:
    """The largest violation of a constraint, over what is allowed."""
    assert problem.nonsmooth is not None
    if (block := problem.nonsmooth.constraints) is None:
        return 0.0
    if block.is_infeasible:
        return math.inf
    violations = block.violations(block.times(x.astype(np.float64, copy=False)))
    excess = float((violations / allowed_violations(problem, block, x, problem.rtol)).max())
    return excess if excess < math.inf else math.inf


def _violation(problem: Problem, excess: float) -> float:
    relative = excess * max(problem.rtol, problem.operator.eps)
    return min(relative, 2.0) if excess > 1 and relative > SLIGHT else 0.0
