"""What is behind `kzlinop.compat`: CG that stops by SciPy's rules, or a cheaper factorization."""

from .arguments import Request, real_number
from .recurrences import Lsmr, Lsqr
from .rules import DEFAULT_TOLERANCE, Rules
from .run import run
from .variances import variances

__all__ = [
    "DEFAULT_TOLERANCE",
    "Lsmr",
    "Lsqr",
    "Request",
    "Rules",
    "real_number",
    "run",
    "variances",
]
