"""Operators as people write them, each beside its exact matrix. verdict_cases.py draws from these.

An FFT leaves rounding error where the matrix has zeros, so unseen columns and null vectors are
zero only to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal
from scipy.sparse.linalg import LinearOperator


class Written(NamedTuple):
    matrix: np.ndarray
    forward: Callable
    back: Callable

    def as_operator(self, declared, inside):
        """With that `dtype`. It computes in the type `inside`."""

        def cast(product):
            return lambda v: product(v.ravel().astype(inside)).astype(inside).astype(declared)

        return LinearOperator(
            self.matrix.shape, cast(self.forward), cast(self.back), dtype=declared
        )

    def masked(self, keep):
        """The other rows are multiplied by zero."""
        return Written(
            keep[:, None] * self.matrix,
            lambda x: keep * self.forward(x),
            lambda y: self.back(keep * y),
        )

    def restricted(self, keep):
        """The other rows are left out."""

        def back(y):
            full = np.zeros(len(keep), y.dtype)
            full[keep] = y
            return self.back(full)

        return Written(self.matrix[keep], lambda x: self.forward(x)[keep], back)

    def above(self, other):
        m = len(self.matrix)
        return Written(
            np.vstack([self.matrix, other.matrix]),
            lambda x: np.r_[self.forward(x), other.forward(x)],
            lambda y: self.back(y[:m]) + other.back(y[m:]),
        )


def directly(x, taps, periodic):
    return scipy.ndimage.convolve(x, taps, mode="wrap" if periodic else "constant")


def by_fft(x, taps, periodic):
    if not periodic:
        return scipy.signal.fftconvolve(x, taps.astype(x.dtype), "same")
    impulse = np.zeros_like(x)
    impulse.flat[0] = 1
    spectrum = scipy.fft.rfftn(directly(impulse, taps, True))
    return scipy.fft.irfftn(spectrum * scipy.fft.rfftn(x), x.shape)


def convolution(shape, taps, periodic=False, convolve=by_fft):
    """Of an image of that shape. `taps` has an odd length along every axis."""

    def product(taps, convolve):
        return lambda x: convolve(x.reshape(shape), taps, periodic).ravel()

    matrix = np.array([*map(product(taps, directly), np.eye(np.prod(shape)))]).T
    return Written(matrix, product(taps, convolve), product(np.flip(taps), convolve))


def periodic_gradient(shape, convolve=by_fft):
    down = np.array([[1.0], [-1], [0]])
    return convolution(shape, down, True, convolve).above(
        convolution(shape, down.T, True, convolve)
    )


def running_sum(n):
    return Written(np.tri(n), np.cumsum, lambda y: np.cumsum(y[::-1])[::-1])


def random_taps(dice, reach):
    """Short filters, and ones that fade away until they are below rounding level."""
    t = np.arange(-reach, reach + 1) / dice.uniform(0.4, 0.9)
    return np.array(
        dice.pick(
            [0.25, 0.5, 0.25],
            [1 / 3] * 3,
            [-1.0, 2, -1],
            [3e-12, -1, 2, -1, 3e-12],
            dice.normals(3) + np.array([0, 3, 0]),
            np.exp(-(t**2) / 2),
            (1 - t**2) * np.exp(-(t**2) / 2),
            np.exp(-3 * np.abs(t)) * (t >= 0),
        )
    )


def random_operator(dice):
    convolve, periodic = dice.pick(by_fft, by_fft, directly), dice.pick(False, True)
    kind = dice.pick("signal", "signal", "signal", "image", "image", "gradient", "sum")
    if kind == "sum":
        return running_sum(dice.integers(5, 80))
    if kind == "signal":
        return convolution((dice.integers(18, 100),), random_taps(dice, 8), periodic, convolve)
    shape = tuple(dice.integers(6, 10, 2))
    if kind == "gradient":
        return periodic_gradient(shape, convolve)
    taps = random_taps(dice, 2)
    return convolution(shape, np.outer(taps, taps), periodic, convolve)


def random_mask(dice, m):
    """Gaps that are wide enough to leave some unknowns unseen, or scattered ones."""
    period = dice.integers(m // 3 + 2, m + 2)
    keep = dice.pick(np.arange(m) % period < 0.7 * period, dice.random(m) < dice.uniform(0.4, 0.9))
    keep[0] = True
    return keep
