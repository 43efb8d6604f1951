"""Real problems that are too large to factor, if KZLINOP_LARGE names their folder."""

import numpy as np
import pytest
from problems import large, large_index

from kzlinop import solve

DAMPED = [
    pytest.param(name, marks=[pytest.mark.slow] * (int(facts["nnz"]) > 3e6))
    for name, facts in large_index().items()
    if float(facts["damp"])
]


@pytest.mark.parametrize("name", DAMPED)
def test_ark_solves_the_damped_ones_in_half_the_passes_of_lsqr(name):
    problem = large(name)
    result = solve(problem.A, problem.b, damp=problem.damp, rtol=1e-6)
    assert result.success
    assert result.method == "ark"
    assert problem.error(result.x) * np.linalg.norm(problem.b) <= 1e-6 * problem.least_residual
    assert 2 * result.iterations < int(large_index()[name]["lsqr_iterations"])
