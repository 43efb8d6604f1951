"""Each rule against the SVD, and the default against a known truth."""

import numpy as np
import problems
import pytest
import scipy.sparse
from helpers import random
from scipy.sparse.linalg import LinearOperator

from kzlinop import path
from kzlinop._path import freedom

SCALES = np.logspace(0, -4, 21)
BLUR = problems.gaussian_blur(60, 2.0)
TRUTH = np.sin(np.linspace(0, np.pi, 60)) ** 2 + (np.arange(60) // 10 == 2)
DATA = problems.with_noise(BLUR @ TRUTH, 0.01)


def influence(A, R, scale):
    """H, which maps b to the fit, from the SVD of the stacked matrix."""
    return A @ np.linalg.pinv(np.vstack([A, scale * R]))[:, : len(A)]


def gcv(A, R, b, scales):
    rests = [np.eye(len(A)) - influence(A, R, scale) for scale in scales]
    return np.array([len(A) * (np.linalg.norm(E @ b) / np.trace(E).real) ** 2 for E in rests])


@pytest.mark.parametrize("shape", [(50, 20), (20, 50)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("uniform", [True, False], ids=["one damp", "a damp for each"])
@pytest.mark.parametrize("operator", [False, True], ids=["array", "operator"])
def test_gcv_is_exact_on_small_problems(shape, dtype, uniform, operator):
    m, n = shape
    A, weights = random(shape, dtype) * np.logspace(0, -2, n), np.resize([2, 1, 0, 0.5], m)
    b, damp = A @ random(n) + 0.1 * random(m, dtype, 1), 2.0 if uniform else np.arange(n) % 10
    given = LinearOperator(shape, A.dot, A.conj().T.dot, dtype=dtype) if operator else A
    scales, roots = np.logspace(1, -2, 10), np.sqrt(weights[weights > 0])
    data = np.where(weights > 0, b, np.nan)
    found = path(given, data, scales, rule="gcv", weights=weights, damp=damp, rtol=1e-9)
    kept = weights > 0
    expected = gcv(A[kept] * roots[:, None], damp * np.eye(n), b[kept] * roots, scales)
    assert found.scores == pytest.approx(expected, rel=1e-4)
    assert found.best_scale == scales[expected.argmin()]


@pytest.mark.parametrize("kind", ["real", "complex", "real x", "wide"])
def test_probes_estimate_gcv_on_large_problems(monkeypatch, kind):
    monkeypatch.setattr(freedom, "ExactFreedom", None)
    monkeypatch.setattr(freedom, "SVD_COST", 1e9)
    shape, dtype = (100, 250) if kind == "wide" else (200, 80), float if kind == "real" else complex
    A, weights = random(shape, dtype, density=0.2), np.resize([1, 4.0], shape[0])
    b, scales = A @ random(shape[1]) + 3 * random(shape[0], dtype, 1), np.logspace(2, -1, 7)
    bounds = (None, None) if kind == "real x" else None
    options = {"weights": weights, "prior": 1.0, "bounds": bounds}
    found = path(scipy.sparse.csr_array(A), b, scales, rule="gcv", **options)
    A, b = A * weights[:, None] ** 0.5, (b - A.sum(axis=1)) * weights**0.5
    if bounds:  # the score is for a complex row, which has twice the variance of a real one
        A, b = np.vstack([A.real, A.imag]), np.r_[b.real, b.imag] * 2**0.5
    assert found.scores == pytest.approx(gcv(A, np.eye(shape[1]), b, scales), rel=0.12)


def norms(scales):
    U, s, _ = np.linalg.svd(BLUR)
    parts = U.T @ DATA / (s**2 + scales[:, None] ** 2)
    return np.linalg.norm(parts * scales[:, None] ** 2, axis=1), np.linalg.norm(parts * s, axis=1)


def test_the_discrepancy_is_the_strongest_scale_within_the_noise():
    noise, residuals = np.linalg.norm(DATA - BLUR @ TRUTH), norms(SCALES)[0]
    found = path(BLUR, DATA, SCALES, noise=noise)
    assert found.scores == pytest.approx(residuals / noise, rel=1e-3)
    assert found.best_scale == SCALES[residuals <= noise].max()
    assert path(BLUR, DATA, noise=noise).best_scale == pytest.approx(found.best_scale)
    assert "as small as the noise" in path(BLUR, DATA, SCALES[:3], noise=noise).message


def test_the_corner_of_the_l_curve_has_the_greatest_curvature():
    fine = np.logspace(0, -4, 2001)
    across, up = (np.gradient(np.log(values)) for values in norms(fine))
    curvature = (np.gradient(across) * up - across * np.gradient(up)) / np.hypot(across, up) ** 3
    for scales in SCALES, None:
        found = path(BLUR, DATA, scales, rule="lcurve")
        assert abs(np.log10(found.best_scale / fine[curvature.argmax()])) <= 0.2
        assert np.nanmax(found.scores) == pytest.approx(curvature.max(), rel=0.3)


def test_the_holdout_of_five_rows_leaves_each_out_in_turn():
    A, b, weights = random((6, 3)), random(6, seed=1), np.array([1, 2, 0, 3, 1, 0.5])
    found = path(A, b, [3, 1, 0.3], rule="holdout", weights=weights, rtol=1e-10)
    A, b = np.delete(A * weights[:, None] ** 0.5, 2, 0), np.delete(b * weights**0.5, 2)
    for scale, score in zip(found.scales, found.scores, strict=True):
        H = influence(A, np.eye(3), scale)
        assert score == pytest.approx(np.mean(((b - H @ b) / (1 - H.diagonal())) ** 2))
    assert found.best_scale == found.scales[found.scores.argmin()]


def ill_posed(name):
    if name == "gravity":
        return problems.gravity(100)
    if name == "deblurring":
        return BLUR, TRUTH
    return problems.tomography(12, 16), problems.phantom(12).ravel()


@pytest.mark.parametrize("name", ["deblurring", "gravity", "tomography"])
def test_the_default_is_near_the_best_scale_in_nine_draws_of_ten(name):
    A, truth = ill_posed(name)
    U, s, Vt = np.linalg.svd(A.toarray() if name == "tomography" else A, full_matrices=False)
    filters, near = s / (s**2 + np.logspace(2, -5, 141)[:, None] ** 2), 0
    for seed in range(20):
        b = problems.with_noise(A @ truth, (0.01, 0.05)[seed % 2], seed)
        least = np.linalg.norm(filters * (U.T @ b) @ Vt - truth, axis=1).min()
        found = path(A, b)
        near += np.linalg.norm(found.best.x - truth) <= 1.5 * least
        assert "end of the range" not in found.message
    assert near >= 18


@pytest.mark.parametrize("rule", ["gcv", "holdout"])
def test_a_range_goes_on_beyond_the_plateaus_of_raw_units(rule):
    A, b = problems.income_table(300)
    useless = random((300, 12)) * np.logspace(5, 3, 12)
    A = np.c_[A * [1e3, 1, 1e-2, 1], useless]
    found = path(A, b, rule=rule)
    assert found.best.residual_norm < 1.05 * np.linalg.lstsq(A, b, rcond=None)[1][0] ** 0.5


def test_a_range_widens_upwards_and_says_where_it_had_to_end():
    A = random((200, 10))
    Q = np.linalg.qr(A)[0]
    b = random(200, seed=1) - 0.9 * Q @ (Q.T @ random(200, seed=1))  # noise that A cannot fit
    found = path(A, b)
    assert found.best_scale == found.scales[0] > 100 * np.linalg.norm(A, 2)
    assert "strong end of the range" in found.message
    assert "weak end of the range" in path(BLUR, DATA, [3, 1, 0.5]).message
