"""The null space that a dense factorization has found, in the caller's units."""

from __future__ import annotations

import numpy as np

from .._typing import Array
from . import lapack


class NullSpace:
    """That of a matrix whose scaled columns `others` are its scaled columns `pivots` times X.

    The columns of `[-X; I]` span it, and those of `[I; Xᴴ]` span the rest. It keeps a basis of
    whichever is smaller. A variable in no null vector takes no part, and so suffers no rounding.
    """

    def __init__(self, X: Array, pivots: Array, others: Array, scale: Array) -> None:
        involved = np.flatnonzero(X.any(axis=1))
        rank, nullity = len(involved), len(others)
        self.variables = np.concatenate([pivots[involved], others])
        self.keeps_rest = 0 < rank < nullity
        spanning = np.zeros((rank + nullity, rank if self.keeps_rest else nullity), X.dtype, "F")
        np.fill_diagonal(spanning[:rank] if self.keeps_rest else spanning[rank:], 1)
        coupled = spanning[rank:] if self.keeps_rest else spanning[:rank].T
        for source, target in zip(
            lapack.pieces_of(X.T, lapack.PANEL),
            lapack.pieces_of(coupled, lapack.PANEL),
            strict=True,
        ):
            target[:] = source[:, involved].conj() if self.keeps_rest else -source[:, involved]
        units = scale[self.variables, None]
        spanning *= 1 / units if self.keeps_rest else units
        self.span = lapack.Span(spanning, overwrite=True)

    def remove_from(self, vectors: Array) -> Array:
        """From each row."""
        project = self.span.part_of if self.keeps_rest else self.span.remove_from
        out = vectors.astype(np.result_type(vectors, self.span.basis))
        out[:, self.variables] = project(vectors[:, self.variables].T).T
        return out
