"""Many right-hand sides at once."""

import numpy as np
import pytest
from helpers import (
    DTYPES,
    STORAGES,
    assert_close,
    assert_solves,
    nearest,
    of_rank,
    random,
    stored_as,
)

from kzlinop import Status, solve

A = of_rank(45, 30, 22) * np.linspace(1, 3, 45)[:, None]


@pytest.mark.parametrize("name", ["rk", "ark", "sark", "cgnr", "cgmn"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("damp", [0, 0.5])
def test_each_column_takes_the_steps_that_it_would_alone(build, name, dtype, storage, damp):
    matrix, B = stored_as(random((21, 35), dtype, density=0.5), storage), random((21, 10), dtype, 1)
    options = {"method": name, "maxiter": 4, "rtol": 0, "rng": 0, "damp": damp}
    if "ark" in name:
        options["lam"] = 0.5
    together = solve(matrix, B, **options).x
    for j in (0, 7, 9):
        assert_close(together[:, j], solve(matrix, B[:, j], **options).x, 200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("k", [0, 1, 2, 3, 8, 19])
@pytest.mark.parametrize("workers", [1, 2])
def test_each_column_meets_its_own_tolerance(method, layout, k, workers):
    scales = np.logspace(-100, 100, k)
    B, X0 = A @ random((30, k)), random((30, k), seed=1)
    result = solve(
        layout(A), B * scales, x0=X0 * scales, rtol=1e-10, method=method, workers=workers, rng=0
    )
    assert (result.success, result.info, result.x.shape) == (True, 0, (30, k))
    assert list(result.status) == [Status.CONVERGED] * k
    for j in range(k):
        assert_solves(A, B[:, j], result.x[:, j] / scales[j], 1.001e-10)
        assert_close(result.x[:, j] / scales[j], nearest(A, B[:, j], X0[:, j]), 1e-7)


@pytest.mark.parametrize("lstsq", [False, "auto", True])
def test_zero_and_inconsistent_columns_do_not_spoil_the_rest(method, layout, lstsq):
    B = A @ random((30, 5))
    B[:, 1], B[:, 3] = 0, random(45, seed=2)
    result = solve(layout(A), B, rtol=1e-10, method=method, lstsq=lstsq, rng=0)
    expected = [Status.CONVERGED] * 5
    expected[3] = Status.LEAST_SQUARES if lstsq else Status.INCONSISTENT
    assert list(result.status) == expected
    assert result.success == bool(lstsq) == (result.info == 0) == ("Column 3" not in result.message)
    assert np.allclose(result.residual_norm, np.linalg.norm(B - A @ result.x, axis=0), 1e-3, 1e-13)
    solved = [0, 1, 2, 4, 3][: 4 + bool(lstsq)]
    assert_close(result.x[:, solved], nearest(A, B)[:, solved], 1e-7)


def test_watchers_see_every_column(method):
    B, seen = A @ random((30, 4)), []
    result = solve(A, B, x0=np.ones(30), method=method, callback=seen.append, history=True, rng=0)
    assert np.array_equal(seen[-1], result.x)
    norms = np.linalg.norm(B - A @ np.array(seen), axis=1)
    assert np.allclose(result.history.residual_norm, norms, 1e-6, 1e-12)
    assert np.array_equal(result.x, solve(A, B, x0=np.ones(30), method=method, rng=0).x)


def test_bounds_apply_to_every_column(layout):
    B = random((45, 9))
    X = solve(layout(A), B, bounds=(0, 0.1), maxiter=5, rng=0).x
    assert_close(X[:, 8], solve(layout(A), B[:, 8], bounds=(0, 0.1), maxiter=5, rng=0).x, 1e-12)
