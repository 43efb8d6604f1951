"""How many iterations, threads and bytes a solve may have."""

from __future__ import annotations

from .. import _tuning as tuning
from .._kernels import OPENMP
from .._operators import Operator, Rows


def default_maxiter(operator: Operator, projections_alone: bool, bounded: bool = False) -> int:
    """SciPy's 10 n, or more where iterations are cheap: some seconds' worth in all."""
    cost = operator.total_entries + 4 * operator.total_rows + tuning.PASS_OVERHEAD
    if projections_alone:  # within bounds noisy data runs to the end, so that must come soon
        return min(max(int(tuning.BOUNDED_BUDGET / cost), 1000), 100_000)
    if operator.calls_python or bounded:  # projected CG takes its steps in Python
        cost += tuning.PYTHON_OVERHEAD
    return max(10 * operator.shape[1], 1000, int(tuning.DEFAULT_BUDGET / cost))


def has_free_turn(operator: Operator) -> bool:
    """Whether A is so small that the first row should run before any other is even priced."""
    return operator.pass_cost * tuning.SET_UP_PASSES <= tuning.HANDOVER


def first_turn(operator: Operator) -> int:
    """The iterations before a first review: those that cost less than the review does.

    But CG ends after as many as A has singular values, or twice as many with rounding.
    """
    side = min(operator.total_rows, operator.shape[1])
    return max(min(int(tuning.REVIEW_COST / operator.pass_cost), 2 * side + 2), tuning.FIRST_REVIEW)


def worthwhile_workers(operator: Operator, columns: int, workers: int) -> int:
    """Each thread needs work enough to pay for itself. The answer depends on no machine."""
    if workers == 1 or not OPENMP or not isinstance(operator, Rows):
        return 1
    share = tuning.THREAD_ENTRIES / (1 if columns < 3 else 4)
    share += tuning.THREAD_COPIES * operator.shape[1]
    return max(min(workers, int(operator.entries / share)), min(workers, columns // 8), 1)


def memory_limit(operator: Operator) -> float:
    """In bytes, the same on every rank. Collective."""
    entry = operator.dtype.itemsize + (0 if operator.all_dense else 4)
    size: float = operator.total_entries * entry
    if not operator.comm.serial:  # every rank holds the whole factor
        size /= len(operator.comm.gather(None))
    if any(operator.comm.gather(isinstance(operator, Rows) and operator.mapped)):
        return tuning.MAPPED_SHARE * size + tuning.ALLOWANCE
    return tuning.MEMORY_MULTIPLE * size + tuning.MEMORY_FLOOR


def is_small(operator: Operator, cost: float, height: int) -> bool:
    """Whether a dense factorization with that many rows may be built just to judge a fit.

    Memory then stays O(m + n), and it costs less than other evidence does.
    """
    m, n = operator.total_rows, operator.shape[1]
    return 0 < n * height <= max(tuning.SMALL_ENTRIES, tuning.SMALL_VECTORS * (m + n)) and (
        cost <= max(tuning.SMALL_COST, tuning.SMALL_PASSES * operator.pass_cost)
    )
