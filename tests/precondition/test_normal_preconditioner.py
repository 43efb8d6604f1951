"""The caller's approximate inverse of the normal equations."""

import pickle

import numpy as np
import problems
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import DTYPES, assert_close, nearest, of_rank, preconditioners, random
from hidden import Counted, hidden

from kzlinop import L1, Solver, Status, Tikhonov, ark, compare, differences, solve


def ill_conditioned(dtype=np.float64):
    """A, a noisy b, and a rough inverse of AᴴA."""
    A = random((150, 60), dtype) @ np.linalg.inv(np.eye(60) - 0.95 * np.eye(60, k=1))
    rough = A + 0.1 * random(A.shape, dtype, 2) @ np.linalg.qr(A, "r") / 12
    P = np.linalg.inv(rough.conj().T @ rough)
    return A.astype(dtype), random(150, dtype, 1), ((P + P.conj().T) / 2).astype(dtype)


AS_GIVEN = {"array": np.asarray, "csr": sp.csr_array, "matvec": lambda P: hidden(P, False)}


@pytest.mark.parametrize("given", AS_GIVEN)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_good_one_takes_few_iterations(form, dtype, given):
    (A, b, P), rtol = ill_conditioned(dtype), np.finfo(dtype).eps ** 0.5
    result = solve(form(A), b, normal_preconditioner=AS_GIVEN[given](P), rtol=rtol)
    assert (result.status, preconditioners(result)[-1]) == (Status.LEAST_SQUARES, "operator")
    assert result.iterations <= 20
    assert_close(result.x, nearest(A, b), 30 * rtol)


def test_the_iterates_are_those_of_preconditioned_cg():
    (A, b, _), P = ill_conditioned(), np.diag(np.linspace(1, 3, 60)) + 0.5
    seen = []
    solve(A, b, normal_preconditioner=P, maxiter=4, callback=seen.append)
    basis = np.empty((60, 0))
    for x in seen:
        gradient = A.T @ (A @ basis[:, -1] if basis.size else b)
        basis = np.linalg.qr(np.c_[basis, P @ gradient])[0]
        assert_close(x, basis @ nearest(A @ basis, b), 1e-9)
    assert len(seen) == 4


def test_it_stands_for_the_weights_and_the_quadratic_terms_too():
    (A, b, _), weights, L = ill_conditioned(), np.linspace(1, 9, 150), differences(60)
    normal = A.T * weights @ A + 4 * np.eye(60) + 9 * (L.T @ L).toarray()
    result = solve(
        A, np.c_[b, -b], weights=weights, damp=2, penalty=Tikhonov(3, L), rtol=1e-10,
        normal_preconditioner=np.linalg.inv(normal),
    )  # fmt: skip
    assert result.iterations <= 2
    assert_close(result.x[:, 0], np.linalg.solve(normal, A.T @ (weights * b)), 1e-10)


def test_x_is_nearest_in_its_norm(as_if_large):
    A, b, x0, P = of_rank(80, 60, 40), random(80), random(60, seed=1), ill_conditioned()[2]
    root = scipy.linalg.cholesky(P, lower=True)
    result = solve(A, b, x0=x0, normal_preconditioner=P, rtol=1e-10)
    assert result.success
    assert_close(result.x, x0 + root @ nearest(A @ root, b - A @ x0), 1e-7)


def with_eigenvalue(value):
    """One that random vectors do not show."""
    Q = np.linalg.qr(random((60, 60), seed=3))[0]
    return Q * np.r_[value, np.ones(59)] @ Q.T


BAD = {
    "shape": (np.eye(150), r"must have shape \(60, 60\)"),
    "vector": (np.ones(60), "must be a 2-D"),
    "word": ("amg", ""),
    "complex": (np.eye(60) * (1 + 0j), "is complex"),
    "not finite": (np.eye(60) * np.nan, ""),
    "triangular": (np.tril(np.ones((60, 60))), "must be Hermitian"),
    "negative": (-np.eye(60), "must be positive definite"),
    "zero": (np.zeros((60, 60)), "must be positive definite"),
    "one negative eigenvalue": (with_eigenvalue(-0.01), "must be positive definite"),
    "singular": (with_eigenvalue(-1e-15), "must be positive definite"),
    "a zero row": (np.diag(np.arange(60.0)), "must be positive definite"),
}


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_one_is_refused_by_name(fault):
    P, words = BAD[fault]
    for given in [P, hidden(P, False)] if np.ndim(P) == 2 else [P]:
        with pytest.raises((ValueError, TypeError), match=f"^normal_preconditioner.*{words}"):
            solve(random((150, 60)), random(150, seed=1), normal_preconditioner=given, rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"M": "columns"}, {"bounds": (0, None)}, {"reorthogonalize": True}, {"method": "cgmn"},
        {"penalty": L1(1)}, {"outliers": 0.1},
    ],
)  # fmt: skip
def test_options_that_exclude_it(options):
    A, b, P = ill_conditioned()
    with pytest.raises(ValueError, match="normal_preconditioner"):
        solve(A, b, normal_preconditioner=P, **options)


def test_the_other_calls():
    A, b, P = ill_conditioned()
    expected = solve(A, b, normal_preconditioner=P)
    with pytest.raises(ValueError, match="normal_preconditioner needs method 'cgnr'"):
        ark(A, b, normal_preconditioner=P)
    x, info = ark(A, b, method="cgnr", lstsq=True, normal_preconditioner=P)
    assert info == 0
    assert_close(x, expected.x, 1e-5)

    solver = pickle.loads(pickle.dumps(Solver(A, normal_preconditioner=P)))
    assert np.array_equal(solver.solve(b).x, expected.x)
    assert "operator" not in preconditioners(solver.solve(b, normal_preconditioner=None))

    table = compare(A, b, ["cgnr", "cgmn", "lsqr"], lstsq=True, normal_preconditioner=P)
    assert all(result.success for result in table.values())
    assert 5 * table["cgnr"].iterations < table["lsqr"].iterations


def test_multigrid_stops_soon_after_the_fit_is_right():
    pyamg = pytest.importorskip("pyamg")
    A, b = problems.unwrapping(24)
    levels = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A.T @ A + 1e-8 * sp.eye(24**3)))
    with pytest.raises(TypeError, match=r"normal_preconditioner.*aspreconditioner"):
        solve(A, b, normal_preconditioner=levels)
    cycle, seen = Counted(A.shape[1:] * 2, levels.aspreconditioner().matvec), []
    result = solve(A, b, normal_preconditioner=cycle, rtol=1e-6, callback=seen.append)
    best = solve(A, b, rtol=1e-10)
    errors = [np.linalg.norm(A @ (x - best.x)) / best.residual_norm for x in seen]
    assert result.success
    assert errors[-1] <= 1e-6
    assert cycle.products <= 2 * sum(error > 1e-6 for error in errors) + 6
