"""Preconditioners: diagonals, the caller's own, and factorizations."""

from .base import Preconditioner, Start, Unsuitable
from .dense_gram import DenseGram, DenseRowGram
from .dense_lu import DenseLu
from .dense_qr import DenseQr
from .diagonal import ColumnScaling, UnitRows
from .factor import Factor, Inverse, Side
from .sparse import SparseGram, SparseLu, SparseRowGram
from .supplied import as_diagonal, supplied
from .transposed import Transposed

# The cost model chooses among those that suit A. Of two at one cost, the first goes first.
FACTORS: tuple[type[Factor], ...] = (
    DenseLu, DenseGram, DenseRowGram, DenseQr, SparseLu, SparseGram, SparseRowGram
)  # fmt: skip

__all__ = [
    "FACTORS",
    "ColumnScaling",
    "DenseGram",
    "DenseQr",
    "Factor",
    "Inverse",
    "Preconditioner",
    "Side",
    "Start",
    "Transposed",
    "UnitRows",
    "Unsuitable",
    "as_diagonal",
    "supplied",
]
