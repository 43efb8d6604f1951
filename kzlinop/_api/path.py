"""`path`: signature and documentation."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._options import Options, refuse_unknown
from .._path import Path, follow_path


def path(
    A: Any,
    b: ArrayLike,
    scales: ArrayLike | None = None,
    *,
    rule: str | None = "auto",
    noise: float | None = None,
    **options: Any,
) -> Path:
    """Solve at several strengths of regularization, and choose one.

    A scale multiplies `damp` and the strength of every penalty. If you give neither, `damp` is 1,
    so the scales are the damps. Each solve starts from the earlier ones, and meets its own test of
    success. :doc:`strength` is the guide.

    Parameters
    ----------
    A : sparse array or matrix, array_like or LinearOperator, shape (m, n)
        Of any shape and rank.
    b : array_like, shape (m,) or (m, k)
        One right-hand side, or k of them, which then share one choice.
    scales : array_like, optional
        Finite and at least 0, in any order. By default they run from a strong one downwards, five
        to a decade, until the best lies inside the range or the fit no longer changes.
    rule : {"auto", "gcv", "lcurve", "discrepancy", "holdout", None}, optional
        How to choose. With r for the residual, including any weights:

        - "gcv": the least score ``m * norm(r)**2 / (m - df)**2``, where df counts the degrees of
          freedom of the fit. It needs a quadratic problem: no bounds, constraints, `L1` or
          `TotalVariation`.
        - "lcurve": the corner of the L-curve. The score is its curvature, and the greatest wins.
        - "discrepancy": the strongest scale whose score, ``norm(r) / noise``, is at most 1.
        - "holdout": the least mean squared error on rows that were left out.
        - "auto": the discrepancy if `noise` is given, else GCV for a quadratic problem, else the
          holdout. With GCV it takes the strongest scale whose score is within 2.5 standard
          errors of the least, because on ill-posed problems the least often falls far too low.
        - None: no choice.
    noise : float, optional
        The norm of the noise in b, including any weights.
    **options
        Those of `solve`. `x0` is the first start and, unless there is a `prior`, the centre of
        `damp` at every scale. `maxiter`, `callback` and `history` apply to each solve that gives a
        result, and `maxiter` also to those behind the scores. `progress` shows one bar for the
        whole path. `rng` also draws the rows to leave out and GCV's probes.

    Returns
    -------
    Path
        Its ``best`` is the chosen `Result`. Print it for a table, and any warning.

    Examples
    --------
    Sharpen a blurred and noisy signal:

    >>> import numpy as np
    >>> from kzlinop import path
    >>> t = np.linspace(0, 1, 100)
    >>> A = np.exp(-(((t[:, None] - t) / 0.05) ** 2)) / 9
    >>> truth = np.sin(np.pi * t) ** 4
    >>> b = A @ truth + 0.01 * np.random.default_rng(0).standard_normal(100)
    >>> found = path(A, b)
    >>> print(found.message)
    The rule 'gcv' chose the scale 0.0631.
    >>> bool(np.linalg.norm(found.best.x - truth) < 0.05 * np.linalg.norm(truth))
    True
    """
    x0 = options.pop("x0", None)
    refuse_unknown("path", options)
    return follow_path(A, b, x0, scales, rule, noise, Options(**options))
