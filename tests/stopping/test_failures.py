"""A solve that cannot succeed says so soon and truly; a slow one is not slandered."""

import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, consistent, nearest, of_rank, poisson, random, with_spectrum
from problems import power_law, right_side
from scipy.sparse.linalg import LinearOperator

from kzlinop import Status, solve


def assert_truthful(result, A, b):
    assert not result.success
    assert np.isfinite(result.x).all()
    true = np.linalg.norm(b - A @ result.x.astype(complex))
    assert result.residual_norm == pytest.approx(
        true, rel=0.02, abs=1e-14 * float(np.linalg.norm(b))
    )


@pytest.mark.parametrize("noise", [1, 1e-3, 1e-7])
@pytest.mark.parametrize("shape", [(80, 30, 30), (40, 40, 25), (30, 80, 20)])
def test_inconsistent(method, layout, noise, shape):
    A = of_rank(*shape) * np.logspace(0, 1, shape[0])[:, None]
    b = right_side(A) + noise * random(shape[0], seed=3)
    result = solve(layout(A), b, rtol=1e-11, method=method, lstsq=False, rng=0)
    assert result.status is Status.INCONSISTENT
    assert 0 < result.info < 3000
    assert "lstsq=True" in result.message
    assert_truthful(result, A, b)


@pytest.mark.parametrize(("dtype", "rtol"), [("f", 1e-12), ("F", 1e-12), ("d", 1e-19), ("d", 0)])
@pytest.mark.parametrize("shape", [(80, 30, 30), (40, 40, 40), (30, 80, 20)])
@pytest.mark.parametrize("lstsq", [False, "auto"])
def test_a_tolerance_out_of_reach(method, layout, dtype, rtol, shape, lstsq):
    A = of_rank(*shape, dtype)
    b = A @ random(shape[1], dtype, 1)
    result = solve(layout(A), b, rtol=rtol, method=method, lstsq=lstsq, rng=0)
    assert result.status is Status.STAGNATED
    assert 0 < result.info < 5000
    assert "Loosen" in result.message
    assert result.residual_norm < 20 * np.finfo(dtype).eps * np.linalg.norm(b)
    assert_close(result.x, nearest(A, b), 500 * np.finfo(dtype).eps)
    assert_truthful(result, A, b)


@pytest.mark.parametrize(("dtype", "rtol"), [("f", 1e-12), ("d", 0)])
@pytest.mark.parametrize("options", [{"lstsq": True}, {"lstsq": "auto"}, {"damp": 1.0}])
def test_least_squares_out_of_reach_keeps_the_nearest_solution(method, dtype, rtol, options):
    for seed in range(5):
        A, b = of_rank(50, 40, 15, dtype, seed), random(50, dtype, 9)
        result = solve(A, b, rtol=rtol, method=method, rng=0, **options)
        assert result.status is Status.STAGNATED
        assert result.iterations < 20_000
        assert_close(
            result.x, nearest(A, b, damp=options.get("damp", 0)), 3e3 * np.finfo(dtype).eps
        )


def test_single_precision_rounding_cannot_fake_success(method):
    # In float32, 3 * (1 / 3) is exactly 1.
    result = solve(np.float32([[3]]), np.float32([1]), rtol=1e-12, method=method, rng=0)
    assert result.status is Status.STAGNATED


SLOW = {
    "poisson": poisson(60),
    "one tiny singular value": with_spectrum(40, 30, [*np.linspace(1, 2, 29), 1e-7]),
    "graded": with_spectrum(60, 40, np.logspace(0, -6, 40)),
    "hilbert": scipy.linalg.hilbert(7),
    "power law": power_law(80, 80, 2),
}


@pytest.mark.parametrize("A", SLOW.values(), ids=SLOW)
def test_slow_is_not_inconsistent(method, A):
    b = A @ nearest(A, random(len(A)))
    result = solve(A, b, rtol=1e-6, maxiter=3000, method=method, lstsq=False, rng=0)
    assert result.status in (Status.CONVERGED, Status.MAXITER)


def test_maxiter(method):
    A, b = poisson(50), np.ones(50)
    result = solve(A, b, maxiter=7, method=method, rng=0)
    assert (result.status, result.info, result.iterations) == (Status.MAXITER, 7, 7)
    assert "Raise maxiter" in result.message
    assert_truthful(result, A, b)


def test_a_failure_quotes_the_damped_norm_that_missed_the_tolerance():
    A, b = consistent()
    exact = np.linalg.lstsq(A, b, rcond=None)[0]
    result = solve(A, b, damp=1e-3, rtol=1e-17, atol=1e-4, method="cgnr")
    assert not result.success
    assert result.residual_norm < 1e-4
    assert f"({1e-3 * np.linalg.norm(exact):.3g} with the damping term)" in result.message


def test_a_failure_quotes_the_rounded_norm_that_missed_the_tolerance():
    messages = []
    for seed in range(10):
        A = with_spectrum(40, 40, np.geomspace(1, 1e-5, 40), "f", seed)
        for atol in np.geomspace(3e-4, 3e-3, 8):  # about the rounding error of A @ x
            result = solve(A, random(40, "f", seed), rtol=0, atol=atol, M="factor")
            if not result.success and result.residual_norm <= atol:
                messages.append(result.message)
    assert messages
    assert all("as the working precision rounds it" in message for message in messages)


def test_a_wrong_adjoint_diverges():
    A, b = consistent()
    wrong = random(A.shape, seed=4)
    operator = LinearOperator(A.shape, lambda x: A @ x, lambda y: wrong.T @ y, dtype=float)
    result = solve(operator, b)
    assert (result.status, result.info) == (Status.BREAKDOWN, -1)
    assert result.iterations < 500
    assert "adjoint" in result.message
    assert_truthful(result, A, b)


def test_an_operator_that_starts_to_return_nan():
    A, b = consistent()
    calls = iter(range(10**6))
    operator = LinearOperator(
        A.shape, lambda x: A @ x * (1 if next(calls) < 5 else np.nan), A.T.dot, dtype=float
    )
    result = solve(operator, b, rtol=1e-12)
    assert result.status is Status.BREAKDOWN
    assert_truthful(result, A, b)


@pytest.mark.parametrize("name", ["ark", "sark"])
@pytest.mark.parametrize("lam", [0.9, 1e3, 1e300])
def test_too_large_a_lam_is_only_slow(name, lam):
    A, b = consistent()
    result = solve(A, b, method=name, lam=lam, rng=0)
    assert result.success
    assert result.lam == min(lam, len(A))


@pytest.mark.parametrize("maxiter", [None, 20])
def test_a_nearly_right_adjoint_gets_one_account(maxiter):
    A, b = random((300, 200)), random(300, seed=1)
    back = A + 1e-3 * random((300, 200), seed=2)
    operator = LinearOperator(A.shape, A.dot, back.T.dot, dtype=float)
    result = solve(operator, b, M=None, maxiter=maxiter)
    assert result.status is (Status.MAXITER if maxiter else Status.BREAKDOWN)
    assert "not the adjoint" in result.message
    assert result.message.count("maxiter") == result.message.startswith("Reached") == bool(maxiter)
    assert not any("fit is right" in stage.reason for stage in result.stages)
    assert solve(operator, b, M="factor").success  # as the message advises
