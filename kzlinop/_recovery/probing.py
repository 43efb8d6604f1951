"""An operator's products as recovery takes them, and the rounding error in each of its rows."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._floats import DOUBLE_EPS, SINGLE_EPS, is_single, widened
from .._inputs.precision import ROUNDING_RANGE, eps_behind, fits_single, relative_difference
from .._inputs.products import NotFinite, declared_kind, gaussian
from .._kernels.peel import largest_ratios
from .._typing import Array

# A row is finished once what is left of it is below eps to this power, times its size.
ROW_EXPONENT = 0.8
# The same with columns of equal size, and the most by which a linear operator's products differ.
LOOSE_EXPONENT = 0.6
# That tolerance over the margin within which two products count as equal. Between the two,
# an entry is large enough for its column to be told.
MARGINS = 6
# The tolerances by which a row may differ from a random product: once its entries are read by a
# stencil or by the adjoint, and in a check; and in a check after two rounds of corrections.
SLACK, CHECK_SLACK = 3, 16
# Rows are taken to have at least the relative rounding error that this share of them stay below.
NOISE_QUANTILE = 0.9
# A row holds only rounding error if its defect is more than this share of it.
NOISY_SHARE = 1 / 8
# Random products with the adjoint, for the dot test and for the sizes of the columns.
ADJOINT_PROBES = 2
# Random products for the sizes of the rows, and the most for their rounding errors.
SIZE_PROBES, ROUNDING_PROBES = 3, 8
# Multiplying by this changes no rounding error, so it tells a fault from rounding.
EXACT_FACTOR = -16.0


class TooDense(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"the rows of A cannot be recovered from its products, as {reason}; solve with "
            'method="cgnr", which needs no rows, or supply them with kzlinop.RowOperator'
        )
        self.reason = reason


class NotLinear(ValueError):
    reason = "A's products do not come from one matrix"

    def __init__(self) -> None:
        super().__init__(
            f"{self.reason}: check that matvec is linear, and that it gives the same result "
            "each time"
        )


@dataclasses.dataclass(frozen=True)
class View:
    """`(A - known) @ diag(weights)`, where A is the operator or, if `flipped`, its adjoint."""

    operator: Any
    dtype: np.dtype[Any]  # of the vectors that it is given
    has_adjoint: bool
    tally: Counter[str]  # of the "products" taken through any view of this operator
    flipped: bool = False
    known: Any = None
    weights: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        m, n = map(int, self.operator.shape)
        return (n, m) if self.flipped else (m, n)

    def whole(self, v: Array) -> Array:
        """`A @ diag(weights) @ v`, in double precision."""
        image = self._product(self._weighted(v).astype(self.dtype), self.flipped)
        if not np.isfinite(image).all():
            raise NotFinite
        return image.astype(widened(self.dtype))

    def less_known(self, images: Array, vectors: Array) -> Array:
        """From the result of `whole`: one vector, or several as columns."""
        return images if self.known is None else images - self.known @ self._weighted(vectors)

    def product(self, v: Array) -> Array:
        """It uses up v. The result may be the operator's own array, so it must be used at once."""
        if self.known is None:
            return self._product(self._weighted(v).astype(self.dtype, copy=False), self.flipped)
        return self.less_known(self.whole(v), v)

    def combination(self, y: Array) -> Array:
        """Of the rows, with the real coefficients y."""
        row = self._product(y.astype(self.dtype), not self.flipped).conj()
        if self.known is not None:
            row = row - self.known.T @ y
        return row if self.weights is None else row * self.weights

    def lines(self, indices: Array, rows: bool) -> Array:
        """Those rows or columns, from unit vectors, as the rows of an array."""
        units = np.zeros((len(indices), self.shape[not rows]), self.dtype)
        units[np.arange(len(indices)), indices] = 1
        adjoint = rows != self.flipped
        if _multiplies_blocks(self.operator, adjoint):
            self.tally["products"] += len(indices)
            block = np.asarray(
                (self.operator.rmatmat if adjoint else self.operator.matmat)(units.T)
            )
            block = declared_kind(block.T, self.dtype.kind != "c").astype(widened(self.dtype))
        else:
            block = np.empty((len(indices), self.shape[rows]), widened(self.dtype))
            for k, unit in enumerate(units):
                block[k] = self._product(unit, adjoint)
        if rows:
            block = block.conj()
        if self.known is not None:
            block -= (self.known[indices] if rows else self.known[:, indices].T).toarray()
        if self.weights is not None:
            block *= self.weights if rows else self.weights[indices, None]
        return block

    def _weighted(self, v: Array) -> Array:
        return v if self.weights is None else (v.T * self.weights).T

    def _product(self, v: Array, adjoint: bool) -> Array:
        image = (self.operator.rmatvec if adjoint else self.operator.matvec)(v)
        self.tally["products"] += 1
        return declared_kind(np.asarray(image), self.dtype.kind != "c")


def as_parts(values: Array) -> Array:
    """A view with one more axis, for the real part and any imaginary one."""
    return values[..., None].view(np.float64)


def probe(rng: np.random.Generator, length: int) -> Array:
    """Random numbers that float32 holds, of sizes from 1/2 to 1, so that they hide no entry."""
    v = rng.random(length, np.float32) - np.float32(0.5)
    v += np.copysign(np.float32(0.5), v)
    return v.astype(np.float64)


