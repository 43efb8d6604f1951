"""The two tests of success. Each looks at a true residual and answers, and does nothing else."""

from .fit import Fit, has_true_adjoint
from .residual import Residual
from .slopes import Judge
from .verdict import NO_EVIDENCE, Evidence, Verdict

Criterion = Residual | Fit

__all__ = [
    "NO_EVIDENCE",
    "Criterion",
    "Evidence",
    "Fit",
    "Judge",
    "Residual",
    "Verdict",
    "has_true_adjoint",
]
