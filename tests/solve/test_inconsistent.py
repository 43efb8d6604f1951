"""Without `lstsq`, a system with no solution is a failure that still has the least-squares x."""

import numpy as np
import pytest
from helpers import assert_close, fit_error, nearest, of_rank, random, with_spectrum
from scipy.optimize import nnls

from kzlinop import Status, ark, solve
from kzlinop._solve import inconsistent, system


def noisy(m=900, n=300, condition=30):
    return with_spectrum(m, n, np.geomspace(1, 1 / condition, n)), random(m, seed=5)


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-11])
def test_ark_returns_the_least_squares_solution(form, tol):
    rng, seen = np.random.default_rng(0), []
    A, b = rng.standard_normal((200, 50)), rng.standard_normal(200)
    x, info = ark(form(A), b, tol, seen.append)
    assert info == len(seen) > 0
    assert np.array_equal(seen[-1], x)
    assert fit_error(A, b, x) <= min(tol, 1e-6)


@pytest.mark.parametrize("M", ["auto", None])
def test_every_method_gives_the_one_nearest_the_start(method, M, as_if_large):
    A, b, x0 = of_rank(300, 120, 90) * np.logspace(0, 1.5, 120), random(300), random(120, seed=3)
    result = solve(A, b, x0=x0, method=method, M=M, lstsq=False, rng=0)
    assert result.status is Status.INCONSISTENT
    assert "x is the least-squares solution" in result.message
    assert_close(result.x, nearest(A, b, x0), 1e-4)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize("options", [{"lam": 0.01}, {"sampling": "uniform"}, {"M": "columns"}])
def test_the_options_of_the_row_method_do_not_stand_in_the_way(options):
    A, b = noisy()
    weights = np.linspace(1, 9, len(b))
    x, info = ark(A, b, weights=weights, rng=0, **options)
    assert info > 0
    assert fit_error(np.sqrt(weights)[:, None] * A, np.sqrt(weights) * b, x) <= 1e-6


def test_the_noise_is_noticed_long_before_a_witness_could_prove_it():
    A, b = noisy(condition=1e4)
    result = solve(A, b, method="ark", lstsq=False, rng=0)
    assert result.status is Status.INCONSISTENT
    assert result.iterations < 200


def test_M_None_still_factors_nothing():
    result = solve(*noisy(), method="ark", lstsq=False, M=None, rng=0)
    assert result.status is Status.INCONSISTENT
    assert "factor" not in [stage.preconditioner for stage in result.stages]


def test_a_fit_that_is_cut_short_is_returned():
    A, b = noisy()
    result = solve(A, b, method="ark", lstsq=False, M=None, maxiter=100, rng=0)
    assert result.status is Status.MAXITER
    assert fit_error(A, b, result.x) < 0.1


def test_each_column_gets_its_own_answer():
    A, b = noisy(condition=3)
    result = solve(A, np.c_[b, A @ np.ones(300)], method="ark", lstsq=False, rng=0)
    assert list(result.status) == [Status.INCONSISTENT, Status.CONVERGED]
    assert fit_error(A, b, result.x[:, 0]) <= 1e-6


def test_within_bounds():
    A, b = noisy(200, 80, 3)
    result = solve(A, b, bounds=(0, None), lstsq=False, M=None, rtol=1e-10)
    assert result.status is Status.INCONSISTENT
    assert_close(result.x, nnls(A, b)[0], 1e-8)


def test_after_a_false_alarm_the_row_method_goes_on_where_it_was(monkeypatch):
    A = with_spectrum(500, 250, np.r_[np.geomspace(1, 1e-2, 249), 1e-7])
    b = A @ np.linalg.svd(A)[2][-1] * 1e7 + 1e-1 * A @ random(250, seed=3)
    alarms = []

    def iterates():
        states = []
        options = {"lam": 1e-9, "callback_type": "state", "maxiter": 1500, "rng": 0}
        _, info = ark(A, b, 1e-8, states.append, **options)
        assert info == 1500
        return [state.x for state in states if state.method == "ark"]

    def settle(*arguments):
        alarms.append(inconsistent.settle_noisy(*arguments))

    monkeypatch.setattr(system, "settle_noisy", settle)
    interrupted = iterates()
    monkeypatch.setattr(system, "settle_noisy", None)
    assert len(alarms) == 1
    assert np.array_equal(interrupted[:500], iterates()[:500])
