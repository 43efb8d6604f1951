"""Small inputs that solvers get wrong. Warnings are errors throughout the suite."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, consistent, nearest, poisson, random

from kzlinop import Status, ark, solve


@pytest.fixture
def run(method, layout):
    return lambda A, b, **options: solve(layout(A), b, method=method, **{"rng": 0, **options})


def test_an_exact_start_is_returned(run):
    b = np.arange(1.0, 5)
    result = run(np.eye(4), b, x0=b, callback=pytest.fail)
    assert (result.info, result.iterations) == (0, 0)
    assert np.array_equal(result.x, b)
    assert not np.shares_memory(result.x, b)


def test_the_tolerance_met_on_the_last_iteration_is_success(run):
    A, b = consistent()
    norms = run(A, b, rtol=1e-8, history=True).history.residual_norm
    first = int(np.argmax(norms <= 1e-8 * np.linalg.norm(b))) + 1
    assert run(A, b, rtol=1e-8, maxiter=first).info == 0
    assert run(A, b, rtol=1e-8, maxiter=first - 1).info == first - 1


def test_no_division_by_zero_after_an_exact_step(run):
    result = run(np.eye(3), [1, 2, 3], rtol=0, maxiter=5, lstsq=False)
    assert (result.status, result.x.tolist()) == (Status.CONVERGED, [1, 2, 3])


@pytest.mark.parametrize(
    ("A", "b", "options", "x"),
    [
        ([[2]], [4], {}, [2]),
        ([[1, 0], [0, 0], [0, 1]], [1, 0, 2], {}, [1, 2]),
        ([[1, 0], [0, 0]], [1, -1], {}, [1, 0]),
        ([[1], [2]], [1, 0], {}, [0.2]),
        ([[1]], [1], {"damp": 2}, [0.2]),
        ([[1]], [1], {"damp": 2, "x0": [3]}, [2.6]),
        ([[1, 1j]], [2], {}, [1, -1j]),
        ([[2, 0], [0, 4]], [2j, 4], {}, [1j, 1]),
        ([[1, 1]], [2], {"x0": [1j, -1j]}, [1 + 1j, 1 - 1j]),
    ],
)
def test_tiny_systems(run, A, b, options, x):
    result = run(A, b, rtol=1e-12, **options)
    assert result.success
    assert_close(result.x, np.array(x), 1e-10)


@pytest.mark.parametrize("name", ["ark", "sark"])
@pytest.mark.parametrize("lam", [0, 1, 50, "warmup"])
@pytest.mark.parametrize("sampling", ["shuffle", "uniform"])
def test_one_row_with_any_lam(name, lam, sampling):
    x, info = ark([[2]], [4], method=name, lam=lam, sampling=sampling, rng=0)
    assert (x.tolist(), info) == ([2], 0)


def test_zero_b_returns_zeros(method, layout):
    b = np.zeros(10)
    x, info = ark(layout(np.ones((10, 1))), b, x0=[1], method=method)
    assert (x.tolist(), info) == ([0], 0)
    assert not np.shares_memory(x, b)


@pytest.mark.parametrize(
    ("dtype", "scale"), [(float, 1e-170), (float, 1e170), ("f", 1e-25), ("f", 1e25)]
)
@pytest.mark.parametrize("noise", [0, 1])
def test_no_norm_overflows_or_underflows(run, dtype, scale, noise):
    A, b = consistent(30, 8, dtype)
    b = b + noise * random(30, dtype, 5)
    x, scale = nearest(A, b), np.dtype(dtype).type(scale)
    for of_A, of_b in [(1, scale), (scale, scale), (scale, 1)]:
        result = run(A * of_A, b * of_b)
        assert result.success
        assert_close(result.x / (of_b / of_A), x, 1e-3)


@pytest.mark.parametrize("name", ["rk", "ark", "sark", "cgmn"])
def test_row_methods_ignore_the_scale_of_each_row(name, layout):
    scales = np.array([1e-170, 1, 1e170])
    x, info = ark(layout(np.diag(scales)), scales * [1, 2, 3], 1e-12, method=name, rng=0)
    assert info == 0
    assert_close(x, [1, 2, 3], 1e-10)


def test_a_solution_too_large_for_the_type_is_a_failure(run):
    result = run(1e-200 * np.eye(2), [1e200, 1e200])
    assert not result.success
    assert np.isfinite(result.x).all()


def test_stored_zeros(method):
    A = scipy.sparse.csr_array(([1.0, 0, 0, 0, 0, 1], [0, 1] * 3, [0, 2, 4, 6]))
    assert_close(solve(A, [1, 0, 2], rtol=1e-12, method=method, rng=0).x, [1, 2], 1e-10)


@pytest.mark.parametrize(("A", "b"), [([[1, 0], [0, 0]], [1, -1]), ([[1], [2]], [1, 0])])
def test_inconsistent_without_least_squares(run, A, b):
    result = run(A, b, lstsq=False)
    assert result.status is Status.INCONSISTENT
    assert 0 < result.info < 100
    assert np.isfinite(result.x).all()
    assert run(A, b).status is Status.LEAST_SQUARES


@pytest.mark.parametrize("shape", [(3, 2), (3, 0), (0, 2), (0, 0)])
def test_zero_and_empty_matrices(run, shape):
    m, n = shape
    for options, status in [
        ({}, Status.LEAST_SQUARES),
        ({"damp": 1}, Status.LEAST_SQUARES),
        ({"lstsq": False}, Status.INCONSISTENT),
    ]:
        result = run(np.zeros(shape), np.ones(m), x0=np.ones(n), **options)
        assert result.status is (status if m else Status.CONVERGED)
        assert np.array_equal(result.x, np.full(n, 1 if m or "damp" in options else 0))
        assert result.residual_norm == pytest.approx(np.sqrt(m))


def test_one_seed_gives_the_same_bits_whoever_watches(run):
    def vandal(state):
        assert state.residual_norm >= 0
        state.x[:] = np.nan

    for A, b in [consistent(), (poisson(12), np.ones(12)), (random((30, 9)), random(30))]:
        plain = run(A, b, rtol=1e-9)
        for watcher in [
            {"history": True},
            {"callback": lambda x: x.fill(np.nan)},
            {"callback": vandal, "callback_type": "state", "history": True},
        ]:
            watched = run(A, b, rtol=1e-9, **watcher)
            assert (watched.iterations, watched.status) == (plain.iterations, plain.status)
            assert np.array_equal(watched.x, plain.x)


def test_seeds_matter_and_a_callback_may_share_the_generator():
    A, b = consistent()
    assert not np.array_equal(ark(A, b, rng=1)[0], ark(A, b, rng=2)[0])
    rng = np.random.default_rng(1)
    assert np.array_equal(ark(A, b, None, lambda _: rng.random(), rng=rng)[0], ark(A, b, rng=1)[0])
    noisy, rng = random(60), np.random.default_rng(1)
    shared = solve(A, noisy, method="ark", rng=rng, callback=lambda _: rng.random())
    assert np.array_equal(shared.x, solve(A, noisy, method="ark", rng=1).x)
