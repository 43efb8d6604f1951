"""Total variation, smoothing and the lasso: on the real problems if KZLINOP_LARGE is set, and on
stand-ins."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import problems
import scipy.sparse

from kzlinop import L1, Tikhonov, TotalVariation, differences, solve

from .common import extra_bytes, race
from .damped import problem_named

# F is to be within this share of its minimum; a quadratic problem is solved as the damped ones are.
NEAR, SOLVED = 1e-4, 1e-6
TV_STRENGTHS = {"scan": 0.5, "et_needle": 2000, "ct_htc_60deg": 0.06, "ct_tooth": 0.04}
INNER_STEPS = 10  # of FISTA


def succeeded(*arguments: Any, **options: Any) -> Any:
    result = solve(*arguments, **options)
    if not result.success:
        raise RuntimeError(result.message)
    return result


class Scan(NamedTuple):
    """With total variation that is not isotropic, or with smoothing, of that strength."""

    A: Any
    b: Any
    strength: float

    @staticmethod
    def named(name: str, strength: float) -> Scan:
        return Scan(*problem_named(name)[:2], strength)

    @property
    def shape(self) -> tuple[int, int]:
        return (math.isqrt(self.A.shape[1]),) * 2

    def by_tv(self, rtol: float = NEAR, bounds: Any = (0, None), **options: Any) -> Any:
        penalty = TotalVariation(self.strength, self.shape, isotropic=False)
        return succeeded(self.A, self.b, penalty=penalty, bounds=bounds, rtol=rtol, **options)

    def objective(self, x: Any, image: Any = None) -> float:
        """With total variation. `image` is A @ x, if that is known."""
        residual, x = self.b - (self.A @ x if image is None else image), x.reshape(self.shape)
        variation = sum(np.abs(np.diff(x, axis=axis)).sum() for axis in (0, 1))
        return float(residual @ residual / 2 + self.strength * variation)

    def smoothed(self, rtol: float = SOLVED, **options: Any) -> Any:
        penalty = Tikhonov(self.strength, differences(self.shape))
        return succeeded(self.A, self.b, penalty=penalty, rtol=rtol, **options)

    def stacked(self) -> tuple[Any, Any]:
        L = differences(self.shape)
        A = scipy.sparse.vstack([self.A, self.strength * L], format="csr")
        return scipy.sparse.csr_array(A), np.pad(self.b, (0, L.shape[0]))


def largest_eigenvalue(A: Any) -> float:
    """Of AᵀA. For a scan it stands far above the next, so a few steps find it."""
    v = np.ones(A.shape[1])
    for _ in range(8):
        v = A.T @ (A @ (v / np.linalg.norm(v)))
    return float(np.linalg.norm(v))


def fista(scan: Scan, lipschitz: float, inner: int = INNER_STEPS) -> Iterator[tuple[Any, Any]]:
    """Beck and Teboulle's method for total variation with x >= 0. It yields x and A @ x.

    An iteration takes two products, and denoises by accelerated steps on a dual that is kept.
    """
    A, transpose, (height, width) = scan.A, scan.A.T, scan.shape
    cap, t = scan.strength / lipschitz, 1.0
    x = ahead = np.zeros(A.shape[1])
    image = image_ahead = np.zeros(A.shape[0])
    dual = [np.zeros((height - 1, width)), np.zeros((height, width - 1))]

    def primal(noisy: Any, down: Any, across: Any) -> Any:
        out = noisy.copy()
        out[:-1] += down
        out[1:] -= down
        out[:, :-1] += across
        out[:, 1:] -= across
        return np.maximum(out, 0, out=out)

    while True:
        noisy = (ahead + transpose @ (scan.b - image_ahead) / lipschitz).reshape(scan.shape)
        lead, s = dual, 1.0
        for _ in range(inner):
            trial = primal(noisy, *lead)
            new = [np.clip(lead[k] + np.diff(trial, axis=k) / 8, -cap, cap) for k in (0, 1)]
            s, share = momentum(s)
            lead, dual = [u + share * (u - old) for u, old in zip(new, dual, strict=True)], new
        x, before = primal(noisy, *dual).ravel(), x
        image, image_before = A @ x, image
        t, share = momentum(t)
        ahead, image_ahead = x + share * (x - before), image + share * (image - image_before)
        yield x, image


def momentum(t: float) -> tuple[float, float]:
    following = (1 + math.sqrt(1 + 4 * t * t)) / 2
    return following, (t - 1) / following


def lasso(name: str, share: float) -> tuple[Any, Any, float]:
    """The strength is that share of the least one that makes x zero."""
    A, b = problem_named(name)[:2]
    return A, b, share * float(np.abs(A.T @ b).max())


def by_lasso(A: Any, b: Any, strength: float) -> Any:
    return succeeded(A, b, penalty=L1(strength), rtol=NEAR)


def volume(side: int, views: int = 8) -> tuple[Any, Any, dict[str, Any]]:
    """A ball with a phantom inside, scanned slice by slice from a few views; and the options."""
    A = scipy.sparse.kron(scipy.sparse.identity(side), problems.tomography(side, views), "csr")
    ball = np.linalg.norm(np.mgrid[:side, :side, :side] - side / 2, axis=0) < 0.45 * side
    b = problems.with_noise(A @ (ball * problems.phantom(side)).ravel(), 0.01)
    penalty = TotalVariation(side / 256, ball.shape)
    return A, b, {"penalty": penalty, "bounds": (0, None), "method": "ark", "rng": 0}


def pass_seconds(A: Any, b: Any, options: dict[str, Any], passes: int = 8) -> float:
    """The difference between two runs leaves the set-up out."""
    runs = [partial(solve, A, b, maxiter=count, **options) for count in (2, 2 + passes)]
    short, long = race(*runs, seconds=0.3, rounds=1)
    return (long - short) / passes


class TotalVariationScans:
    params = (list(TV_STRENGTHS), [0.1, 1, 10])
    param_names = ["problem", "factor on the strength"]
    timeout = 300

    def setup(self, name, factor):
        self.scan = Scan.named(name, factor * TV_STRENGTHS[name])

    def time_solve(self, *_):
        self.scan.by_tv()

    def track_fista_iterations(self, *_):
        """The time of a solve, in those."""
        steps = fista(self.scan, largest_eigenvalue(self.scan.A))
        ours, theirs = race(self.scan.by_tv, partial(next, steps), seconds=0, rounds=1)
        return ours / theirs

    track_fista_iterations.unit = "iterations"


class Smoothing:
    params = list(TV_STRENGTHS)
    param_names = ["problem"]
    timeout = 300

    def setup(self, name):
        self.scan = Scan.named(name, 5)
        self.stack = self.scan.stacked()

    def time_penalty(self, _):
        self.scan.smoothed()

    def time_stacked_by_hand(self, _):
        succeeded(*self.stack, rtol=SOLVED)


class Lasso:
    params = (["text", "news20_tfidf"], [0.1, 0.01])
    param_names = ["problem", "share of the largest strength"]

    def setup(self, name, share):
        self.problem = lasso(name, share)

    def time_solve(self, *_):
        by_lasso(*self.problem)


class Volume:
    params = [28, 60]  # ten times the voxels
    param_names = ["side"]

    def setup(self, side):
        self.A, self.b, self.options = volume(side)

    def track_pass(self, _):
        return pass_seconds(self.A, self.b, self.options)

    track_pass.unit = "seconds"

    def track_bytes_beyond_A(self, _):
        return extra_bytes(partial(solve, self.A, self.b, maxiter=12, **self.options))

    track_bytes_beyond_A.unit = "bytes"
