"""Many right-hand sides within bounds, on one factorization, against SciPy's BVLS and NNLS."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from bounded_problems import KINDS, draw
from helpers import assert_close, random
from scipy.sparse.linalg import LinearOperator

from kzlinop import RowOperator, Solver, Status, solve
from kzlinop._precondition.bounded import RFactor
from kzlinop._solve import batched
from kzlinop._stopping.batched import BatchedTests

A = np.random.default_rng(0).random((50, 5))
X = np.random.default_rng(1).dirichlet(np.full(5, 0.3), 40).T
B = A @ X + 0.01 * random((50, 40))
FORMS = {
    "array": np.asarray,
    "fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "coo": scipy.sparse.coo_array,
    "rows": lambda A: RowOperator(A.shape, A.__getitem__, A.dtype),
    "operator": lambda A: LinearOperator(A.shape, A.dot, A.T.dot, dtype=A.dtype),
}


def nnls(A, B):
    return np.array([scipy.optimize.nnls(A, b)[0] for b in B.T]).T


def together(A, B, bounds=(0, None), **options):
    """A solve that leaves no column to the plan."""
    result = solve(A, B, bounds=bounds, **options)
    assert result.success, result.message
    assert result.stages[-1].reason == batched.reason(B.shape[1], B.shape[1])
    return result


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_it_agrees_with_nnls(monkeypatch, form):
    monkeypatch.setattr(batched, "BLOCK_ENTRIES", 50 * 7)
    given, best = B.copy(), nnls(A, B)
    result = together(form(A), given, lstsq=True)
    assert_close(result.x, best, 1e-12)
    assert np.array_equal(result.x == 0, best == 0)
    assert result.residual_norm == pytest.approx(np.linalg.norm(B - A @ best, axis=0))
    assert list(result.status) == [Status.LEAST_SQUARES] * 40
    assert (result.method, result.iterations, result.info) == ("active set", 1, 0)
    assert np.array_equal(given, B)


@pytest.mark.parametrize("kind", KINDS)
def test_hard_problems_fit_as_well_as_scipy(kind):
    for seed in range(4):
        problem = draw(seed, kind)
        noise = random((len(problem.b), 16), seed=seed) * np.logspace(-9, 0, 16)
        columns = problem.b[:, None] + noise
        result = solve(problem.A, columns, bounds=(problem.lower, problem.upper), rtol=1e-7)
        assert result.success, seed
        for j in range(0, 16, 5):
            one, x = dataclasses.replace(problem, b=columns[:, j]), result.x[:, j]
            assert np.all((problem.lower <= x) & (x <= problem.upper))
            if result.status[j] is Status.CONVERGED:
                assert one.residual_norm(x) <= 1e-7 * np.linalg.norm(one.b), (seed, j)
            else:
                assert one.excess(x, 1e-7) <= 1, (seed, j)


@pytest.mark.parametrize("x0", [None, X[:, 0], X[::-1]], ids=["zero", "one", "each"])
@pytest.mark.parametrize("damp", [0.0, 0.7, np.arange(5) / 2], ids=["none", "one", "each"])
def test_boxes_weights_damping_and_starts(x0, damp):
    lower, upper = np.array([0, -np.inf, 0.1, 0.05, -1]), np.array([0.3, 0.2, 0.1, np.inf, 1])
    weights, given = np.resize([0, 1, 9.0], 50), B.copy()
    given[0] = np.nan
    result = together(A, given, (lower, upper), weights=weights, damp=damp, x0=x0)
    x, centres = result.x.T, 0 if x0 is None else x0.T
    gradients = (B.T - x @ A.T) * weights @ A - damp**2 * (x - centres)
    assert np.abs(np.clip(x + gradients, lower, upper) - x).max() < 1e-12
    assert np.all((lower <= x) & (x <= upper))


@pytest.mark.parametrize("weight", [1.0, 1e4, 1e6, 1e9])
def test_a_heavy_row_for_a_sum_of_one_hides_nothing(weight):
    heavy = np.vstack([A, np.full(5, weight)])
    clean = together(heavy, heavy @ X)
    assert list(clean.status) == [Status.CONVERGED] * 40
    assert_close(clean.x, X, 1e-12)
    noisy = np.vstack([B, np.full(40, weight)])
    assert_close(together(heavy, noisy).x, nnls(heavy[::-1], noisy[::-1]), 1e-6)


@pytest.mark.parametrize("sums", [[1.0], [0.9, 1.1]], ids=["met", "in conflict"])
def test_an_x_that_suits_only_the_heavy_rows_is_no_success(monkeypatch, sums):
    check, calls = BatchedTests.check, []
    monkeypatch.setattr(BatchedTests, "check", lambda *given: calls.append(given) or check(*given))
    heavy = np.vstack([A, np.full((len(sums), 5), 1e9)])
    solve(heavy, np.vstack([A @ X, 1e9 * np.outer(sums, np.ones(40))]), bounds=(0, None))
    tests, problems, _ = calls[0]
    with np.errstate(all="ignore"):
        assert list(check(tests, problems, np.roll(X, 1, axis=0).T.copy()).status) == [None] * 40


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("weight", [1e4, 1e7, 1e8, 1e9])
def test_heavy_rows_in_conflict_give_the_right_x_or_no_success(weight, bounds):
    heavy = np.vstack([A, np.full((2, 5), weight)])
    sides = np.vstack([A @ X, weight * np.outer([0.9, 1.1], np.ones(40))])[:, :16]
    result = solve(heavy, sides, bounds=bounds)
    solved = np.array([status is Status.LEAST_SQUARES for status in result.status])
    assert solved.all() or weight > 1e4
    assert abs(result.x - X[:, :16])[:, solved].max(initial=0) < 1e-3


def test_a_complex_system_gets_its_real_x():
    turned, noisy = A * np.exp(1j * random(A.shape)), B * np.exp(1j * random(B.shape) / 9)
    best = nnls(np.vstack([turned.real, turned.imag]), np.vstack([noisy.real, noisy.imag]))
    assert_close(together(turned, noisy).x, best, 1e-12)


def test_single_precision_keeps_its_type_and_its_bounds():
    result = together(A.astype("f"), B.astype("f"), (0, 0.3))
    best = [scipy.optimize.lsq_linear(A, b, (0, 0.3), "bvls").x for b in B.T]
    assert result.x.dtype == np.float32
    assert float(result.x.max()) <= 0.3
    assert_close(result.x.T, best, 1e-5)


def test_columns_that_it_cannot_certify_go_to_the_plan():
    scales = np.ones(40)
    scales[[3, 17, 20]] = 1e200, 1e-200, 0
    result = solve(A, B * scales, bounds=(0, None))
    assert result.stages[0].reason == batched.reason(38, 40)
    assert result.success
    assert sum(stage.iterations for stage in result.stages) == result.iterations > 1
    assert not result.x[:, 20].any()
    kept = scales > 0
    assert_close(result.x[:, kept] / scales[kept], nnls(A, B)[:, kept], 1e-10)


def test_a_failure_names_its_own_column():
    columns = A @ X
    columns[:, 33] = B[:, 33]
    result = solve(A, columns, bounds=(0, None), lstsq=False)
    assert [j for j, s in enumerate(result.status) if s is not Status.CONVERGED] == [33]
    assert result.status[33] is Status.INCONSISTENT
    assert "Solved 39 of 40 columns. Column 33:" in result.message


def test_a_wrong_factor_earns_no_success(monkeypatch):
    def blurred(self, trapezoid, order):
        keep(self, trapezoid + 0.4 * np.triu(trapezoid, 1), order)

    keep = RFactor.keep_r_factor
    monkeypatch.setattr(RFactor, "keep_r_factor", blurred)
    result = solve(A, B[:, :16], bounds=(0, None))
    good = result.status == Status.LEAST_SQUARES
    assert good.any()
    errors = np.linalg.norm(A @ (result.x - nnls(A, B[:, :16])), axis=0)
    assert (errors[good] <= 1e-4 * result.residual_norm[good]).all()


@pytest.mark.parametrize("name", ["b", "x0"])
def test_nan_is_refused(name):
    given = {"b": B.copy(), "x0": X.copy()}
    given[name][2, 30] = np.nan if name == "b" else -np.inf
    with pytest.raises(ValueError, match=f"{name} contains NaN"):
        solve(A, **given, bounds=(0, None))


def test_watching_changes_nothing():
    seen, columns = [], B * np.where(np.arange(40) == 5, 1e200, 1)
    for given in B, columns:
        plain = solve(A, given, bounds=(0, None))
        watched = solve(A, given, bounds=(0, None), history=True, callback=seen.append)
        assert np.array_equal(plain.x, watched.x)
        assert np.array_equal(plain.x, seen[-1])
        assert (plain.stages, list(plain.status)) == (watched.stages, list(watched.status))
        assert watched.history.residual_norm.shape == (plain.iterations, 40)


@pytest.mark.parametrize("options", [{"M": None}, {"method": "rk"}, {"maxiter": 3}, {"atol": 0.1}])
def test_it_stays_out_where_the_caller_asks_for_iterations(options):
    result = solve(A, B[:, :16], bounds=(0, None), rng=0, **{"maxiter": 50} | options)
    assert result.stages[0].method != "active set"


def test_a_solver_factors_once(monkeypatch):
    solver = Solver(A, bounds=(0, None))
    first = solver.solve(B)
    monkeypatch.setattr(RFactor, "keep_r_factor", None)
    assert_close(solver.solve(2 * B).x, 2 * first.x, 1e-13)


def test_memory_is_far_below_that_of_b():
    many = np.tile(B, 1000)
    tracemalloc.start()
    try:
        together(A, many)
        assert tracemalloc.get_traced_memory()[1] < many.nbytes / 2
    finally:
        tracemalloc.stop()
