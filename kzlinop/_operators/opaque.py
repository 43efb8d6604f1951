"""An operator that offers nothing but its products."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._typing import Array
from .base import Operator
from .communicator import Communicator
from .products import apply

if TYPE_CHECKING:
    from .._kernels.portable import Batch, Step


class Opaque(Operator):
    """Its norm is unknown, so `frobenius` is the largest gain seen in a product so far."""

    frobenius = 0.0
    calls_python = True

    def __init__(
        self, operator: Any, dtype: np.dtype[Any], kernels: Any, comm: Communicator
    ) -> None:
        super().__init__(operator.shape, dtype, kernels, comm)
        self.operator = operator
        self.entries = sum(self.shape)  # the least that a product can cost

    @property
    def frobenius_bound(self) -> float:
        return self.frobenius * math.sqrt(min(self.shape))

    def _apply(self, v: Array, adjoint: bool) -> Array:
        v = np.ascontiguousarray(v)
        size = self.kernels.norm(v)
        if size == 0:
            return np.zeros(self.shape[adjoint], self.dtype)
        out = np.array(apply(self.operator, v, adjoint), dtype=self.dtype)
        gain = self.kernels.norm(out) / size
        if math.isfinite(gain):
            self.frobenius = max(self.frobenius, gain)
        elif self.frobenius == 0 and math.isfinite(size):
            raise ValueError("A returns NaN or infinity for a finite vector; check its entries")
        return out

    def product(
        self,
        batch: Batch,
        weights: float | Array,
        x: Array | None,
        q: Array,
        t: Array | None,
        rhs: Array | None = None,
    ) -> Step:
        def columns(array: Array) -> list[Array]:
            return [array] if array.ndim == 1 else [lane for group in array for lane in group.T]

        def multiply() -> None:
            for j, image in enumerate(columns(q)):
                if x is not None:
                    image[:] = weights * self._apply(columns(x)[j], False)
                if rhs is not None:
                    image[:] = columns(rhs)[j] - image
                if t is not None:
                    columns(t)[j][:] = weights * self._apply(image, True)

        step: Step = self.kernels.Call(multiply)
        return step

    def reference_product(self, v: Array, adjoint: bool = False) -> Array:
        return self._apply(v.astype(self.dtype), adjoint)
