"""Real problems with known minima, if KZLINOP_WORKLOADS names their folder."""

from pathlib import Path

import numpy as np
import pytest
from helpers import METHODS, assert_close, fit_error
from problems import workload, workload_folder, workload_index

from kzlinop import Status, solve

pytestmark = pytest.mark.skipif(not workload_folder(), reason="KZLINOP_WORKLOADS is not set")

CERTIFIED = ["nist_longley", "nist_pontius", "nist_filip"]
# Those that can only be iterated on take seconds.
NAMES = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in ("news20", "ct_htc_60deg")))
    for name in workload_index()
]


def assert_right(problem, result, rtol):
    if result.status is Status.CONVERGED:
        assert problem.error(result.x) <= rtol
    elif problem.A.shape[1] < 100:
        assert fit_error(problem.A, problem.b, result.x) <= rtol
    else:
        assert problem.error(result.x) * np.linalg.norm(problem.b) <= rtol * problem.least_residual


@pytest.mark.parametrize("name", NAMES)
def test_solved(name):
    problem = workload(name)
    result = solve(problem.A, problem.b, damp=problem.damp, rtol=1e-6)
    assert result.success
    assert problem.error(result.x) <= 1e-6


@pytest.mark.parametrize("name", CERTIFIED)
@pytest.mark.parametrize("lstsq", ["auto", True])
def test_certified_values(name, lstsq):
    A, b, _, _ = workload(name)
    for matrix in (A, A.toarray()):
        result = solve(matrix, b, lstsq=lstsq)
        assert result.status is Status.LEAST_SQUARES
        assert_close(result.x, np.load(Path(workload_folder(), f"{name}.x.npy")), 1e-6)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in (*CERTIFIED, "california")))
        for name in workload_index()
    ],
)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"lstsq": True, "M": "columns"}])
def test_no_method_ends_in_a_false_success(name, method, options):
    problem = workload(name)
    price = problem.A.nnz * (10 if method == "sark" else 1)
    maxiter = min(2 * 10**8 // price, 3000) + 1
    result = solve(
        problem.A, problem.b, damp=problem.damp, method=method, maxiter=maxiter, rng=0, **options
    )
    assert result.status is not Status.INCONSISTENT
    if result.success:
        assert_right(problem, result, 1e-5)
