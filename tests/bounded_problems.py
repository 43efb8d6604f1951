"""Small random problems within bounds, of the kinds that upset an active set, and a referee.

`started` and `x_of` run one bounded method by itself, so that no other can make up for it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize

from kzlinop._methods import RandomStream, Setup
from kzlinop._options import Options
from kzlinop._precondition import Start, build
from kzlinop._solve import System

EPS = np.finfo(float).eps
KINDS = "dense", "sparse", "pattern", "low rank", "repeated", "polynomial", "decay", "heavy rows"


@dataclass
class Drawn:
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __iter__(self):
        return iter((self.A, self.b, self.lower, self.upper))

    def terms(self, x):
        return np.linalg.norm(np.linalg.norm(self.A, axis=0) * x) + np.linalg.norm(self.b)

    def residual_norm(self, x):
        return float(np.linalg.norm(self.b - self.A.astype(np.longdouble) @ x))

    @cached_property
    def reference(self):
        """SciPy's x. BVLS can blow up, so the rounding in a large x counts against it."""
        A, b, lower, upper = self
        units = np.linalg.norm(A, axis=0)
        units[units == 0] = 1
        box = lower * units, np.nextafter(upper * units, np.inf)
        xs = [scipy.optimize.lsq_linear(A / units, b, box, "bvls", tol=1e-15, max_iter=500).x]
        if not lower.any() and np.isinf(upper).all():
            xs.append(scipy.optimize.nnls(A / units, b, maxiter=5000)[0])
        xs = [np.clip(x / units, lower, upper) for x in xs if np.isfinite(x).all()]
        return min(xs, key=lambda x: self.residual_norm(x) + 1e3 * EPS * self.terms(x))

    def excess(self, x, rtol):
        """The error of the fit, over what `rtol` and the rounding in SciPy's x allow."""
        best = self.reference
        ours, theirs = self.residual_norm(x), self.residual_norm(best)
        rounding = 100 * EPS * self.terms(best)
        return (ours - theirs) / (theirs * (math.hypot(1, rtol) - 1) + rounding or 1)


def draw_matrix(rng, kind, m, n):
    A = rng.standard_normal((m, n))
    if kind in ("sparse", "pattern"):
        A = (A if kind == "sparse" else np.sign(A)) * (rng.random((m, n)) < rng.uniform(1, 4) / m)
    elif kind == "low rank":
        rank = rng.integers(1, min(m, n) + 1)
        A = A[:, :rank] * np.logspace(0, -rng.integers(5), rank) @ rng.standard_normal((rank, n))
    elif kind == "repeated":
        A = A[:, rng.integers(n // 2 + 1, size=n) % n] * rng.choice([1, 1, -1, 0.3, 0], n)
    elif kind == "polynomial":
        A[:, :3] = np.vander(1980.0 + np.arange(m), 3, increasing=True)[:, :n]
    elif kind == "decay":
        A = np.exp(-np.logspace(-3, 1, m)[:, None] / np.logspace(-3, 1, n))
    elif kind == "heavy rows":
        A = rng.random((m, n))
        A[rng.integers(m)] = 10 ** rng.uniform(4, 11)
    return A


def draw(seed, kind):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    m, n = rng.integers(2, 50, 2)
    A = draw_matrix(rng, kind, m, n)
    x = rng.random(n) * (rng.random(n) < rng.choice([0.3, 1]))
    b = A @ x + rng.choice([0, 1e-6, 0.1, 10]) * rng.standard_normal(m)
    lower, upper = np.zeros(n), np.full(n, np.inf)
    if rng.random() < 0.5:
        lower = rng.choice([0, -0.2, 0.1] + [-np.inf] * (kind != "decay"), n)
        upper = rng.choice([np.inf, 0.1, 0.7, 1], n)
    units = 10 ** rng.uniform(-6, 6, n) if rng.random() < 0.3 else np.ones(n)
    return Drawn(A * units, b, lower / units, upper / units)


def rows_of(A):
    return System(A).operator(A.dtype, True, 1)


def started(method, preconditioner, A, B, lower, upper):
    """The method for each row of B, from the point of the box that is nearest 0."""
    build(preconditioner)
    x = np.clip(np.zeros(A.shape[1]), lower, upper)
    setup = Setup(preconditioner, Options(), 10**6, 1, RandomStream(0), (lower, upper))
    running = method(setup, [Start(x, r, np.linalg.norm(r)) for r in np.atleast_2d(B - A @ x)])
    for column in range(len(running.points)):
        running.estimates.watch(column, 0, 0)
    return running


def x_of(method, column=0):
    box = method.setup.bounds
    return np.clip(np.clip(0.0, *box) + method.correction(column), *box)
