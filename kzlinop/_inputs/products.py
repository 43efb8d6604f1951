"""Safe products with a caller's `LinearOperator`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._floats import widened
from .._typing import Array
from .arrays import is_extended, working_type

# An imaginary part this far below the real one is rounding, as from an inverse FFT in float32.
NEGLIGIBLE_IMAGINARY = 1e-6


class NoAdjoint(ValueError):
    pass


class NotFinite(ValueError):
    reason = "A returns NaN or infinity for a finite vector"

    def __init__(self, message: str = f"{reason}; check its entries") -> None:
        super().__init__(message)


def as_operator(A: Any) -> Any:
    """A SciPy `LinearOperator` that has a dtype and can multiply, for an object with `matvec`."""
    if not isinstance(A, LinearOperator):
        # Its `rmatmat` is left out: that of PyLops is wrong if `rmatvec` reuses its output array.
        return LinearOperator(A.shape, A.matvec, _adjoint_of(A), dtype=getattr(A, "dtype", None))
    matvec, rmatvec, dtype = A.matvec, A.rmatvec, getattr(A, "dtype", None)
    if hasattr(A, "_shared_matvec") and not hasattr(A, "_xp"):
        # From SciPy 1.18, the inherited products fail in a subclass that skips
        # LinearOperator.__init__, as ASTRA's does.
        matvec = A._matvec if type(A).matvec is LinearOperator.matvec else matvec
        rmatvec = A._rmatvec if type(A).rmatvec is LinearOperator.rmatvec else rmatvec
    elif dtype is not None:
        return A
    if dtype is None:  # a subclass need not declare one
        dtype = np.asarray(matvec(np.zeros(A.shape[-1]))).dtype
    return LinearOperator(A.shape, matvec, rmatvec, dtype=dtype)


def _adjoint_of(A: Any) -> Any:
    """Its `rmatvec`, made to raise `NotImplementedError` where PyLops has none."""
    if (rmatvec := getattr(A, "rmatvec", None)) is None:
        return None

    def adjoint(y: Array) -> Any:
        try:
            return rmatvec(y)
        except AttributeError as error:
            # With no `_rmatvec`, a subclass looks for the operator that it wraps.
            if error.name != "Op" or "pylops" not in map(_library, type(error.obj).__mro__):
                raise
            raise NotImplementedError from error

    return adjoint


def _library(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def is_real(operator: Any) -> bool:
    return np.dtype(operator.dtype).kind != "c"


def apply(operator: Any, v: Array, adjoint: bool = False, copy: bool = True) -> Array:
    """A product with a `LinearOperator`, which is held to the kind of its dtype."""
    real = is_real(operator)
    if real and v.dtype.kind == "c":
        # A real operator may discard imaginary parts.
        return apply(operator, v.real, adjoint) + 1j * apply(operator, v.imag, adjoint)
    return declared_kind(call(operator, v, adjoint, copy), real)


def call(operator: Any, v: Array, adjoint: bool = False, copy: bool = True) -> Array:
    """Whatever the operator returns. It may keep, overwrite or reuse either vector, so a
    result that is no `copy` must be used before the next product."""
    try:
        out = (operator.rmatvec if adjoint else operator.matvec)(v.copy())
    except NotImplementedError as error:
        if not adjoint:
            raise
        raise NoAdjoint(
            "A has no rmatvec, which CG on its products needs; define it, or use solve with the "
            "default method and M, or method='cgmn' or 'ark', which recover the matrix from matvec"
        ) from error
    return _at_most_double(np.array(out) if copy else np.asarray(out))


def _at_most_double(product: Array) -> Array:
    return product.astype(widened(product.dtype)) if is_extended(product.dtype) else product


def call_if_complex_is_taken(operator: Any, v: Array, adjoint: bool = False) -> Array | None:
    """As `call`; None from an operator that, like `numpy.fft.rfft`, refuses a complex v."""
    try:
        return call(operator, v, adjoint)
    except (TypeError, np.exceptions.ComplexWarning):
        if v.dtype.kind != "c":
            raise
        return None


def has_adjoint(operator: Any) -> bool:
    zeros = np.zeros(operator.shape[0], working_type("A", np.dtype(operator.dtype)))
    try:
        call_if_complex_is_taken(operator, zeros, adjoint=True)
    except NoAdjoint:
        return False
    return True


def input_type(operator: Any, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type of the vectors that the operator is given in a solve of that working type."""
    return np.dtype(dtype.char.lower()) if is_real(operator) else dtype


def gaussian(rng: np.random.Generator, length: int, dtype: np.dtype[Any]) -> Array:
    """A random vector whose entries have variance 1."""
    if dtype.kind == "c":
        return (rng.standard_normal(2 * length) * 0.5**0.5).view(np.complex128).astype(dtype)
    return rng.standard_normal(length).astype(dtype, copy=False)


def has_imaginary_part(v: Array) -> bool:
    return v.dtype.kind == "c" and bool(
        np.abs(v.imag).max(initial=0) > NEGLIGIBLE_IMAGINARY * np.abs(v.real).max(initial=0)
    )


def declared_kind(product: Array, real: bool) -> Array:
    product = _at_most_double(product)
    if real and product.dtype.kind == "c":
        if has_imaginary_part(product):
            raise TypeError("A has a real dtype but returns complex values; give it a complex one")
        return product.real
    working_type("the product with A", product.dtype)
    return product
