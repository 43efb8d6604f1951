"""`damp` as n numbers, against LAPACK on the stacked system."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import DTYPES, METHODS, assert_close, fit_error, nearest, random
from problems import tfidf, word_counts

from kzlinop import Solver, Status, compare, solve

SHAPES = [(60, 40), (40, 70)]


def damping(n, free):
    return np.r_[np.zeros(free), np.linspace(1, 4, n - free)]


def stack(A, b, damp, x0=None):
    return np.vstack([A, np.diag(damp)]), np.r_[b, 0 * damp if x0 is None else damp * x0]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("free", [0, 2, 12])
def test_every_method_and_form(method, form, shape, free):
    A, b, x0 = random(shape), random(shape[0], seed=1), random(shape[1], seed=2)
    damp = damping(shape[1], free)
    result = solve(form(A), b, x0=x0, damp=damp, method=method, rtol=1e-9, rng=0)
    assert result.status is Status.LEAST_SQUARES
    assert fit_error(*stack(A, b, damp, x0), result.x) <= 1e-9
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("free", [0, 2])
def test_types_weights_and_many_right_hand_sides(method, layout, dtype, free):
    A, B, weights = random((80, 70), dtype), random((80, 4), dtype, 1), np.linspace(0, 2, 80)
    damp, roots, rtol = damping(70, free), np.sqrt(weights), 1e-3 if A.real.itemsize == 4 else 1e-8
    result = solve(layout(A), B, damp=damp, weights=weights, method=method, rtol=rtol, rng=0)
    assert result.success
    assert result.x.dtype == dtype
    for b, x in zip(B.T, result.x.T, strict=True):
        assert fit_error(*stack(roots[:, None] * A, roots * b, damp), x) <= rtol


@pytest.mark.parametrize("M", [None, "columns", "factor", np.linspace(1, 2, 70)])
def test_preconditioners_leave_the_problem_as_it_is(layout, M):
    A, b, damp = random((80, 70)), random(80, seed=1), damping(70, 1)
    assert_close(
        solve(layout(A), b, damp=damp, M=M, rtol=1e-10).x, nearest(*stack(A, b, damp)), 1e-8
    )


def test_dependent_free_columns_get_the_nearest_solution(method, layout):
    A, b, x0 = random((90, 70)), random(90, seed=1), random(70, seed=2)
    A[:, 2], A[:, 3] = 3 * A[:, 0] - A[:, 1], 0
    damp = damping(70, 4)
    result = solve(layout(A), b, x0=x0, damp=damp, method=method, rtol=1e-10, rng=0)
    assert result.success
    assert_close(result.x, nearest(*stack(A, b, damp, x0), x0), 1e-7)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_a_free_column_in_any_unit(size):
    A, b, damp = random((50, 80)), random(50, seed=1) + 100, np.r_[0, np.full(79, 3.0)]
    A[:, 0] = size
    result = solve(A, b, damp=damp, method="ark", rtol=1e-9, rng=0)
    assert [stage.method for stage in result.stages] == ["ark"]
    assert fit_error(*stack(A, b, damp), result.x) <= 1e-9


@pytest.mark.parametrize(("name", "free"), [("auto", 0), ("auto", 2), ("cgnr", 2), ("rk", 0)])
def test_within_bounds(form, name, free):
    A, b, x0, damp = random((40, 50)), random(40, seed=1), random(50, seed=2), damping(50, free)
    result = solve(form(A), b, x0=x0, damp=damp, bounds=(0, 0.5), method=name, rtol=1e-9, rng=0)
    assert result.success
    expected = scipy.optimize.lsq_linear(*stack(A, b, damp, x0), (0, 0.5), "bvls", 1e-14).x
    assert_close(result.x, expected, 1e-6)


@pytest.mark.usefixtures("as_if_large")
def test_an_intercept_leaves_no_null_space_to_look_for():
    A = scipy.sparse.hstack([np.ones((8000, 1)), tfidf(word_counts(8000, 3000, 40))], format="csr")
    b, damp = random(8000), np.r_[0, np.full(3000, 0.01)]
    result = solve(A, b, damp=damp, rtol=1e-8)
    assert result.stages[-1].reason == "the fit is right"  # and no stage follows that one
    assert np.linalg.norm(A.T @ (b - A @ result.x) - damp**2 * result.x) < 1e-5


@pytest.mark.parametrize("M", [None, "columns"])
def test_a_tiny_damping_is_no_light_row_that_the_others_hide(M):
    A, b = random((4, 20)), random(4, seed=1)
    result = solve(A, b, damp=1e-9 * damping(20, 1), M=M, rtol=1e-6, maxiter=1000)
    assert result.status is Status.CONVERGED


def test_a_real_x_for_a_complex_system():
    A, b, damp = random((30, 40), complex), random(30, complex, 1), damping(40, 1)
    result = solve(A, b, damp=damp, bounds=(None, None), rtol=1e-10)
    real = stack(np.vstack([A.real, A.imag]), np.r_[b.real, b.imag], damp)
    assert_close(result.x, nearest(*real), 1e-8)


def test_equal_numbers_are_one_number(method):
    A, b = random((30, 40)), random(30, seed=1)
    one, many = (solve(A, b, damp=d, method=method, rng=0).x for d in (2.0, [2] * 40))
    assert np.array_equal(one, many)


def test_a_solver_follows_the_damping_of_each_call():
    A, b, damp = random((90, 70)), random(90, seed=1), damping(70, 1)
    solver, kept = Solver(A, damp=damp), damp.copy()
    damp[:] = damp[::-1]
    for given, meant in [({}, kept), ({"damp": damp}, damp), ({"damp": 2}, np.full(70, 2))] * 2:
        assert_close(solver.solve(b, rtol=1e-10, **given).x, nearest(*stack(A, b, meant)), 1e-8)
        solver = solver if given else pickle.loads(pickle.dumps(solver))


def test_compare_gives_all_the_same_problem():
    A, b, damp = random((60, 40)), random(60, seed=1), damping(40, 1)
    for result in compare(A, b, ["ark", "cgnr", "lsqr", "lsmr"], damp=damp, rtol=1e-9).values():
        assert result.success
        assert_close(result.x, nearest(*stack(A, b, damp)), 1e-7)


@pytest.mark.parametrize(
    ("name", "free"), [*((name, 0) for name in METHODS), *((n, 1) for n in ("rk", "ark", "cgnr"))]
)
def test_a_is_not_copied(name, free):
    A, b, damp = tfidf(word_counts(800, 3000, 1500)), random(800), damping(3000, free)
    solve(A, b, damp=damp, method=name, maxiter=1)  # imports and caches
    tracemalloc.start()
    result = solve(A, b, damp=damp, method=name, rng=0)
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert used < A.data.nbytes / 2


@pytest.mark.parametrize(
    ("damp", "words"),
    [
        (-1, ">= 0; got -1.0"),
        (np.nan, "finite"),
        ([1, -2, 3], r">= 0; damp\[1\] is -2.0"),
        ([1, 2, np.inf], r"damp\[2\] is inf"),
        ([np.nan, 2, 3], r"damp\[0\] is nan"),
        ([1, 2], "3 numbers as x has; got 2"),
        (np.ones(10_000), "got 10000"),
        ([], "got 0"),
        (np.ones((3, 3)), r"one for each unknown; got shape \(3, 3\)"),
        ([1j, 1, 1], "real"),
        ([1, [2, 3], 4], "real"),
        ("big", "real"),
    ],
)
def test_bad_damping_gets_a_short_error(damp, words):
    with pytest.raises((ValueError, TypeError), match=f"^damp must .*{words}") as caught:
        solve(np.eye(4, 3), np.ones(4), damp=damp)
    assert len(str(caught.value)) < 100


def test_rk_cannot_bound_a_free_unknown():
    with pytest.raises(ValueError, match="every damp above 0; use method='auto'"):
        solve(np.eye(3), np.ones(3), damp=[0, 1, 1], bounds=(0, None), method="rk")


@pytest.mark.parametrize("method", ["rk", "ark"])
def test_an_intercept_beside_both_levels_of_a_factor(method):
    m, level = 1500, np.arange(1500) % 2
    A = np.c_[np.ones(m), level, 1 - level, random((m, 30), density=0.1)]
    b, damp = random(m, seed=1) + level, np.r_[0, 0, 0, np.ones(30)]
    x = np.linalg.lstsq(np.r_[A, np.diag(damp)], np.r_[b, 0 * damp], rcond=1e-11)[0]
    result = solve(A, b, damp=damp, method=method, rtol=1e-8, rng=0)
    assert result.success
    assert_close(result.x, x, 1e-6)


def test_free_unknowns_keep_to_a_few_dozen_vectors_with_no_preconditioner():
    m, n = 40_000, 500
    A = scipy.sparse.csr_array(scipy.sparse.random(m, n, 0.01, random_state=0))
    b, damp = random(m), np.r_[np.zeros(8), np.ones(n - 8)]
    tracemalloc.start()
    result = solve(A, b, M=None, damp=damp)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < 36 * b.nbytes
