"""The progress bar."""

from __future__ import annotations

import math
from collections.abc import Sequence
from time import perf_counter
from typing import Any

from .._result import SUCCESS
from .solution import Solution

SECONDS_BETWEEN_UPDATES = 0.1


def new_bar(**settings: Any) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm(**settings)


class ProgressBar:
    """Shows how far the residual has come towards the tolerance, on a log scale."""

    solutions: Sequence[Solution] = ()

    def __init__(self) -> None:
        self.bar = new_bar(total=100, bar_format="{percentage:3.0f}%|{bar}| {elapsed} {desc}")
        self.shown = -math.inf

    def due(self) -> bool:
        return perf_counter() - self.shown > SECONDS_BETWEEN_UPDATES

    def announce(self, activity: str) -> None:
        self.bar.set_description_str(activity)
        self.shown = -math.inf

    def show(self, iteration: int, norms: Sequence[float]) -> None:
        self.shown = perf_counter()
        shares = [_share(*both) for both in zip(self.solutions, norms, strict=True)]
        self.bar.n = 100 * min(shares, default=1)
        if not shares:
            self.bar.set_description_str("no right-hand sides are left")
            return
        slowest = shares.index(min(shares))
        self.bar.set_description_str(
            f"iteration {iteration}, residual {norms[slowest]:.1e}, "
            f"tolerance {self.solutions[slowest].problem.tolerance:.1e}"
        )

    def close(self) -> None:
        self.bar.close()


def _share(solution: Solution, norm: float) -> float:
    if solution.status in SUCCESS:
        return 1.0
    problem, first, share = solution.problem, solution.start.iterate.norm, 0.0
    aim = max(problem.tolerance, problem.operator.eps * problem.b_norm)
    if first > norm > 0 and first > aim > 0:
        share = math.log(first / norm) / math.log(first / aim)
    if 0 < solution.best.optimality < 1 and 0 < problem.rtol < 1:
        share = max(share, math.log(solution.best.optimality) / math.log(problem.rtol))
    return min(share, 0.99)
