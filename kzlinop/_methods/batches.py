"""How many row steps may be taken without seeing each other.

Two such steps both correct the error that their rows have in common. That does harm in two ways.
Along a direction that many rows share, the steps add up and overshoot. In all other directions
they add noise, which momentum magnifies. A sample of the rows shows the size of each.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._floats import TINY
from .._typing import Array

# The most for a batch's rows times a step's share of the commonest direction, and times the mean
# squared cosine of two rows otherwise. At either the passes grow by 2 to 10%, and at two or three
# times as much they double.
MOST_OVERSHOOT, MOST_NOISE = 0.35, 0.012
SAMPLE, POWER_STEPS = 192, 8


def safe_batch(unit_rows: Callable[[Array], Any], loads: Array) -> float:
    """`unit_rows` gives the named rows at norm 1, as a CSR array.

    A row's load is its visits in a pass, times `relax / (2 - relax)`; 0 for a row of zeros.
    """
    reach, rng = np.cumsum(loads), np.random.default_rng(0)
    count = int(np.count_nonzero(loads))
    mean = float(reach[-1]) / count
    # One draw from each of as many equal shares of the load.
    points = (np.arange(SAMPLE) + rng.random(SAMPLE)) * (reach[-1] / SAMPLE)
    sample = unit_rows(np.minimum(np.searchsorted(reach, points), len(reach) - 1))
    cosines = (sample @ sample.T).toarray()

    y = rng.standard_normal(SAMPLE) + 1
    for _ in range(POWER_STEPS):
        y = cosines @ (y / math.sqrt(y @ y))
    largest = math.sqrt(y @ y)
    # Where a few nearly parallel rows make up that direction, any two in a batch overshoot.
    shares = y**2 / largest  # each row's squared cosine with it
    overshoot = (1 + 2 * float(shares @ shares) / largest) * mean * largest / SAMPLE

    others = max(float((cosines**2).sum()) - SAMPLE - (largest - 1) ** 2, 0) / SAMPLE**2
    repeats = float(loads @ np.maximum(loads - 1, 0)) / count**2  # which a sample seldom holds
    noise = mean**2 * others + repeats
    return min(MOST_OVERSHOOT / overshoot, MOST_NOISE / max(noise, TINY))
