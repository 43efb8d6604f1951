"""The tests of success. Each looks at a true residual and answers, and does nothing else."""

from .fit import Fit, has_true_adjoint
from .gap import Gap
from .residual import Residual
from .verdict import NO_EVIDENCE, Criterion, Evidence, Verdict

__all__ = [
    "NO_EVIDENCE",
    "Criterion",
    "Evidence",
    "Fit",
    "Gap",
    "Residual",
    "Verdict",
    "has_true_adjoint",
]
