"""An operator that offers nothing but its products."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _kernels
from .._communicators import Communicator
from .._floats import DOUBLE_EPS, SINGLE_EPS, hypot, widened
from .._inputs.precision import INEXACT_FACTOR, eps_behind, fits_single, relative_difference
from .._inputs.products import NoAdjoint, NotFinite, apply, input_type
from .._lazy import lazy
from .._typing import Array
from .base import Operator, Products
from .probes import FORWARD_PROBES, Sample, probed_row_norms, rounding_columns

if TYPE_CHECKING:
    from .._kernels import Batch, Step

# Random products behind the column norms, which then have a standard error of a quarter.
NORM_PROBES = 8
# At worst, for rank one, a norm from those is twice too large once in 10,000 matrices.
NORM_MARGIN = 2.0
# The first products, one in each direction, are inspected for signs of float32.
INSPECTED_PRODUCTS = 2
# CG meets the largest singular values first, so only so many of a run's steps measure the gain.
MEASURED_STEPS = 4
# Vectors that a product may allocate, and the most bytes that glibc learns from.
TEMPORARIES, LARGEST_BLOCK = 8, 30 << 20


class Opaque(Products):
    """Learns its norm and its precision from products.

    `frobenius` is the largest gain seen so far, until `column_norms` gives a better figure.
    `eps` is that of the working type, until a product or `measure_precision` shows otherwise.
    """

    frobenius = 0.0
    calls_python = True

    def __init__(
        self, operator: Any, dtype: np.dtype[Any], kernels: Any, comm: Communicator
    ) -> None:
        super().__init__(operator.shape, dtype, kernels, comm)
        self.operator = operator
        self.entries = sum(self.shape)  # the least that a product can cost
        self._precision_known = self.eps == SINGLE_EPS
        self._inspections = INSPECTED_PRODUCTS
        self._mismatch: float | None = None
        self._norms: Array | None = None
        self._scaled_norms: tuple[Array, Array] | None = None  # the last scales, and their norms
        # glibc unmaps what is freed, until it has seen a larger block go. The temporaries of each
        # product would then be paged in anew, which took an FFT as long again.
        np.empty(min(TEMPORARIES * max(self.shape) * dtype.itemsize, LARGEST_BLOCK), np.uint8)

    @property
    def opaque(self) -> Products:
        return self

    def recovered(self) -> Operator | None:
        return self.rows

    @property
    def frobenius_bound(self) -> float:  # type: ignore[override]
        if self._norms is None:
            return self.frobenius * math.sqrt(min(self.shape))
        return max(self.frobenius, NORM_MARGIN * float(self.kernels.norm(self._norms)))

    def product(
        self,
        batch: Batch,
        weights: float | Array,
        x: Array | None,
        q: Array,
        t: Array | None,
        rhs: Array | None = None,
    ) -> Step:
        xs, backs, targets = (None if a is None else _lanes(a) for a in (x, t, rhs))
        images, calls = _lanes(q), itertools.count()

        def multiply() -> None:
            product = self._apply if next(calls) < MEASURED_STEPS else self._apply_unmeasured
            for j, image in enumerate(images):
                if xs is not None:
                    np.multiply(product(xs[j], False), weights, out=image, casting="same_kind")
                if targets is not None:
                    np.subtract(targets[j], image, out=image)
                if backs is None:
                    continue
                if isinstance(weights, np.ndarray):
                    backs[j][:] = product(weights * image, True)
                else:
                    np.multiply(product(image, True), weights, out=backs[j])

        step: Step = _kernels.Call(multiply)
        return step

    def precise_product(self, v: Array, adjoint: bool = False) -> Array:
        return self._apply(v, adjoint).astype(widened(self.dtype))

    def measure_precision(self) -> float:
        """Settle `eps`, from at most four products, and return it.

        A(c v) and c A(v) differ by rounding alone, wherever in the operator it happens.
        """
        rng = np.random.default_rng(0)
        probed = self._mismatch is not None or self._norms is not None  # so there is an adjoint
        if probed and eps_behind(self.adjoint_mismatch()) == DOUBLE_EPS:
            self._precision_known = True  # any rounding would have shown in the dot test
        for adjoint in (False, True):
            if self._precision_known:
                break
            v = self._probe(rng, adjoint)
            try:
                first = self._call(v, adjoint).astype(self.dtype)
            except NoAdjoint:  # which a Hermitian A can do without
                self._precision_known = True
                break
            second = self._call(INEXACT_FACTOR * v, adjoint)
            difference = relative_difference(INEXACT_FACTOR * first, second)
            self.eps = max(self.eps, eps_behind(difference))
            self._precision_known = adjoint or self.eps == SINGLE_EPS
        return self.eps

    def adjoint_mismatch(self) -> float:
        """The relative defect of `rmatvec` in a dot test: near `eps` if it is the adjoint.

        It takes three products, which `row_norms` and `column_norms` share.
        """
        if self._mismatch is None:
            # For random vectors, either side of yᴴ(A v) = (Aᴴy)ᴴv has the size |A v|, and their
            # difference has that of the defect's product with v.
            (y, back), norm, defects = self._adjoint_sample, self.kernels.norm, [0.0]
            for v, image in self.forward_samples:
                if size := max(norm(image), norm(back)) / NORM_PROBES:
                    defect = complex(np.vdot(y, image)) - complex(np.vdot(back, v))
                    defects.append(abs(defect) / size)
            self._mismatch = float(max(defects))
        return self._mismatch

    def row_norms(self) -> Array:
        return probed_row_norms(self, self.forward_samples)

    @lazy
    def forward_samples(self) -> list[Sample]:
        rng = np.random.default_rng(1)
        probes = [self._probe(rng, False) for _ in range(FORWARD_PROBES)]
        return [Sample(v, self.precise_product(v)) for v in probes]

    @lazy
    def _adjoint_sample(self) -> Sample:
        y = self._probe(np.random.default_rng(2), True)
        return Sample(y, self.precise_product(y, True))

    def column_norms(self, rows: Array | None = None) -> Array:
        """Estimates of the norms of the columns of A, or of `diag(rows) @ A`.

        A column that holds only rounding error gets 0. Their own norm over `NORM_MARGIN` is safe
        to use as a Frobenius norm from below.
        """
        if rows is not None:
            if self._scaled_norms is None or not np.array_equal(rows, self._scaled_norms[0]):
                self._scaled_norms = rows.copy(), self._estimate_column_norms(rows)
            return self._scaled_norms[1]
        if self._norms is None:
            norms = self._estimate_column_norms(None)
            self.frobenius = max(self.frobenius, self.kernels.norm(norms) / NORM_MARGIN)
            self._norms = norms
        return self._norms

    def _estimate_column_norms(self, rows: Array | None) -> Array:
        # Each entry of Aᴴy, for a random y, has a standard deviation in proportion to its column.
        # Probes are kept below 1, so that they overflow only where the norms do.
        largest = 1.0 if rows is None else float(np.max(rows, initial=0.0)) or 1.0
        rng, scales = np.random.default_rng(0), 1.0 if rows is None else rows / largest

        def draw() -> Sample:
            y = scales * self._probe(rng, True)
            return Sample(y, self.precise_product(y, True))

        first = self._adjoint_sample if rows is None else draw()
        norms = np.abs(first.image)
        for _ in range(NORM_PROBES - 1):
            norms = hypot(norms, np.abs(draw().image))
        if not np.isfinite(norms * (math.sqrt(NORM_PROBES) * largest)).all():
            raise NotFinite
        norms[rounding_columns(self, first, norms / math.sqrt(NORM_PROBES))] = 0
        return norms * (math.sqrt(NORM_PROBES) * largest)

    def _probe(self, rng: np.random.Generator, adjoint: bool) -> Array:
        """Its entries have a standard deviation of `1 / NORM_PROBES`. Uniform ones are quicker to
        draw than a cheap product is to take, which Gaussian ones are not."""
        dtype = input_type(self.operator, self.dtype)
        parts = 2 if dtype.kind == "c" else 1
        bound = math.sqrt(3 / parts) / NORM_PROBES
        count = parts * self.shape[not adjoint]
        bits = rng.bit_generator.random_raw((count + 1) // 2).view(np.int32)[:count]
        v = bits * (bound / 2**31)
        return v.view(widened(dtype)).astype(dtype, copy=False)

    def _call(self, v: Array, adjoint: bool) -> Array:
        """The result may be the operator's own array."""
        try:
            return apply(self.operator, v, adjoint, copy=False)
        except NoAdjoint:
            if not self.hermitian:
                raise
        return apply(self.operator, v, copy=False)

    def _apply(self, v: Array, adjoint: bool) -> Array:
        """The result may be the operator's own array, so it must be used at once."""
        v = np.ascontiguousarray(v, self.dtype)
        size = self.kernels.norm(v)
        if size == 0:
            return np.zeros(self.shape[adjoint], self.dtype)
        out = self._call(v, adjoint)
        if out.dtype.char in "efF":
            self.eps, self._precision_known = SINGLE_EPS, True
        out = np.ascontiguousarray(out, self.dtype)
        gain = self.kernels.norm(out) / size
        if not math.isfinite(gain):
            if self.frobenius == 0 and math.isfinite(size):
                raise NotFinite
        elif self._norms is None:
            self.frobenius = max(self.frobenius, gain)
        if self._inspections and not self._precision_known:
            self._inspections -= 1
            # Exact arithmetic on short numbers gives short numbers too, so this is only a hint.
            if fits_single(out) and not fits_single(v):
                out = out.copy()
                self.measure_precision()
        return out

    def _apply_unmeasured(self, v: Array, adjoint: bool) -> Array:
        """As `_apply`, without its two norms."""
        v = np.ascontiguousarray(v, self.dtype)
        if not (len(v) and v[0]):  # it may be a lane of zeros
            return self._apply(v, adjoint)
        return np.asarray(self._call(v, adjoint), self.dtype)


def _lanes(array: Array) -> list[Array]:
    return [array] if array.ndim == 1 else [lane for group in array for lane in group.T]
