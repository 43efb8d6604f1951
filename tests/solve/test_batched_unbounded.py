"""Many right-hand sides on one dense factorization, without bounds, against the SVD."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, assert_close, nearest, of_rank, random, with_spectrum
from scipy.sparse.linalg import LinearOperator

from kzlinop import Solver, Status, solve
from kzlinop._precondition import DenseGram
from kzlinop._solve import batched

COUNT = 40
SHAPES = {
    "tall": (60, 35, 35),
    "square": (35, 35, 35),
    "wide": (15, 38, 15),
    "tall, singular": (60, 35, 20),
    "square, singular": (35, 35, 20),
    "wide, singular": (15, 38, 9),
}


def together(A, B, **options):
    """A solve that leaves no column to the plan."""
    result = solve(A, B, **options)
    assert result.success, result.message
    assert result.stages[-1].reason == batched.reason(COUNT, COUNT)
    return result


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("damp", [0, 0.5])
def test_any_shape_rank_and_type_gives_the_nearest_solution(shape, dtype, damp):
    A, B = of_rank(*shape, dtype), random((shape[0], COUNT), dtype, 1)
    B[:, ::3] = A @ random((shape[1], 14), dtype, 2)
    x0, eps = random((shape[1], COUNT), dtype, 3), float(np.finfo(dtype).eps)
    result = together(A, B, x0=x0, damp=damp)
    U, values, Vh = np.linalg.svd(A.astype(complex), full_matrices=False)
    gains = np.where(values > 1e-4, values / (values**2 + damp**2 + 1e-300), 0)
    assert_close(result.x, x0 + Vh.conj().T * gains @ U.conj().T @ (B - A @ x0), 2000 * eps)
    norms = np.linalg.norm(B - A @ result.x, axis=0)
    assert result.residual_norm == pytest.approx(norms, abs=300 * eps)
    assert result.x.dtype == dtype
    assert np.array_equal(result.status == Status.CONVERGED, norms < 1e-3)


FORMS = {
    "array": np.asarray,
    "csr": scipy.sparse.csr_array,
    "operator": lambda A: LinearOperator(A.shape, A.dot, A.T.dot, dtype=A.dtype),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("damp", [0.0, 0.7, np.arange(12) / 2], ids=["none", "one", "each"])
def test_weights_damping_and_priors(form, damp):
    A, B, weights = random((50, 12)), random((50, COUNT), seed=1), np.resize([0, 1, 9.0], 50)
    given, prior = B.copy(), random((12, COUNT), seed=2)
    given[0] = np.nan
    x = together(form(A), given, weights=weights, damp=damp, x0=np.ones(12), prior=prior).x.T
    gradients = (B.T - x @ A.T) * weights @ A - damp**2 * (x - prior.T)
    assert np.abs(gradients).max() < 1e-11


@pytest.mark.parametrize("seed", range(30))
def test_no_false_success_on_ill_conditioned_and_badly_scaled_matrices(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(20, 50), rng.integers(3, 20)
    U, V = (np.linalg.qr(rng.standard_normal((k, n)))[0] for k in (m, n))
    A = U * np.logspace(0, -rng.uniform(0, 9), n) @ V * 10 ** rng.uniform(-6, 6, n)
    A[:2] *= rng.choice([1, 1e5])
    exact = A @ (rng.standard_normal((n, COUNT)) / np.linalg.norm(A, axis=0)[:, None])
    B = exact + rng.standard_normal((m, COUNT)) * np.logspace(-14, 0, COUNT)
    result, Q = solve(A, B), np.linalg.qr(A)[0]
    assert "columns together" in result.stages[0].reason
    residuals = (B - A.astype(np.longdouble) @ result.x).astype(float)
    norms, errors = (np.linalg.norm(v, axis=0) for v in (residuals, Q.T @ residuals))
    converged, fitted = (result.status == s for s in (Status.CONVERGED, Status.LEAST_SQUARES))
    assert (norms <= 1e-5 * np.linalg.norm(B, axis=0))[converged].all()
    blur = 1e-15 * np.linalg.cond(A / np.linalg.norm(A, axis=0))  # of the reference
    assert (errors <= (1e-5 + blur) * norms)[fitted].all()
    assert result.success or not all(solve(A, b).success for b in B.T)


def test_refinement_makes_the_gram_matrix_as_accurate_as_qr():
    U, V = (np.linalg.qr(random((k, 40), seed=k))[0] for k in (200, 40))
    A, X = U * np.logspace(0, -2.9, 40) @ V, random((40, COUNT))
    assert_close(together(A, A @ X).x, X, 1e-12)


def test_single_precision_is_as_good_as_rounding_x_allows():
    A = with_spectrum(200, 40, np.logspace(0, -2.7, 40), np.float32)
    B = random((200, COUNT), np.float32, 1)
    best, x = nearest(A, B), together(A, B, rtol=1e-6).x
    errors = [np.linalg.norm(A @ (one - best), axis=0) for one in (x, best.astype(np.float32))]
    assert errors[0].max() < 1.5 * errors[1].max()


def test_the_message_still_warns_of_noise_in_x():
    A = np.vander(np.linspace(0, 1, 50), 10)
    assert "ill-conditioned" in solve(A, random((50, COUNT))).message


def test_a_wrong_factor_earns_no_success(monkeypatch):
    def stretched(self, half):
        return 1.9 * finish(self, half)

    finish, A, B = DenseGram.finish_solve, random((60, 20)), random((60, COUNT), seed=1)
    monkeypatch.setattr(DenseGram, "finish_solve", stretched)
    assert_close(solve(A, B).x, nearest(A, B), 1e-9)


def test_a_column_with_no_solution_fails_where_least_squares_is_not_allowed():
    A = of_rank(45, 30, 22)
    B = A @ random((30, COUNT))
    B[:, 7] = random(45)
    result = solve(A, B, lstsq=False)
    assert result.stages[0].reason == batched.reason(COUNT - 1, COUNT)
    assert result.status[7] is Status.INCONSISTENT


def test_a_large_sparse_matrix_is_not_made_dense():
    A = scipy.sparse.diags([1.0, 9.0, 1.0], [-1, 0, 1], shape=(1500, 1500), format="csr")
    assert "together" not in solve(A, random((1500, 16))).stages[0].reason


def test_a_solver_factors_once(monkeypatch):
    solver, B = Solver(random((60, 20))), random((60, COUNT), seed=1)
    first = solver.solve(B)
    monkeypatch.setattr(DenseGram, "setup", None)
    assert_close(solver.solve(2 * B).x, 2 * first.x, 1e-13)
