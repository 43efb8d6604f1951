"""An augmented Lagrangian method for L1, total variation and constraints.

`pieces` smooths each term about its multipliers, `newton` minimizes their sum by semismooth Newton
steps, and `updates` then moves the multipliers (compare Li, Sun and Toh's SSNAL, and Hermans,
Themelis and Patrinos's QPALM). `feasibility` uses the same steps to find a contradiction.
"""

from .feasibility import search_for_contradiction
from .method import AugmentedLagrangian

__all__ = ["AugmentedLagrangian", "search_for_contradiction"]
