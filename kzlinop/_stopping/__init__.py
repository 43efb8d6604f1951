"""Stopping criteria. Each looks at a true residual and answers; nothing else may find success."""

from .consistency import Solvable
from .criterion import NO_EVIDENCE, Criterion, Evidence, Verdict
from .least_squares import LeastSquares, Stationary
from .nearest import NullProbe, SameFit
from .residual import Residual

__all__ = [
    "NO_EVIDENCE",
    "Criterion",
    "Evidence",
    "LeastSquares",
    "NullProbe",
    "Residual",
    "SameFit",
    "Solvable",
    "Stationary",
    "Verdict",
]
