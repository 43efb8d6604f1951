"""All that a path scales: `damp` and the penalties."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from .._floats import widened
from .._inputs.products import apply
from .._terms.matrices import is_stored
from .._terms.nonsmooth import Nonsmooth
from .._terms.penalties import Penalty, Tikhonov
from .._terms.reading import as_penalties, read_terms
from .._typing import Array


class Regularizer(NamedTuple):
    """At a scale s it adds `s**2 * |rows(x)|**2 / 2`, and s times its non-smooth terms, to F.

    Every x here is an array with a column for each right-hand side.
    """

    damp: float | Array
    prior: Array  # it has one column, or one for each right-hand side
    penalties: tuple[Penalty, ...]
    quadratic: tuple[Tikhonov, ...]  # the same penalties, by their kind
    nonsmooth: Nonsmooth | None

    @staticmethod
    def of(damp: float | Array, prior: Array, penalty: Any) -> Regularizer:
        penalties = as_penalties(penalty)
        if not (penalties or np.any(damp)):
            damp = 1.0
        regularizer = Regularizer(damp, prior, penalties, *read_terms(penalties, None, len(prior)))
        if not (np.any(damp) or regularizer.quadratic or regularizer.nonsmooth):
            raise ValueError("every penalty has a strength of 0, which no scale changes; use 1")
        return regularizer

    @property
    def is_quadratic(self) -> bool:
        return self.nonsmooth is None

    def options(self, scale: float) -> dict[str, Any]:
        """Those of the solve at that scale."""
        options: dict[str, Any] = {}
        if np.any(self.damp):
            options.update(damp=scale * self.damp, prior=self.prior)
        if self.penalties:
            options.update(penalty=[penalty.scaled(scale) for penalty in self.penalties])
        return options

    def homogeneous(self) -> Regularizer:
        """The same with no prior and no targets."""
        penalties = [
            Tikhonov(p.strength, p.L) if isinstance(p, Tikhonov) and np.any(p.target) else p
            for p in self.penalties
        ]
        return Regularizer.of(self.damp, np.zeros_like(self.prior[:, :1]), penalties)

    def rows(self, x: Array) -> Array:
        """The residuals of the quadratic terms."""
        x = x.astype(widened(x.dtype), copy=False)
        parts = [p.strength * (_times(p.L, x) - _column(p.target)) for p in self.quadratic]
        if np.any(self.damp):
            parts.append(_column(self.damp) * (x - self.prior))
        return parts[0] if len(parts) == 1 else np.concatenate([x[:0], *parts])

    def _nonsmooth_value(self, x: Array) -> float:
        blocks = self.nonsmooth.blocks if self.nonsmooth else ()
        columns = x.real.T.astype(np.float64)
        return sum(block.value(block.times(column)) for block in blocks for column in columns)

    def size(self, x: Array) -> float:
        """The height of the L-curve: the norm of the quadratic rows, or else the terms' sum."""
        norm = total_norm(self.rows(x))
        return norm if self.is_quadratic else norm * norm / 2 + self._nonsmooth_value(x)

    def scale_costing(self, x: Array, norm: float) -> float:
        """The scale at which x adds as much to F as a residual of that norm, or else infinity."""
        quadratic, linear = total_norm(self.rows(x)), self._nonsmooth_value(x) / (norm or 1)
        below = linear + math.hypot(linear, quadratic)
        return norm / below if below else math.inf


def total_norm(values: Array) -> float:
    """Of all entries, with no overflow in their squares."""
    return float(get_blas_funcs("nrm2", (values,))(values.ravel("K"))) if values.size else 0.0


def _column(values: Any) -> Array:
    return np.reshape(values, (-1, 1))


def _times(L: Any, x: Array) -> Array:
    return L @ x if is_stored(L) else np.stack([apply(L, column) for column in x.T], axis=1)
