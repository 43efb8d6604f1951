"""A success is a right fit, whatever the units, the method and the form of A."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import assert_close, assert_solves, fit_error, nearest, poisson, random, with_spectrum
from problems import dense_table, gaussian_blur, income_table, phantom, tomography
from scipy.sparse.linalg import LinearOperator, lsqr, spsolve

from kzlinop import Status, ark, solve

DAYS = np.arange(365.0)
TIMESTAMPS = np.c_[1.7e9 + 86400 * DAYS, np.ones(365)], 10 + DAYS / 73
LINE = np.array([1 / (73 * 86400), 10 - 1.7e9 / (73 * 86400)])


def opaque(A):
    return LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype)


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="longdouble is double here")
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_residual_that_rounding_has_cancelled_is_no_success(order, layout):
    A, b = np.array([[1.0, 1, 1, 0], [0, 0, 0, 1]]), np.array([0.0, 1])
    x0 = np.r_[np.array([2.0**55, 1, -(2.0**55)])[list(order)], 1]
    result = solve(layout(A), b, x0=x0, maxiter=1)
    assert result.success == (math.fsum(result.x[:3]) == 0)


def test_a_line_through_timestamps(form):
    A, b = TIMESTAMPS
    result = solve(form(A), b)
    assert result.status is Status.CONVERGED
    assert np.allclose(result.x, LINE, 1e-4, 0)


def test_named_methods_find_that_line_or_say_that_they_did_not(method, layout):
    A, b = TIMESTAMPS
    result = solve(layout(A), b, method=method, maxiter=300, rng=0)
    assert result.success == np.allclose(result.x, LINE, 1e-3, 0)
    result = solve(layout(A), b, method=method, M="columns", rng=0)
    assert result.status is Status.CONVERGED
    assert np.allclose(result.x, LINE, 1e-3, 0)


@pytest.mark.parametrize("options", [{}, {"lstsq": True}, {"damp": 1e-12}])
@pytest.mark.parametrize("large", [False, True])
def test_income_and_dummies(request, method, form, options, large):
    if large:
        request.getfixturevalue("as_if_large")
    A, b = income_table(2000)
    limit = {} if method in ("auto", "cgnr") else {"maxiter": 1000}
    result = solve(form(A), b, method=method, rng=0, **options, **limit)
    assert result.success or (large and limit)
    if result.success:
        assert result.status is Status.LEAST_SQUARES
        assert fit_error(A, b, result.x) <= 1e-5
        assert np.allclose(result.x, scipy.linalg.lstsq(A, b)[0], 1e-3, 0)


@pytest.mark.parametrize("large", [False, True])
def test_the_verdict_does_not_depend_on_the_units(request, large):
    if large:
        request.getfixturevalue("as_if_large")
    A, b = random((200, 12)), random(200, seed=1)
    exact = nearest(A, b)
    off = exact + 1e-2 * np.eye(12)[0]
    for unit in (1e-12, 1, 1e12):
        scale = np.r_[unit, np.ones(11)]
        result = solve(A * scale, b, x0=off / scale, method="cgnr", lstsq=True)
        assert result.status is Status.LEAST_SQUARES
        assert fit_error(A, b, result.x * scale) <= 1e-5
        assert result.iterations > 0


def test_two_columns_eight_orders_apart(form):
    result = solve(form([[1, 1e-8], [1, -1e-8]]), [2, 0])
    assert result.status is Status.CONVERGED
    assert np.allclose(result.x, [1, 1e8], 1e-5, 0)


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("name", ["auto", "cgnr", "cgmn", "ark"])
def test_a_nearly_repeated_column_among_many(name, gap):
    A, b = random((1500, 250), density=0.1), random(1500, seed=1)
    A[:, 0] = A[:, 1] + gap * random(1500, seed=2, density=0.1)
    result = solve(scipy.sparse.csr_array(A), b, method=name, lstsq=True, maxiter=5000, rng=0)
    if name == "ark":  # which needs about 1 / gap passes
        assert result.status is Status.MAXITER
        assert fit_error(A, b, result.x) > 1e-5
    else:
        assert result.status is Status.LEAST_SQUARES
        assert fit_error(A, b, result.x) <= 1e-4


def test_a_short_column_in_single_precision_is_no_inconsistency(method, layout):
    A, b = random((50, 50), "f"), random(50, "f", 1)
    A[:, 7] *= np.float32(1e-5)
    result = solve(layout(A), b, rtol=1e-3, lstsq=False, method=method, maxiter=3000, rng=0)
    assert result.status is not Status.INCONSISTENT
    assert result.success or method != "auto"
    result = solve(layout(A), b, rtol=1e-3, lstsq=False, method=method, M="columns", rng=0)
    assert_solves(A, b, result.x, 1e-3)


@pytest.mark.parametrize("large", [False, True])
def test_a_system_that_least_squares_brings_within_the_tolerance(request, method, large):
    if large:
        request.getfixturevalue("as_if_large")
    A = random((80, 20)) * np.logspace(0, 1.5, 80)[:, None]
    b = A @ random(20) + random(80, seed=1)
    least = np.linalg.norm(b - A @ nearest(A, b))
    options = {"method": method, "lstsq": False, "rng": 0}
    assert solve(A, b, rtol=1.01 * least / np.linalg.norm(b), **options).success
    failed = solve(A, b, rtol=0.99 * least / np.linalg.norm(b), **options)
    assert failed.status is Status.INCONSISTENT


@pytest.mark.parametrize("n", [50, 100_000])
def test_penalty_rows_do_not_hide_the_others(n):
    A = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "lil")
    A[0, 0] = A[-1, -1] = 2 + 1e9
    b = np.r_[1e9, np.zeros(n - 2), 2e9]
    for matrix in [A.tocsr(), A.toarray()] if n == 50 else [A.tocsr()]:
        result = solve(matrix, b)
        assert result.status is Status.CONVERGED
        assert np.allclose(result.x, spsolve(A.tocsc(), b), 1e-3, 0)


def test_penalty_rows_without_a_factorization():
    A = poisson(50) + np.diag(np.r_[1e9, np.zeros(48), 1e9])
    x = solve(A, np.r_[1e9, np.zeros(48), 2e9], M=None).x
    assert x[25] == pytest.approx(1 + 25 / 49, 1e-2)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(500, 8), (3000, 60), (20, 20), (6, 400), (50, 900)])
@pytest.mark.parametrize(("condition", "noise"), [(1, 0), (3, 1), (1e4, 0), (1e7, 1e-6)])
def test_a_short_side_is_as_accurate_as_lapack(layout, dtype, shape, condition, noise):
    A = with_spectrum(*shape, np.geomspace(1, 1 / condition, min(shape)), dtype)
    b = A @ random(shape[1], dtype, 3) + noise * random(shape[0], dtype, 4)
    result = solve(layout(A), b)
    assert result.success
    sensitivity = condition + condition**2 * noise * (shape[0] > shape[1])
    assert_close(result.x, scipy.linalg.lstsq(A, b)[0], 200 * np.finfo(float).eps * sensitivity)


def test_a_polynomial_of_degree_ten_in_raw_units(form):
    t = np.linspace(-9, -3, 82)
    A, b = np.vander(t, 11), np.sin(t) + 3e-3 * random(82)
    result = solve(form(A), b, M="factor")
    assert result.status is Status.LEAST_SQUARES
    assert_close(A @ result.x, np.polynomial.Chebyshev.fit(t, b, 10)(t), 1e-6)


@pytest.mark.parametrize("damp", [0, 1e-9])
@pytest.mark.parametrize("start", [0, 1])
def test_the_nearest_solution_in_raw_units(form, damp, start):
    A, b = income_table(500)
    A = np.c_[A, 1 - A[:, 2], 2 * A[:, 0], np.zeros(500)]
    null = scipy.linalg.orth(
        np.array([[0, 0, 1, -1, 1, 0, 0], [2, 0, 0, 0, 0, -1, 0], np.eye(7)[6]]).T
    )
    x0 = start * random(7) * [1e-5, 1, 1, 1, 1, 1e-5, 1]
    result = solve(form(A), b, x0=x0, damp=damp, rtol=1e-9)
    assert result.status is Status.LEAST_SQUARES
    assert fit_error(A, b, result.x) <= 1e-9
    assert np.allclose(null.T @ (result.x - x0), 0, 0, 1e-8)


@pytest.mark.parametrize("nullity", [0, 1, 12])
@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, opaque])
def test_the_nearest_solution_when_columns_must_be_scaled(monkeypatch, wrap, nullity):
    monkeypatch.setattr("kzlinop._tuning.LONGEST_STEP", 0)  # which rules out factorizations
    A, b = random((2000, 300), density=0.05) * np.logspace(0, 5, 300), random(2000, seed=1)
    repeated = np.arange(nullity) * 20
    A = np.c_[A, 2 * A[:, repeated]]  # of another length, or scaling would treat them alike
    result = solve(wrap(A), b, rtol=1e-8)
    assert result.status is Status.LEAST_SQUARES
    assert "columns" in [stage.preconditioner for stage in result.stages]
    assert fit_error(A, b, result.x) <= 1e-8
    assert np.allclose(result.x[300:], 2 * result.x[repeated], 1e-4, 0)


def test_an_operator_that_computes_in_single_precision():
    A = random((400, 50), "f")
    b = A @ random(50) + random(400, seed=1)
    operator = LinearOperator(
        A.shape,
        lambda x: (A @ x.astype("f")).astype(float),
        lambda y: (A.T @ y.astype("f")).astype(float),
        dtype=float,
    )
    for lstsq in (True, "auto"):
        result = solve(operator, b, lstsq=lstsq)
        assert result.status is Status.LEAST_SQUARES
        assert result.iterations <= 1.6 * lsqr(operator, b)[2]
        assert fit_error(A, b, result.x) <= 1e-5


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, opaque])
@pytest.mark.parametrize("noise", [1e-2, 1e-4])
@pytest.mark.parametrize("M", ["auto", None])
def test_noisy_tomography_in_single_precision(wrap, noise, M):
    A = tomography(24, 48).astype("f")
    b = A @ phantom(24).ravel()
    b = (b + noise * b.std() * random(len(b))).astype("f")
    result = solve(wrap(A), b, M=M)
    assert (result.status, result.x.dtype) == (Status.LEAST_SQUARES, np.float32)
    assert fit_error(A, b, result.x) * result.residual_norm <= 2e-6 * np.linalg.norm(b)


@pytest.mark.parametrize("mismatch", [0.3, 0.02])
def test_a_back_projector_that_is_only_nearly_the_adjoint(mismatch):
    A = tomography(16, 24)
    B = A.copy()
    B.data *= 1 + mismatch * random(A.nnz)
    b, norms = A @ phantom(16).ravel() + 0.05 * random(A.shape[0]), []
    operator = LinearOperator(A.shape, A.dot, B.T.dot, dtype=float)
    result = solve(operator, b, M=None, callback=lambda x: norms.append(np.linalg.norm(b - A @ x)))
    assert result.status is Status.BREAKDOWN
    assert result.residual_norm <= 1.001 * min(norms)
    assert "not the adjoint" in result.message
    assert result.iterations < 1500


def test_a_noisy_blur_is_called_singular(layout):
    A = gaussian_blur(500)
    b = A @ np.sin(np.arange(500) / 30) + 1e-3 * random(500)
    result = solve(layout(A), b)
    assert result.iterations < 500
    assert result.condition > 1e11
    assert "numerically singular" in result.message
    assert "damp" in result.message
    assert f"{result.condition:.1e}" in result.message
    damped = solve(layout(A), b, damp=1e-2)
    assert (damped.success, "condition" in damped.message) == (True, False)


@pytest.mark.parametrize("noise", [1e3, 1, 1e-3])
def test_ark_gives_up_soon_on_a_vandermonde_matrix(noise):
    A = np.vander(np.arange(1.0, 11), 9)
    b = A @ np.ones(9) / 1e6 + noise * random(10)
    result = solve(A, b, method="ark", lstsq=False, rng=0)
    assert result.iterations < 2.5e6
    assert result.success or ("ill-conditioned" in result.message and "damp" in result.message)
    assert ark(A, b, rng=0)[1] == result.info


def test_a_well_posed_regression_in_raw_units_gets_no_warning():
    result = solve(*income_table(2000))
    assert result.condition > 1e5
    assert "condition" not in result.message
    assert "dominated by noise" not in solve(*dense_table(5000, 20)).message


@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (200, 200)])
@pytest.mark.parametrize("condition", [10, 1e4, 1e8])
def test_the_condition_estimate(layout, shape, condition):
    A = with_spectrum(*shape, np.geomspace(3, 3 / condition, min(shape)))
    b = random(shape[0])
    assert condition / 10 <= solve(layout(A), b, M="factor").condition <= 1.01 * condition
    if condition < 1e5:
        estimate = solve(layout(A), b, method="cgnr").condition
        assert condition / 5 <= estimate <= 1.01 * condition
    assert solve(A, b, method="rk", maxiter=2).condition is None


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("condition", [1e3, 1e5])
def test_a_wide_system_with_two_clusters_stays_out_of_the_null_space(layout, condition, seed):
    A = with_spectrum(6, 400, np.repeat([1, 1 / condition], 3), float, seed)
    b = A @ random(400, float, seed + 10)
    assert_close(solve(layout(A), b).x, scipy.linalg.lstsq(A, b)[0], 1e-14 * condition)
