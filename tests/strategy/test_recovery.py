"""`auto` and `compat` recover an operator's rows where that pays, yet answer to its products."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_close, assert_solves, random
from hidden import Counted, hidden, scattered
from problems import convection_diffusion
from scipy.sparse.linalg import LinearOperator, lsqr, spsolve

from kzlinop import Solver, Status, _tuning, compat, solve
from kzlinop._recovery import recover
from kzlinop._strategy import tables

A = convection_diffusion(50, 0.01)  # MINRES would solve a symmetric one without its rows
B = random(2500)
# The differences between neighbours, which leave the mean of x free.
LINE = scipy.sparse.diags_array([-np.ones(599), np.ones(599)], offsets=[0, 1], shape=(599, 600))
SLOPES = scipy.sparse.vstack([LINE, 0.5 * LINE], "csr")
NOISY = random(1198)


def recovery(result):
    stages = [stage.reason for stage in result.stages if stage.method == "recovery"]
    assert len(stages) <= 1
    return "".join(stages)


@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.parametrize("decades", [4, 6, 8, 11])
def test_columns_in_raw_units_stay_dependent(decades, adjoint):
    X, y, units = scattered(3000, 600, 5).toarray(), random(3000), np.logspace(0, decades, 600)
    operator = hidden(scipy.sparse.csr_array(np.c_[X * units, 3 * (X * units)[:, :9]]), adjoint)
    result = solve(operator, y, rtol=1e-8, M="factor")
    assert result.status is Status.LEAST_SQUARES
    assert operator.products < 500  # unit vectors would be exact
    x = np.linalg.lstsq(X, y, rcond=None)[0] / units
    assert_close(result.x, np.r_[x[:9] / 10, x[9:], 0.3 * x[:9]], 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_a_stencil_is_recovered_and_factored(dtype, columns):
    b, rtol = random((2500, *columns), dtype), 1e-3 if dtype is np.float32 else 1e-9
    result = solve(operator := hidden(A.astype(dtype)), b, rtol=rtol)
    assert (result.success, result.x.dtype) == (True, dtype)
    assert_close(A @ result.x, b, 1.1 * rtol)
    assert recovery(result).startswith(f"recovered {A.nnz:,} entries from")
    assert result.stages[-1].preconditioner == "factor"
    assert operator.products < 400 + 200 * len(columns)


@pytest.mark.parametrize("damp", [0, 1e-3, np.linspace(0, 1e-3, 600)], ids=["0", "1", "n"])
@pytest.mark.parametrize("weights", [None, np.linspace(0, 2, 1198)], ids=["plain", "weighted"])
def test_the_fit_is_the_one_nearest_the_start(damp, weights):
    x0, roots = random(600, seed=3), np.ones(1198) if weights is None else weights**0.5
    result = solve(hidden(SLOPES), NOISY, x0=x0, damp=damp, weights=weights, rtol=1e-9)
    assert result.status is Status.LEAST_SQUARES
    assert recovery(result).startswith("recovered")
    stack = np.vstack([roots[:, None] * SLOPES.toarray(), damp * np.eye(600)])
    step = np.linalg.lstsq(stack, np.r_[roots * (NOISY - SLOPES @ x0), np.zeros(600)], 1e-10)[0]
    assert_close(result.x, x0 + step, 1e-6)


def test_within_bounds():
    K = np.exp(-np.logspace(-3, 1, 200)[:, None] / np.logspace(-3, 1, 60))
    b = K[:, [15, 40]].sum(axis=1) + 0.01 * random(200)
    result = solve(hidden(K), b, bounds=(0, None))
    assert (result.success, recovery(result)[:9]) == (True, "recovered")
    assert result.residual_norm == pytest.approx(scipy.optimize.nnls(K, b, maxiter=9999)[1])


@pytest.mark.parametrize("options", [{"M": None}, {"method": "cgnr"}, {"M": "columns"}])
def test_only_auto_with_a_free_hand_recovers(options, monkeypatch):
    monkeypatch.setattr(recover.Recovery, "__init__", pytest.fail)
    assert solve(hidden(SLOPES), NOISY, **options).success


def test_a_small_maxiter_gives_the_iterate_of_cg():
    result = solve(hidden(A), B, maxiter=10)
    assert_close(result.x, lsqr(A, B, iter_lim=10)[0], 1e-9)


def integration(n):
    return Counted((n, n), lambda x: np.cumsum(x) / n, lambda y: np.cumsum(y[::-1])[::-1] / n)


def test_a_dense_operator_costs_a_glance_and_its_column_norms():
    def blur(x):
        return np.fft.irfft(np.fft.rfft(x) / (1 + np.arange(2501) / 20))

    auto, plain = (Counted((5000, 5000), blur, blur) for _ in range(2))
    result = solve(auto, random(5000), damp=1e-3)
    assert result.iterations == solve(plain, random(5000), damp=1e-3, method="cgnr").iterations
    assert auto.products <= plain.products + 2 + 8


def test_bounds_on_a_dense_operator_need_no_rows():
    result = solve(operator := integration(40_000), np.linspace(0, 1, 40_000), bounds=(0, None))
    assert result.success
    assert operator.products < 1000


def test_the_memory_limit_is_kept(monkeypatch):
    band = scipy.sparse.diags_array([1 / 30] * 30, offsets=range(30), shape=(3000, 3000)).tocsr()
    operator, b = hidden(band), random(3000)
    assert recovery(solve(operator, b, damp=1e-3)).startswith("recovered")
    monkeypatch.setattr(_tuning, "MEMORY_FLOOR", 0)
    monkeypatch.setattr(_tuning, "MEMORY_MULTIPLE", 30)
    tracemalloc.start()
    result = solve(operator, b, damp=1e-3, reorthogonalize=False, maxiter=2000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "would exceed" in recovery(result)
    assert result.iterations > 1000
    assert peak < 30 * 12 * 6000 + 20 * b.nbytes


def test_it_goes_on_iterating_when_memory_runs_out(monkeypatch):
    def no_room(*_):
        raise MemoryError

    monkeypatch.setattr(recover, "StoredRows", no_room)
    result = solve(hidden(SLOPES), NOISY)
    assert result.success
    assert recovery(result).endswith("out of memory")


def is_probe(x):
    return 2 * np.count_nonzero(x) <= len(x)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_what_is_raised_halfway_is_passed_on_and_spoils_no_solver(ctrl_c, error):
    probes = itertools.count()

    def product(x):
        if is_probe(x) and next(probes) == 10:
            if error is KeyboardInterrupt:
                ctrl_c()
            raise RuntimeError
        return A @ x

    solver = Solver(Counted(A.shape, product, A.T.dot))
    with pytest.raises(error):
        solver.solve(B)
    assert_solves(A, B, solver.solve(B).x, 1e-5)


def faulty(kind, level):
    rng, calls = np.random.default_rng(0), itertools.count()
    return {
        "nonlinear": lambda x: A @ (x + level * np.abs(x)),
        "noisy": lambda x: A @ x + level * np.abs(x).max() * rng.standard_normal(2500),
        "drifting": lambda x: A @ x * (1 + level * next(calls)),
    }[kind]


@pytest.mark.parametrize("level", [1e-13, 1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("kind", ["nonlinear", "noisy", "drifting"])
def test_success_is_by_the_operators_own_products(kind, level):
    product = faulty(kind, level)
    result = solve(Counted(A.shape, product, A.T.dot), B, rtol=1e-7, maxiter=300)
    assert result.success or level > 1e-13
    if result.success:
        assert np.linalg.norm(B - product(result.x)) < 2e-7 * np.linalg.norm(B)
    assert level < 1e-3 or not recovery(result).startswith("recovered")


def test_an_operator_that_changes_after_its_recovery_gets_no_false_success():
    def change(state):
        if counts and operator.products > counts[-1] + 20:  # only a recovery takes that many
            scale[0] = 1.01
        counts.append(operator.products)

    scale, counts = [1.0], []
    operator = Counted(A.shape, lambda x: scale[0] * (A @ x), lambda y: scale[0] * (A @ y))
    result = solve(operator, B, rtol=1e-8, callback=change, callback_type="state")
    assert (scale, recovery(result)[:9]) == ([1.01], "recovered")
    assert not result.success or np.linalg.norm(B - 1.01 * (A @ result.x)) < 1e-8 * np.linalg.norm(
        B
    )


def test_the_rows_stand_in_for_an_adjoint_that_is_only_nearly_right():
    back = SLOPES.T.tocsr()
    back.data *= 1 + 1e-5 * random(back.nnz)
    result = solve(Counted(SLOPES.shape, SLOPES.dot, back.dot), NOISY, rtol=1e-9)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, np.linalg.lstsq(SLOPES.toarray(), NOISY, 1e-10)[0], 1e-8)


def test_a_wrong_adjoint_leaves_nothing_in_the_null_space(monkeypatch):
    # A factorization would start afresh in any case.
    monkeypatch.setattr(tables, "AUTO", [row for row in tables.AUTO if not tables.factors(row)])
    b, tilt = random(599), np.linspace(0.9, 1.1, 600)
    operator = LinearOperator(LINE.shape, LINE.dot, lambda y: tilt * (LINE.T @ y), dtype=float)
    result = solve(operator, b, rtol=1e-10)
    assert (result.success, result.stages[0].method) == (True, "cgnr")
    assert_close(result.x, np.linalg.pinv(LINE.toarray()) @ b, 1e-8)


def test_rows_of_any_scale():
    scales = 10 ** np.random.default_rng(0).uniform(-6, 6, 2500)
    result = solve(hidden(scipy.sparse.diags_array(scales) @ A), scales * B, rtol=1e-10)
    assert result.success
    assert_close(result.x, spsolve(A.tocsc(), B), 1e-6)


@pytest.mark.parametrize("method", ["auto", "cgmn"])
def test_it_shows_in_the_progress_bar_and_the_stages(method, capsys):
    pytest.importorskip("tqdm")
    watched = solve(hidden(A), B, method=method, progress=True, history=True, rng=0)
    assert "recovering rows" in capsys.readouterr().err
    assert recovery(watched).startswith("recovered")
    assert np.array_equal(watched.x, solve(hidden(A), B, method=method, rng=0).x)


def test_a_solver_keeps_the_rows_and_their_factor_until_the_operator_changes():
    matrix = A.copy()
    solver = Solver(operator := Counted(A.shape, matrix.dot, matrix.T.dot))
    assert recovery(solver.solve(B))
    for options in ({}, {"damp": 1e-3}, {"method": "cgmn"}):
        operator.products = 0
        result = solver.solve(B[::-1], **options)
        assert (result.success, recovery(result)) == (True, "")
        assert operator.products < 10
        assert options or [stage.preconditioner for stage in result.stages] == ["factor"]
    matrix.data[100] *= 2
    result = solver.solve(B, rtol=1e-9)
    assert recovery(result)
    assert_solves(matrix, B, result.x, 1e-9)


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
def test_compat_recovers_where_it_would_factor(name):
    x, istop, iterations = getattr(compat, name)(operator := hidden(A), B)[:3]
    assert (istop, iterations < 150, operator.products < 400) == (1, True, True)
    assert_close(x, spsolve(A.tocsc(), B), 1e-8)


def test_compat_keeps_to_the_iterates_of_someone_who_stops_early():
    x = compat.lsqr(operator := hidden(A), B, iter_lim=100)[0]
    assert 200 <= operator.products < 210
    assert_close(x, lsqr(A, B, iter_lim=100)[0], 1e-6)


def test_a_failure_names_an_operator_that_is_not_linear():
    A = scipy.sparse.diags([-1.0, 2.01, -1], [-1, 0, 1], shape=(900, 900)).tocsr()
    operator = LinearOperator(A.shape, lambda v: A @ np.clip(v, -1, 1), A.dot, dtype=float)
    result = solve(operator, 3 * (A @ np.random.default_rng(0).standard_normal(900)))
    assert not result.success
    assert "not linear" in result.message
