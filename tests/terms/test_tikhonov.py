"""A Tikhonov penalty is plain least squares on a stacked matrix, which LAPACK can check."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import METHODS, assert_close, nearest, random
from scipy.sparse.linalg import LinearOperator

from kzlinop import RowOperator, Solver, Tikhonov, ark, compare, differences, solve

M, N = 90, 70
A, B = random((M, N), density=0.3), random(M, seed=1)
L, TARGET = differences((7, 10)), random(123, seed=2)
PENALTY = Tikhonov(1.5, L, TARGET)


def products(matrix):
    return LinearOperator(matrix.shape, matrix.dot, matrix.conj().T.dot, dtype=matrix.dtype)


FORMS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "products": products,
    "rows": lambda matrix: RowOperator(matrix.shape, matrix.__getitem__, matrix.dtype),
}


def by_hand(A=A, b=B, L=L, target=TARGET, weights=1.0, damp=0.0, prior=0.0):
    roots, L = np.sqrt(weights) * np.ones(len(A)), scipy.sparse.csr_array(L).toarray()
    K = np.vstack([roots[:, None] * A, 1.5 * L, damp * np.eye(N)])
    return K, np.concatenate([roots * b, 1.5 * target, damp * prior * np.ones(N)])


def check(result, K, c, x, rows=M, tolerance=1e-7):
    assert result.success, result.message
    assert_close(result.x, x, tolerance)
    r = c - K @ result.x
    assert result.residual_norm == pytest.approx(np.linalg.norm(r[:rows]), rel=tolerance)
    assert result.objective == pytest.approx(np.linalg.norm(r) ** 2 / 2, rel=tolerance)


@pytest.mark.parametrize("M_option", ["auto", None, "factor"])
@pytest.mark.parametrize("form_of_L", ["dense", "sparse", "products"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_both_matrices(form, form_of_L, M_option):
    weights, damp, prior = np.linspace(0, 2, M), np.linspace(0, 1, N), random(N, seed=3)
    penalty = Tikhonov(1.5, FORMS[form_of_L](L.toarray()), TARGET)
    for more in {}, {"damp": 0.5, "prior": prior}, {"weights": weights, "damp": damp, "prior": 1.0}:
        K, c = by_hand(**more)
        result = solve(FORMS[form](A), B, penalty=penalty, rtol=1e-9, M=M_option, **more)
        check(result, K, c, nearest(K, c))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("damp", [0.0, 0.5])
def test_every_method(method, damp):
    K, c = by_hand(damp=damp)
    options = {"penalty": PENALTY, "damp": damp, "method": method, "rtol": 1e-9, "rng": 0}
    check(solve(scipy.sparse.csr_array(A), B, **options), K, c, nearest(K, c))
    x, info = ark(A, B, **options)
    assert info == 0
    assert_close(x, nearest(K, c), 1e-7)


def test_a_null_space_that_both_share_stays_as_in_x0():
    centred, x0 = A - A.mean(axis=1, keepdims=True), random(N, seed=3)
    K, c = by_hand(centred)
    check(solve(centred, B, penalty=PENALTY, x0=x0, rtol=1e-9), K, c, nearest(K, c, x0))


def test_several_penalties_with_bounds_and_many_right_hand_sides():
    bs = random((M, 20), seed=4)
    halves = [Tikhonov(1.5, L[:50], TARGET[:50]), Tikhonov(1.5, L[50:].toarray(), TARGET[50:])]
    result = solve(A, bs, penalty=halves, bounds=(0, None), rtol=1e-9)
    assert result.success
    for j, b in enumerate(bs.T):
        x, norm = scipy.optimize.nnls(*by_hand(b=b))
        assert_close(result.x[:, j], x, 1e-7)
        assert result.objective[j] == pytest.approx(norm**2 / 2)
        assert result.residual_norm[j] == pytest.approx(np.linalg.norm(b - A @ x))


def test_single_precision_stays_single():
    result = solve(A.astype("f"), B.astype("f"), penalty=PENALTY)
    assert result.x.dtype == np.float32
    check(result, *by_hand(), nearest(*by_hand()), tolerance=1e-4)


@pytest.mark.parametrize("real_x", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_complex_penalty(dtype, real_x):
    matrix, complex_L, target = (
        random((M, N), dtype),
        random((30, N), complex, 5),
        random(30, complex),
    )
    K, c = by_hand(matrix, B, complex_L, target)
    x = nearest(np.vstack([K.real, K.imag]), np.r_[c.real, c.imag]) if real_x else nearest(K, c)
    options = {"bounds": (None, None) if real_x else None, "rtol": 1e-9}
    check(solve(matrix, B, penalty=Tikhonov(1.5, complex_L, target), **options), K, c, x)


def test_a_solver_tells_penalties_apart_and_survives_pickling():
    solver = Solver(A, penalty=PENALTY, M="factor")
    for penalty in PENALTY, PENALTY.scaled(2), Tikhonov(1.5, 2 * L, TARGET), PENALTY, None:
        expected = solve(A, B, penalty=penalty, rtol=1e-9).x
        assert_close(solver.solve(B, penalty=penalty, rtol=1e-9).x, expected, 1e-7)
    check(pickle.loads(pickle.dumps(solver)).solve(B, rtol=1e-9), *by_hand(), nearest(*by_hand()))


def test_compare_gives_lsqr_the_stacked_system():
    for result in compare(A, B, ["cgnr", "lsqr"], penalty=PENALTY, rtol=1e-9).values():
        check(result, *by_hand(), nearest(*by_hand()))


@pytest.mark.parametrize("columns", [(), (3,), (40,)])
@pytest.mark.parametrize("damp", [0.0, 0.7, np.linspace(0, 1, N)])
def test_every_solve_reports_its_objective(columns, damp):
    b, weights, prior = random((M, *columns), seed=4), np.linspace(1, 2, M), random(N, seed=3)
    result = solve(A, b, damp=damp, prior=prior, weights=weights)
    misfit = weights @ (A @ result.x - b) ** 2
    expected = (misfit + np.sum((damp * (result.x.T - prior)) ** 2, axis=-1)) / 2
    assert result.objective == pytest.approx(expected)
    assert result.multipliers is None
    plain = solve(A, A @ prior)
    assert plain.objective == pytest.approx(plain.residual_norm**2 / 2)
