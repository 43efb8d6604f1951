"""The L1 fit that confirms or replaces the x of quantile Kaczmarz, and the rows that it keeps."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, random, with_spectrum
from scipy.optimize import linprog, minimize_scalar, nnls
from verdict_cases import FORMS, network

from kzlinop import Solver, Status, solve
from kzlinop._methods.clipped import line_minimum

WARNING = "the kept rows determine x less than A does"
OPTIONS = [{}, {"method": "rk"}, {"M": None}, {"M": "columns"}, {"bounds": (-1e3, None)}]


def corrupted(b, share, seed=0):
    wrong = np.random.default_rng(seed).permutation(len(b)) < share * len(b)
    return b + 10 * wrong * random(len(b), b.dtype, seed + 1), wrong


def l1_fit(A, b):
    (m, n), eye = A.shape, np.eye(len(A))
    costs, bounds = np.r_[np.zeros(n), np.ones(2 * m)], [(None, None)] * n + [(0, None)] * 2 * m
    return linprog(costs, A_eq=np.hstack([A, eye, -eye]), b_eq=b, bounds=bounds).x[:n]


@pytest.mark.parametrize(
    ("form", "options"), [*((form, {}) for form in FORMS), *(("csr", o) for o in OPTIONS[1:])]
)
@pytest.mark.parametrize("share", [0, 0.04])
def test_a_network_holds_together(share, form, options):
    A, x = network(60, 5), random(59).cumsum()
    b, wrong = corrupted(A @ x, share, seed=1)
    result = solve(FORMS[form](A), b, outliers=0.1, rng=0, **options)
    assert result.success
    assert WARNING not in result.message
    assert_close(result.x, x, 1e-6)
    assert np.array_equal(result.rejected, wrong)


@pytest.mark.parametrize("seed", range(20))
def test_it_recovers_what_linprog_does(seed):
    A, x = network(60, 5), random(59, seed=seed + 50).cumsum()
    b, _ = corrupted(A @ x, 0.04, seed)
    result = solve(A, b, outliers=0.1, rng=seed)
    if np.allclose(l1_fit(A, b), x):
        assert_close(result.x, x, 1e-12)
    else:
        assert np.allclose(result.x, x) or WARNING in result.message


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_large_network_is_solved_to_rounding(dtype):
    eye = scipy.sparse.identity(3000, dtype, "csr")
    A = scipy.sparse.vstack([eye[k:] - eye[:-k] for k in range(1, 6)], "csr")[:, 1:]
    x = random(2999, dtype).cumsum()
    result = solve(A, corrupted(A @ x, 0.04)[0], outliers=0.1, rng=0)
    assert_close(result.x, x, 1e-12)
    assert result.iterations < 1000


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_step_is_not_taken_for_outliers(bounds):
    A, x = network(60, 5), 1.0 * (np.arange(59) >= 30)  # b is zero in all but 15 rows
    result = solve(A, A @ x, outliers=0.1, bounds=bounds, rng=0)
    assert result.success
    assert_close(result.x, x, 1e-12)


@pytest.mark.parametrize("x0", [None, np.ones(5)])
def test_b_may_hold_nothing_but_gross_errors(x0):
    result = solve(random((100, 5)), 1e200 * (np.arange(100) < 3), x0=x0, outliers=0.1, rng=0)
    assert result.success
    assert np.abs(result.x).max() <= 1e-12
    assert result.rejected[:3].all()


@pytest.mark.parametrize("options", OPTIONS[:3], ids=str)
def test_the_solution_is_the_nearest(options):
    A = network(40, 5)
    A, x, x0 = np.c_[-A.sum(axis=1), A], random(40).cumsum(), random(40, seed=5)
    result = solve(A, corrupted(A @ x, 0.03)[0], x0=x0, outliers=0.1, rtol=1e-9, rng=0, **options)
    assert_close(result.x, x + np.mean(x0 - x), 1e-6)


def test_bounds_pin_down_what_the_rows_leave_open():
    A = network(40, 5)
    A, x = np.c_[-A.sum(axis=1), A], random(40).cumsum()
    x -= x.min()
    result = solve(A, corrupted(A @ x, 0.03)[0], bounds=(0, x.max()), outliers=0.1, rng=0)
    assert_close(result.x, x, 1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("x", [[-100, 0.5], [3, 2]])
@pytest.mark.parametrize("error", [0, 0.01, 100, 1e200])
@pytest.mark.parametrize("t", [np.linspace(273, 373, 50), np.arange(1980.0, 2020)])
def test_a_line_in_raw_units(t, error, x, form):
    A = np.c_[np.ones_like(t), t]
    b = A @ x
    b[25] += error
    result = solve(FORMS[form](A), b, outliers=0.2, rng=0)
    assert result.success
    assert result.x == pytest.approx(x, rel=1e-9)
    assert list(np.flatnonzero(result.rejected)) == ([25] if error else [])


def test_neither_units_nor_conditioning_matter():
    A, x = with_spectrum(300, 12, np.logspace(0, -7, 12)), random(12)
    b, wrong = corrupted(A @ x, 0.1)
    rows, columns = np.logspace(-2, 2, 300), np.logspace(6, -6, 12)
    result = solve(rows[:, None] * A * columns, rows * b, outliers=0.15, rng=0)
    assert_close(result.x * columns, x, 1e-6)
    assert np.array_equal(result.rejected, wrong)
    assert result.condition is None  # the factorization is of another matrix


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_heavy_row_hides_no_others(options):
    A, x = np.r_[np.abs(random((50, 4))), np.full((1, 4), 1e8)], np.array([0.1, 0.2, 0.3, 0.4])
    result = solve(A, A @ x + 1e12 * (np.arange(51) < 4), outliers=0.1, rng=0, **options)
    assert_close(result.x, x, 1e-4)


def test_rows_that_are_short_by_chance_outvote_none():
    A, x = with_spectrum(100, 9, np.r_[1, np.full(8, 1e-4)]), random(9)
    wrong = np.argsort(np.linalg.norm(A, axis=1))[:6]
    b = A @ x
    b[wrong] += 1
    assert_close(solve(A, b, outliers=0.1, rng=0).x, x, 1e-9)


def test_bounds_do_not_slow_an_ill_conditioned_fit():
    A, x = with_spectrum(100, 9, np.logspace(0, -6, 9)), np.abs(random(9))
    result = solve(A, corrupted(A @ x, 0.05)[0], bounds=(0, None), outliers=0.1, rng=0)
    assert_close(result.x, x, 1e-8)
    assert sum(stage.iterations for stage in result.stages if stage.method == "huber") < 100


def test_noise_presses_x_against_its_bounds():
    A, x = np.abs(random((300, 8))) + 3, np.r_[np.ones(4), np.zeros(4)]
    noise = 1e-2 * random(300, seed=7)
    b, _ = corrupted(A @ x + noise, 0.05)
    result = solve(A, b, bounds=(0, None), outliers=0.1, atol=np.linalg.norm(noise), rng=0)
    kept = np.argsort(np.abs(b - A @ result.x))[:270]
    assert result.success
    assert result.x.min() == 0
    assert_close(result.x, nnls(A[kept], b[kept])[0], 2e-3)


def test_raw_units_where_no_factorization_fits(monkeypatch):
    monkeypatch.setattr("kzlinop._tuning.LONGEST_STEP", 0)
    A, x, units = random((600, 40)), random(40, seed=1), np.logspace(-4, 4, 40)
    result = solve(A * units, corrupted(A @ x, 0.1)[0], outliers=0.15, rng=0)
    assert result.stages[-1][:2] == ("huber", "columns")
    assert_close(result.x * units, x, 1e-7)


def test_a_named_rk_keeps_the_x_that_is_confirmed():
    A = random((1000, 20))
    b, wrong = corrupted(A @ random(20, seed=1), 0.1)
    seen = []
    result = solve(A, b, outliers=0.15, method="rk", rng=0, callback=seen.append)
    assert [stage.method for stage in result.stages] == ["rk", "huber"]
    assert result.method == "rk"
    assert np.array_equal(result.x, seen[result.stages[0].iterations - 1])
    assert np.array_equal(result.rejected, wrong)


def test_noisy_good_rows_give_a_trimmed_fit():
    A, x = random((500, 5)), random(5, seed=1)
    b, _ = corrupted(A @ x + 1e-3 * random(500, seed=7), 0.1)
    result = solve(A, b, outliers=0.15, rng=0)
    assert result.status is Status.MAXITER
    assert result.iterations < 500
    assert_close(result.x, x, 3e-4)


def with_two_that_disagree():
    """The last unknown is seen by two rows, which ask for -5 and 5."""
    A = random((200, 6))
    A[:, -1], A[:2] = 0, np.eye(6)[-1]
    return A, A @ np.r_[np.ones(5), 0], np.r_[-5, 5, np.zeros(198)]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_warns_where_the_kept_rows_leave_x_open(options):
    A, b, errors = with_two_that_disagree()
    result = solve(A, b + errors, outliers=0.1, rng=0, **options)
    assert result.success
    assert result.rejected[:2].any()
    assert WARNING in result.message


def test_warns_of_a_tie_between_a_kept_row_and_a_rejected_one():
    A, b, errors = with_two_that_disagree()
    b += errors + 10 * (np.arange(200) % 20 == 7)
    result = solve(A, b, x0=np.r_[np.ones(5), 5], outliers=0.1, rng=0)
    assert list(result.rejected[:2]) == [True, False]
    assert WARNING in result.message


@pytest.mark.parametrize("options", OPTIONS[:3], ids=str)
@pytest.mark.parametrize(("entry", "warns"), [(0.01, True), (0, False)])
def test_warns_of_a_row_that_only_a_rejected_one_could_check(entry, warns, options):
    A = random((200, 6))
    A[:, -1] = np.r_[1, entry, np.zeros(198)]
    result = solve(A, A @ np.ones(6) + 10 * (np.arange(200) == 1), outliers=0.1, rng=0, **options)
    assert list(np.flatnonzero(result.rejected)) == [1]
    assert (WARNING in result.message) == warns


def test_warns_of_the_column_that_is_left_open():
    A, b, errors = with_two_that_disagree()
    result = Solver(A, outliers=0.1, rng=0).solve(np.c_[b, b + errors])
    assert f"Column 1: Warning: {WARNING}" in result.message


def test_warns_if_maxiter_leaves_no_time_to_mend_it():
    A, x = network(60, 5), random(59).cumsum()
    first = solve(A, A @ x, outliers=0.1, method="rk", rng=0).stages[0]
    result = solve(A, A @ x, outliers=0.1, method="rk", rng=0, maxiter=first.iterations)
    assert np.linalg.matrix_rank(A[~result.rejected]) < 59
    assert result.success
    assert WARNING in result.message


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("band", [1e-6, 0.3, 1e3])
def test_the_line_search_finds_the_minimum(dtype, band):
    excess = random(50, dtype)
    image = random(50, dtype, seed=1) - excess

    def loss(step):
        sizes = np.abs(excess + step * image)
        return np.where(sizes < band, sizes**2 / 2, band * (sizes - band / 2)).sum()

    limits = np.full(50, band)
    best = minimize_scalar(loss, bounds=(0, 10), options={"xatol": 1e-10})
    assert loss(line_minimum(excess, image, -limits, limits)) <= best.fun * (1 + 1e-12)
