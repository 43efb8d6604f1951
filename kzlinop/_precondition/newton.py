"""Factorizations of `AᵀA + diag(d) + BᵀB`, for the Newton steps of the augmented Lagrangian.

A stays the same, while d and the rows B change with every step.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpotrf, dpotrs

from .._factorization import Analyses, FactorizationFailed, SparseCholesky, compiled, require_room
from .._factorization.arrays import Compressed, offsets
from .._factorization.cholesky import PIVOT_ROUNDINGS, SAFE_SHIFT
from .._factorization.gram import long_row
from .._factorization.limits import Limits
from .._factorization.normal import NormalMatrix, dense_rows
from .._floats import DOUBLE_EPS
from .._lazy import lazy
from .._operators import Operator, Rows
from .._terms.nonsmooth import Nonsmooth
from .._typing import Array
from . import lapack
from .base import UNLIMITED, Budget, Preconditioner, Price, Unsuitable
from .dense import row_pieces, scaled_dense
from .dense_gram import DenseGram
from .factor import MATRIX_FLOPS

Inverse = Callable[[Array], Array]
Root = Array | Compressed

# A pivot of the Cholesky factor has too few digits if its square is below this share of its entry.
LEAST_PIVOT = 1e-12
# The n by n arrays at the peak: the Gram matrix, the triangle of A, a factor, and a block of rows.
SQUARES = 4


class NewtonSystem(Preconditioner):
    """The price is that of the set-up and a first factorization, and `step_cost` that of each."""

    name = "factor"
    operator: Rows
    exact = False  # whether an inverse needs no CG around it
    step_cost = 0.0

    @abstractmethod
    def expect(self, terms: Nonsmooth) -> None:
        """Before it is priced, learn which rows B will be made of."""

    @abstractmethod
    def inverse(self, diagonal: Array, roots: Sequence[Root]) -> Inverse:
        """The `roots` are the blocks of B."""


class DenseNewton(NewtonSystem):
    """By Cholesky or, where that loses too many digits, by QR."""

    exact = True

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return isinstance(operator, Rows)

    def expect(self, terms: Nonsmooth) -> None:
        rows, n = self.operator, self.operator.shape[1]
        length = n / MATRIX_FLOPS if rows.all_dense else rows.entries / max(rows.shape[0], 1) / 2
        cholesky = n**3 / 3 / (MATRIX_FLOPS / 2)
        full = sum(block.entries for block in terms.blocks if isinstance(block.given, np.ndarray))
        self.step_cost = cholesky + 2 * n * n + full * n / MATRIX_FLOPS / 2
        forming = rows.entries * (2 + length)
        self.price = Price(forming + self.step_cost, SQUARES * 8.0 * n * n, cholesky)

    def setup(self, budget: Budget = UNLIMITED) -> None:
        require_room(self.price.bytes)
        self.gram = DenseGram(self.operator, 0.0)._gram(np.ones(self.operator.shape[1]))

    def inverse(self, diagonal: Array, roots: Sequence[Root]) -> Inverse:
        return dense_inverse(diagonal, roots, self)

    @lazy
    def triangle(self) -> Array:
        """The R of A's QR factorization."""
        R = np.zeros_like(self.gram)
        for piece in row_pieces(self.operator, lapack.FULL_SPEED):
            lapack.add_to_triangle(R, scaled_dense(piece, np.ones(len(R))))
        return R


