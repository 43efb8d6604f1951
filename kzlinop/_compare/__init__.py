"""Several methods on one problem: the run, SciPy's solvers, and the table and plot."""

from .comparison import Comparison
from .run import beside_cgnr, compare

__all__ = ["Comparison", "beside_cgnr", "compare"]
