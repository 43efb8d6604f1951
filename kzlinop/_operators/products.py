"""Safe products with a caller's `LinearOperator`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._typing import Array
from .arrays import working_type


def apply(operator: Any, v: Array, adjoint: bool = False) -> Array:
    """A product with a `LinearOperator`, which may keep or overwrite what it is given."""
    real = np.dtype(operator.dtype).kind != "c"
    if real and v.dtype.kind == "c":
        # A real operator may discard imaginary parts.
        return apply(operator, v.real, adjoint) + 1j * apply(operator, v.imag, adjoint)
    try:
        out = np.asarray((operator.rmatvec if adjoint else operator.matvec)(v.copy()))
    except NotImplementedError as error:
        if not adjoint:
            raise
        raise NoAdjoint(
            "A has no rmatvec, which method='cgnr' and 'auto' need; define it, or use "
            "method='cgmn' or 'ark', which recover the matrix from matvec alone"
        ) from error
    return declared_kind(out, real)


def declared_kind(product: Array, real: bool) -> Array:
    if real and product.dtype.kind == "c":
        if np.abs(product.imag).max(initial=0) > 1e-6 * np.abs(product.real).max(initial=0):
            raise TypeError("A has a real dtype but returns complex values; give it a complex one")
        return product.real
    working_type("the product with A", product.dtype)
    return product


class NoAdjoint(ValueError):
    pass