def evenly_sampled(values: Array) -> Array:
    """About a thousand of them, which is enough for a quantile."""
    return values[:: len(values) // 1000 + 1]


class Noise:
    """For each row, the margin within which two of its products count as equal.

    It is a share `relative` of the row's size, or more where the row has more rounding error
    than that explains, as an FFT leaves in a row of zeros. `eps` is the operator's precision.
    The columns of `tests` are random vectors, and those of `images` their products.
    """

    def __init__(self, view: View, rng: np.random.Generator, eps: float | None = None) -> None:
        """Given `eps`, the view has weights, and the tolerance is the loose one."""
        probes = np.array([probe(rng, view.shape[1]) for _ in range(SIZE_PROBES)])
        images = np.array([view.whole(v) for v in probes])
        self.tests, self.images = probes.T.copy(), images.T.copy()
        self._first = probes[0].copy(), images[0].copy()
        self.sizes = np.abs(images).max(axis=0)
        self.defects = np.zeros_like(self.sizes)
        self.eps = eps or (SINGLE_EPS if is_single(view.dtype) else DOUBLE_EPS)
        least = np.finfo(view.dtype).tiny
        for _ in range(ROUNDING_PROBES):
            factors = gaussian(rng, SIZE_PROBES, widened(view.dtype))
            factors /= np.linalg.norm(factors)
            image, expected = view.whole(factors @ probes), factors @ images
            if eps is None:
                self.eps = max(self.eps, eps_behind(relative_difference(image, expected)))
            self.relative = self.eps ** (LOOSE_EXPONENT if eps else ROW_EXPONENT) / MARGINS
            defects, before = np.abs(image - expected), self._margins(least)
            np.maximum(self.defects, defects, out=self.defects)
            if (defects <= before).all():
                break
        self.relative = max(self.relative, self._usual_defect())
        only_rounding = self.defects > NOISY_SHARE * self.sizes
        self.margins = np.maximum(self._margins(least), self.sizes * only_rounding)

    def _usual_defect(self) -> float:
        """As a share of the row. A running sum's error in one row depends much on the vector, so
        that row's own few defects can be far too small."""
        sizes, defects = evenly_sampled(self.sizes), evenly_sampled(self.defects)
        shares = np.sort((defects / sizes)[defects < NOISY_SHARE**2 * sizes])
        return float(shares[int(NOISE_QUANTILE * len(shares))]) if len(shares) else 0.0

    def _margins(self, least: float) -> Array:
        # A defect holds the errors of several products.
        rounding = self.defects * (self.eps ** (ROW_EXPONENT - 1) / MARGINS / 2)
        return np.maximum(np.maximum(self.relative * self.sizes, rounding), least)

    def excess(self, remainders: Array, rows: Array | None = None) -> Array:
        """For those rows or all, the largest of each one's remainders, over its tolerance."""
        rows = np.arange(len(remainders), dtype=np.int32) if rows is None else rows
        parts, rows = as_parts(np.ascontiguousarray(remainders)), np.ascontiguousarray(rows)
        return largest_ratios(parts, self.margins, rows, MARGINS / DOUBLE_EPS) / MARGINS

    def is_additive(self, view: View) -> bool:
        """Whether the defects of the sums can be rounding errors, in single precision at worst."""
        # Error spreads from the larger rows, and in a running sum it grows with the length.
        spread = max(ROUNDING_RANGE, 16 * math.sqrt(view.shape[1])) * self.eps * self.sizes.max()
        return not (self.defects > SINGLE_EPS**LOOSE_EXPONENT * self.sizes + spread).any()

    def require_linear(self, view: View, strict: bool) -> None:
        """Test linearity directly, with one more product: a multiple of the very first.

        Unless `strict`, a fault may pass for rounding if it is as small as single precision's.
        """
        if not self.is_additive(view):
            raise NotLinear
        v, image = self._first
        eps = DOUBLE_EPS if strict and not fits_single(image) else SINGLE_EPS
        defects = np.abs(view.whole(EXACT_FACTOR * v) / EXACT_FACTOR - image)
        if (defects > eps**LOOSE_EXPONENT * self.sizes + np.finfo(view.dtype).tiny).any():
            raise NotLinear

    def unit_row_combinations(self, view: View, rng: np.random.Generator) -> list[Array] | None:
        """Random combinations of the rows, each scaled to about unit size, from the adjoint.

        None if they fail the dot test, which shows that `rmatvec` is not the adjoint.
        """
        scales, filled = self.relative / self.margins, self.sizes > 0
        scales[~filled] = scales.min(where=filled, initial=1)
        tolerance = max(self.eps**LOOSE_EXPONENT, SLACK * MARGINS * self.relative)
        combinations = []
        for _ in range(ADJOINT_PROBES):
            y = (scales * probe(rng, len(scales))).astype(view.dtype).real.astype(float)
            combinations.append(view.combination(y))
            defects = np.abs(y @ self.images - combinations[-1] @ self.tests)
            if not defects.max() <= tolerance * math.sqrt(np.count_nonzero(filled)):
                return None
        return combinations


def _multiplies_blocks(operator: Any, adjoint: bool) -> bool:
    # SciPy's stand-in for matmat passes (n, 1) columns, which many a matvec gets wrong.
    name = "rmatmat" if adjoint else "matmat"
    if type(operator).__name__ == "_CustomLinearOperator":
        return getattr(operator, f"_CustomLinearOperator__{name}_impl", None) is not None
    operands = getattr(operator, "args", None)
    if isinstance(operands, tuple) and any(isinstance(inner, LinearOperator) for inner in operands):
        return False
    # A matmat that is inherited from above the class's own matvec may be another operator's.
    vector_name = "rmatvec" if adjoint else "matvec"
    for kind in type(operator).__mro__:
        defined = {attribute.removeprefix("_") for attribute in vars(kind)}
        if name in defined or vector_name in defined:
            return name in defined and kind is not LinearOperator
    return False
