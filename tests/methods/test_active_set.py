"""The active set on an R factor, by itself, against SciPy's NNLS and BVLS."""

import math
import signal

import numpy as np
import pytest
import scipy.optimize
from bounded_problems import KINDS, draw, rows_of, started, x_of
from helpers import random

from kzlinop import Status, solve
from kzlinop._kernels.active_set import ActiveSet
from kzlinop._methods.active_set import DenseActiveSet
from kzlinop._precondition import Unsuitable
from kzlinop._precondition.bounded import R_FACTORS, CholeskyRFactor, QrRFactor

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `solve` does


def minimum(factor, A, b, lower=0.0, upper=np.inf):
    method = started(DenseActiveSet, factor(rows_of(A), 0.0), A, b, lower, upper)
    assert method.advance(100) == 1
    return x_of(method)


@pytest.mark.parametrize("kind", KINDS)
def test_it_fits_as_well_as_scipy_with_an_x_of_the_same_size(kind):
    solved = set()
    for seed in range(12):
        problem = draw(seed, kind)
        for factor in R_FACTORS:
            try:
                x = minimum(factor, *problem)
            except Unsuitable:
                assert factor is CholeskyRFactor
                continue
            assert problem.excess(x, 1e-7) <= 1, seed
            assert problem.terms(x) <= 1e3 * problem.terms(problem.reference), seed
            solved.add(factor)
    assert solved == set(R_FACTORS)


@pytest.mark.parametrize(
    ("seed", "shape", "density", "least"),
    [(14, (40, 60), 0.05, 5.5458), (28, (40, 60), 0.05, 2.4086), (34, (20, 30), 0.07, 2.6962)],
)
def test_a_dependent_column_of_a_sparse_pattern_is_not_admitted(seed, shape, density, least):
    # SciPy's NNLS can blow up on these too, so the optimality conditions are the referee.
    rng = np.random.default_rng(seed)
    A = rng.standard_normal(shape) * (rng.random(shape) < density)
    b = rng.standard_normal(shape[0])
    result = solve(A, b, bounds=(0, None), rng=0)
    assert result.status is Status.LEAST_SQUARES
    for x in [result.x, *(minimum(factor, A, b) for factor in R_FACTORS)]:
        gradient = (b - A @ x) @ A
        assert np.linalg.norm(b - A @ x) == pytest.approx(least, abs=1e-4)
        assert np.where(x > 0, np.abs(gradient), gradient).max() < 1e-9
        assert 0 <= x.min() <= x.max() < 1e4


@pytest.mark.parametrize("factor", R_FACTORS)
def test_calendar_years_lose_no_digits(factor):
    A = np.column_stack([np.ones(40), np.arange(1980, 2020)])
    assert minimum(factor, A, A @ [3, 2]) == pytest.approx([3, 2], rel=1e-11)


@pytest.mark.parametrize(
    ("factor", "weight"), [(CholeskyRFactor, 1e6), *((QrRFactor, w) for w in (1e6, 1e9, 1e13))]
)
def test_a_heavy_row_does_not_hide_the_others(factor, weight):
    A = np.vstack([np.random.default_rng(0).random((50, 4)), np.full(4, weight)])
    x = [0.1, 0.2, 0.3, 0.4]
    assert minimum(factor, A, A @ x) == pytest.approx(x, rel=1e-13)


def test_the_gain_and_the_condition_are_those_of_the_free_columns():
    A, b = random((30, 12)) + 3, random(30, seed=1)
    A, b = A / np.linalg.norm(A, axis=0), b / np.linalg.norm(b)
    exact = ActiveSet(np.linalg.qr(A, "r").copy(), np.arange(12, dtype=np.int64), 1e-14)
    lower, upper = np.full(12, -0.5), np.full(12, 0.5)
    best = scipy.optimize.lsq_linear(A, b, (-0.5, 0.5), "bvls", tol=1e-14)
    exact.start(b @ A, lower, upper)
    while not exact.solved:
        exact.release()
    assert exact.moved == pytest.approx(best.x, abs=1e-12)
    assert exact.gain == pytest.approx(1 - 2 * best.cost)
    assert np.array_equal(1 * (upper == 0) - (lower == 0), best.active_mask)
    least = np.linalg.svd(A[:, best.active_mask == 0], compute_uv=False)[-1]
    assert 0.5 < exact.condition() * least <= 1
    with pytest.raises(ValueError, match="wrong size"):
        exact.start(b, lower, upper)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
def test_the_kernel_answers_ctrl_c():
    n, count = 200, 2000
    R = np.linalg.qr(random((n, n)) / math.sqrt(n), "r").copy()
    gradients = random((count, n)) / math.sqrt(n)
    last = gradients[-1].copy()
    problems = gradients, np.zeros((count, n)), np.full((count, n), np.inf)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
        with pytest.raises(KeyboardInterrupt):
            ActiveSet(R, np.arange(n, dtype=np.int64), 1e-14).solve_each(*problems)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert np.array_equal(gradients[-1], last)
