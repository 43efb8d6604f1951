"""What `auto` expects of each way of iterating, in passes over A.

Plain CG runs first, and its rate gives its own cost. The others are priced against it, from the
shape of A and from the eigenvalues that CG's step lengths reveal.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence

import numpy as np

from .._driver import Run
from .._kernels import OPENMP
from .._methods.cgmn import is_tall
from .._operators import Operator, Rows
from .._problem import Problem

# What a change of method costs in Python and set-up, in operations.
HANDOVER = 250_000
# A forecast is believed up to this many times the iterations made, and beyond that is raised by
# up to this much, once a run is long enough to have a rate of its own.
STEADY, MOST_SLOWING, FAIR_RUN = 3, 4, 8
# The passes that even an easy system takes by sweeps: few if rows are to spare.
TALL_SWEEPS, OTHER_SWEEPS = 10, 30
# Eigenvalues of AᴴA with unit rows. Above the first, many rows point the same way, and sweeps
# slow CG down. Where CG still meets the second after some iterations, ARK needs fewer passes.
COHERENT, MANY_LARGE = 32, 16
# A residual that falls by less than this for each iteration, times their count, is at the
# noise in b, where sweeps cannot converge.
PLATEAU = 0.1
# Scaled columns lose the nearest solution, and finding it again takes this many solves in all.
NEAREST_SOLVES = 3
# Short of this foreseen gain, unit columns must prove themselves against so many plain iterations.
SURE_GAIN, TRIAL = 300, 48
# Probing a null space takes one solve, and then one for eight right-hand sides.
PROBE_SOLVES = 4
# Entries that pay for waking a thread, and for each entry of its own copy of x.
THREAD_ENTRIES, THREAD_COPIES = 250_000, 8
# The operations behind the default maxiter, and the least that a pass costs: in the kernels, and
# where it calls Python.
DEFAULT_BUDGET, BOUNDED_BUDGET = 4e9, 2e8
PASS_OVERHEAD, PYTHON_OVERHEAD = 50, 10_000


def default_maxiter(operator: Operator, bounded: bool) -> int:
    """SciPy's 10 n, or more where iterations are cheap: some seconds' worth in all."""
    price = operator.total_entries + 4 * operator.total_rows + PASS_OVERHEAD
    if bounded:  # noisy data runs to the end, so that must come soon
        return min(max(int(BOUNDED_BUDGET / price), 1000), 100_000)
    if operator.calls_python:
        price += PYTHON_OVERHEAD
    return max(10 * operator.shape[1], 1000, int(DEFAULT_BUDGET / price))


def worthwhile_workers(operator: Operator, columns: int, workers: int) -> int:
    """Each thread needs work enough to pay for itself. The answer depends on no machine."""
    if workers == 1 or not OPENMP or not isinstance(operator, Rows):
        return 1
    share = THREAD_ENTRIES / (1 if columns < 3 else 4) + THREAD_COPIES * operator.shape[1]
    return max(min(workers, int(operator.entries / share)), min(workers, columns // 8), 1)


def finite_termination(operator: Operator) -> int:
    """CG ends after as many iterations as A has singular values. With rounding, allow double."""
    return 2 * min(operator.total_rows, operator.shape[1]) + 2


def first_review(operator: Operator) -> int:
    """Three iterations give a rate. More come free while they cost less than a look does."""
    free = int(HANDOVER / 8 / operator.pass_cost)
    return 3 if free <= 3 else min(free, finite_termination(operator))


def _patience(operator: Operator) -> float:
    """The iterations of plain CG that cost no more than the easiest solve by sweeps."""
    return max(HANDOVER / operator.pass_cost, sweep_passes(operator))


def longest_opening(operator: Operator) -> int:
    """The iterations of plain CG that a good forecast alone can justify."""
    return min(int(4 * _patience(operator)), 3 * finite_termination(operator))


def is_promising(before: float, now: float, aim: float, span: int, operator: Operator) -> bool:
    """Whether a residual that fell so in `span` iterations will reach its aim for less than any
    change of plan would cost."""
    if not 0 < aim < now < before:
        return False
    return math.log(now / aim) * span <= _patience(operator) * math.log(before / now)


def is_worth_leaving(run: Run, passes: float) -> bool:
    """Whether CG looks set to cost more than a successor that needs so many passes."""
    remaining = min(run.forecast(), finite_termination(run.method.operator))
    return remaining > max(passes, HANDOVER / run.cost)


def foreseen_cost(run: Run) -> float:
    """What it will cost to finish this run.

    The rate so far is the best to hope for. Where even that needs many times the iterations made,
    the system is ill-conditioned, and CG slows down as it goes.
    """
    needed, made = run.forecast(), run.method.iterations
    slowing = min(max(needed / made / STEADY, 1), MOST_SLOWING) if made >= FAIR_RUN else 1
    return needed * slowing * run.cost


def sweep_passes(operator: Operator) -> float:
    return TALL_SWEEPS if is_tall(operator) else OTHER_SWEEPS


def has_met_noise(run: Run) -> bool:
    """Whether CG's residual has levelled off while its gradient goes on falling."""
    count = run.method.iterations
    rates = map(run.rates, run.live)
    return all(
        residual * count < min(PLATEAU, gradient * count / 10) for residual, gradient in rates
    )


def sweeps_may_hurt(run: Run) -> bool:
    """From plain CG's run: whether the rows may be too much alike for sweeps."""
    operator, method = run.method.operator, run.method
    if is_tall(operator):
        return False
    top = max(method.cg.rayleigh_quotients(t.column)[0] for t in run.trackers)  # type: ignore[attr-defined]
    return is_full(operator) or top * operator.total_rows / method.gradient_unit**2 > COHERENT


def is_full(operator: Operator) -> bool:
    return 2 * operator.total_entries > operator.total_rows * operator.shape[1]


def best_on_unit_rows(
    operator: Operator, eigenvalues: Sequence[float], undivided: bool
) -> str | None:
    """The cheapest method, from the eigenvalues that CG on unit rows has met; None if too few."""
    if len(eigenvalues) == 3 and max(eigenvalues) <= COHERENT and not is_full(operator):
        return "cgmn"
    if len(eigenvalues) < 8:
        return None
    return "ark" if undivided and statistics.median(eigenvalues[3:]) > MANY_LARGE else "cgnr"


def gain_from_unit_columns(problem: Problem) -> float:
    """By how much unit columns should cut CG's iterations.

    They go with the condition number, which the spread of the norms multiplies. CG disposes of a
    few outlying columns one at a time, so those are left out. A wide matrix has no gain to show,
    as its columns are not what limits its singular values. Collective.
    """
    if problem.operator.total_rows < problem.operator.shape[1]:
        return 1.0
    norms = problem.column_norms()
    norms = norms[norms > 0]
    if not len(norms):
        return 1.0
    outliers = int(math.sqrt(len(norms)) / 4)
    low, high = np.partition(norms, [outliers, -1 - outliers])[[outliers, -1 - outliers]]
    return float(high / low) / 2
