"""Finite differences on a grid whose points are numbered in C order."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
import scipy.sparse

from .._typing import Array


def as_grid(shape: Any) -> tuple[int, ...]:
    """The checked `shape` of a grid. A single integer stands for a line."""
    try:
        sides = tuple(map(operator.index, shape if np.iterable(shape) else [shape]))
    except TypeError:
        raise TypeError(f"shape must be an integer or a tuple of them; got {shape!r}") from None
    if min(sides, default=0) < 1:
        raise ValueError(f"shape must have at least one side, and none below 1; got {shape!r}")
    return sides


def differences(shape: Any, order: int = 1) -> Any:
    """The sparse matrix of the differences along every axis of a grid.

    Use it as the L of a `Tikhonov` penalty for a smooth x, or of an `L1` penalty for an x that is
    constant (`order` 1) or linear (`order` 2) in pieces.

    Parameters
    ----------
    shape : int or tuple of int
        The grid, whose points are the unknowns in C order.
    order : int, optional
        How many times the difference is taken along each axis.

    Returns
    -------
    scipy.sparse.csr_array
        Its product with x holds ``numpy.diff(x.reshape(shape), order, axis).ravel()`` for each
        axis in turn.

    Examples
    --------
    >>> from kzlinop import differences
    >>> differences(4, order=2).toarray()
    array([[ 1., -2.,  1.,  0.],
           [ 0.,  1., -2.,  1.]])
    >>> differences((20, 30)).shape
    (1150, 600)
    """
    grid = as_grid(shape)
    if not isinstance(order, (int, np.integer)):
        raise TypeError(f"order must be an integer; got {order!r}")
    if order < 1:
        raise ValueError(f"order must be at least 1; got {order}")
    return difference_rows(grid, int(order), padded=False)


def difference_rows(grid: tuple[int, ...], order: int, padded: bool) -> Any:
    """If `padded`, each axis has a row for every point, and those at its far edge are empty."""
    n = math.prod(grid)
    index: Any = np.int32 if (order + 1) * len(grid) * n < 2**31 else np.int64
    points = np.arange(n, dtype=index).reshape(grid)
    columns, lengths = [], []
    for axis, side in enumerate(grid):
        inner = (slice(None),) * axis + (slice(max(side - order, 0)),)
        first = points[inner].ravel()
        if len(first):
            steps = math.prod(grid[axis + 1 :]) * np.arange(order + 1, dtype=index)
            columns.append((first[:, None] + steps).ravel())
        counts = np.zeros(grid, index)
        counts[inner] = order + 1 if len(first) else 0
        lengths.append((counts if padded else counts[inner]).ravel())
    offsets = np.cumsum(np.concatenate([[0], *lengths], dtype=index), dtype=index)
    if not columns:
        return scipy.sparse.csr_array((len(offsets) - 1, n))
    stencil = [(-1.0) ** (order - k) * math.comb(order, k) for k in range(order + 1)]
    values = np.tile(stencil, offsets[-1] // (order + 1))
    return scipy.sparse.csr_array(
        (values, np.concatenate(columns), offsets), shape=(len(offsets) - 1, n)
    )


def gradient(x: Array, grid: tuple[int, ...], combine: np.ufunc = np.subtract) -> Array:
    """The product with the padded first differences, without their matrix. With `np.add`, it is
    the product with the absolute values of their entries."""
    image, out = x.reshape(grid), np.zeros((len(grid), *grid))
    for axis, (near, far) in enumerate(_neighbours(grid)):
        combine(image[far], image[near], out=out[axis][near], dtype=np.float64)
    return out.ravel()


def gradient_adjoint(u: Array, grid: tuple[int, ...], combine: np.ufunc = np.subtract) -> Array:
    """The product with the transpose of that matrix."""
    fields, out = u.reshape(len(grid), *grid), np.zeros(grid)
    for field, (near, far) in zip(fields, _neighbours(grid), strict=True):
        out[far] += field[near]
        combine(out[near], field[near], out=out[near])
    return out.ravel()


def _neighbours(grid: tuple[int, ...]) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """For each axis, the points that have a next one, and those next ones."""
    befores = [(slice(None),) * axis for axis in range(len(grid))]
    return [((*before, slice(-1)), (*before, slice(1, None))) for before in befores]
