"""cgnr that keeps its gradients orthogonal to the first few, as they would be without rounding.

CG finds the largest singular values first. Rounding lets it forget them, and it then spends
iterations on finding them again. Where they stand out, as in tomography, that is a third of all.
"""

from __future__ import annotations

import numpy as np

from .._kernels import Call, Chain, Step
from .._operators import Operator, Rows
from .cgnr import Cgnr

# The gradients that are kept. Fewer gain nothing, and more gain little.
FEWEST, MOST = 24, 64
# Entries of A for each entry that is kept, so that an iteration takes about a tenth longer.
SHARE = 4
# On a smaller matrix, the Python in each iteration would cost more than that.
LEAST_ENTRIES = 500_000
# A larger part along the kept gradients is no rounding error: CG has restarted, or is done.
LARGEST_PART = 1e-4


def kept_gradients(operator: Operator) -> int:
    """How many are worth keeping for this matrix; 0 if none."""
    if not (isinstance(operator, Rows) and operator.comm.serial) or operator.dense:
        return 0
    count = min(operator.entries // (SHARE * operator.shape[1]), MOST)
    precise = operator.dtype.char in "dD"
    return count if precise and count >= FEWEST and operator.entries >= LEAST_ENTRIES else 0


class ReorthogonalizedCgnr(Cgnr):
    """For one right-hand side, with no preconditioner."""

    def after_product(self, product: Step) -> Step:
        self.basis = np.empty((kept_gradients(self.operator), self.batch.n), self.batch.dtype)
        self.kept, self.useful = 0, True
        return Chain(product, Call(self._project))

    def _project(self) -> None:
        # The next gradient is s - alpha * (t + shift**2 * p), and s is orthogonal already.
        if not self.useful:
            return
        s, t, p = (vector.ravel() for vector in (self.cg.s, self.cg.t, self.cg.p))
        basis, norm = self.basis[: self.kept], self.operator.kernels.norm
        parts = (basis @ (t + (self.preconditioner.damp * self.weight) ** 2 * p).conj()).conj()
        self.useful = norm(parts) <= LARGEST_PART * norm(t)
        if self.useful:
            t -= parts @ basis
        if self.kept < len(self.basis):
            self.basis[self.kept] = s / norm(s)
            self.kept += 1
