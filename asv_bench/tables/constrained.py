"""Small constrained problems beside OSQP, and terms beside the same rows stacked by hand."""

from __future__ import annotations

import math

from benchmarks.constrained import (
    PROBLEMS,
    SMOOTHED,
    beside_a_heavy_row,
    beside_osqp,
    beside_stacking,
)

from . import header, milliseconds, row


def against_osqp() -> None:
    header("Small constrained problems, in ms", "problem", "`solve`", "steps", "OSQP", "ratio")
    for name, make in PROBLEMS.items():
        ours, theirs = beside_osqp(problem := make())
        rival = (
            [milliseconds(theirs), f"{ours / theirs:.2f}"] if theirs < math.inf else ["fails", ""]
        )
        row(name, milliseconds(ours), problem.solve().iterations, *rival)


def against_stacking() -> None:
    header("Terms beside rows stacked by hand, in ms", "problem", "as a term", "by hand", "ratio")
    times = {name: beside_stacking(name) for name in SMOOTHED}
    times["2,000 mixtures that sum to one, 200 × 12"] = beside_a_heavy_row()
    for name, (ours, by_hand) in times.items():
        row(name, milliseconds(ours), milliseconds(by_hand), f"{ours / by_hand:.2f}")
