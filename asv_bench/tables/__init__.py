"""The tables that report.py prints."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import Any

import problems


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row("---", *["---:"] * (len(columns) - 1))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def mean(speedups: Sequence[float], cap: float = 10) -> str:
    """The geometric mean, in which no problem counts as more than `cap`."""
    return f"{statistics.geometric_mean(min(speedup, cap) for speedup in speedups):.2f}"


def how(result: Any) -> str:
    """The last stage of a solve, in a word or two."""
    last = result.stages[-1]
    return "factor" if last.preconditioner == "factor" else str(last.method)


def if_present(*names: str) -> tuple[str, ...]:
    """Real matrices, if their folder is known."""
    return names if problems.matrix_folder() else ()
