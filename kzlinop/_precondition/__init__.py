"""Preconditioners: diagonals, the caller's own, and factorizations."""

from .base import Preconditioner, Start, Unsuitable
from .dense_gram import DenseGram, DenseRowGram
from .dense_lu import DenseLu
from .dense_qr import DenseQr
from .diagonal import ColumnScaling, UnitRows
from .factor import Factor, Inverse, Side
from .recovery import RecoveredRows
from .sparse import SparseGram, SparseLu, SparseRowGram
from .supplied import as_diagonal, supplied
from .transposed import Transposed

__all__ = [
    "ColumnScaling",
    "DenseGram",
    "DenseLu",
    "DenseQr",
    "DenseRowGram",
    "Factor",
    "Inverse",
    "Preconditioner",
    "RecoveredRows",
    "Side",
    "SparseGram",
    "SparseLu",
    "SparseRowGram",
    "Start",
    "Transposed",
    "UnitRows",
    "Unsuitable",
    "as_diagonal",
    "supplied",
]
