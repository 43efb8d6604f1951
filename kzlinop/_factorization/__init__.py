"""Sparse factorizations that know their cost before they pay it.

They are ordered by approximate minimum degree, within a bounded amount of work. The elimination
tree then gives their size and cost. The supernodal code is our own, on the BLAS, because SuperLU is
slower and cannot be interrupted; it serves only where LU needs row exchanges. A few dense rows are
left out of the Gram matrix, and return as a low-rank update. `Analyses` keeps orderings and
symbolic factors for later matrices with the same pattern.

A pivot that is lost in rounding points to a possible null vector, which is then judged on A itself.
Directions that are small but real are kept.
"""

from .analyses import NONE_KEPT, Analyses
from .cholesky import CholeskyFactor, SparseCholesky
from .gram import dense_gram
from .limits import FactorizationFailed, Postponed
from .lu import LUFactor, SparseLU
from .room import matmul, require_room

__all__ = [
    "NONE_KEPT",
    "Analyses",
    "CholeskyFactor",
    "FactorizationFailed",
    "LUFactor",
    "Postponed",
    "SparseCholesky",
    "SparseLU",
    "dense_gram",
    "matmul",
    "require_room",
]
