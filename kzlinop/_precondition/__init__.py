"""Preconditioners: diagonals, the caller's own, and factorizations."""

from .base import UNLIMITED, Budget, Identity, Preconditioner, Price, Start, Unsuitable, build
from .dense_gram import DenseGram, DenseRowGram
from .dense_lu import DenseLu
from .dense_qr import DenseQr
from .diagonal import ColumnScaling, RowScaling
from .factor import Factor, Inverse, Judge, Side
from .sparse import SparseGram, SparseLu, SparseRowGram
from .supplied import as_diagonal, supplied
from .transposed import Transposed

__all__ = [
    "UNLIMITED",
    "Budget",
    "ColumnScaling",
    "DenseGram",
    "DenseLu",
    "DenseQr",
    "DenseRowGram",
    "Factor",
    "Identity",
    "Inverse",
    "Judge",
    "Preconditioner",
    "Price",
    "RowScaling",
    "Side",
    "SparseGram",
    "SparseLu",
    "SparseRowGram",
    "Start",
    "Transposed",
    "Unsuitable",
    "as_diagonal",
    "build",
    "supplied",
]
