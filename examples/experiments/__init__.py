"""The parts of paper.py."""

from __future__ import annotations

import math


def paper_operations(method: str, density: float, n: int) -> float:
    """The paper's estimate for one row step (its Table 1), or for CG's share of one."""
    per_column = {
        "rk": 4 * density,
        "cgnr": 4 * density,
        "ark": 3 + 6 * density,
        "sark": 6 * math.sqrt(density) + 10.5 * density,
    }
    return per_column[method] * n
