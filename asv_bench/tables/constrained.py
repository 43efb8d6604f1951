"""Small constrained problems beside OSQP."""

from __future__ import annotations

import math

from benchmarks.constrained import PROBLEMS, beside_osqp

from . import header, milliseconds, row


def against_osqp() -> None:
    header("Small constrained problems, in ms", "problem", "`solve`", "steps", "OSQP", "ratio")
    for name, make in PROBLEMS.items():
        ours, theirs = beside_osqp(problem := make())
        rival = (
            [milliseconds(theirs), f"{ours / theirs:.2f}"] if theirs < math.inf else ["fails", ""]
        )
        row(name, milliseconds(ours), problem.solve().iterations, *rival)
