"""Operators that offer only products, built as their users build them, with noisy data."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import problems
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

NOISE = 0.02
MOST_ITERATIONS = 50_000


class Fit(NamedTuple):
    A: Any
    b: Any
    damp: float = 0.0

    @property
    def rtol(self) -> float:
        return 1e-4 if self.A.dtype == np.float32 else 1e-6


class Counted(LinearOperator):
    """Hides a matrix or an operator, and counts its products."""

    def __init__(self, A: Any) -> None:
        super().__init__(A.dtype, A.shape)
        stored = not hasattr(A, "matvec")
        self.forward, self.backward = (A.dot, A.conj().T.dot) if stored else (A.matvec, A.rmatvec)
        self.products = 0

    def _matvec(self, x: Any) -> Any:
        self.products += 1
        return self.forward(x)

    def _rmatvec(self, y: Any) -> Any:
        self.products += 1
        return self.backward(y)


def _package(name: str) -> Any:
    """asv skips a benchmark on `NotImplementedError`."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise NotImplementedError(f"{name} is not installed") from None


def _field(*dims: int) -> Any:
    """Smooth, with one step."""
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in dims), indexing="ij")
    waves = sum(np.sin((5 + 3 * k) * axis + 4 * axes[k - 1] ** 2) for k, axis in enumerate(axes))
    return (waves + (sum(axes) > len(dims) / 2)).ravel()


def _measured(A: Any, x: Any, damp: float = 0.0) -> Fit:
    return Fit(A, problems.with_noise(A.matvec(x), NOISE).astype(A.dtype), damp)


def _penalized(fit: Fit, penalty: Any) -> Fit:
    stack = _package("pylops").VStack([fit.A, penalty])
    return Fit(stack, np.r_[fit.b, np.zeros(penalty.shape[0])])


def _some(count: int, share: float) -> Any:
    return np.sort(np.random.default_rng(0).choice(count, int(share * count), replace=False))


def _bell(size: int) -> Any:
    line = np.hanning(size + 2)[1:-1]
    return np.outer(line, line) / line.sum() ** 2


def stencil(side: int) -> Any:
    """Five points, as in an implicit step of the heat equation."""
    line = scipy.sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def interpolation(*dims: int) -> Fit:
    """From one point in fifty, with a penalty on the Laplacian."""
    pylops, x = _package("pylops"), _field(*dims)
    samples = _measured(pylops.Restriction(len(x), _some(len(x), 0.02)), x)
    axes = tuple(range(len(dims)))
    ones = (1,) * len(dims)
    return _penalized(samples, pylops.Laplacian(dims, axes, ones, ones, edge=True))


def gradient_field(*dims: int) -> Fit:
    return _measured(_package("pylops").Gradient(dims, kind="forward"), _field(*dims))


def blur(side: int, size: int, damp: float) -> Fit:
    convolve = _package("pylops").signalprocessing.Convolve2D
    A = convolve((side, side), _bell(size), offset=(size // 2, size // 2))
    return _measured(A, problems.phantom(side).ravel(), damp)


def missing_traces(side: int) -> Fit:
    """Seismic interpolation: the unknowns are the spectrum, with a weight for each frequency."""
    pylops = _package("pylops")
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 2))
    prior = pylops.Diagonal(1 / (1 + frequencies.ravel()), dtype=complex)
    fft = pylops.signalprocessing.FFT2D((side, side), dtype=complex)
    kept = pylops.Restriction((side, side), _some(side, 0.5), axis=0, dtype=complex)
    b = problems.with_noise(kept.matvec(_field(side, side)).real, NOISE).astype(complex)
    return Fit(kept @ fft.H @ prior, b, 0.01)


def causal_integration(n: int) -> Fit:
    A = _package("pylops").CausalIntegration(n, sampling=1 / n)
    return _measured(A, _field(n), 1e-4)


def projector(side: int) -> Fit:
    astra = _package("astra")
    angles = np.linspace(0, np.pi, 90, endpoint=False)
    beams = astra.create_proj_geom("parallel", 1.0, round(1.42 * side), angles)
    A = astra.OpTomo(astra.create_projector("linear", beams, astra.create_vol_geom(side, side)))
    A = LinearOperator(A.shape, A._matvec, A.rmatvec, dtype=np.float32)
    fit = _measured(A, problems.phantom(side).ravel(), 1.0)
    return fit._replace(b=fit.b.astype(float))


def centred(m: int, n: int) -> Fit:
    """Word counts less their means, as scikit-learn's ridge regression has them."""
    rng, count = np.random.default_rng(0), 40 * m
    words = (n ** rng.random(count)).astype(int) - 1
    X = scipy.sparse.csr_array((np.ones(count), (rng.integers(m, size=count), words)), (m, n))
    means, transpose = X.mean(axis=0), X.T
    A = LinearOperator(
        X.shape, lambda x: X @ x - means @ x, lambda y: transpose @ y - means * y.sum(), dtype=float
    )
    return _measured(A, rng.standard_normal(n), 1.0)


SPARSE: dict[str, Callable[[], Fit]] = {
    "interpolation, 384²": lambda: interpolation(384, 384),
    "gradient field, 384²": lambda: gradient_field(384, 384),
    "3 × 3 blur, 384²": lambda: blur(384, 3, 0.01),
    "interpolation, 48³": lambda: interpolation(48, 48, 48),
}
DENSE: dict[str, Callable[[], Fit]] = {
    "FFT, 256²": lambda: missing_traces(256),
    "31 × 31 blur, 256²": lambda: blur(256, 31, 0.03),
    "causal integration, 100,000": lambda: causal_integration(100_000),
    "ASTRA, 128²": lambda: projector(128),
    "centred counts, 20,000²": lambda: centred(20_000, 20_000),
}


class Reference:
    """The minimum, and the iterations of plain CG that bring the fit within `rtol` of it.

    The squared error of CG's fit is the sum of what its later steps gain (Hestenes and Stiefel).
    """

    def __init__(self, fit: Fit) -> None:
        A, b, damp = self.fit = fit
        r = b.astype(np.result_type(b, float))
        s = p = A.rmatvec(r).astype(r.dtype)
        x, gamma, gains = np.zeros_like(p), np.vdot(s, s).real, []
        for _ in range(MOST_ITERATIONS):
            q = A.matvec(p).astype(r.dtype)
            alpha = gamma / (np.vdot(q, q).real + damp**2 * np.vdot(p, p).real)
            x, r = x + alpha * p, r - alpha * q
            gains.append(alpha * gamma)
            self.allowed = fit.rtol**2 * (np.vdot(r, r).real + damp**2 * np.vdot(x, x).real)
            if sum(gains[-1 - len(gains) // 10 :]) < self.allowed / 30:
                break
            s = A.rmatvec(r) - damp**2 * x
            gamma, before = np.vdot(s, s).real, gamma
            p = s + gamma / before * p
        else:
            raise RuntimeError("plain CG does not reach the minimum")
        self.x = x
        self.iterations = int(np.count_nonzero(np.cumsum(gains[::-1]) > self.allowed))

    def error(self, x: Any) -> float:
        """Of the fit, as a share of what is allowed."""
        A, _, damp = self.fit
        step = x - self.x
        size = np.hypot(np.linalg.norm(A.matvec(step)), damp * np.linalg.norm(step))
        return float(size / self.allowed**0.5)
