"""Ordinary problems, of middling size and condition, on which `lsqr` is already a good choice.

Each has 2% noise. It is posed at three dampings, and also without one if it is tall. A matrix is
posed both as it is and behind its products.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import problems
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.spatial
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from kzlinop import solve

from .common import race
from .operator_problems import Fit, Reference

# As shares of the norm of A.
DAMPS = 1e-1, 1e-2, 2e-3
# Each side of a comparison gets this many seconds for free, since nobody notices them.
UNNOTICED = 0.002
# `lsqr` is charged for the iterations that it needs, at the price of this many.
SAMPLE = 50

Map = Callable[[Any], Any]


def _on_images(shape: tuple[int, int], forward: Map, adjoint: Map) -> Any:
    size = shape[0] * shape[1]
    return LinearOperator(
        (size, size),
        lambda x: forward(x.reshape(shape)).ravel(),
        lambda y: adjoint(y.reshape(shape)).ravel(),
        dtype=float,
    )


def motion_blur() -> Any:
    smear = partial(scipy.ndimage.uniform_filter1d, size=15, axis=1, mode="constant")
    return _on_images((160, 160), smear, smear)


def afterglow() -> Any:
    """A detector that responds slowly, and ever more weakly."""
    lag, gain = partial(scipy.signal.lfilter, [1], [1, -0.97]), np.geomspace(1, 0.05, 400)
    return _on_images((60, 400), lambda x: lag(gain * x), lambda y: gain * lag(y[:, ::-1])[:, ::-1])


def coded_cosines() -> Any:
    rng = np.random.default_rng(0)
    kept, light = rng.random((150, 150)) < 0.4, rng.uniform(0.1, 1, (150, 150))
    return _on_images(
        (150, 150),
        lambda x: kept * scipy.fft.dctn(light * x, norm="ortho"),
        lambda y: light * scipy.fft.idctn(kept * y, norm="ortho"),
    )


def upward_continuation() -> Any:
    waves = np.hypot(scipy.fft.fftfreq(160)[:, None], scipy.fft.rfftfreq(160))

    def fade(x: Any) -> Any:
        return scipy.fft.irfft2(np.exp(-12 * waves) * scipy.fft.rfft2(x))

    return _on_images((160, 160), fade, fade)


def scattered_samples() -> Any:
    """Bilinear interpolation from a grid, at points that crowd into one corner."""
    side, count = 110, 50_000
    places = (side - 1) * np.random.default_rng(0).random((2, count)) ** 1.5
    (i, j), (u, v) = places.astype(int), places % 1
    weights = np.r_[(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v]
    columns = np.concatenate([i * side + j + step for step in (0, 1, side, side + 1)])
    return scipy.sparse.csr_array((weights, (np.tile(np.arange(count), 4), columns)))


def sensor_links() -> Any:
    """Weighted differences between each point of a cloud and a few of its neighbours."""
    rng = np.random.default_rng(0)
    points = rng.random((15_000, 3))
    distances, nearest = scipy.spatial.KDTree(points).query(points, 5)
    eye = scipy.sparse.eye(len(points), format="csr")
    links = eye[np.arange(len(points)).repeat(4)] - eye[nearest[:, 1:].ravel()]
    return scipy.sparse.csr_array(scipy.sparse.diags(distances[:, 1:].ravel() ** -0.5) @ links)


def radial_features() -> Any:
    rng = np.random.default_rng(0)
    squares = scipy.spatial.distance.cdist(
        rng.random((3000, 5)), rng.random((400, 5)), "sqeuclidean"
    )
    return np.exp(-6 * squares)


def _random_sparse(m: int, n: int, length: int) -> Any:
    rng = np.random.default_rng(0)
    rows, columns = np.arange(m).repeat(length), rng.integers(n, size=m * length)
    return scipy.sparse.csr_array((rng.standard_normal(m * length), (rows, columns)), (m, n))


FAMILIES: dict[str, Callable[[], Any]] = {
    "motion blur": motion_blur,
    "afterglow": afterglow,
    "coded cosines": coded_cosines,
    "upward continuation": upward_continuation,
    "scattered samples": scattered_samples,
    "sensor links": sensor_links,
    "three factors": lambda: problems.ratings(60_000, (9000, 2500, 40))[0],
    "word counts": lambda: problems.word_counts(6000, 20_000, 50).astype(float),
    "small scan": lambda: problems.tomography(56, 60),
    "radial features": radial_features,
    "sparse and tall": lambda: _random_sparse(40_000, 12_000, 6),
    "sparse and wide": lambda: _random_sparse(9000, 14_000, 20),
}


@cache
def _family(name: str) -> tuple[Any, Any, float]:
    """A, b, and the norm of A."""
    A = FAMILIES[name]()
    operator, rng = aslinearoperator(A), np.random.default_rng(1)
    v = rng.random(A.shape[1])
    for _ in range(20):
        v = operator.rmatvec(operator.matvec(v / np.linalg.norm(v)))
    truth = scipy.ndimage.uniform_filter1d(rng.standard_normal(A.shape[1]), 7) + 0.5
    return A, problems.with_noise(A @ truth, 0.02), float(np.linalg.norm(v)) ** 0.5


def posed(name: str, share: float, products_only: bool = False) -> Fit:
    A, b, size = _family(name)
    if products_only and not isinstance(A, LinearOperator):
        A = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)
    return Fit(A, b, share * size)


def fits() -> Iterator[tuple[str, float, bool]]:
    """The arguments of `posed`, for every problem."""
    for name in FAMILIES:
        A = _family(name)[0]
        for share in DAMPS + (0.0,) * (A.shape[0] > 2 * A.shape[1]):
            for products_only in (True,) if isinstance(A, LinearOperator) else (False, True):
                yield name, share, products_only


@cache
def _reference(name: str, share: float) -> Reference:
    return Reference(posed(name, share, products_only=True))


def speed_up(name: str, share: float, products_only: bool) -> tuple[float, int, Any]:
    """Over `lsqr`; with the iterations that it needs, and the result of `solve`."""
    fit, reference = posed(name, share, products_only), _reference(name, share)
    ours = partial(solve, fit.A, fit.b, damp=fit.damp, rtol=fit.rtol)
    if not ((result := ours()).success and reference.error(result.x) <= 1.1):
        raise RuntimeError(f"{name} is not solved: {result.message}")
    needed = reference.iterations
    sample = min(needed, SAMPLE)
    peer = partial(lsqr, *fit, atol=0, btol=0, conlim=0, iter_lim=sample)
    theirs, own = race(peer, ours, seconds=0.1, rounds=2)
    return (theirs * needed / sample + UNNOTICED) / (own + UNNOTICED), needed, result


class Ordinary:
    params = list(FAMILIES), [False, True]
    param_names = "problem", "products only"

    def setup(self, name: str, products_only: bool) -> None:
        if isinstance(_family(name)[0], LinearOperator) and not products_only:
            raise NotImplementedError("it is an operator")

    def track_speed_up(self, name: str, products_only: bool) -> float:
        return speed_up(name, DAMPS[1], products_only)[0]

    track_speed_up.unit = "times lsqr"
