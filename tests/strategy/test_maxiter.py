"""`maxiter` is a limit and no mode; `M=None` keeps to a few vectors."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, preconditioners, random
from problems import (
    convection_diffusion,
    fixed_effects,
    gaussian_blur,
    phantom,
    pose_graph,
    right_side,
    tomography,
    with_noise,
)
from scipy.sparse.linalg import LinearOperator, lsqr

from kzlinop import solve


def raw_units():
    A = random((600, 100)) * np.logspace(0, 5, 100)
    return LinearOperator(A.shape, A.dot, A.T.dot, dtype=float), random(600, seed=1), {}


PROBLEMS = {
    "an operator in raw units": raw_units,
    "sweeps": lambda: (A := tomography(16, 40), right_side(A), {"rtol": 1e-3}),
    "a sparse factor": lambda: (*pose_graph(600), {}),
    "a dependent column": lambda: (*fixed_effects(5000, (400, 60)), {}),
    "a mesh": lambda: (convection_diffusion(30, 0.01), np.ones(900), {}),
    "damping": lambda: (random((300, 400), density=0.1), random(300), {"damp": 0.5}),
    "bounds": lambda: (random((300, 150)), random(300), {"bounds": (0, None), "lstsq": True}),
    "a named method": lambda: (random((200, 80)), random(200), {"method": "ark"}),
}


@pytest.mark.parametrize("make", PROBLEMS.values(), ids=PROBLEMS)
def test_a_limit_that_the_default_run_fits_in_twice_changes_nothing(make):
    A, b, options = make()
    default = solve(A, b, rng=0, **options)
    assert default.success
    for maxiter in max(2 * default.iterations, 16), 10_000:
        limited = solve(A, b, rng=0, maxiter=maxiter, **options)
        assert limited.stages == default.stages
        assert np.array_equal(limited.x, default.x)


@pytest.mark.parametrize("maxiter", [1, 5, 15])
@pytest.mark.parametrize("n", [20, 200])
def test_a_small_limit_gives_the_iterate_of_plain_cg(layout, n, maxiter):
    A = gaussian_blur(n, 1.0)
    b = A @ np.sin(np.arange(n) / 10) + 1e-3 * random(n)
    result = solve(layout(A), b, maxiter=maxiter)
    assert (preconditioners(result), result.iterations) == ([None], maxiter)
    assert_close(result.x, lsqr(A, b, atol=0, btol=0, iter_lim=maxiter)[0], 1e-3)


def test_a_factor_that_shows_an_ill_posed_problem_gives_no_noisy_solution():
    A = gaussian_blur(800, 2.0) + 1e-13 * abs(random((800, 800)))
    truth = np.sin(np.arange(800) / 10)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(800)
    result = solve(A, A @ truth + noise, maxiter=50)
    assert "factor" in [stage.preconditioner for stage in result.stages]
    assert_close(result.x, truth, 0.2)


def test_a_limit_below_the_cost_of_a_factor_never_gives_the_noisy_solution():
    A, truth = gaussian_blur(1000, 2.0), np.sin(np.arange(1000) / 10)
    A = scipy.sparse.csr_array(A * (A > 1e-14))
    b = A @ truth + 1e-3 * random(1000)
    default = solve(A, b)
    assert np.linalg.norm(default.x) > 100 * np.linalg.norm(truth)
    result = solve(A, b, maxiter=30)
    assert result.stages[-1][:2] == ("cgnr", None)
    assert_close(result.x, truth, 0.2)


@pytest.mark.parametrize("maxiter", [16, 30])
def test_sweeps_leave_no_noise_in_an_early_iterate(maxiter):
    A, truth = tomography(32, 48), phantom(32).ravel()
    b = with_noise(A @ truth, 0.03)
    result = solve(A, b, maxiter=maxiter)
    assert "cgmn" in [stage.method for stage in result.stages]
    plain = sum(stage.iterations for stage in result.stages if stage.method == "cgnr")
    assert_close(result.x, lsqr(A, b, atol=0, btol=0, iter_lim=plain)[0], 1e-2)


@pytest.mark.parametrize("options", [{}, {"lstsq": False}, {"damp": 1e-3}, {"bounds": (0, None)}])
@pytest.mark.parametrize("method", ["auto", "cgnr"])
def test_without_M_memory_is_a_few_dozen_vectors(method, options):
    m, n = 3000, 600
    A = scipy.sparse.csr_array(random((m, n), density=0.3) * np.logspace(0, 0.3, n))
    b = random(m, seed=1)
    tracemalloc.start()
    try:
        result = solve(A, b, M=None, method=method, rng=0, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success == (options != {"lstsq": False})
    assert "factor" not in preconditioners(result)
    assert peak < 48 * 8 * m < A.data.nbytes / 3
