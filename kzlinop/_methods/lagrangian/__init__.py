"""An augmented Lagrangian method for L1, total variation and constraints.

`pieces` smooths each term about its multipliers, `newton` minimizes their sum by semismooth Newton
steps, and `updates` then moves the multipliers. `guess` gives a small problem a head start, and
`feasibility` uses the same steps to find a contradiction. docs/algorithms.md tells more.
"""

from .feasibility import search_for_contradiction
from .method import AugmentedLagrangian

__all__ = ["AugmentedLagrangian", "search_for_contradiction"]
