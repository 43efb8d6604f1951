"""What `path` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._result import Result
from .._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class Path:
    """The solutions at several strengths of regularization. It prints as a table.

    Attributes
    ----------
    scales : ndarray
        In the order that you gave them. Those that `path` picked go from strong to weak.
    results : tuple of Result
        One for each scale, fitted to all rows. Check ``success`` before you use one.
    scores : ndarray
        One for each scale, as `path` describes for each rule. It is NaN where a solve failed or
        the rule has no score, and such a scale is never chosen.
    best_scale : float or None
        The choice. It is None without a rule, or if no scale has a score.
    best : Result or None
        The result at that scale.
    message : str
        The choice in words. It warns if that lies at an end of the range, or if solves failed.

    Examples
    --------
    >>> import numpy as np
    >>> from kzlinop import path
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((60, 40))
    >>> b = A @ rng.standard_normal(40) + 3 * rng.standard_normal(60)
    >>> print(path(A, b, [30, 3, 0.3], rule="gcv"))
    scale  residual  regularizer    GCV  status
       30     44.92       0.4546  36.49  LEAST_SQUARES
        3     13.46        5.072  12.39  LEAST_SQUARES  <- best
      0.3      10.7        6.755  16.86  LEAST_SQUARES
    The rule 'gcv' chose the scale 3.
    """

    __module__ = "kzlinop"  # so that pickles do not depend on where it lives

    scales: Array
    results: tuple[Result, ...]
    scores: Array
    best_scale: float | None
    best: Result | None
    message: str
    _residuals: Array
    _sizes: Array
    _score_name: str  # empty without a rule

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [
            ("scale", "residual", "regularizer", self._score_name, "status")
        ]
        for scale, residual, size, score, result in zip(
            self.scales, self._residuals, self._sizes, self.scores, self.results, strict=True
        ):
            status = "/".join(dict.fromkeys(s.name for s in np.atleast_1d(result.status)))
            status += "  <- best" if result is self.best else "" if result.success else "  (failed)"
            numbers = ("" if math.isnan(v) else f"{v:.4g}" for v in (scale, residual, size, score))
            rows.append((*numbers, status))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join([*map(str.rjust, row, widths[:-1]), row[-1]]) for row in rows)
        return "\n".join([*lines, self.message])

    def plot(self, axes: Any = None) -> tuple[Axes, Axes]:
        """Draw the L-curve, and the score against the scale, with the choice marked.

        Without a rule, the residual takes the place of the score. Needs matplotlib.

        Parameters
        ----------
        axes : two matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        tuple of two matplotlib.axes.Axes

        Examples
        --------
        >>> import numpy as np
        >>> from kzlinop import path
        >>> A = np.random.default_rng(0).standard_normal((60, 40))
        >>> curve, score = path(A, A[:, 0] + np.cos(np.arange(60))).plot()
        >>> curve.get_title(), score.get_ylabel()
        ('L-curve', 'GCV')
        """
        if axes is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("plot needs matplotlib: pip install matplotlib") from error
            axes = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")[1]
        if np.shape(axes) != (2,):
            raise TypeError("axes must be two matplotlib Axes, as pyplot.subplots(1, 2) gives")
        curve, score = axes
        residual, name = "residual ‖b − Ax‖", self._score_name
        self._draw(curve, self._residuals, self._sizes, 1)
        curve.set(title="L-curve", xlabel=residual, ylabel="regularizer")
        self._draw(score, self.scales, self.scores if name else self._residuals, 10)
        score.set(title="Score" if name else "Fit", xlabel="scale", ylabel=name or residual)
        if score.get_legend_handles_labels()[0]:
            score.legend()
        return curve, score

    def _draw(self, ax: Axes, across: Array, up: Array, span: float) -> None:
        """An axis is logarithmic if its values differ by more than the factor `span`."""
        order = np.argsort(self.scales)
        solved = np.array([result.success for result in self.results])
        ax.plot(across[order], np.where(solved, up, math.nan)[order], "o-", markersize=4)
        if (failed := ~solved & np.isfinite(up)).any():
            ax.plot(across[failed], up[failed], "x", color="gray", label="failed")
        if self.best is not None:
            k, label = self.results.index(self.best), f"best scale: {self.best_scale:.3g}"
            ax.plot(across[k], up[k], "*", color="C3", markersize=14, label=label)
        for values, set_scale in (across, ax.set_xscale), (up, ax.set_yscale):
            positive = values[values > 0]
            if len(positive) and not (values < 0).any() and positive.max() > span * positive.min():
                set_scale("log", nonpositive="mask")
