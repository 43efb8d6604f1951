"""Which part of a residual counts, where some rows are inequalities or may be wrong."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._floats import inverses
from .._inputs.arrays import as_array
from .._operators import Operator, Rows, scaled
from .._options import Options
from .._typing import Array

# The good rows' distances reach up to this many times the quantile.
GOOD_TAIL = 10
# A residual within this many roundings, or this share of the tolerance, is no sign of a wrong row.
ROUNDINGS, NEGLIGIBLE = 32, 1e-4
# Rows that are taken back may fill this share of the tolerance, which leaves room for rounding.
ROOM = 0.9
# The median of the absolute values of Gaussian noise, in standard deviations. As an estimate of
# the deviation, it is as precise as the root mean square of this share of the samples.
MEDIAN_SIZE, MEDIAN_EFFICIENCY = 0.6745, 0.37
# The chance that any row at all is rejected, where b has only Gaussian noise.
FALSE_ALARM = 0.02


class Selection(NamedTuple):
    """Only the violation of an inequality counts, and the farthest rows do not count at all."""

    one_sided: Array | None  # the mask of the inequalities
    outliers: int | None  # how many rows may be left out; None without that option
    row_norms: Array
    # With `lstsq=True`: the good rows hold noise, of which a fit leaves this many dimensions.
    noise_freedom: int | None = None
    # These belong to one right-hand side.
    tolerance: float = 0.0
    precision: float = 0.0  # the residual that a solve may leave of exact data
    negligible: Array | float = 0.0  # in each entry of the residual
    left_out: Array | None = None  # the mask of the rejected rows, once the others are fitted

    @property
    def noisy(self) -> bool:
        return self.noise_freedom is not None

    @property
    def beyond_median(self) -> int:
        """How many rows lie beyond the one that shows the size of the noise.

        A robust fit can make as many residuals zero as there are unknowns, so that row is the
        median of the others.
        """
        return max((self.noise_freedom or 0) // 2, self.outliers or 0)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("inequalities",) * (self.one_sided is not None) + ("outliers",) * (
            self.outliers is not None
        )

    @property
    def aim_share(self) -> float:
        """The share of the tolerance to aim for, so that the good rows beyond the quantile fit into
        the rest."""
        return 0.5 if self.outliers else 1.0

    def for_column(
        self, b: Array, size: float, tolerance: float, precision: float, eps: float
    ) -> Selection:
        """`size` is that of the data: of the trusted b, and of A times the start."""
        negligible = ROUNDINGS * eps * (size + np.abs(b)) + precision if self.outliers else 0.0
        return self._replace(tolerance=tolerance, precision=precision, negligible=negligible)

    def violations(self, r: Array) -> Array:
        """Of `r = b - A @ x`."""
        return r if self.one_sided is None else np.where(self.one_sided & (r > 0), 0, r)

    def rejected(self, r: Array) -> Array:
        """The rows that are farther from x than the quantile. A violated zero row is farthest.

        Those that are only a little farther are kept after all, nearest first, for as long as the
        residual stays within the tolerance. That changes no status, and blames fewer good rows.
        """
        if self.left_out is not None:
            return self.left_out
        if not self.outliers:
            return np.zeros(len(r), bool)
        sizes = np.abs(self.violations(r))
        distances = np.divide(sizes, self.row_norms, out=np.zeros(len(r)), where=sizes > 0)
        quantile = largest_kept(distances, self.outliers)
        far = distances > quantile
        if self.tolerance:
            shares = (sizes / np.float64(self.tolerance)) ** 2
            if (room := ROOM**2 - shares.sum(where=~far)) > 0:
                near = (distances <= GOOD_TAIL * quantile) | (sizes <= self.negligible)
                rows = np.flatnonzero(far & near)
                rows = rows[np.argsort(distances[rows])]
                far[rows[np.cumsum(shares[rows]) <= room]] = False
        return far

    def wrong_rows(self, r: Array) -> Array:
        """Those that a refit leaves out."""
        if not (self.noisy and self.outliers):
            return self.rejected(r)
        sizes = np.abs(r)
        return self.beyond_noise(r) & (sizes > largest_kept(sizes, self.outliers))

    def beyond_noise(self, r: Array) -> Array:
        """The rows whose residual is too large for Gaussian noise of the median's size.

        Student's distribution allows for the error of that size, where there are few rows.
        """
        from scipy.special import stdtrit  # which is slow to import, and seldom needed

        sizes = np.abs(r)
        deviation = largest_kept(sizes, self.beyond_median) / MEDIAN_SIZE
        freedom = max(MEDIAN_EFFICIENCY * 2 * self.beyond_median, 1)
        limit = -stdtrit(freedom, FALSE_ALARM / 2 / len(r)) * np.float64(deviation)
        far: Array = (sizes > limit) & (sizes > self.negligible)
        return far

    def counted(self, r: Array) -> Array:
        violations = self.violations(r)
        return np.where(self.rejected(r), 0, violations) if self.outliers else violations

    def trusted(self, b: Array) -> Array:
        """b without its largest entries, so that a wrong one cannot loosen the tolerance.

        If that leaves only zeros, as it does of the differences of a step, the least entry stays.
        """
        if not self.outliers:
            return b
        dropped = min(self.outliers, int(np.count_nonzero(b)) - 1)
        return b[np.argpartition(np.abs(b), -dropped)[:-dropped]] if dropped > 0 else b


def largest_kept(distances: Array, outliers: int) -> Any:
    """The quantile that at most so many distances exceed."""
    place = len(distances) - 1 - outliers
    return np.partition(distances, place)[place]


def equilibrating_weights(rows: Rows) -> Array:
    """The inverse norms of the rows once the columns have norm 1, so that no units matter.

    None exceeds the median: where columns are nearly parallel, a row can be short by chance, and
    lengthening it would give it the power to outvote the others.
    """
    view = scaled(rows, None, inverses(rows.column_norms(), rows.dtype))
    assert isinstance(view, Rows)
    weights = view.inverse_norms()
    return np.minimum(weights, np.median(weights[weights > 0])) if weights.any() else weights


def select(options: Options, operator: Operator, root_weights: Array | None) -> Selection:
    assert isinstance(operator, Rows)
    m, one_sided, outliers = operator.shape[0], None, None
    if options.inequalities is not None:
        if operator.dtype.kind == "c":
            raise ValueError("inequalities need a real system; A, b or x0 is complex")
        one_sided = _as_mask(options.inequalities, m)
    freedom = None
    if options.outliers:
        equations = m if root_weights is None else int(np.count_nonzero(root_weights))
        outliers = int(round(options.outliers * equations, 6))  # 0.29 * 100 falls short of 29
        if options.lstsq is True:
            freedom = max(equations - int(np.count_nonzero(operator.column_norms())), 0)
    return Selection(one_sided, outliers, operator.norms, freedom)


def _as_mask(inequalities: Any, m: int) -> Array:
    given = as_array("inequalities", inequalities)
    if given.shape not in ((), (m,)) or (given.dtype.kind != "b" and given.size):
        raise ValueError(
            f"inequalities must be True, or {m} booleans, one for each row of A; "
            f"got shape {given.shape} and type {given.dtype}"
        )
    return np.full(m, given, bool)
