"""L1, total variation and constraints through the public calls, in every form and combination."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from helpers import assert_close, random
from penalized_cases import Case, draw, minimum
from penalized_verdicts import fault_of
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator

from kzlinop import (
    L1,
    RowOperator,
    Solver,
    Status,
    Tikhonov,
    TotalVariation,
    _strategy,
    ark,
    compare,
    differences,
    solve,
)
from kzlinop._precondition.newton import DenseNewton, SparseNewton
from kzlinop._strategy import nonsmooth

pytest.importorskip("clarabel")

M, GRID, N = 40, (2, 3, 4), 24
A, B = random((M, N), density=0.4), random(M, seed=1)
SUM_TO_ONE = LinearConstraint(np.ones((1, N)), 1, 1)


def products(matrix):
    return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=matrix.dtype)


def everything():
    """One problem with every kind of term."""
    penalties = [
        L1(0.1), L1(0.2, differences(GRID, 2)), TotalVariation(0.2, GRID),
        Tikhonov(0.3, differences(GRID), 0.1),
    ]  # fmt: skip
    return Case(
        "mixed", A, B, np.linspace(0, 2, M), np.linspace(0, 1, N), random(N, seed=2),
        (np.full(N, -0.1), np.full(N, np.inf)), penalties,
        np.vstack([np.ones(N), random((5, N), seed=3)]), np.r_[1, np.full(5, -0.2)],
        np.r_[1, np.full(5, 0.2)],
    )  # fmt: skip


def check(case, result, rtol=1e-5):
    assert result.success, result.message
    assert fault_of(case, result, rtol, minimum(case)) is None


@pytest.fixture
def only(monkeypatch):
    """Have one row of the table solve the non-smooth problems, with no fallback."""

    def keep(preconditioner):
        rows = [*nonsmooth.FACTORED, *nonsmooth.ITERATIVE]
        table, usual = [r for r in rows if r.preconditioner is preconditioner], _strategy.table_for
        monkeypatch.setattr(_strategy, "table_for", lambda c: table if c.nonsmooth else usual(c))

    return keep


@pytest.mark.parametrize("system", [DenseNewton, SparseNewton, None])
def test_each_kind_of_newton_system_is_right_by_itself(only, system):
    only(system)
    for case in [everything(), *map(draw, range(1000, 1020))]:
        result = solve(scipy.sparse.csr_array(case.A), case.b, **case.options())
        if case.feasible:
            check(case, result)
        else:
            assert result.status is Status.INCONSISTENT


@pytest.mark.parametrize("form", ["mapped", "rows", "products", "single"])
@pytest.mark.parametrize("M_option", ["auto", None])
def test_every_form_of_A(tmp_path, form, M_option):
    case, np_file = everything(), tmp_path / "A.npy"
    np.save(np_file, A)
    matrix = {
        "mapped": np.load(np_file, mmap_mode="r"),
        "rows": RowOperator(A.shape, A.__getitem__),
        "products": products(A),
        "single": A.astype("f"),
    }[form]
    case.A, case.b = (v.astype(matrix.dtype).astype(float) for v in (A, B))
    case.bounds = np.full(N, -0.125), case.bounds[1]
    result = solve(matrix, B.astype(matrix.dtype), M=M_option, rng=0, **case.options())
    assert result.x.dtype == matrix.dtype
    check(case, result)


@pytest.mark.parametrize("options", [{}, {"M": None}, {"M": "factor"}, {"method": "ark"}])
def test_an_operator_as_L(options):
    L = random((30, N), seed=4, density=0.2)
    result = solve(A, B, penalty=L1(0.5, products(L)), rng=0, **options)
    check(Case("", A, B, penalties=[L1(0.5, L)]), result)


def test_the_lasso_and_the_bounds_are_met_exactly():
    b = np.array([3.0, 0.5, -2.0, -0.9, 9.0])
    x = solve(np.eye(5), b, penalty=L1([1, 1, 1, 0, 1]), bounds=(-0.95, 4), x0=b / 3).x
    assert (x[1], x[2], x[4]) == (0, -0.95, 4)
    assert_close(x, [2, 0, -0.95, -0.9, 4], 1e-7)


def test_a_multiplier_is_the_rate_at_which_the_objective_falls():
    C, lower = random((6, N), seed=3), np.array([1, 1, -np.inf, -np.inf, -99, 0.5])
    upper = np.array([1, np.inf, -1, 99, 99, 0.7])

    def solved(shift):
        pieces = (slice(2), slice(2, 6))
        rows = [LinearConstraint(C[s], (lower + shift)[s], (upper + shift)[s]) for s in pieces]
        return solve(A, B, constraints=rows, penalty=L1(0.1), rtol=1e-10)

    rates = [(solved(-h).objective - solved(h).objective) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert_close(solved(0).multipliers, rates, 1e-4)
    assert np.count_nonzero(solved(0).multipliers) in (3, 4)


@pytest.mark.parametrize("decades", [0, 6, 12])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_redundant_equalities_hold_in_raw_units(decades, bounds):
    table = abs(random((M, 8))) * np.logspace(0, decades, 8)
    b = 500 * table.sum(axis=1)
    C = np.array([np.ones(8), np.full(8, 1e9), np.r_[1, -1, np.zeros(6)], np.r_[2, 0, np.ones(6)]])
    limits = [1, 1e9, 0, 1]
    result = solve(table, b, constraints=LinearConstraint(C, limits, limits), bounds=bounds)
    assert result.success
    assert (abs(C @ result.x - limits) <= 1e-7 * (abs(C) @ (abs(result.x) + 1e-6))).all()
    assert bounds is None or result.x.argmax() == 7


def test_an_ill_conditioned_fit_within_constraints_is_lapacks():
    t = np.linspace(0, 1, 200)
    V, b = np.vander(t, 14), np.abs(t - 0.4)  # its condition number is 4e9
    result = solve(V, b, constraints=LinearConstraint(V[:1], 0.5, 0.5))
    rest = np.linalg.lstsq(V[:, :-1], b - 0.5, rcond=None)[0]
    assert result.success
    assert result.objective == pytest.approx(np.sum((V[:, :-1] @ rest + 0.5 - b) ** 2) / 2, 1e-5)


def chain(n):
    """Each unknown exceeds the one before by 1, and the last exceeds the first by too little."""
    ends = scipy.sparse.csr_array(([-1.0, 1.0], ([0, 0], [0, n - 1])), shape=(1, n))
    return [LinearConstraint(differences(n), 1), LinearConstraint(ends, ub=n - 2)]


@pytest.mark.parametrize("options", [{}, {"M": None}, {"method": "ark"}, {"rtol": 0.1}])
@pytest.mark.parametrize(
    "problem",
    [
        {"constraints": [SUM_TO_ONE, LinearConstraint(np.full((1, N), 1e-9), 1.01e-9)]},
        {"constraints": SUM_TO_ONE, "bounds": (0.05, None), "penalty": L1(1)},
        {"constraints": LinearConstraint(np.zeros((1, N)), 1, 2)},
        {"constraints": LinearConstraint(np.ones((1, N)), 2, 1)},
        {"constraints": LinearConstraint(np.ones((1, N)), np.inf)},
        {"constraints": chain(N)},
    ],
)
def test_no_feasible_point_is_inconsistent(problem, options):
    result = solve(A, B, rng=0, **problem, **options)
    assert result.status is Status.INCONSISTENT
    assert "satisfies the constraints" in result.message
    assert np.isfinite(result.x).all()


def test_a_large_contradiction_is_found():
    n = 600
    result = solve(scipy.sparse.identity(n, format="csr"), np.zeros(n), constraints=chain(n), rng=0)
    assert result.status is Status.INCONSISTENT


def test_without_least_squares_only_a_solution_within_the_constraints_succeeds():
    x = np.full(N, 1 / N)
    assert solve(A, A @ x, constraints=SUM_TO_ONE, lstsq=False).status is Status.CONVERGED
    assert solve(A, 2 * A @ x, constraints=SUM_TO_ONE, lstsq=False).status is Status.INCONSISTENT
    assert ark(A, B, penalty=L1(1), rng=0)[1] == 0


@pytest.mark.parametrize("matrix", [A, 0 * A, A[:0]])
def test_nothing_to_fit(matrix):
    result = solve(matrix, np.zeros(len(matrix)), penalty=L1(1), constraints=SUM_TO_ONE)
    assert result.success
    assert result.x.sum() == pytest.approx(1)
    assert result.objective >= 1 - 1e-5
    assert not solve(matrix, np.zeros(len(matrix)), penalty=L1(1), x0=np.ones(N)).x.any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "more",
    [
        {"bounds": (0, None)},
        {"damp": 0.5, "prior": 0.1, "weights": np.linspace(0, 2, M)},
        {"penalty": Tikhonov(0.5, differences(N), 0.1), "damp": np.linspace(0, 1, N)},
    ],
)
def test_many_right_hand_sides_with_equalities_are_solved_together(more, dtype):
    matrix, bs = A.astype(dtype), random((M, 40), dtype, 5)
    result = solve(matrix, bs, constraints=SUM_TO_ONE, **more)
    assert result.success
    assert result.stages[0].reason == "solved 40 of 40 columns together"
    assert result.x.dtype == dtype
    for j in 0, 39:
        alone = solve(matrix.astype(float), bs[:, j], constraints=SUM_TO_ONE, rtol=1e-9, **more)
        assert_close(result.x[:, j], alone.x, 1e-5)
        assert_close(result.multipliers[:, j], alone.multipliers, 1e-5)
        assert result.objective[j] == pytest.approx(alone.objective, 1e-5)
        assert result.residual_norm[j] == pytest.approx(alone.residual_norm, 1e-5)


def test_a_batch_does_not_pass_equalities_that_fail():
    result = solve(A, random((M, 20), seed=5), constraints=SUM_TO_ONE, bounds=(0.05, None))
    assert (result.status == Status.INCONSISTENT).all()


def test_many_right_hand_sides_with_every_term():
    case, bs = everything(), random((M, 3), seed=5)
    result = solve(A, bs, **case.options())
    assert result.success
    assert result.multipliers.shape == (6, 3)
    for j, case.b in enumerate(bs.T):
        assert result.objective[j] == pytest.approx(case.objective(minimum(case)[0]), 1e-5)


@pytest.mark.parametrize("method", ["auto", "cgnr"])
def test_watching_changes_nothing(method, capsys):
    options, seen = everything().options() | {"method": method}, []
    watched = solve(A, B, callback=seen.append, history=True, progress=True, **options)
    assert np.array_equal(watched.x, solve(A, B, **options).x)
    assert len(seen) == len(watched.history) == watched.iterations
    assert np.min(seen) >= -0.1
    assert watched.history.residual_norm[-1] == pytest.approx(watched.residual_norm)
    assert "100%" in capsys.readouterr().err


def test_a_solve_that_is_cut_short_says_so():
    def stop(x):
        raise StopIteration

    options = everything().options()
    result = solve(A, B, maxiter=2, **options)
    assert (result.status, result.iterations) == (Status.MAXITER, 2)
    assert "the objective is" in result.message
    assert solve(A, B, callback=stop, **options).status is Status.STOPPED


def test_a_solver_keeps_its_terms_and_takes_others():
    case = everything()
    solver = pickle.loads(pickle.dumps(Solver(A, **case.options())))
    check(case, solver.solve(B))
    case.penalties = [L1(2.0), case.penalties[-1]]
    check(case, solver.solve(B, penalty=case.penalties))


def test_compare_runs_the_methods_that_can():
    case = Case("", A, B, penalties=[TotalVariation(0.5, GRID)])
    for result in compare(A, B, ["ark", "cgnr", "auto"], penalty=case.penalties, rng=0).values():
        check(case, result)
    with pytest.raises(ValueError, match="needs method 'ark' or 'cgnr'"):
        compare(A, B, ["cgnr", "lsqr"], penalty=case.penalties)


def test_a_complex_system_needs_a_real_x():
    matrix, b = random((M, N), complex), random(M, complex, 1)
    with pytest.raises(ValueError, match=r"bounds=\(None, None\)"):
        solve(matrix, b, penalty=L1(1))
    case = Case("", np.r_[matrix.real, matrix.imag], np.r_[b.real, b.imag], penalties=[L1(1)])
    check(case, solve(matrix, b, penalty=L1(1), bounds=(None, None)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "sark"}, "needs method 'ark' or 'cgnr'"),
        ({"outliers": 0.1}, "outliers cannot be combined"),
        ({"inequalities": True}, "inequalities cannot be combined"),
        ({"M": np.ones((N, N))}, "M that mixes"),
        ({"reorthogonalize": True}, "reorthogonalize"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        solve(A, B, constraints=SUM_TO_ONE, **options)


def test_scales_whose_squares_could_overflow_are_refused():
    x = solve(A, B, constraints=SUM_TO_ONE).x
    for scale in 1e-55, 1e55:
        assert_close(solve(scale * A, scale * B, constraints=SUM_TO_ONE).x, x, 1e-7)
    with pytest.raises(ValueError, match="the norm of A must lie within"):
        solve(1e-200 * A, 1e-200 * B, constraints=SUM_TO_ONE)
    with pytest.raises(ValueError, match="overflows float32"):
        solve(A.astype("f"), B.astype("f"), penalty=Tikhonov(1e50, np.eye(N)))


def test_a_wrong_adjoint_earns_no_success():
    wrong = LinearOperator(A.shape, A.dot, (A + 0.1 * random(A.shape, seed=7)).T.dot)
    assert solve(wrong, B, penalty=L1(1), M=None).status is Status.BREAKDOWN
    with pytest.raises(ValueError, match="rmatvec of L is not the adjoint"):
        L1(1, wrong)


def test_a_long_trend_is_filtered_in_few_factorizations():
    n, rng = 2000, np.random.default_rng(0)
    b = np.cumsum(rng.standard_normal(10).repeat(n // 10)) / 100 + rng.standard_normal(n)
    eye, penalty = scipy.sparse.identity(n, format="csr"), L1(100, differences(n, 2))
    result = solve(eye, b, penalty=penalty, M="factor", maxiter=300)
    assert result.success
    # At the minimum, the residual summed twice is a multiplier: at most the strength.
    assert abs(np.cumsum(np.cumsum(b - result.x))).max() == pytest.approx(100, 1e-4)


def test_an_operator_takes_memory_for_some_vectors_only():
    grid = (24, 24, 24)
    n = int(np.prod(grid))

    def blur(x):
        return scipy.ndimage.uniform_filter(x.reshape(grid), 3, mode="wrap").ravel()

    operator, b = LinearOperator((n, n), blur, blur, dtype=float), random(n)
    tracemalloc.start()
    solve(operator, b, penalty=TotalVariation(0.1, grid), bounds=(0, None), M=None, maxiter=40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * b.nbytes
