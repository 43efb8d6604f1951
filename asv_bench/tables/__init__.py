"""The tables that report.py prints."""

from __future__ import annotations

import statistics
from collections.abc import Sequence

import problems


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row("---", *["---:"] * (len(columns) - 1))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def mean(speedups: Sequence[float]) -> str:
    """The geometric mean, in which no problem counts as more than 10."""
    return f"{statistics.geometric_mean(min(speedup, 10) for speedup in speedups):.2f}"


def if_present(*names: str) -> tuple[str, ...]:
    """Real matrices, if their folder is known."""
    return names if problems.matrix_folder() else ()
