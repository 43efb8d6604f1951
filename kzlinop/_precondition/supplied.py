"""The caller's own preconditioner: a diagonal, matrix or operator `M`, or a
`normal_preconditioner`."""

from __future__ import annotations

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._communicators import SERIAL
from .._inputs.arrays import as_array
from .._operators import Operator
from .._options import Options, diagonal_of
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


def supplied(options: Options, operator: Operator) -> Preconditioner:
    """For a `normal_preconditioner`, or an `M` of the kind "columns", "diagonal" or "operator"."""
    M, damp = options.M, options.damp
    if options.normal_preconditioner is not None:
        return NormalInverse(options.normal_preconditioner, operator, damp)
    if options.M_kind == "columns":
        return ColumnScaling(operator, damp, asked=True)
    if options.M_kind == "diagonal":
        return ColumnScaling(operator, damp, as_diagonal(M, operator.shape[1]), asked=True)
    return RightPreconditioner(M, operator, damp)


class CallersInverse(Inverse):
    """An n-by-n matrix or operator of the caller's, which only the first rank applies."""

    name = "operator"
    keeps_nearest = ready = True  # in its own norm, which is what the caller asked for
    argument: str  # its name in the call

    def prepare(self, source: Source, dtype: np.dtype[Any]) -> None:
        if source.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError(
                f"{self.argument} is complex, and the system is real; make b complex as well"
            )
        self.M = source.prepare(dtype, False, self.operator.kernels, SERIAL, 1)
        self.M.measure()

    def sample(self) -> tuple[Array, Array]:
        """Two random vectors, and their products, as rows."""
        dtype, n = self.M.dtype, self.M.shape[1]
        parts = np.random.default_rng(0).standard_normal((2, 2, n))
        vectors = (parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]).astype(dtype)
        return vectors, self.M.multiply(vectors)

    def is_hermitian(self, vectors: Array, images: Array) -> bool:
        size = self.M.kernels.norm(images)
        defect = abs(np.vdot(vectors[1], images[0]) - np.vdot(images[1], vectors[0]))
        return bool(defect <= self.M.eps**0.5 * size)  # an inner solve may lose half the digits

    @abstractmethod
    def apply(self, vectors: Array) -> Array:
        """As `solve`, on one rank."""

    def solve(self, vectors: Array) -> Array:
        def solve() -> Array:
            with _errors_named(self.argument):
                return self.apply(vectors)

        return self.operator.comm.on_root(solve)


class RightPreconditioner(CallersInverse):
    """CG on `A @ M` is CG on the normal equations with `M Mᴴ` for their inverse."""

    argument = "M"

    def __init__(self, M: Any, operator: Operator, damp: float) -> None:
        super().__init__(operator, damp)
        with _errors_named(self.argument):
            source = Source(M)
            _require_square(source.shape, operator.shape[1])
            self.prepare(source, operator.dtype)
            self.hermitian = not source.has_adjoint
            if self.hermitian and not self.is_hermitian(*self.sample()):
                raise ValueError(
                    "M has no rmatvec, and is not Hermitian; define rmatvec, its conjugate "
                    "transpose (for spilu: lambda y: ilu.solve(y, 'H'))"
                )

    def apply(self, vectors: Array) -> Array:
        return self.M.multiply(self.M.multiply(vectors, adjoint=not self.hermitian))


class NormalInverse(CallersInverse):
    """The caller's approximate inverse of the normal equations.

    Random vectors show most faults at once. A few negative eigenvalues hide from those, but CG
    cannot converge without meeting them, so every product is tested.
    """

    argument = "normal_preconditioner"

    def __init__(self, P: Any, operator: Operator, damp: float) -> None:
        super().__init__(operator, damp)
        n = operator.shape[1]
        if not hasattr(P, "shape") and hasattr(P, "aspreconditioner"):
            raise TypeError(f"{self.argument} must be an operator; pass its aspreconditioner()")
        with _errors_named(self.argument):
            source = Source(P)
            if source.shape != (n, n):
                raise ValueError(
                    f"{self.argument} must have shape ({n}, {n}), as A has {n} columns; "
                    f"got {source.shape}"
                )
            self.prepare(source, np.promote_types(operator.dtype, np.finfo(source.dtype).dtype))
            vectors, images = self.sample()
        if not self.is_hermitian(vectors, images):
            raise ValueError(
                f"{self.argument} must be Hermitian, and is not; for multigrid, use a symmetric "
                "smoother, and pass a preconditioner of A itself as M"
            )
        self._require_definite(vectors, images, bool(images.any(axis=0).all()))

    def apply(self, vectors: Array) -> Array:
        images = self.M.multiply(vectors)
        self._require_definite(vectors, images)
        return images

    def _require_definite(self, vectors: Array, images: Array, definite: bool = True) -> None:
        for v, image in zip(vectors, images, strict=True):
            if 0 < (size := self.operator.kernels.norm(np.ascontiguousarray(v))) < math.inf:
                definite &= np.vdot(v / size, image).real > 0
        if not definite:
            raise ValueError(
                f"{self.argument} must be positive definite, but v^H P v <= 0 for some v, or is "
                "not finite; it should approximate the inverse of A^H A plus any damping and "
                "penalties. If that is singular, build it from a matrix with a small shift"
            )


@contextlib.contextmanager
def _errors_named(argument: str) -> Iterator[None]:
    """The checks on a matrix call it A."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if str(error).startswith(("A ", "A.", "A'")):
            raise type(error)(f"{argument}{str(error)[1:]}") from None
        raise
