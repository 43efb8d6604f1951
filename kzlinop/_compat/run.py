"""One call: iterate until a rule holds, unless the plan finds a factorization cheaper."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._precondition import Factor
from .._precondition.factor import OVERHEAD
from .arguments import Request
from .iteration import FIRST_REVIEW, Iteration, show_row
from .planned import planned
from .recurrences import Recurrence
from .rules import REASONS, START, Answer, Rules


def run(
    kind: type[Recurrence], request: Request, rules: Rules, show: bool, known: Factor | None = None
) -> Answer:
    if show:
        print(
            f"kzlinop.compat.{kind.__name__.lower()}: A is {request.shape[0]} by "
            f"{request.shape[1]}, damp {request.damp:g}, atol {rules.atol:g}, btol {rules.btol:g}, "
            f"conlim {rules.conlim:g}, at most {rules.limit:g} iterations"
        )
        show_row("iteration", "|r|", "|A'r|/|r|", "|x|", "|A|", "cond(A)")
    answer = _iterate(kind, request, rules, show, known)
    if show:
        print(f"istop {answer.istop} after {answer.iterations} iterations: {REASONS[answer.istop]}")
        print(f"|r| = {answer.norms.residual:.6e}, |x| = {answer.norms.x:.6e}")
    return answer


def _iterate(
    kind: type[Recurrence], request: Request, rules: Rules, show: bool, known: Factor | None
) -> Answer:
    operator = request.operator
    cg = kind(request) if request.residual_norm and operator.shape[1] and rules.limit > 0 else None
    if cg is None or not cg.gradient > 0:
        step = np.zeros(operator.shape[1], operator.dtype)
        return Answer(step, START, 0, request.measure(step), 0.0, 0.0)
    iteration = Iteration(cg, rules, show)
    # No set-up is cheaper than these first iterations, so they need no plan.
    if known is None and not iteration.advance(FIRST_REVIEW // 2):
        iteration.advance(max(FIRST_REVIEW, OVERHEAD // iteration.cost))
    answer = iteration.answer
    with contextlib.suppress(MemoryError):  # the iteration has all that it needs
        answer = answer or planned(iteration, known)
    answer = answer or iteration.advance(math.inf)
    assert answer is not None
    return answer
