"""The plan for `compat`: its own iteration is the first row, and the factorizations the rest."""

from __future__ import annotations

import math
from collections.abc import Collection
from time import perf_counter

from .._driver import Driver, Halted, Monitor, Progress, Report, Stage
from .._options import Options
from .._precondition import Factor
from .._strategy import Context, tables
from .._strategy.candidate import Role
from .._strategy.goal import Goal
from .._strategy.named import PLAIN
from .._strategy.plan import Plan
from .iteration import FIRST_REVIEW, Iteration
from .rules import FITTED, FITTED_TO_ROUNDING, SOLVED, SOLVED_TO_ROUNDING, Answer, State

# A factorization gains many digits with each step, so it is asked for this many.
TOLERANCE = 1e-10
# What a recomputed residual or gradient can be held to, whatever the caller's tolerances.
ATTAINABLE = 1e-14


class CompatDriver(Driver):
    """Where the plan asks for CG without a preconditioner, it goes on with `iteration`."""

    iteration: Iteration

    def start(self, stage: Stage, most: int, leads: bool) -> Report:
        if stage.method is not PLAIN.method:
            return super().start(stage, most, leads)
        if self.iteration.cg.iterations:  # which were made before the plan began
            return self._report()
        return self.resume(stage, (0,), most, leads)

    def resume(self, stage: Stage, columns: Collection[int], most: int, leads: bool) -> Report:
        if stage.method is not PLAIN.method:
            return super().resume(stage, columns, most, leads)
        if self.iteration.advance(max(2 * self.iteration.cg.iterations, FIRST_REVIEW)):
            raise Halted
        return self._report()

    def inspect(self, stage: Stage) -> Report:
        own = stage.method is PLAIN.method
        return self._report() if own else super().inspect(stage)

    def _report(self) -> Report:
        return self.iteration.report(Progress(0, self.solutions[0].start, None))


def planned(iteration: Iteration, known: Factor | None) -> Answer | None:
    """None if no factorization has served, and the iteration is still to be finished.

    `known` is a factorization that is already paid for.
    """
    request, rules = iteration.cg.request, iteration.rules
    rtol = min(max(min(rules.atol, rules.btol), ATTAINABLE), TOLERANCE)
    options = Options(rtol=rtol, lstsq=True, damp=request.damp, maxiter=2**62)
    cache, setup, names, (solution,), _ = request.system.pose(request.residual, None, options)
    if known is not None:
        cache.built[type(known)] = known
    context = Context(cache, setup, names, [solution.problem])
    driver = CompatDriver(
        cache.operator.comm, setup.maxiter, [solution], Monitor(options, perf_counter())
    )
    driver.iteration = iteration
    rivals = [row for row in tables.AUTO if tables.factors(row) and row.role is Role.REGULAR]
    if rules.may_regularize:
        rivals, context.may_build = [], False
    goal = Goal(solution.problem, solution.start)
    try:
        Plan(context, driver, lambda _: (PLAIN, *rivals), [goal]).run()
    except Halted:
        return iteration.answer
    return _judge(driver, rtol)


def _judge(driver: CompatDriver, rtol: float) -> Answer | None:
    request, rules = driver.iteration.cg.request, driver.iteration.rules
    # Past conlim, the exact solution is the very thing that the caller is guarding against.
    if not (driver.factor and (condition := driver.factor.estimate_condition()) < rules.conlim):
        return None
    step = driver.solutions[0].best.iterate.x
    norms = request.measure(step)
    A_norm = math.hypot(driver.factor.operator.frobenius, request.damp * math.sqrt(len(step)))
    slope = norms.gradient / norms.damped if norms.damped else 0.0
    state = State(norms.damped, slope, norms.x, A_norm, 1.0)
    # Only at this accuracy is it sure to be ahead of where the iteration would have ended.
    istop = rules._replace(atol=rtol, btol=rtol).verdict(state, request.b_norm)
    if istop not in (SOLVED, FITTED):
        return None
    if rules.verdict(state, request.b_norm) not in (SOLVED, FITTED):
        istop = SOLVED_TO_ROUNDING if istop == SOLVED else FITTED_TO_ROUNDING
    iterations = driver.iteration.cg.iterations + driver.iterations
    return Answer(step, istop, iterations, norms, A_norm, condition)
