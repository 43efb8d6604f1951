"""The caller's own `M`: a diagonal, or a matrix or operator."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._communicators import SERIAL
from .._inputs.arrays import as_array
from .._operators import Operator
from .._options import diagonal_of
from .._source import Source
from .._typing import Array
from .base import Preconditioner
from .diagonal import ColumnScaling
from .factor import Inverse


def as_diagonal(M: Any, n: int) -> Array:
    """The magnitudes alone, since signs and phases change no iterate."""
    diagonal = diagonal_of(M)
    if diagonal is None:
        diagonal = as_array("M", M)
    else:
        _require_square((len(diagonal),) * 2, n)
    if diagonal.shape != (n,) or diagonal.dtype.kind not in "biufc":
        raise ValueError(
            f"a diagonal M must hold {n} numbers, one for each column of A; "
            f"got shape {diagonal.shape} and type {diagonal.dtype}"
        )
    diagonal = np.abs(diagonal.astype(np.result_type(diagonal.dtype, np.float64)))
    if not (np.isfinite(diagonal).all() and diagonal.all()):
        raise ValueError("a diagonal M must be finite and have no zero; use 1 to leave a column")
    return diagonal.astype(np.float64)


def _require_square(shape: tuple[int, ...], n: int) -> None:
    if shape != (n, n):
        raise ValueError(f"M must have shape ({n}, {n}), or be a 1-D diagonal; got {shape}")


def supplied(M: Any, kind: str, operator: Operator, damp: float) -> Preconditioner:
    """The preconditioner for an `M` of the kind "columns", "diagonal" or "operator"."""
    if kind == "columns":
        return ColumnScaling(operator, damp, asked=True)
    if kind == "diagonal":
        return ColumnScaling(operator, damp, as_diagonal(M, operator.shape[1]), asked=True)
    return CallersInverse(M, operator, damp)


class CallersInverse(Inverse):
    """CG on `A @ M` is CG on the normal equations with `M Mᴴ` for their inverse."""

    name = "operator"
    keeps_nearest = ready = True  # in the norm of M, which is what the caller asked for

    def __init__(self, M: Any, operator: Operator, damp: float) -> None:
        super().__init__(operator, damp)
        n, dtype = operator.shape[1], operator.dtype
        with _as_errors_of_M():
            source = Source(M)
            _require_square(source.shape, n)
            if source.dtype.kind == "c" and dtype.kind != "c":
                raise TypeError("M is complex, and the system is real; make b complex as well")
            self.M = source.prepare(dtype, False, operator.kernels, SERIAL, 1)
            self.M.measure()
            self.hermitian = not source.has_adjoint
            if self.hermitian and not self._is_hermitian():
                raise ValueError(
                    "M has no rmatvec, and is not Hermitian; define rmatvec, its conjugate "
                    "transpose (for spilu: lambda y: ilu.solve(y, 'H'))"
                )

    def _is_hermitian(self) -> bool:
        dtype, n = self.M.dtype, self.M.shape[1]
        parts = np.random.default_rng(0).standard_normal((2, 2, n))
        u, v = (parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]).astype(dtype)
        of_u, of_v = self.M.multiply(np.array([u, v]))
        size = self.M.kernels.norm(of_u) + self.M.kernels.norm(of_v)
        defect = abs(np.vdot(v, of_u) - np.vdot(of_v, u))
        return bool(defect <= self.M.eps**0.5 * size)  # an inner solve may lose half the digits

    def solve(self, vectors: Array) -> Array:
        def solve() -> Array:
            with _as_errors_of_M():
                return self.M.multiply(self.M.multiply(vectors, adjoint=not self.hermitian))

        return self.operator.comm.on_root(solve)


class _as_errors_of_M:
    """The checks on a matrix call it A."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, (TypeError, ValueError)) and str(error).startswith(("A ", "A.", "A'")):
            raise type(error)(f"M{str(error)[1:]}") from None
