"""SciPy's arguments, which are more lenient than those of `solve`, as a checked problem."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._floats import widened
from .._inputs.arrays import as_array, refuse_word, require_finite, working_type
from .._solve import System
from .._source import Source
from .._source.narrowing import narrowed, narrowed_system
from .._typing import Array
from .rules import Norms


def real_number(name: str, value: Any) -> float:
    if type(value) is not float:
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be a real number; got {value!r}")
        value = float(array.item())
    if math.isnan(value):
        raise ValueError(f"{name} must be a number; got NaN")
    return value


def _vector(name: str, value: Any, length: int, shape: tuple[int, int]) -> Array:
    refuse_word(name, value)
    array = narrowed(name, as_array(name, value))
    if array.size != length or (array.ndim > 1 and length not in array.shape):
        raise ValueError(
            f"{name} must have shape ({length},) or ({length}, 1) to fit A of shape {shape}; "
            f"got {array.shape}. kzlinop.solve takes many right-hand sides"
        )
    return array.reshape(length)


def _dense_if_full(A: Any) -> Any:
    """A CSR matrix that stores every entry is an array, whose products take half the time."""
    if not (scipy.sparse.issparse(A) and A.format == "csr" and A.ndim == 2):
        return A
    m, n = A.shape
    full = (
        0 < m * n == len(A.data) == len(A.indices)
        and np.array_equal(A.indptr, np.arange(0, m * n + 1, n))
        # Each row is like the one before, and the first is in order.
        and np.array_equal(A.indices[n:], A.indices[:-n])
        and np.array_equal(A.indices[:n], np.arange(n))
    )
    return A.data.reshape(m, n) if full else A


class Request:
    """Find the step d from x0 that minimizes `|residual - A d|**2 + damp**2 * |d|**2`.

    For an operator that is linear only over the reals, all of this is in its real form.
    """

    def __init__(self, A: Any, b: Any, damp: Any, x0: Any) -> None:
        self.damp = abs(real_number("damp", damp))
        if self.damp == math.inf:
            raise ValueError("damp must be finite")
        if isinstance(A, (np.ndarray, list, tuple)):
            A = np.atleast_2d(as_array("A", A))
        source = Source(_dense_if_full(narrowed_system(A)))
        self.shape = m, n = source.shape
        b = _vector("b", b, m, source.shape)
        dtype = np.promote_types(source.dtype, working_type("b", b.dtype))
        if x0 is not None:
            x0 = _vector("x0", x0, n, source.shape)
            dtype = np.promote_types(dtype, working_type("x0", x0.dtype))
        self.form = source.real_form(b, x0)
        if self.form:
            source, b = self.form.source, self.form.to_rows(b)
            x0 = None if x0 is None else self.form.to_unknowns(x0)
            dtype = np.dtype(dtype.char.lower())
        self.given_type = dtype
        # CG squares the condition number, which single precision can ill afford. But the
        # caller's own code gets vectors of the type that SciPy would give it.
        dtype = dtype if source.opaque else widened(dtype)
        self.system = System(source)
        self.system.may_recover_at_once = False  # a quick solve keeps SciPy's own iterations
        self.operator = operator = self.system.operator(dtype, False, 1)
        self.b = self.residual = np.array(b, dtype)
        self.b_norm = self.residual_norm = operator.norm(self.b)
        require_finite("b", self.b_norm)
        self.x0 = None if x0 is None else np.array(x0, dtype)
        if self.x0 is not None:
            require_finite("x0", operator.kernels.norm(self.x0))
            self.residual = operator.residual(self.x0, self.b)
            self.residual_norm = operator.norm(self.residual)
            require_finite("A @ x0", self.residual_norm)

    def start_from_zero(self) -> None:
        self.x0, self.residual, self.residual_norm = None, self.b, self.b_norm

    def measure(self, step: Array) -> Norms:
        """The true norms at `x0 + step`, for one product with A and one with its adjoint."""
        operator, norm = self.operator, self.operator.kernels.norm
        x = step if self.x0 is None else self.x0 + step
        residual = operator.residual(x, self.b)
        gradient = operator.adjoint(residual)
        if self.damp:
            gradient -= step * self.damp * self.damp
        plain = norm(residual)
        return Norms(plain, math.hypot(plain, self.damp * norm(step)), norm(gradient), norm(x))

    def solution(self, step: Array, widen: bool) -> Array:
        """In the caller's terms."""
        x = step if self.x0 is None else self.x0 + step
        x = x.astype(widened(x.dtype) if widen else self.given_type, copy=False)
        return self.form.from_unknowns(x) if self.form else x
