"""Large undamped problems, if KZLINOP_FIELDS names their folder."""

import numpy as np
import pytest
from problems import field, fields_index
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from kzlinop import solve


@pytest.mark.parametrize("name", sorted(fields_index().keys() & {"unwrap_mri3d", "fe_epinions"}))
def test_the_nearest_solution_takes_no_further_solve(name):
    A, b, _, least = problem = field(name)
    result = solve(A, b, rtol=1e-6)
    assert result.success
    assert problem.error(result.x) * np.linalg.norm(b) <= 1e-6 * least
    assert result.iterations < 2 * int(fields_index()[name]["scaled_cg_iterations"])
    if name == "unwrap_mri3d":
        assert abs(result.x.mean()) < 1e-10
        return
    # Each connected group of users and products may trade a constant between the two.
    users, products = A.indices[0::3], A.indices[1::3]
    links = coo_array((np.ones(len(users)), (users, products)), shape=A.shape[1:] * 2)
    signs = np.zeros(A.shape[1])
    signs[users], signs[products] = 1, -1
    assert not (A @ signs).any()
    groups = connected_components(links, directed=False)[1]
    assert abs(np.bincount(groups, signs * result.x)).max() < 1e-7
