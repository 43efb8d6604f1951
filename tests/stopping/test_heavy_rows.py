"""Heavy rows make |b| large, and must not hide the others: on every path."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, nearest, of_rank, poisson, random
from scipy.sparse.linalg import LinearOperator, spsolve

from kzlinop import RowOperator, Status, ark, solve
from kzlinop._problem import Problem
from kzlinop._solve import System


def pinned_grid():
    rows, columns = np.divmod(np.arange(100), 10)
    penalty = 1e12 * ((rows % 9 == 0) | (columns % 9 == 0))
    line = scipy.sparse.csr_array(poisson(10))
    return scipy.sparse.kronsum(line, line).toarray() + np.diag(penalty), penalty, np.ones(100)


def pinned_end():
    A, b = poisson(120) + np.eye(120) / 2, np.ones(120)
    A[0, 0], b[0] = 1e12, 3e12
    return A, b, np.linalg.solve(A, b)


def sum_to_one():
    A, x = (
        np.vstack([np.random.default_rng(0).random((50, 4)), np.full(4, 1e6)]),
        np.arange(1, 5) / 10,
    )
    return A, A @ x, x


@pytest.mark.parametrize("make", [pinned_grid, pinned_end, sum_to_one])
@pytest.mark.parametrize("M", ["auto", None, "columns"])
def test_the_light_rows_are_solved_or_the_solve_says_why_not(method, form, make, M):
    A, b, x = make()
    result = solve(form(A), b, method=method, M=M, rng=0)
    assert result.success == np.allclose(result.x, x, 1e-2, 0)
    if not result.success:
        # CG on rows that are not scaled cannot see the light ones.
        assert (result.method, result.status, M != "columns") == ("cgnr", Status.STAGNATED, True)
        assert (method, M) != ("auto", "auto")
        assert "heavy rows" in result.message


@pytest.mark.parametrize("method", ["auto", "cgnr", "rk"])
@pytest.mark.parametrize("by_weights", [False, True])
def test_a_row_that_makes_x_sum_to_one_within_bounds(method, form, by_weights):
    (A, b, x), weights = sum_to_one(), None
    if by_weights:
        A[-1], b[-1], weights = 1, 1, np.r_[np.ones(50), 1e12]
    result = solve(form(A), b, bounds=(0, None), weights=weights, method=method, rng=0)
    assert result.status is Status.CONVERGED
    assert np.allclose(result.x, x, 0, 1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_going_on_for_the_light_rows_leads_into_no_null_space(layout, seed):
    rows = np.r_[1e8, 1e4, np.ones(9)][:, None]
    A, x = of_rank(11, 16, 3, seed=seed), random(16, seed=seed + 9)
    result = solve(layout(A * rows), (A * rows) @ x, M=None, method="cgnr", rtol=1e-3)
    assert result.status is Status.CONVERGED
    assert_close(result.x, nearest(A, A @ x), 1e-2)


def test_a_start_that_solves_only_the_heavy_rows_is_no_answer():
    A, b, x = sum_to_one()
    found, info = ark(A, b, x0=[0, 0, 1, 0], rng=0)
    assert info == 0
    assert np.allclose(found, x, 0, 1e-3)


def test_an_absolute_tolerance_stands_as_it_is():
    A, b, _ = sum_to_one()
    result = solve(A, b, x0=[0, 0, 1, 0], rtol=0, atol=10)
    assert (result.status, result.iterations) == (Status.CONVERGED, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_noise_in_the_light_rows_gets_the_constrained_fit(layout, dtype):
    A, b, _ = sum_to_one()
    b[:50] += 0.1 * random(50)
    kkt = np.block([[A[:50].T @ A[:50], np.ones((4, 1))], [np.ones(4), 0]])
    x = np.linalg.solve(kkt, np.r_[A[:50].T @ b[:50], 1])[:4]
    A[-1], b[-1] = 1e4, 1e4
    result = solve(layout(A.astype(dtype)), b.astype(dtype), rtol=1e-3)
    assert result.success
    assert np.allclose(result.x, x, 0, 1e-3)


def penalized(known, penalty):
    """A grid whose `known` nodes are held to values that vary, with the exact solution."""
    line = scipy.sparse.csr_array(poisson(len(known)))
    diagonal = penalty * known.ravel()
    A = scipy.sparse.kronsum(line, line).toarray() + np.diag(diagonal)
    b, lengths = diagonal * (2 + np.sin(np.arange(known.size))), np.linalg.norm(A, axis=1)
    return A, b, np.linalg.solve(A / lengths[:, None], b / lengths)


def boundary(penalty):
    return penalized(np.pad(np.zeros((6, 6)), 1, constant_values=1), penalty)


def small_hole(penalty):
    return penalized(np.pad(np.zeros((3, 3)), 4, constant_values=1), penalty)


def constrained(penalty, m=50, n=5, noise=0.0):
    """x sums to one. The reference comes from the augmented system, which is well-conditioned."""
    rng, C = np.random.default_rng(1), np.ones((1, n))
    B, x = 0.3 * rng.random((m, n)), rng.dirichlet(np.full(n, 10))
    c = B @ x + noise * rng.standard_normal(m)
    augmented = np.block([[B.T @ B, C.T], [C, -np.eye(1) / penalty**2]])
    x = np.linalg.solve(augmented, np.r_[B.T @ c, 1])[:n]
    return np.r_[B, penalty * C], np.r_[c, penalty], x


def constrained_noisy(penalty):
    return constrained(penalty, noise=0.002)


def constrained_larger(penalty):
    return constrained(penalty, 100, 40, 1e-4)


MAKERS = [boundary, small_hole, constrained, constrained_noisy, constrained_larger]
PENALTIES = [("f", 1e4), ("f", 1e6), ("f", 1e12), ("d", 1e12), ("d", 1e15), ("d", 1e30)]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(("dtype", "penalty"), PENALTIES)
@pytest.mark.parametrize("options", [{}, {"bounds": (-5, None)}, {"M": None}], ids=str)
def test_no_penalty_hides_a_wrong_x(form, make, dtype, penalty, options):
    A, b, x = make(penalty)
    A = form(A.astype(dtype))
    result = solve(A, b.astype(dtype), maxiter=2000, rng=0, **options)
    diagonal, moderate = make in (boundary, small_hole), penalty <= {"f": 1e6, "d": 1e12}[dtype]
    if "M" not in options:
        within_reach = diagonal or moderate
    elif isinstance(A, LinearOperator) and not isinstance(A, RowOperator):
        within_reach = diagonal and (penalty <= 1e4 or dtype == "d")  # by scaling its columns
    else:
        within_reach = diagonal or make is constrained  # sweeps solve any that has a solution
    assert result.success or not within_reach
    if result.success:
        assert_close(result.x, x, 1e-2)


@pytest.mark.parametrize("count", [1, 20])
def test_a_sum_of_one_in_single_precision(count):
    A, b, x = constrained(1e6)
    result = solve(A.astype("f"), np.tile(b.astype("f"), (count, 1)).T, bounds=(0, None))
    assert result.success
    assert np.allclose(result.x.T, x, 0, 1e-5)


@pytest.mark.parametrize("shape", [(50, 5), (100, 40)])
@pytest.mark.parametrize("M", ["auto", "factor"])
def test_a_system_with_a_solution_is_solved_at_any_penalty(layout, shape, M):
    A, b, x = constrained(1e30, *shape)
    result = solve(layout(A), b, M=M, rtol=1e-10)
    assert result.status is Status.CONVERGED
    assert_close(result.x, x, 1e-8)


@pytest.mark.parametrize("weight", [1e3, 1e4, 1e6])
def test_a_few_light_rows_fix_the_level_of_a_network(layout, weight):
    n, rng = 100, np.random.default_rng(0)
    eye, nodes = np.eye(n), np.tile(np.arange(n), 3)
    differences = eye[nodes] - eye[(nodes + rng.integers(1, n, len(nodes))) % n]
    A, x = np.r_[weight * differences, eye[:2]], 1 + rng.standard_normal(n)
    result = solve(layout(A), A @ x)
    assert result.success
    assert_close(result.x, x, 1e-3)


def test_noise_in_a_few_tiny_rows_does_not_hold_up_a_loose_tolerance():
    A = np.r_[random((300, 100)), 1e-9 * random((3, 100), seed=1)]
    b = A @ np.ones(100) + 1e-3 * random(303, seed=2)
    result = solve(A, b, rtol=1e-2, method="cgnr")
    assert result.status is Status.CONVERGED
    assert result.residual_norm > 1e-3 * np.linalg.norm(b)


def slopes(k):
    steps, eye = scipy.sparse.eye(k - 1, k, 1) - scipy.sparse.eye(k - 1, k), scipy.sparse.eye(k)
    return scipy.sparse.vstack([scipy.sparse.kron(steps, eye), scipy.sparse.kron(eye, steps)])


@pytest.mark.parametrize("penalty", [1e8, 1e12, 1e20])
@pytest.mark.parametrize("options", [{}, {"M": None}, {"bounds": (None, 3)}], ids=str)
def test_penalties_that_contradict_each_other_hide_nothing(penalty, options):
    G, x = slopes(30), 1.05 + np.sin(np.arange(900) / 100)
    pins = scipy.sparse.csr_array(([penalty, penalty], ([0, 1], [0, 0])), (2, 900))
    A, b = scipy.sparse.vstack([G, pins]).tocsr(), np.r_[G @ x, penalty, 1.1 * penalty]
    result = solve(A, b, maxiter=2000, rng=0, **options)
    assert result.success or penalty > 1e8
    if result.success:
        assert_close(result.x, x, 1e-4)


@pytest.mark.parametrize("entry", [3, 7, 30, 100])
def test_a_mean_of_zero_in_single_precision(entry):
    G = slopes(45).tocsc()
    c = G @ np.sin(np.arange(2025) / 300) + 0.01 * random(G.shape[0])
    x = np.r_[0, spsolve(G[:, 1:].T @ G[:, 1:], G[:, 1:].T @ c)]
    A = scipy.sparse.vstack([G, np.full((1, 2025), entry)]).tocsr().astype("f")
    result = solve(A, np.r_[c, 0].astype("f"))
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, x - x.mean(), 1e-5)


def test_an_operators_rounding_in_a_zero_row_is_no_light_row():
    n = 256
    mask = np.arange(n) % 32 > 0

    def product(v):
        return np.fft.ifft(np.fft.fft(mask * v)).real

    operator = LinearOperator((n, n), product, product, dtype=float)
    result = solve(operator, product(random(n)), method="cgnr")
    assert (result.status, result.iterations) == (Status.CONVERGED, 1)


def test_the_rounding_allowance_does_not_grow_with_an_x_that_has_blown_up():
    A, b = np.ones((3, 2)), np.array([1.0, 2, 4])
    operator = System(A).operator(A.dtype, True, 1)
    problem = Problem(operator, b, np.linalg.norm(b), np.zeros(2), 0.0, 1e-5)
    shares = [
        problem.rounding_share(problem.measure(np.array([t, -t], float))) for t in (1, 1e10, 1e15)
    ]
    assert shares[0] < 1e-14
    assert shares[1] == shares[2] < 1e-7
