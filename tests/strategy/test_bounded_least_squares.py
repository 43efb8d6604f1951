"""The minimum within bounds, against SciPy's BVLS and NNLS and against planted minima."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_close, assert_solves, of_rank, random, with_spectrum
from problems import phantom, tomography
from scipy.sparse.linalg import LinearOperator

from kzlinop import RowOperator, Solver, Status, compare, solve
from kzlinop._kernels.coordinates import Descent
from kzlinop._strategy import tables
from kzlinop._strategy.candidate import last_resort

NONNEGATIVE = {"bounds": (0, None), "lstsq": True}


def bvls(A, b, lower=0.0, upper=np.inf, damp=0.0, x0=0.0):
    A = A.toarray() if scipy.sparse.issparse(A) else A
    n = A.shape[1]
    A, b = np.vstack([A, damp * np.eye(n)]), np.concatenate([b, damp * x0 * np.ones(n)])
    bounds = lower, upper
    return scipy.optimize.lsq_linear(A, b, bounds, "bvls", tol=1e-14, max_iter=20 * n).x


def assert_fits(A, b, result, best, rtol=1e-5):
    assert result.status is Status.LEAST_SQUARES, result.message
    assert np.linalg.norm(A @ (result.x - best)) <= rtol * np.linalg.norm(b - A @ best)


def opaque(A):
    return LinearOperator(A.shape, lambda v: A @ v, lambda v: A.T @ v, dtype=A.dtype)


def methods_of(result):
    return [(stage.method, stage.preconditioner) for stage in result.stages]


def planted(n=600, seed=0):
    """A sparse A, b and the non-negative minimum, with multipliers of every size down to 0."""
    rng = np.random.default_rng(seed)
    A = random((3 * n, n), seed=seed, density=8 / n)
    x = np.maximum(rng.standard_normal(n), 0)
    r = rng.standard_normal(3 * n)
    wanted = -rng.random(n) * (x == 0) * (rng.random(n) < 0.8)
    # One more row for each column gives it the wanted gradient.
    A = np.vstack([A, np.diag(wanted - A.T @ r)])
    r = np.concatenate([r, np.ones(n)])
    return scipy.sparse.csr_array(A), A @ x + r, x


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (30, 12), (20, 20), (8, 25)])
@pytest.mark.parametrize("method", ["auto", "cgnr"])
def test_agrees_with_nnls(layout, shape, method):
    A, b = np.abs(random(shape)), random(shape[0], seed=4) - 0.2
    result = solve(layout(A), b, method=method, rtol=1e-9, **NONNEGATIVE)
    assert_fits(A, b, result, scipy.optimize.nnls(A, b)[0], 1e-9)
    assert result.x.min() >= 0


@pytest.mark.parametrize("M", ["auto", None, "columns", "factor", np.linspace(1, 3, 15)])
@pytest.mark.parametrize("damp", [0.0, 0.7])
def test_every_kind_of_bound(layout, M, damp):
    A, b, x0 = random((40, 15)), 3 * random(40, seed=1), random(15, seed=2)
    lower = np.resize([0, -np.inf, -0.1, -np.inf, 0.3], 15)
    upper = np.resize([np.inf, 0.05, 0.1, np.inf, 0.3], 15)
    result = solve(
        layout(A), b, x0=x0, bounds=(lower, upper), lstsq=True, damp=damp, M=M, rtol=1e-9
    )
    best = bvls(A, b, lower, upper + 1e-15, damp, x0)
    assert_fits(A, b, result, best, 1e-8)
    assert np.all((lower <= result.x) & (result.x <= upper))
    assert np.array_equal(result.x == lower, np.isclose(best, lower, 0, 1e-12))


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
@pytest.mark.parametrize("seed", range(3))
def test_ill_conditioned_and_in_raw_units(condition, seed):
    A = with_spectrum(50, 20, np.geomspace(1, 1 / condition, 20), seed=seed)
    b, units = random(50, seed=seed + 7), np.geomspace(1e-8, 1e8, 20)
    result = solve(A * units, b, bounds=(-1e3 / units, 1e3 / units), lstsq=True)
    assert_fits(A * units, b, result, bvls(A, b, -1e3, 1e3) / units)


def test_a_blur_gives_spikes():
    t = np.linspace(0, 1, 120)
    A = np.exp(-(((t[:, None] - t) / 0.08) ** 2))
    b = A[:, [30, 38, 90]].sum(axis=1) + 1e-3 * random(120)
    assert_fits(A, b, solve(A, b, **NONNEGATIVE), scipy.optimize.nnls(A, b, maxiter=9999)[0])


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, opaque])
def test_dependent_repeated_and_zero_columns(wrap):
    A, b = of_rank(30, 14, 8), random(30, seed=3)
    A[:, 3], A[:, 5], A[:, 6] = 0, A[:, 4], -A[:, 4]
    result = solve(wrap(A), b, x0=np.full(14, 0.25), bounds=(0, 0.5), lstsq=True)
    assert_fits(A, b, result, bvls(A, b, 0, 0.5))
    assert result.x[3] == 0.25


@pytest.mark.parametrize("options", [{}, {"M": None}, {"M": "factor"}, {"method": "cgnr"}])
def test_a_planted_degenerate_minimum(options):
    A, b, best = planted()
    result = solve(A, b, rtol=1e-8, **NONNEGATIVE, **options)
    assert_fits(A, b, result, best, 1e-8)
    if options and options.get("M") != "factor":
        assert set(methods_of(result)) == {("cgnr", None)}


@pytest.mark.parametrize("wrap", [lambda A: A, opaque], ids=["stored", "opaque"])
def test_a_small_gradient_alone_is_no_success(wrap):
    # The start is wrong only along two columns that nearly coincide.
    A, b, best = planted()
    extra = scipy.sparse.csr_array([[1, 1], [1e-6, -1e-6], [0, 0]])
    A = scipy.sparse.csr_array(scipy.sparse.block_diag([A, extra]))
    x0, best = np.append(best, [2e5, 2e5]), np.append(best, [3e5, 1e5])
    b = np.append(b, extra @ best[-2:])
    assert np.linalg.norm(A @ (x0 - best)) > 1e-3 * np.linalg.norm(b - A @ best)
    assert_fits(A, b, solve(wrap(A), b, x0=x0, rtol=1e-5, **NONNEGATIVE), best)


def test_a_factorization_takes_over_where_iterating_is_slow():
    n = 1500
    t = np.linspace(0, 1, n)
    bends = scipy.sparse.diags([1e3, -2e3, 1e3], [0, 1, 2], (n - 2, n))
    A = scipy.sparse.csr_array(scipy.sparse.vstack([scipy.sparse.identity(n), bends]))
    b = np.append(np.sin(9 * t) + 0.1 * random(n), np.zeros(n - 2))
    result = solve(A, b, **NONNEGATIVE)
    assert result.status is Status.LEAST_SQUARES
    assert ("interior point", "factor") in methods_of(result)[-2:]
    free, dense = result.x > 0, A.toarray()
    best = np.zeros(n)
    best[free] = np.linalg.lstsq(dense[:, free], b, rcond=None)[0]
    assert best.min() >= 0
    assert np.max(A.T @ (b - A @ best)) < 1e-6
    assert_fits(A, b, result, best)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, opaque])
@pytest.mark.parametrize("damp", [0.0, 0.5])
def test_float32_keeps_its_type_and_every_iterate_its_bounds(wrap, damp):
    A, b, seen = random((60, 25), np.float32), 3 * random(60, np.float32, seed=1), []
    result = solve(wrap(A), b, bounds=(-0.1, 0.3), lstsq=True, damp=damp, callback=seen.append)
    assert_fits(A, b, result, bvls(A, b, -0.1, 0.3, damp), 1e-4)
    assert len(seen) == result.iterations
    seen = np.array([*seen, result.x])
    assert seen.dtype == np.float32
    assert -0.1 <= float(seen.min()) <= float(seen.max()) <= 0.3


@pytest.mark.parametrize(("of_A", "of_b"), [(1e150, 1e150), (1e-150, 1), (1e100, 1e-150)])
@pytest.mark.parametrize("M", ["auto", None])
def test_extreme_scales(of_A, of_b, M):
    A, b = random((20, 8)), random(20, seed=1)
    result = solve(A * of_A, b * of_b, M=M, rtol=1e-9, **NONNEGATIVE)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x * (of_A / of_b), bvls(A, b), 1e-7)


def test_a_solution_within_the_bounds_converges(layout):
    A = random((30, 50))
    b = A @ np.abs(random(50, seed=1))
    result = solve(layout(A), b, rtol=1e-11, **NONNEGATIVE)
    assert result.status is Status.CONVERGED
    assert_solves(A, b, result.x, 1e-11)


def test_bounds_alone_start_with_rk_and_end_at_the_minimum():
    A = tomography(12, 18)
    b = A @ phantom(12).ravel() + 0.05 * random(A.shape[0])
    result = solve(A, b, bounds=(0, None), rng=0)
    assert_fits(A, b, result, bvls(A, b))
    assert result.stages[0].method == "rk"
    assert sum(stage.iterations for stage in result.stages) == result.iterations
    refused = solve(A, b, bounds=(0, None), lstsq=False, rng=0)
    assert refused.status is Status.INCONSISTENT
    assert "within the bounds" in refused.message
    assert_close(refused.x, result.x, 1e-6)


def test_a_zero_matrix_and_fixed_variables(layout):
    result = solve(layout(np.zeros((3, 2))), np.ones(3), bounds=(1, 2), damp=1.0)
    assert (result.status, result.x.tolist()) == (Status.LEAST_SQUARES, [1, 1])
    result = solve(layout(np.zeros((3, 2))), np.ones(3), bounds=(1, 2))
    assert (result.status, result.x.tolist()) == (Status.LEAST_SQUARES, [1, 1])
    result = solve(layout(np.eye(2)), [5, 5], bounds=(1, 1), lstsq=True)
    assert (result.status, result.x.tolist()) == (Status.LEAST_SQUARES, [1, 1])


@pytest.mark.parametrize("M", ["auto", None])
def test_weights_many_columns_and_a_solver(layout, M):
    A, B = random((40, 15)), random((40, 5), seed=1)
    B[:, 2], weights = 0, np.resize([0, 1, 9.0], 40)
    solver = Solver(layout(A), weights=weights, M=M, workers=2, **NONNEGATIVE)
    roots = np.sqrt(weights)
    expected = np.stack([bvls(A * roots[:, None], b * roots) for b in B.T], axis=1)
    for _ in range(2):
        result = solver.solve(B, rtol=1e-9)
        assert result.success
        assert_close(result.x, expected, 1e-7)


def test_rows_on_disk_or_on_demand(tmp_path):
    A, b = random((120, 70)), random(120, seed=1)
    np.save(tmp_path / "A.npy", A)
    for source in np.load(tmp_path / "A.npy", "r"), RowOperator(A.shape, A.__getitem__, A.dtype):
        result = solve(source, b, **NONNEGATIVE)
        assert_fits(A, b, result, bvls(A, b))
        assert "coordinate descent" not in [stage.method for stage in result.stages]  # a copy


@pytest.mark.parametrize("M", ["auto", None])
def test_watching_changes_nothing_and_maxiter_holds(M):
    A, b, _ = planted()
    plain = solve(A, b, M=M, **NONNEGATIVE)
    watched = solve(A, b, M=M, history=True, callback=lambda x: None, **NONNEGATIVE)
    assert np.array_equal(plain.x, watched.x)
    assert len(watched.history) == plain.iterations
    assert np.all(np.diff(watched.history.operations) >= 0)
    cut = solve(A, b, M=M, maxiter=5, **NONNEGATIVE)
    assert (cut.status, cut.iterations) == (Status.MAXITER, 5)
    assert cut.x.min() == 0


def test_a_warm_start_saves_iterations():
    A, b, _ = planted()
    cold = solve(A, b, M=None, **NONNEGATIVE)
    warm = solve(A, b, x0=cold.x, M=None, **NONNEGATIVE)
    assert warm.success
    assert warm.iterations < cold.iterations / 2


def test_a_wrong_adjoint_is_no_success():
    A, b = random((150, 70)), random(150, seed=1)  # a smaller one would be recovered at once
    other = A + 0.1 * random(A.shape, seed=2)
    result = solve(LinearOperator(A.shape, A.dot, other.T.dot), b, maxiter=500, **NONNEGATIVE)
    assert not result.success
    assert "adjoint" in result.message


def test_compare_takes_the_methods_that_minimize():
    A, b = random((30, 10)), random(30, seed=1)
    for result in compare(A, b, ["auto", "cgnr"], **NONNEGATIVE).values():
        assert_fits(A, b, result, bvls(A, b))
    with pytest.raises(ValueError, match=r"bounds.*'cgnr'"):
        compare(A, b, ["auto", "rk"], **NONNEGATIVE)


@pytest.mark.parametrize("dense", [False, True])
def test_the_kernel_keeps_its_residuals_true(dense):
    B, b = random((31, 12), density=0.5), random(31, seed=1)
    damping = 0.5 / np.hypot(np.linalg.norm(B, axis=0), 0.5)
    B *= 2 * damping
    columns = scipy.sparse.csc_array(B)
    arrays = columns.data, columns.indices.astype(np.int32), columns.indptr.astype(np.int64)
    if dense:
        arrays = B.T.copy(), None, 31 * np.arange(13, dtype=np.int64)
    variables, r = np.zeros((4, 12)), b.copy()
    variables[2] = 0.4
    kernel = Descent(*arrays, damping, variables, r)
    assert kernel.run(500, 0, 0, 1e-15) < 500
    x = variables[0]
    assert_close(r, b - B @ x, 1e-13)
    stacked = np.vstack([B, np.diag(damping)])
    assert_close(x, bvls(stacked, np.append(b, np.zeros(12)), 0, 0.4), 1e-12)
    with pytest.raises(ValueError, match="wrong size"):
        Descent(*arrays, damping, variables[:3], r)


def test_without_M_no_copy_of_A_is_made():
    A, b = random((1200, 400)), random(1200, seed=1)
    tracemalloc.start()
    try:
        assert solve(A, b, M=None, **NONNEGATIVE).success
        assert tracemalloc.get_traced_memory()[1] < A.nbytes / 8
    finally:
        tracemalloc.stop()


def test_the_interior_point_serves_many_columns_and_two_sided_bounds(monkeypatch):
    newton, interior_point = tables.BOUNDED[-2:]
    rows = interior_point, last_resort(newton)
    monkeypatch.setattr(tables, "BOUNDED", rows)
    n = 260
    A = scipy.sparse.diags([300.0, -600.0, 300.0], [0, 1, 2], (n - 2, n))
    A = scipy.sparse.csr_array(scipy.sparse.vstack([scipy.sparse.identity(n), A]))
    B = np.zeros((2 * n - 2, 2))
    B[:n] = np.sin(np.outer(np.linspace(0, 1, n), [7, 12]))
    lower, upper = np.full(n, -0.3), np.full(n, 0.4)
    lower[:9], upper[5:20], lower[100] = -np.inf, np.inf, 0.4
    result = solve(A, B, bounds=(lower, upper), damp=0.01, M="factor", rtol=1e-8)
    assert result.success
    assert methods_of(result)[0] == ("interior point", "factor")
    assert result.iterations - result.stages[0].iterations < 5
    for x, b in zip(result.x.T, B.T, strict=True):
        # No singular value is below 1, so the projected gradient bounds the error in x.
        gradient = A.T @ (b - A @ x) - 0.01**2 * x
        assert np.linalg.norm(np.clip(x + gradient, lower, upper) - x) < 1e-7
