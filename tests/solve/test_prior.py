"""`prior` is the centre of `damp`, and `x0` is then only a start."""

import pickle

import numpy as np
import pytest
from helpers import DTYPES, assert_close, nearest, of_rank, random
from problems import tomography
from scipy.optimize import lsq_linear

from kzlinop import Solver, ark, compare, solve

A, B, START, CENTRE = (
    of_rank(90, 70, 60),
    random(90, seed=1),
    random(70, seed=2),
    random(70, seed=3),
)


def stacked(A, b, damp, centre):
    damp = np.broadcast_to(damp, A.shape[1])
    return np.vstack([A, np.diag(damp)]), np.r_[b, damp * centre]


@pytest.mark.parametrize("damp", [0.7, np.linspace(0.5, 1, 70)], ids=["one", "each"])
@pytest.mark.parametrize("prior", [0, 2.5, CENTRE], ids=["zero", "number", "vector"])
@pytest.mark.parametrize("x0", [None, START], ids=["cold", "warm"])
def test_x_is_pulled_to_the_prior(method, form, damp, prior, x0):
    result = solve(form(A), B, damp=damp, prior=prior, x0=x0, method=method, rtol=1e-9, rng=0)
    assert result.success
    assert_close(result.x, nearest(*stacked(A, B, damp, prior)), 1e-7)


@pytest.mark.parametrize("M", [None, "columns", "factor"])
@pytest.mark.parametrize("shape", [(90, 70), (40, 70)])
@pytest.mark.parametrize("damp", [1e-4, 0.5])
def test_a_start_that_only_the_damping_can_fault_is_left(layout, M, shape, damp):
    """It differs from the minimum along the null space of A, where the gradient is tiny."""
    A, b = of_rank(*shape, 30), random(shape[0])
    best = nearest(A, b, CENTRE, damp)
    x0 = best + (START - nearest(A, A @ START))
    result = solve(layout(A), b, damp=damp, prior=CENTRE, x0=x0, M=M, rtol=1e-6)
    assert result.success
    assert damp * np.linalg.norm(result.x - best) <= 1e-6 * np.linalg.norm(b)


def test_free_unknowns_stay_nearest_the_start():
    damp = np.r_[np.zeros(65), np.ones(5)]
    result = solve(A, B, damp=damp, prior=CENTRE, x0=START, rtol=1e-10)
    assert_close(result.x, nearest(*stacked(A, B, damp, CENTRE), START), 1e-7)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [3, 20])
def test_types_and_columns(dtype, count):
    A, B, priors = random((50, 30), dtype), random((50, count), dtype), random((30, count), seed=4)
    for prior in priors, priors[:, 0]:
        result = solve(A, B, damp=2, prior=prior, x0=np.ones(30, dtype))
        assert result.x.dtype == dtype
        centres = np.broadcast_to(prior.reshape(30, -1), priors.shape)
        assert_close(result.x, nearest(A, B, centres, 2), 1e-4)


@pytest.mark.parametrize("method", ["auto", "cgnr", "rk"])
def test_within_bounds(method):
    result = solve(
        A, B, damp=1, prior=CENTRE, x0=START, bounds=(0, 1), method=method, rtol=1e-8, rng=0
    )
    assert_close(result.x, lsq_linear(*stacked(A, B, 1, CENTRE), (0, 1), "bvls").x, 1e-6)


def test_every_call_takes_it():
    best, options = nearest(A, B, CENTRE, 0.7), {"damp": 0.7, "prior": CENTRE}
    solver = pickle.loads(pickle.dumps(Solver(A, **options)))
    table = compare(A, B, ["ark", "cgnr", "lsqr"], x0=START, rtol=1e-8, **options)
    results = [solver.solve(B, x0=START, rtol=1e-8), *table.values()]
    for x in [ark(A, B, 1e-8, x0=START, **options)[0], *(result.x for result in results)]:
        assert_close(x, best, 1e-6)


def test_without_damping_it_changes_nothing():
    assert_close(solve(A, B, prior=5, x0=START, rtol=1e-9).x, nearest(A, B, START), 1e-7)


@pytest.mark.parametrize("method", ["auto", "cgnr"])
def test_a_close_start_saves_iterations_and_a_bad_one_costs_none(method):
    A = tomography(24, 36)
    b, options = random(A.shape[0]), {"prior": 0, "M": None, "method": method}
    cold = solve(A, b, damp=2, **options)
    close = solve(A, b, damp=2, x0=solve(A, b, damp=2.0001).x, **options)
    assert close.iterations < cold.iterations / 2
    assert solve(A, b, damp=2, x0=1e3 * random(576), **options).iterations == cold.iterations


@pytest.mark.parametrize("prior", [np.ones(3), np.ones((70, 2)), np.nan, "zero", [np.inf] * 70])
def test_a_bad_prior_is_named(prior):
    with pytest.raises((ValueError, TypeError), match="prior"):
        solve(A, B, damp=1, prior=prior)
