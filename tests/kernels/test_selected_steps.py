"""The kernel of inequalities, outliers and greedy rows, against a NumPy twin; and greedy solves."""

import numpy as np
import pytest
from helpers import (
    DTYPES,
    STORAGES,
    assert_close,
    assert_solves,
    consistent,
    nearest,
    random,
    stored_as,
)

from kzlinop import RowOperator, Status, solve
from kzlinop._kernels import Batch, Estimates, SelectedProjections
from kzlinop._operators.stored import StoredRows


def twin(A, b, order, sample=1, one_sided=None, reach=np.inf, relax=(1, 1), bounds=None):
    """One pass from zero. Returns x, and the squared distance that each visit met."""
    x, met = np.zeros(A.shape[1], np.promote_types(A.dtype, float)), np.zeros(len(A))
    one_sided = np.zeros(len(A), bool) if one_sided is None else one_sided
    for start in range(0, len(order), sample):
        rows = order[start : start + sample]
        norms = np.linalg.norm(A[rows], axis=1)
        signed = (A[rows] @ x - b[rows]) / norms
        signed[one_sided[rows] & (signed.real < 0)] = 0
        met[rows] = abs(signed) ** 2
        signed[met[rows] > reach] = 0
        k = abs(signed).argmax()
        x -= relax[int(one_sided[rows[k]])] * signed[k] / norms[k] * A[rows[k]].conj()
        x = x if bounds is None else np.clip(x, *bounds)
    return x, met


@pytest.mark.parametrize("sample", [1, 4])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_kernel_matches_its_twin(build, dtype, storage, sample):
    m, n = 43, 37
    A, B = random((m, n), dtype, density=0.6), random((2, m), dtype, seed=1)
    rng, real = np.random.default_rng(2), A.dtype.kind == "f"
    order, reach = rng.permutation(m), np.array([0.08, np.inf])
    one_sided, bounds = (rng.random(m) < 0.5, (-0.1, 0.15)) if real else (None, None)

    rows = StoredRows(stored_as(A, storage), A.dtype, build)
    batch = Batch(build, A.dtype, m, n, 2, 1, 1, 1)
    x, rhs, met, estimates = batch.zeros(n), batch.zeros(m), np.zeros((2, m)), Estimates(batch)
    rhs[:, :, 0] = B / rows.norms
    limits = [batch.zeros(n) + dtype(bound) for bound in bounds or ()]
    kernel = SelectedProjections(
        batch, 1 / rows.norms, rhs, 0.0, estimates, x, 0.7, *limits, sample=sample, reach=reach,
        squared_distances=met, one_sided=one_sided, one_sided_relax=1.6,
    )  # fmt: skip
    rows.bind(kernel, order)()

    accuracy = 100 * np.finfo(dtype).eps
    for k in range(2):
        expected, squares = twin(A, B[k], order, sample, one_sided, reach[k], (0.7, 1.6), bounds)
        assert_close(x[k, :, 0], expected, accuracy)
        assert_close(met[k], squares, accuracy)
        assert_close(estimates.read(k)[0] ** 2, squares[squares <= reach[k]].sum(), accuracy)
    assert (met[0] > reach[0]).any()


def test_a_pass_over_inequalities_matches_the_twin(layout):
    A, b, mask = random((60, 9)), random(60, seed=1), np.arange(60) % 5 > 0
    seen, options = [], {"sampling": "cyclic", "relax": 1.3, "maxiter": 1}
    solve(layout(A), b, inequalities=mask, callback=lambda x: seen.append(x.copy()), **options)
    assert_close(seen[-1], twin(A, b, np.arange(60), 1, mask, relax=(1.3, 1.3))[0], 1e-13)


@pytest.mark.parametrize("dtype", DTYPES)
def test_greedy_rows_find_the_nearest_solution(layout, dtype):
    A, b = consistent(30, 70, dtype, density=0.5)
    x0 = random(70, dtype, seed=5)
    result = solve(layout(A), b, x0=x0, sampling="greedy", rng=0)
    assert (result.status, result.method, result.x.dtype) == (Status.CONVERGED, "rk", dtype)
    assert_close(result.x, nearest(A, b, x0), 1e-4)


def test_greedy_rows_save_steps_and_count_their_readings():
    A, b = consistent(200, 100)
    plain, greedy = (
        solve(A, b, method="rk", sampling=sampling, rtol=1e-8, rng=0, history=True)
        for sampling in ("shuffle", "greedy")
    )
    assert greedy.iterations < 0.7 * plain.iterations
    assert greedy.history.passes[-1] >= 4 * greedy.iterations


@pytest.mark.parametrize("options", [{}, {"lstsq": True}, {"damp": 2.0}], ids=str)
def test_greedy_least_squares(options):
    A, B = random((60, 12)), random((60, 4), seed=1)
    result = solve(A, B, sampling="greedy", rtol=1e-8, rng=0, workers=2, **options)
    assert result.success
    assert_close(result.x, nearest(A, B, damp=options.get("damp", 0)), 1e-6)


@pytest.mark.parametrize(
    "options", [{"bounds": (0, None)}, {"M": "columns"}, {"weights": np.arange(90.0)}]
)
def test_greedy_rows_beside_other_options(options):
    A, x = random((90, 20)), np.maximum(random(20, seed=1), 0)
    for given in (A, RowOperator(A.shape, lambda rows: A[rows], dtype=A.dtype)):
        result = solve(given, A @ x, sampling="greedy", rtol=1e-9, rng=0, **options)
        assert_close(result.x, x, 1e-7)


def test_greedy_with_fewer_rows_than_a_sample():
    A, b = consistent(3, 5)
    assert_solves(A, b, solve(A, b, sampling="greedy", rng=0).x, 1e-5)


def test_greedy_needs_rk():
    with pytest.raises(ValueError, match="sampling='greedy' needs method 'rk'"):
        solve(*consistent(), method="ark", sampling="greedy")


@pytest.mark.parametrize("columns", [1, 8])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_that_all_unknowns_share(build, dtype, columns):
    A, b = random((40, 31), dtype, density=0.5), random(40, dtype, seed=1)
    B, bounds = np.tile(b[:, None], columns), (-0.125, 0.25)
    x = solve(stored_as(A, "csr32"), B, bounds=bounds, sampling="cyclic", maxiter=1).x
    expected = twin(A, b, np.arange(40), bounds=bounds)[0]
    assert_close(x, np.tile(expected[:, None], columns), 100 * np.finfo(dtype).eps)
