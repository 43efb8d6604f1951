"""`outliers` on noisy data: x is the least-squares fit of the kept rows."""

import numpy as np
import pytest
from helpers import DTYPES, assert_close, nearest, random
from scipy.optimize import nnls

from kzlinop import Solver, Status, differences, solve

OPTIONS = [{}, {"M": None}, {"M": "columns"}, {"method": "rk"}, {"relax": 1.2}]
GRID = differences((12, 12)).toarray()


def regression(m=300, share=0.05, dtype=float, noise=0.1):
    A, wrong = random((m, 6), dtype), np.arange(m) < share * m
    b = A @ random(6, dtype, 1) + noise * random(m, dtype, 2) + wrong * np.linspace(3, 900, m)
    return A, b.astype(dtype), wrong


def noisy_grid(seed):
    """Eight gross errors, none of them beside a corner or another one."""
    rng, wrong = np.random.default_rng(seed), np.zeros(len(GRID), bool)
    taken = np.abs(GRID).sum(axis=0) == 2
    for row in rng.permutation(len(GRID)):
        if wrong.sum() < 8 and not taken[GRID[row] != 0].any():
            wrong[row], taken = True, taken | (GRID[row] != 0)
    noise = 0.3 * rng.standard_normal(len(GRID))
    b = GRID @ rng.normal(0, 5, 144) + noise + wrong * rng.uniform(10, 50, len(GRID))
    return b, wrong, np.linalg.norm(noise)


def assert_fits_kept_rows(A, b, result, wrong, tolerance=1e-5):
    assert result.success
    assert "Warning" not in result.message
    assert np.array_equal(result.rejected, wrong)
    assert_close(result.x, nearest(A[~wrong], b[~wrong]), tolerance)
    assert result.residual_norm == pytest.approx(np.linalg.norm((b - A @ result.x)[~wrong]), 1e-4)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("share", [0, 0.05, 0.1])
def test_a_noisy_regression_is_a_success(form, share, options):
    A, b, wrong = regression(share=share)
    result = solve(form(A), b, outliers=0.1, lstsq=True, rng=0, **options)
    assert result.status is Status.LEAST_SQUARES
    assert_fits_kept_rows(A, b, result, wrong)


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_type(dtype):
    A, b, wrong = regression(dtype=dtype)
    result = solve(A, b, outliers=0.2, lstsq=True)
    assert result.x.dtype == dtype
    assert_fits_kept_rows(A, b, result, wrong)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise_is_known", [True, False])
def test_a_grid_is_refitted_without_a_warning(seed, noise_is_known):
    b, wrong, noise = noisy_grid(seed)
    options = {"atol": noise} if noise_is_known else {"lstsq": True}
    assert_fits_kept_rows(GRID, b, solve(GRID, b, outliers=0.05, rng=0, **options), wrong)


def test_a_wrong_edge_at_a_corner_earns_the_warning():
    b, _, noise = noisy_grid(0)
    b[np.flatnonzero(GRID[:, 0])[0]] += 30
    for options in {"atol": noise}, {"lstsq": True}:
        assert "determine x less" in solve(GRID, b, outliers=0.05, rng=0, **options).message


@pytest.mark.parametrize("options", OPTIONS[:2], ids=str)
def test_exact_data_lose_only_their_wrong_rows(options):
    A, b, wrong = regression(noise=0)
    result = solve(A, b, outliers=0.2, lstsq=True, **options)
    assert result.status is Status.CONVERGED
    assert np.array_equal(result.rejected, wrong)
    assert_close(result.x, random(6, seed=1), 1e-9)


def test_an_offset_hides_no_wrong_row():
    A, b, wrong = regression()
    A[:, 0] = 1
    b += 1e7 - random((300, 6))[:, 0] * random(6, seed=1)[0]
    assert_fits_kept_rows(A, b, solve(A, b, outliers=0.1, lstsq=True), wrong, 1e-12)


def test_weights_say_how_noisy_each_row_is():
    A, b, wrong = regression()
    sizes = np.random.default_rng(0).permutation(np.logspace(-2, 2, 300))
    weights, missing = sizes**-2, np.arange(300) >= 280
    weights[missing], b[missing] = 0, np.nan
    result = solve(sizes[:, None] * A, sizes * b, weights=weights, outliers=0.1, lstsq=True)
    assert np.array_equal(result.rejected, wrong)
    assert_close(result.x, nearest(A[~wrong & ~missing], b[~wrong & ~missing]), 1e-6)


def test_bounds():
    A, _, wrong = regression()
    b = A @ [1, 2, 3, 0, 0, 0] + 0.1 * random(300, seed=2) + 50 * wrong
    result = solve(A, b, bounds=(0, None), outliers=0.1, lstsq=True)
    assert np.array_equal(result.rejected, wrong)
    assert result.x.min() == 0
    assert_close(result.x, nnls(A[~wrong], b[~wrong])[0], 1e-7)


def test_each_column_has_its_own_rows():
    A, b, wrong = regression()
    B = np.c_[b, regression(share=0)[1], 0 * b]
    result = Solver(A, outliers=0.1, lstsq=True).solve(B)
    assert result.success
    assert np.array_equal(result.rejected, np.c_[wrong, 0 * wrong, 0 * wrong])
    assert_close(result.x[:, 1], nearest(A, B[:, 1]), 1e-7)


def test_zero_rows_are_noisy_or_wrong_like_any_other():
    A, b, wrong = regression()
    A[-40:], b[-40:] = 0, 0.1 * random(40)
    b[-1], wrong[-1] = 100, True
    assert_fits_kept_rows(A, b, solve(A, b, outliers=0.1, lstsq=True), wrong)


@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (5, 2), (30, 60)])
@pytest.mark.parametrize("scale", [0, 1])
def test_nothing_to_reject(shape, scale):
    A, b = scale * random(shape), 1 + 0.1 * random(shape[0], seed=1)
    result = solve(A, b, outliers=0.1, lstsq=True)
    assert result.success
    assert not result.rejected.any()
    assert np.allclose(result.x, nearest(A, b))


def test_warns_of_more_wrong_rows_than_it_may_reject():
    A, b, _ = regression(share=0.2)
    result = solve(A, b, outliers=0.1, lstsq=True)
    assert result.rejected.sum() == 30
    assert "Raise outliers" in result.message


def test_watchers_follow_both_fits_and_maxiter_ends_either():
    (A, b, _), seen = regression(), []
    options = {"outliers": 0.1, "lstsq": True, "M": None}
    result = solve(A, b, callback=seen.append, history=True, **options)
    assert len(seen) == len(result.history) == result.iterations
    assert np.array_equal(seen[-1], result.x)
    for maxiter in 2, result.stages[0].iterations + 1:
        short = solve(A, b, maxiter=maxiter, **options)
        assert (short.status, short.iterations) == (Status.MAXITER, maxiter)


def test_without_lstsq_the_message_points_to_it():
    A, b, _ = regression()
    assert "lstsq=True" in solve(A, b, outliers=0.1, rng=0).message


def test_a_fit_that_cannot_be_certified_is_still_returned():
    A, b = random((300, 6)), random(300, seed=1)  # the start fits its nearest rows better
    result = solve(A, b, outliers=0.3, lstsq=True, rtol=1e-18)
    assert result.status is Status.STAGNATED
    assert_close(result.x, nearest(A, b), 1e-10)
