"""Heavy rows, raw units and operators within bounds, through the whole plan."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_close, poisson, random
from scipy.sparse.linalg import LinearOperator
from verdict_cases import Dice, boxed, nonnegative
from verdict_referee import Referee

from kzlinop import Status, solve


class Counted(LinearOperator):
    def __init__(self, A, adjoint=None, shape=None):
        super().__init__(float, shape or A.shape)
        self.forward, self.back = (A, adjoint) if adjoint else (A.dot, A.T.dot)
        self.products = 0

    def _matvec(self, v):
        self.products += 1
        return self.forward(v.ravel())

    def _rmatvec(self, v):
        self.products += 1
        return self.back(v.ravel())


FORMS = {"dense": np.asarray, "csr": scipy.sparse.csr_array, "operator": Counted}
SHARES = np.array([0.1, 0.2, 0.3, 0.4])
SPECTRA = np.random.default_rng(0).random((50, 4))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("options", [{}, {"lstsq": True}, {"M": None}, {"method": "cgnr"}])
@pytest.mark.parametrize("by_weights", [False, True])
def test_a_heavy_row_makes_x_sum_to_one_and_hides_nothing(form, options, by_weights):
    A = np.vstack([SPECTRA, np.full(4, 1.0 if by_weights else 1e6)])
    weights = np.append(np.ones(50), 1e12) if by_weights else None
    result = solve(form(A), A @ SHARES, bounds=(0, None), weights=weights, rng=0, **options)
    direct = form is not Counted and not {"M", "method"} & set(options)
    assert result.status is Status.CONVERGED
    assert_close(result.x, SHARES, 1e-12 if direct else 1e-3)


@pytest.mark.parametrize("weight", [1e4, 1e6, 1e9])
@pytest.mark.parametrize("n", [4, 40])
def test_noisy_data_beside_a_heavy_row_is_fitted(weight, n):
    rng = np.random.default_rng(1)
    A = np.vstack([np.full(n, weight), rng.random((3 * n, n))])
    b = A @ rng.dirichlet(np.full(n, 0.3)) + np.append(0, 0.01 * random(3 * n))
    result = solve(A, b, bounds=(0, None), rng=0)
    assert result.success
    assert_close(result.x, scipy.optimize.nnls(A, b)[0], 1e-5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("first", [273, 1980, 10**5])
@pytest.mark.parametrize("lstsq", ["auto", True])
def test_a_line_in_raw_units_keeps_its_intercept(form, first, lstsq):
    A = np.column_stack([np.ones(40), first + np.arange(40)])
    assert_close(solve(form(A), A @ [3, 2], bounds=(0, None), lstsq=lstsq).x, [3, 2], 1e-8)


@pytest.mark.parametrize("lstsq", ["auto", True])
def test_a_large_diagonal_operator(lstsq):
    n = 40_000
    d, b = np.random.default_rng(0).uniform(1, 10, n), random(n)
    A = Counted(d.__mul__, d.__mul__, (n, n))
    result = solve(A, b, bounds=(0, None), lstsq=lstsq, rng=0)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, np.maximum(b / d, 0), 1e-4)
    assert A.products < 1000


@pytest.mark.parametrize("lstsq", ["auto", True])
def test_an_operator_too_full_to_recover_is_solved_from_its_products(lstsq):
    def reflect(v):
        return v - 2 * (u @ v) * u

    n = 40_000
    u, b = random(n, seed=1) / np.linalg.norm(random(n, seed=1)), random(n)
    A = Counted(reflect, reflect, (n, n))
    result = solve(A, b, bounds=(0, None), lstsq=lstsq, rng=0)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, np.maximum(reflect(b), 0), 1e-4)
    assert A.products < 1000


@pytest.mark.parametrize("lstsq", ["auto", True])
def test_an_ill_posed_operator_with_few_columns_takes_few_products(lstsq):
    K = np.exp(-np.logspace(-3, 1, 500)[:, None] / np.logspace(-3, 1, 150))
    A, b = Counted(K), K[:, [40, 90]].sum(axis=1) + 0.01 * random(500)
    result = solve(A, b, bounds=(0, None), lstsq=lstsq, rng=0)
    best, least = scipy.optimize.nnls(K, b, maxiter=9999)
    assert result.status is Status.LEAST_SQUARES
    assert np.linalg.norm(K @ (result.x - best)) <= 1e-5 * least
    assert A.products < 1000


def test_a_quick_descent_is_not_left_for_a_factorization():
    result = solve(random((1200, 600)), random(1200, seed=1), bounds=(0, None), lstsq=True)
    assert result.success
    assert result.method == "coordinate descent"
    assert {stage.preconditioner for stage in result.stages} == {"columns"}


def test_more_columns_take_only_more_vectors():
    A = scipy.sparse.csr_array(scipy.sparse.kronsum(poisson(24), poisson(24)))
    A, peaks = A @ A @ A + scipy.sparse.identity(576), []
    for count in 1, 5:
        B = random((576, count))
        tracemalloc.start()
        result = solve(A, B, bounds=(0, None), lstsq=True, M="factor")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert result.success
        assert ("cgnr", "factor") in [stage[:2] for stage in result.stages]
    assert peaks[1] - peaks[0] < 4 * 60 * B[:, 0].nbytes


def test_unscaled_cg_finishes_the_short_columns():
    case = nonnegative(Dice(12773))  # an operator of rank 6, with norms from 0.04 to 70
    case.options["maxiter"] = 1000
    result = case.solve()
    assert (result.status, result.stages[0][:2]) == (Status.LEAST_SQUARES, ("cgnr", None))
    assert Referee(case).fault(result) is None


def test_a_gradient_that_swings_on_a_plateau_is_no_evidence():
    case = nonnegative(Dice(106903))  # one singular value is 5e-12, and nothing may be factored
    case.options["maxiter"] = 1200
    result = case.solve()
    assert [stage[:2] for stage in result.stages] == [("cgnr", "columns")]
    assert Referee(case).fault(result) is None


def test_the_judge_accepts_a_gain_that_the_active_set_takes_for_rounding():
    case = boxed(Dice(28620))  # a condition number of 4e8, with an rtol of 1e-7
    result = case.solve()
    assert (result.status, result.method) == (Status.LEAST_SQUARES, "active set")
    assert Referee(case).fault(result) is None