def dense_inverse(
    diagonal: Array, roots: Sequence[Root], data: DenseNewton | None = None
) -> Inverse:
    """Without `data`, A is left out."""
    n = len(diagonal)
    H = np.zeros((n, n), order="F") if data is None else data.gram.copy("F")
    H.ravel("F")[:: n + 1] += diagonal
    for root in roots:
        if isinstance(root, Compressed):
            compiled.add_dense_gram(*root, np.ones(n), long_row(n), H)
        elif len(root):
            lapack.add_gram(H, root)
    entries = H.diagonal().copy()
    R, failed = dpotrf(H, clean=False, overwrite_a=True)
    if failed or not (R.diagonal() ** 2 >= LEAST_PIVOT * entries).all():
        R[:] = 0 if data is None else data.triangle
        lapack.add_to_triangle(R, np.diag(np.sqrt(diagonal)))
        for root in roots:
            rows = root.as_csr(n) if isinstance(root, Compressed) else root
            for piece in lapack.pieces_of(rows, max(n, lapack.FULL_SPEED)) if rows.shape[0] else ():
                lapack.add_to_triangle(R, scaled_dense(piece, 1.0))
    return lambda v: dpotrs(R, v)[0]


class SparseNewton(NewtonSystem):
    """B always has the same pattern, so one ordering serves every step."""

    @staticmethod
    def suits(operator: Operator, damp: float) -> bool:
        return (
            isinstance(operator, Rows)
            and not (operator.dense or operator.mapped or operator.calls_python)
            and max(operator.shape) < 2**31
        )

    def expect(self, terms: Nonsmooth) -> None:
        self.terms: Nonsmooth | None = terms
        self.price, self.predicted = Price(analysis=0.0), False

    def analyse(self, budget: Budget = UNLIMITED) -> None:
        """The first call predicts the cost of the analysis, and the next carries it out."""
        assert self.terms is not None
        matrix = scipy.sparse.csr_array(self.operator.whole())
        patterns = [block.pattern for block in self.terms.blocks if not block.is_identity]
        if not self.predicted:
            whole = scipy.sparse.vstack([matrix, *patterns], format="csr")
            self.forming, self.predicted = SparseCholesky(whole).analysis_cost, True
            self.price = Price(self.forming, analysis=self.forming)
            return
        self.rows, self.analyses, self.memory = Compressed.of(matrix), Analyses(1), budget.memory
        try:
            parts = [self.rows, *map(Compressed.of, patterns)]
            normal = _normal(parts, matrix.shape[1], self.analyses, self.memory)
        except FactorizationFailed as error:
            raise Unsuitable(str(error)) from error
        self.step_cost = self.forming / 2 + normal.cost + 4 * normal.solve_cost
        self.price = Price(self.step_cost, normal.bytes + 2 * self.rows.nbytes)

    def setup(self, budget: Budget = UNLIMITED) -> None:
        while self.price.analysis is not None:
            self.analyse(budget)
        self.terms = None  # a Solver keeps this for other terms too

    def inverse(self, diagonal: Array, roots: Sequence[Root]) -> Inverse:
        return sparse_inverse(diagonal, [self.rows, *roots], self.analyses, self.memory)


def sparse_inverse(
    diagonal: Array, roots: Sequence[Root], analyses: Analyses, memory: float
) -> Inverse:
    """It is only approximate where the matrix is nearly singular. Raises `FactorizationFailed`."""
    normal = _normal(roots, len(diagonal), analyses, memory)
    order = normal.columns
    lengths = np.hypot(normal.norms, np.sqrt(diagonal[order]))
    noise = DOUBLE_EPS * (PIVOT_ROUNDINGS + normal.counts / 2)
    shift = np.maximum(diagonal[order] / lengths**2, SAFE_SHIFT * noise)
    factor = normal.factor(noise, weights=normal.norms / lengths, shift=shift)

    def solve(vector: Array) -> Array:
        out = vector / diagonal  # for the zero columns, which the factor leaves out
        out[order] = factor.solve(vector[order] / lengths) / lengths
        return out

    return solve


def _normal(parts: Sequence[Any], n: int, analyses: Analyses, memory: float) -> NormalMatrix:
    parts = [
        part if isinstance(part, Compressed) else Compressed.of(scipy.sparse.csr_array(part))
        for part in parts
    ]
    lengths = np.concatenate([part.lengths for part in parts])
    indices, data = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
    rows = Compressed(offsets(lengths), indices, data)
    return NormalMatrix(rows, n, dense_rows(lengths, n), Limits(memory, math.inf), analyses)
