"""`Solver.covariance` and `Result.rank`, against the SVD."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, of_rank, random
from problems import convection_diffusion, fixed_effects
from scipy.sparse.linalg import LinearOperator

from kzlinop import L1, RowOperator, Solver, Tikhonov, differences, solve
from kzlinop._solve import covariance

FORMS = {
    "array": np.asarray,
    "csr": scipy.sparse.csr_array,
    "rows": lambda A: RowOperator(A.shape, A.__getitem__, A.dtype),
    "operator": lambda A: LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype),
}


@pytest.fixture(params=["by solves", "by a factor"])
def ask(request, monkeypatch):
    """Each of the two ways must be right by itself."""

    def covariance_of(A, indices=None, **options):
        if request.param == "by solves":
            return Solver(A, **options).covariance(indices)
        solver = Solver(A, M="factor", **options)
        solver.solve(random(A.shape[0], A.dtype, 5), lstsq=True)
        monkeypatch.setattr(covariance, "_by_solves", None)
        return solver.covariance(indices)

    return covariance_of


def reference(K):
    """The pseudoinverse of KᴴK, which is right for the unknowns that K determines."""
    K = K.astype(np.promote_types(K.dtype, float))
    lengths = np.linalg.norm(K, axis=0) + ~K.any(axis=0)
    half = np.linalg.pinv(K / lengths, 1e-12) / lengths[:, None]
    return half @ half.conj().T


def assert_agrees(block, expected, tolerance=1e-6):
    errors = np.sqrt(expected.diagonal().real)
    assert np.abs((block - expected) / errors / errors[:, None]).max() <= tolerance


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("damp", [0.0, 0.7, np.arange(12) / 2], ids=["none", "one", "each"])
def test_it_inverts_the_weighted_and_damped_normal_matrix(ask, form, dtype, damp):
    A, weights = random((40, 12), dtype) * np.logspace(-3, 3, 12), np.resize([0, 1, 9.0], 40)
    expected = reference(np.vstack([A * weights[:, None] ** 0.5, damp * np.eye(12)]))
    chosen = [7, -1, 0, 7]
    block = ask(form(A), chosen, weights=weights, damp=damp)
    assert_agrees(block, expected[np.ix_(chosen, chosen)])


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("damp", [0.0, 0.3, np.arange(12) / 9], ids=["none", "one", "each"])
def test_a_tikhonov_penalty_counts(ask, form, damp):
    A, L = random((9, 12)), differences(12)
    expected = reference(np.vstack([A, 2 * L.toarray(), damp * np.eye(12)]))
    lasso = Solver(form(A), penalty=[L1(5.0), Tikhonov(2, L)], damp=damp)
    assert_agrees(lasso.covariance(), expected)
    assert_agrees(ask(form(A), penalty=Tikhonov(2, L, 1.0), damp=damp), expected)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_what_the_data_do_not_determine_is_nan(ask, form):
    A = fixed_effects(400, (30, 6))[0].toarray()
    A = np.c_[A, np.zeros(400), random(400), 1e-9 * random(400)]
    block, known = ask(form(A)), np.isin(np.arange(A.shape[1]), [1, 2])
    assert np.array_equal(np.isfinite(block), np.outer(known, known))
    assert_agrees(block[1:3, 1:3], reference(A)[1:3, 1:3])


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_column_that_depends_on_others_but_for_rounding_is_nan(ask, dtype):
    A = random((50, 5), dtype)
    A[:, 4] = A[:, 2] / 3 + A[:, 3] / 7
    assert np.isnan(ask(A).diagonal()).tolist() == [False, False, True, True, True]


def test_an_ill_conditioned_matrix_keeps_its_digits():
    A = np.vander(np.linspace(0, 1, 60), 11)
    solver = Solver(A)
    before = solver.covariance()
    solver.solve(random(60))
    for block in before, solver.covariance():
        assert_agrees(block, reference(A))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_wide_matrix_needs_damping(form):
    A = random((8, 20))
    solver = Solver(form(A))
    assert np.isnan(solver.covariance([0, 3])).all()
    solver.solve(random(8), damp=0.1)
    assert_agrees(solver.covariance(damp=0.1), np.linalg.inv(A.T @ A + 0.01 * np.eye(20)))


def test_bounds_play_no_part_but_to_make_x_real():
    A = random((30, 5), complex)
    block = Solver(A, bounds=(0, 1)).covariance()
    assert_agrees(block, np.linalg.inv((A.conj().T @ A).real))


def test_many_indices_of_a_tall_matrix_are_worth_a_factorization(monkeypatch):
    A = scipy.sparse.csr_array(random((300, 40), density=0.1))
    monkeypatch.setattr(covariance, "memory_limit", lambda _: 50_000)
    monkeypatch.setattr(covariance, "_by_solves", None)
    assert_agrees(Solver(A).covariance(), reference(A.toarray()))


def test_indices_of_every_form():
    solver = Solver(random((30, 5)))
    whole = solver.covariance()
    for indices in slice(1, 3), [False, True, True, False, False], (1, -3):
        assert solver.covariance(indices) == pytest.approx(whole[1:3, 1:3])
    assert (solver.covariance(2).shape, solver.covariance([]).shape) == ((1, 1), (0, 0))
    for wrong, error in ([5], ValueError), ([0.5], TypeError), ([[1]], TypeError), ("a", TypeError):
        with pytest.raises(error, match="indices"):
            solver.covariance(wrong)


@pytest.mark.parametrize("shape", [(40, 25, 25), (40, 25, 9), (25, 25, 25), (12, 40, 7)])
@pytest.mark.parametrize("columns", [(), (3,), (20,)])
def test_a_dense_factorization_gives_the_rank(shape, columns):
    b = random((shape[0], *columns))
    assert solve(of_rank(*shape), b, M="factor").rank == shape[2]


def test_a_sparse_one_does_too_and_nothing_else_does():
    A, b = fixed_effects(20_000, (2000, 20))
    assert solve(A, b, M="factor").rank == np.count_nonzero(abs(A).sum(axis=0)) - 2
    assert solve(convection_diffusion(40), np.ones(1600), M="factor").rank == 1600
    A, b = of_rank(80, 50, 45), random(80)
    assert solve(A, b, damp=1, M="factor").rank is None
    assert solve(A, b, penalty=Tikhonov(1, differences(50)), M="factor").rank is None
    assert solve(A, b, method="cgnr", maxiter=3).rank is None
