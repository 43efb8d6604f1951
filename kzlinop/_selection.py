"""Which part of a residual counts, where some rows are inequalities or may be wrong."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ._operators import Operator, Rows
from ._operators.arrays import as_array
from ._options import Options
from ._typing import Array


class Selection(NamedTuple):
    """Only the violation of an inequality counts, and the farthest rows do not count at all."""

    one_sided: Array | None  # the mask of the inequalities
    outliers: int | None  # how many rows may be left out; None without that option
    row_norms: Array

    def violations(self, r: Array) -> Array:
        """Of `r = b - A @ x`."""
        return r if self.one_sided is None else np.where(self.one_sided & (r > 0), 0, r)

    def rejected(self, r: Array) -> Array:
        """The rows that are farther from x than the quantile. A violated zero row is farthest."""
        if not self.outliers:
            return np.zeros(len(r), bool)
        sizes = np.abs(self.violations(r))
        distances = np.divide(sizes, self.row_norms, out=np.zeros(len(r)), where=sizes > 0)
        return distances > largest_kept(distances, self.outliers)

    def counted(self, r: Array) -> Array:
        violations = self.violations(r)
        return np.where(self.rejected(r), 0, violations) if self.outliers else violations

    def trusted(self, b: Array) -> Array:
        """b without its largest entries, so that a wrong one cannot loosen the tolerance."""
        if not self.outliers:
            return b
        return b[np.argpartition(np.abs(b), -self.outliers)[: -self.outliers]]


def largest_kept(distances: Array, outliers: int) -> Any:
    """The quantile that at most so many distances exceed."""
    place = len(distances) - 1 - outliers
    return np.partition(distances, place)[place]


def select(options: Options, operator: Operator, root_weights: Array | None) -> Selection:
    assert isinstance(operator, Rows)
    m, one_sided, outliers = operator.shape[0], None, None
    if options.inequalities is not None:
        if operator.dtype.kind == "c":
            raise ValueError("inequalities need a real system; A, b or x0 is complex")
        one_sided = _as_mask(options.inequalities, m)
    if options.outliers:
        equations = m if root_weights is None else np.count_nonzero(root_weights)
        outliers = int(round(options.outliers * equations, 6))  # 0.29 * 100 falls short of 29
    return Selection(one_sided, outliers, operator.norms)


def _as_mask(inequalities: Any, m: int) -> Array:
    given = as_array("inequalities", inequalities)
    if given.shape not in ((), (m,)) or (given.dtype.kind != "b" and given.size):
        raise ValueError(
            f"inequalities must be True, or {m} booleans, one for each row of A; "
            f"got shape {given.shape} and type {given.dtype}"
        )
    return np.full(m, given, bool)
