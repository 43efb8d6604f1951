"""The problem for one right-hand side, and the true state of an iterate for it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ._floats import CANCELLATION, DOUBLE_EPS, hypot, is_single
from ._operators import Operator, Rows
from ._terms import Box, Damping, Nonsmooth, Selection, Term
from ._typing import Array


class Iterate(NamedTuple):
    """An x with its true residual."""

    x: Array
    residual: Array  # b - A @ x
    residual_norm: float  # of the part that counts
    norm: float  # the same, with every regularizer: the root of twice the objective
    rounding_bound: float  # on the error in those: cheap, but far too large in raw units


class Problem(NamedTuple):
    """Minimize `½‖b − A x‖²` plus the regularizers, within the constraints. Of several minima, the
    one nearest `origin` is wanted.

    Any weights are already in `operator` and b, and so are the terms that became rows. Every
    method that takes a product or a norm is collective.
    """

    # The data.
    operator: Operator
    b: Array
    b_norm: float
    x0: Array
    tolerance: float  # on the residual norm
    rtol: float  # on the fit, relative to the residual norm
    # The further terms.
    damping: Damping | None = None
    bounds: Box | None = None
    selection: Selection | None = None  # without one, all of the residual counts
    nonsmooth: Nonsmooth | None = None  # L1, total variation and constraints

    workers: int = 1
    column: int = 0  # of the caller's b
    data_rows: int | None = None  # those of `operator` that are A's, if regularizers have added any
    # A guess at the least residual, less any rows of damping. A method for the dual starts there.
    dual: Array | None = None

    @property
    def terms(self) -> list[Term]:
        terms = self.damping, self.bounds, self.selection, self.nonsmooth
        return [term for term in terms if term is not None]

    @property
    def damp(self) -> float:
        """The damping that is not among the rows of `operator`."""
        return 0.0 if self.damping is None else self.damping.shift

    @property
    def origin(self) -> Array:
        """The solution differs from this point only by a combination of the rows of A."""
        return self.x0 if self.damping is None else self.damping.centre

    def clipped(self, x: Array) -> Array:
        return x if self.bounds is None else np.clip(x, *self.bounds)

    def counted(self, residual: Array) -> Array:
        return residual if self.selection is None else self.selection.counted(residual)

    def measure(self, x: Array, precise: bool = False) -> Iterate:
        """The true residual; if `precise`, from the caller's own A and without the kernels."""
        operator = self.operator
        if not (size := operator.kernels.norm(x)) < math.inf:
            return Iterate(x, self.b, math.inf, math.inf, 0.0)
        if precise:
            return self._with_residual(x, size, self.b - operator.precise_product(x))
        return self._with_residual(x, size, operator.residual(x, self.b, self.workers))

    def start_at(self, x: Array) -> Iterate:
        """The nearest point within the bounds, as a copy. From zero that takes no product."""
        x = self.clipped(x).copy()
        if x.any() or self.origin.any() or self.selection is not None:
            return self.measure(x)
        return Iterate(x, self.b, self.b_norm, self.b_norm, 0.0)

    def cancels(self, iterate: Iterate) -> bool:
        """Whether the terms of A @ x dwarf b, and only `measure_extended` has digits to spare."""
        if not isinstance(self.operator, Rows) or is_single(self.operator.dtype):
            return False
        return self.rounding_level(iterate) > CANCELLATION * DOUBLE_EPS * self.b_norm

    def measure_extended(self, x: Array) -> Iterate:
        assert isinstance(self.operator, Rows)
        r = self.operator.extended_residual(x, self.b)
        return self._with_residual(x, self.operator.kernels.norm(x), r)

    def _with_residual(self, x: Array, size: float, r: Array) -> Iterate:
        operator = self.operator
        plain = norm = operator.norm(self.counted(r))
        if self.data_rows is not None:
            plain = self._plain_norm(r)
        gain = operator.frobenius_bound
        if damp := self.damp:
            norm = math.hypot(norm, damp * operator.kernels.norm(x - self.origin))
            gain = math.hypot(gain, damp)
        if self.nonsmooth is not None and self.nonsmooth.has_penalty:
            norm = math.hypot(norm, math.sqrt(2 * self.nonsmooth.penalty(x)))
        if not norm < math.inf:
            return Iterate(x, self.b, math.inf, math.inf, 0.0)
        return Iterate(x, r, plain, norm, 4 * operator.eps * (gain * size + self.b_norm))

    def residual_norm(self, x: Array) -> float:
        return self._plain_norm(self.operator.residual(x, self.b, self.workers))

    def _plain_norm(self, r: Array) -> float:
        """Without the rows of the regularizers."""
        rows = self.data_rows
        return self.operator.norm(self.counted(r) if rows is None else r[:rows])

    def column_norms(self) -> Array:
        """Those of A, with `damp * I` stacked below it."""
        norms = self.operator.column_norms()
        return hypot(norms, self.damp) if self.damp else norms

    def rounding_level(self, iterate: Iterate) -> float:
        """About the most that rounding adds to the residual, whatever the columns' units."""
        operator = self.operator
        terms = operator.kernels.norm(self.column_norms() * iterate.x)
        return 4 * operator.measure_precision() * (terms + self.b_norm)

    def rounding_share(self, iterate: Iterate, condition: float | None = None) -> float:
        """That level over |r|, but no more than a solution's can be."""
        return min(self.rounding_level(iterate), self._most_rounding(condition)) / iterate.norm

    def has_blown_up(self, iterate: Iterate) -> bool:
        return self.rounding_level(iterate) > self._most_rounding(None)

    def _most_rounding(self, condition: float | None) -> float:
        """A solution's terms exceed the data by at most the `condition` number for unit columns.
        If no factorization has measured that, it is taken for the largest that CG can cope with."""
        operator, start = self.operator, self.clipped(self.origin)
        eps = operator.measure_precision()
        data = self.b_norm + operator.kernels.norm(self.column_norms() * start)
        return 4 * eps * data * (1 + max(condition or 0, eps**-0.5))

    def fit_distance(self, one: Iterate, other: Iterate) -> float:
        """`|A (x - y)|`, with the damping term."""
        distance = self.operator.norm(one.residual - other.residual)
        if self.damp:
            return math.hypot(distance, self.damp * self.operator.kernels.norm(one.x - other.x))
        return distance
