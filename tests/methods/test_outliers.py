"""Recovery from a corrupted right-hand side."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, assert_close, random

import kzlinop
from kzlinop import RowOperator, Solver, Status, solve

norm = np.linalg.norm


def corrupt(A, size=10.0, seed=0):
    """b with every tenth entry wrong, the true x and the mask of those entries."""
    x, wrong = random(A.shape[1], A.dtype, seed + 1), np.arange(A.shape[0]) % 10 == 3
    b = A @ x
    b[wrong] += size * random(wrong.sum(), A.dtype, seed + 2)
    return b, x, wrong


@pytest.mark.parametrize("share", [0.1, 0.15, 0.4])
@pytest.mark.parametrize("dtype", DTYPES)
def test_recovers_x_to_rounding(layout, dtype, share):
    A, eps = random((1000, 25), dtype), np.finfo(dtype).eps
    b, x, wrong = corrupt(A)
    result = solve(layout(A), b, outliers=share, rtol=10 * eps, rng=0)
    assert (result.status, result.method, result.x.dtype) == (Status.CONVERGED, "rk", dtype)
    assert_close(result.x, x, 20 * eps)
    assert result.rejected[wrong].all()
    assert result.rejected.sum() <= share * 1000


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 1e30), (np.float64, 1e250)])
def test_gross_errors_do_not_loosen_the_test(dtype, size):
    A = random((500, 10), dtype)
    b, x, _ = corrupt(A, size)
    result = solve(A, b, outliers=0.2, rng=0)
    assert result.success
    assert_close(result.x, x, 1e-4)


def test_the_test_covers_the_nearest_rows():
    A = random((400, 10)) * np.logspace(-1, 1, 400)[:, None]
    b, _, _ = corrupt(A)
    states = []
    result = solve(
        A, b, outliers=0.2, maxiter=2, rtol=0, history=True, rng=0, callback=states.append,
        callback_type="state",
    )  # fmt: skip
    for state, recorded in zip(states, result.history.residual_norm, strict=True):
        r = b - A @ state.x
        nearest = np.argsort(abs(r) / norm(A, axis=1))[:320]
        assert recorded == pytest.approx(norm(r[nearest])) == state.residual_norm
    assert set(np.flatnonzero(~result.rejected)) == set(nearest)
    assert result.residual_norm == pytest.approx(norm(r[nearest]))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("seed", range(3))
def test_rare_columns_are_not_abandoned(layout, seed, dtype):
    A = random((3000, 30), dtype, seed)
    for column, count in enumerate([1, 5, 8, 12, 20]):
        A[:, column] = 0
        A[101 * column + 7 * np.arange(count), column] = 1
    b, x, _ = corrupt(A, seed=seed)
    x[:2] += 100  # so their rows are the farthest from the start
    b += 100 * (A[:, 0] + A[:, 1])
    assert_close(solve(layout(A), b, outliers=0.2, rtol=1e-10, rng=0).x, x, 1e-7)


def test_too_many_wrong_rows_are_no_success():
    A = random((1000, 10))
    result = solve(A, corrupt(A)[0], outliers=0.05, rng=0)
    assert result.status is Status.MAXITER
    assert result.iterations <= 512
    assert "Raise outliers" in result.message


def test_noise_in_the_good_rows_needs_atol():
    A = random((2000, 10))
    b, x, _ = corrupt(A)
    b += 1e-3 * random(2000, seed=9)
    result = solve(A, b, outliers=0.15, atol=1e-3 * np.sqrt(2000), relax=0.3, rng=0)
    assert result.success
    assert_close(result.x, x, 1e-3)


def test_wrong_zero_rows_are_rejected():
    A = random((500, 10))
    A[3:200:10] = 0
    b, x, wrong = corrupt(A)
    result = solve(scipy.sparse.csr_array(A), b, outliers=0.1, rtol=1e-10, rng=0)
    assert_close(result.x, x, 1e-8)
    assert np.array_equal(result.rejected, wrong)
    assert solve(A, b, outliers=0.02).status is Status.INCONSISTENT


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (-3, 3)},
        {"M": "columns"},
        {"weights": np.arange(800.0) % 7},
        {"sampling": "greedy"},
        {"sampling": "uniform"},
        {"sampling": "cyclic"},
        {"inequalities": np.arange(800) % 4 == 0},
    ],
)
def test_beside_other_options(options):
    A = random((800, 15))
    b, x, _ = corrupt(A)
    for given in (A, RowOperator(A.shape, lambda rows: A[rows], dtype=A.dtype)):
        result = solve(given, b, outliers=0.15, rtol=1e-10, rng=0, **options)
        assert result.success
        assert_close(result.x, x, 1e-8)


def test_each_column_rejects_its_own_rows():
    A, X = random((600, 10)), random((10, 4), seed=1)
    wrong = np.random.default_rng(0).random((600, 4)) < 0.1
    result = Solver(A, outliers=0.2, rng=0, workers=2).solve(A @ X + 5 * wrong, rtol=1e-10)
    assert_close(result.x, X, 1e-8)
    assert result.rejected[wrong].all()


def test_a_share_too_small_for_one_row_rejects_none():
    result = solve(np.eye(3), np.ones(3), outliers=0.2)
    assert result.success
    assert not result.rejected.any()
    assert solve(np.eye(3), np.ones(3)).rejected is None


def test_warns_where_no_row_is_spare():
    A = random((20, 30))
    assert "wrong ones may fit too" in solve(A, corrupt(A)[0], outliers=0.2, rng=0).message


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"outliers": 0.5}, ValueError, "below 0.5"),
        ({"outliers": -0.1}, ValueError, "below 0.5"),
        ({"outliers": np.nan}, ValueError, "below 0.5"),
        ({"outliers": "auto"}, TypeError, "outliers must be a real number"),
        ({"method": "cgmn"}, ValueError, "outliers needs method 'rk'"),
        ({"damp": 0.1}, ValueError, "cannot be combined"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        solve(np.eye(3), np.ones(3), **{"outliers": 0.1, **options})


def test_compare_holds_every_method_to_it():
    with pytest.raises(ValueError, match="outliers needs method 'rk'"):
        kzlinop.compare(np.eye(3), np.ones(3), outliers=0.1)
