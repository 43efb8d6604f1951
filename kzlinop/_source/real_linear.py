"""Complex systems that are linear only over the reals, as real systems in the two parts.

The operator may be so by itself, or because bounds ask for a real x. Its `rmatvec` is the adjoint
for the inner product Re(yᴴx), so it is the transpose here.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._inputs.arrays import library_of, working_type
from .._inputs.precision import ROUNDING_RANGE, relative_difference
from .._inputs.products import (
    NoAdjoint,
    apply,
    call,
    call_if_complex_is_taken,
    gaussian,
    has_imaginary_part,
    is_real,
)
from .._typing import Array
from .parts import joined, split


class Spaces(NamedTuple):
    """Whether an operator maps from complex vectors, and whether to them."""

    complex_unknowns: bool
    complex_images: bool


class StackedOperator(LinearOperator):  # type: ignore[misc]
    """Complex data get rows for their imaginary parts even if every image is real.

    With no `spaces`, the operator acts as a matrix of its dtype. With `real_x`, only the real
    parts of its unknowns are free.
    """

    def __init__(
        self, operator: Any, spaces: Spaces | None, complex_data: bool, real_x: bool
    ) -> None:
        self.operator, self._multiply = operator, call if spaces else apply
        self.spaces = spaces = spaces or Spaces(not is_real(operator), not is_real(operator))
        self.complex_rows = spaces.complex_images or complex_data
        self.complex_unknowns = spaces.complex_unknowns and not real_x
        m, n = operator.shape
        shape = (2 * m if self.complex_rows else m, 2 * n if self.complex_unknowns else n)
        super().__init__(working_type("A", np.dtype(operator.dtype)).char.lower(), shape)

    def _matvec(self, x: Array) -> Array:
        if self.spaces.complex_unknowns:
            x = joined(x) if self.complex_unknowns else x.astype(np.promote_types(x.dtype, "F"))
        image = self._multiply(self.operator, x)
        return split(image) if self.complex_rows else image.real

    def _rmatvec(self, y: Array) -> Array:
        if self.complex_rows:
            y = joined(y) if self.spaces.complex_images else y[0::2]
        image = self._multiply(self.operator, y, adjoint=True)
        return split(image) if self.complex_unknowns else image.real


def declares_real_linearity(given: Any) -> bool:
    """PyLops says so by `clinear`, but not for what its `toreal` and `toimag` return."""
    return getattr(given, "clinear", True) is False or (
        type(given).__name__ == "_RealImagLinearOperator" and library_of(given) == "pylops"
    )


def real_linear_spaces(operator: Any, dtype: np.dtype[Any]) -> Spaces | None:
    """None for an operator that acts as a matrix of its dtype. It takes two or three products."""
    rng = np.random.default_rng(0)
    m, n = operator.shape
    u, y = gaussian(rng, n, np.dtype(dtype.char.lower())), gaussian(rng, m, dtype)
    if dtype.kind == "c":
        return _spaces_of_complex(operator, u, y)
    try:
        spaces = Spaces(
            has_imaginary_part(call(operator, y, adjoint=True)),
            has_imaginary_part(call(operator, u)),
        )
    except NoAdjoint:
        return None
    # With both sides complex it is a complex matrix with the wrong dtype, which is refused later.
    return spaces if spaces.complex_unknowns != spaces.complex_images else None


def _spaces_of_complex(operator: Any, u: Array, y: Array) -> Spaces | None:
    """`u` is real, and `y` complex."""
    try:
        back = call_if_complex_is_taken(operator, y, adjoint=True)
        back = call(operator, y.real, adjoint=True) if back is None else back
        real_unknowns = back.any() and not back.imag.any()
    except NoAdjoint:
        real_unknowns = np.False_
    turned = None if real_unknowns else call_if_complex_is_taken(operator, 1j * u)
    if turned is None:
        return Spaces(False, bool(call(operator, u).imag.any()))
    image = call(operator, u.astype(y.dtype))
    # The test can be strict: the real form of a complex matrix has the same solutions.
    eps = max(np.finfo(working_type("the product with A", v.dtype)).eps for v in (u, image))
    if not relative_difference(1j * image, turned) > ROUNDING_RANGE * eps:
        return None
    return Spaces(bool(turned.any()), bool(image.imag.any() or turned.imag.any()))
