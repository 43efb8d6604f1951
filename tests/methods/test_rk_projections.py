"""`bounds` for rk. Its steps are checked against a twin in test_twins."""

import numpy as np
import pytest
import scipy.optimize
from helpers import assert_solves, random
from problems import phantom, tomography

from kzlinop import Status, solve

A, image = tomography(12, 18), phantom(12).ravel()
noise = 0.05 * random(A.shape[0])


@pytest.mark.parametrize("bounds", [(0, None), (0, np.ones(144)), scipy.optimize.Bounds(0, 1)])
def test_consistent_data_converges_within_the_bounds(bounds):
    seen = []
    result = solve(A, A @ image, bounds=bounds, callback=seen.append, rng=0)
    assert (result.status, result.method) == (Status.CONVERGED, "rk")
    assert_solves(A, A @ image, result.x, 1e-5)
    assert np.min(seen) == 0


def test_noisy_data_ends_at_maxiter_or_a_tolerance():
    b = A @ image + noise
    result = solve(A, b, method="rk", bounds=(0, None), maxiter=300, rng=0)
    assert (result.status, result.iterations) == (Status.MAXITER, 300)
    assert "noise level" in result.message
    level = 1.2 * np.linalg.norm(noise)
    result = solve(A, b, bounds=(0, None), atol=level, relax=0.3, rng=0)
    assert result.status is Status.CONVERGED
    assert_solves(A, b, result.x, 0, level)


def test_bounds_outrank_x0_and_a_zero_b(layout):
    result = solve(layout([[1, -1]]), [0], x0=[-5, -5], bounds=(1, 2))
    assert (result.status, result.x.tolist()) == (Status.CONVERGED, [1, 1])
    result = solve(layout([[1, 1]]), [0], method="rk", bounds=(1, 2))
    assert (result.status, result.x.tolist()) == (Status.MAXITER, [1, 1])


def test_float32_stays_inside_float64_bounds():
    x = solve(np.eye(2, dtype="f"), np.float32([-1, 1]), bounds=(-0.1, 0.1), maxiter=3).x
    assert np.all(np.abs(x.astype(float)) <= 0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": 0},
        {"bounds": (1, 0)},
        {"bounds": (np.nan, 1)},
        {"bounds": (np.inf, None)},
        {"bounds": (np.zeros(3), 1)},
        {"b": [1j, 1], "x0": [1j, 1]},
        {"damp": 1, "method": "ark"},
        {"lstsq": True, "method": "rk"},
        {"lstsq": True, "relax": 0.5},
        {"method": "cgmn"},
        {"M": np.tri(2)},
    ],
)
def test_refusals(changes):
    with pytest.raises(ValueError, match="bounds"):
        solve(**{"A": np.eye(2), "b": [1, 1], "bounds": (0, 1), **changes})


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("share", [1.3, 1.6, 3])
def test_a_solve_stops_on_first_reaching_the_noise_level(bounds, share):
    level = share * np.linalg.norm(noise)
    options = {"method": "rk", "relax": 0.1, "bounds": bounds, "history": True, "rng": 0}
    result = solve(A, A @ image + noise, atol=level, **options)
    first = 1 + np.argmax(result.history.residual_norm <= level)
    assert result.status is Status.CONVERGED
    assert result.iterations == first


@pytest.mark.parametrize("seed", range(4))
def test_a_brief_dip_below_the_noise_level_is_not_missed(seed):
    b = A @ image + noise
    options = {"method": "rk", "relax": 0.5, "bounds": (0, None), "maxiter": 400, "rng": seed}
    norms = solve(A, b, history=True, **options).history.residual_norm
    result = solve(A, b, atol=1.000001 * norms.min(), **options)
    assert (result.status, result.iterations) == (Status.CONVERGED, 1 + norms.argmin())
