"""No x is worse than the start, and none runs off along a direction that is null to rounding."""

import numpy as np
import pytest
from helpers import nearest, random
from scipy.sparse.linalg import LinearOperator
from verdict_operators import convolution

from kzlinop import Status, solve


def gradient_by_ffts(k):
    along = np.exp(2j * np.pi * np.arange(k) / k) - 1
    symbols = np.array([along[:, None] * np.ones(k), along * np.ones((k, 1))])

    def forward(x):
        return np.fft.ifft2(symbols * np.fft.fft2(x.reshape(k, k))).real.ravel()

    def back(y):
        return np.fft.ifft2(symbols.conj() * np.fft.fft2(y.reshape(2, k, k))).real.sum(0).ravel()

    return LinearOperator((2 * k * k, k * k), forward, back, dtype=float)


@pytest.mark.parametrize("seed", [1, 5, 9])
def test_a_constant_is_not_added_to_a_nonnegative_image(seed):
    b = np.random.default_rng(seed).standard_normal((512, 20))
    result = solve(gradient_by_ffts(16), b, bounds=(0, None))
    assert result.success
    assert result.x.max() < 20


@pytest.mark.parametrize("M", ["auto", None, "columns"])
@pytest.mark.parametrize("by_weights", [False, True])
def test_unseen_pixels_stay_where_they_are(M, by_weights):
    blur, keep = convolution((200,), np.array([0.25, 0.5, 0.25])), np.arange(200) % 50 < 35
    A = blur.masked(keep).matrix
    b = A @ np.abs(random(200)) + 0.05 * keep * random(200, seed=1)
    operator = (blur if by_weights else blur.masked(keep)).as_operator(float, float)
    result = solve(operator, b, bounds=(0, None), M=M, weights=keep if by_weights else None)
    assert result.success
    assert result.residual_norm == pytest.approx(solve(A, b, bounds=(0, None)).residual_norm, 1e-8)
    assert result.x.max() < 20


@pytest.mark.parametrize("halt", ["maxiter", "callback"])
@pytest.mark.parametrize("method", ["rk", "ark", "sark", "cgmn"])
def test_a_last_iterate_that_is_worse_than_the_start_is_not_returned(method, halt):
    A, b, seen = random((200, 50)), random(200, seed=1), []
    x0 = 0.9 * nearest(A, b)

    def callback(x):
        seen.append(np.linalg.norm(b - A @ x))
        if halt == "callback" and len(seen) == 3:
            raise StopIteration

    maxiter = 3 if halt == "maxiter" else None
    result = solve(A, b, x0=x0, method=method, maxiter=maxiter, callback=callback, rng=0)
    assert result.status is (Status.MAXITER if maxiter else Status.STOPPED)
    assert seen[-1] > np.linalg.norm(b - A @ x0) >= np.linalg.norm(b - A @ result.x)


def test_a_warm_start_is_not_traded_for_a_rougher_minimum(method):
    A, b = random((100, 150)), random(100, seed=1)
    x0 = nearest(A, b, damp=3.0) + 1e-5 * random(150, seed=2)

    def objective(x):
        return np.linalg.norm(b - A @ x) ** 2 + 9 * x @ x

    result = solve(A, b, damp=3.0, x0=x0, prior=0, rtol=1e-3, method=method, rng=0)
    assert result.success
    assert objective(result.x) <= objective(x0)


@pytest.mark.parametrize("wide", [False, True])
def test_an_operator_with_a_short_side_is_as_accurate_as_its_matrix(wide):
    A = np.c_[np.ones(200_000), np.arange(200_000.0)]
    A, x = (A.T, A @ [1, 1e-5]) if wide else (A, np.array([1500.0, 1500]))
    result = solve(LinearOperator(A.shape, A.dot, A.T.dot, dtype=float), A @ x)
    assert np.allclose(result.x, x, 1e-8, 0)


@pytest.mark.parametrize("n", [54, 300])
def test_the_faint_columns_beside_a_gap_do_not_spoil_the_nearest_solution(n):
    taps = np.exp(-4.7 * np.arange(-8, 9).clip(0)) * (np.arange(-8, 9) >= 0)
    A = convolution((n,), taps).masked(np.arange(n) % 27 < 19).matrix
    b = A @ random(n)
    assert np.abs(solve(A, b, M="factor", rtol=1e-10).x - nearest(A, b)).max() < 1e-12
