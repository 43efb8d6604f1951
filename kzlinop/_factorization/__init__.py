"""Sparse factorizations that know their cost before they pay it."""

from .cholesky import CholeskyFactor, SparseCholesky
from .gram import dense_gram
from .limits import FactorizationFailed, Postponed
from .lu import LUFactor, SparseLU
from .room import matmul, require_room

__all__ = [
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
