"""What random products show of an operator's rows and columns, and of their rounding error.

An FFT leaves rounding error where the exact result is zero. A row or column that holds nothing
else must count as empty, or a scaling would magnify it. Its size cannot tell it from a true one in
small units, but a second product can: A(c v) and c A(v) differ by rounding error alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._floats import SINGLE_EPS
from .._inputs.precision import INEXACT_FACTOR, ROUNDING_RANGE
from .._typing import Array
from .base import Operator

# With one random product alone, a long row or a wrong adjoint is too often missed by chance.
FORWARD_PROBES = 2
# A column is only rounding if its error is more than this share of it.
NOISY_SHARE = 1 / 16
# One repetition misses that once in twenty times, so so many are allowed.
MOST_REPETITIONS = 6


class Sample(NamedTuple):
    """A random vector and its product."""

    vector: Array
    image: Array


def probed_row_norms(operator: Operator, samples: list[Sample]) -> Array:
    """Rough multiples of the rows' norms, which are the standard deviations of the images."""
    norms: Array = np.max([np.abs(image) for _, image in samples], axis=0)
    faint = _faint(norms, operator.eps)
    if faint.any():
        errors = _rounding_errors(operator, samples[0], False, INEXACT_FACTOR)[faint]
        norms[faint] *= np.median(errors / norms[faint]) < math.sqrt(operator.eps)
    return norms


def rounding_columns(operator: Operator, sample: Sample, sizes: Array) -> Array:
    """The columns that hold only rounding error.

    `sample` is a product with the adjoint, and `sizes` are the typical sizes of its entries.
    It takes no product unless some columns are far smaller than the rest.
    """
    noisy = np.zeros(len(sizes), bool)
    if not _faint(sizes, SINGLE_EPS).any():
        return noisy
    eps = operator.measure_precision()
    undecided = _faint(sizes, eps)
    # Rounding error is often exactly zero, which a true column's random product never is.
    noisy[undecided] = sample.image[undecided] == 0
    undecided &= ~noisy
    for repetition in range(MOST_REPETITIONS if undecided.any() else 0):
        factor = INEXACT_FACTOR ** (2 * repetition + 1)
        errors = _rounding_errors(operator, sample, True, factor)
        noisy |= undecided & (errors > NOISY_SHARE * sizes)
        undecided &= ~noisy
        if repetition and (errors <= math.sqrt(eps) * sizes)[undecided].all():
            break
    return noisy


def _faint(sizes: Array, eps: float) -> Array:
    return (sizes > 0) & (sizes < ROUNDING_RANGE * eps * sizes.max(initial=0))


def _rounding_errors(operator: Operator, sample: Sample, adjoint: bool, factor: float) -> Array:
    again = operator.precise_product(factor * sample.vector, adjoint)
    errors: Array = np.abs(again / factor - sample.image)
    return errors
