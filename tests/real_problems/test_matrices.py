"""SuiteSparse and LIBSVM matrices, if KZLINOP_MATRICES names their folder."""

import numpy as np
import pytest
from helpers import assert_close, assert_solves, nearest
from problems import (
    HARD_SET,
    LEAST_SQUARES_SET,
    MAIN_SET,
    matrix_folder,
    published_rhs,
    real_matrix,
    right_side,
)

from kzlinop import Status, ark, solve

pytestmark = pytest.mark.skipif(not matrix_folder(), reason="KZLINOP_MATRICES is not set")


@pytest.mark.parametrize("name", ["illc1850", "raefsky2", "w8a", "lp_pds_10"])
def test_ark_needs_no_parameter(name):
    A = real_matrix(name)
    b, calls = right_side(A), []
    x, info = ark(A, b, 1e-8, lambda x: calls.append(None), rng=0)
    assert info == 0 < len(calls)
    assert_solves(A, b, x, 1e-8)


@pytest.mark.parametrize("name", [*MAIN_SET, *HARD_SET, "young1c", "qc324"])
def test_solve(name):
    A = real_matrix(name)
    b = right_side(A)
    result = solve(A, b, rtol=1e-8)
    assert result.status is Status.CONVERGED
    assert_solves(A, b, result.x, 1e-8)


@pytest.mark.parametrize("name", LEAST_SQUARES_SET)
@pytest.mark.parametrize("lstsq", [True, "auto"])
def test_least_squares(name, lstsq):
    A, b = real_matrix(name), published_rhs(name)
    result = solve(A, b, rtol=1e-8, lstsq=lstsq)
    r = b - A @ result.x
    assert result.status is Status.LEAST_SQUARES
    assert np.linalg.norm(A.T @ r) <= 1e-8 * np.linalg.norm(A.data) * np.linalg.norm(r)
    if name != "Maragal_4":  # whose numerical rank is not clear-cut
        assert_close(result.x, nearest(A, b), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["illc1850", "Maragal_4", "orsirr_1", "memplus", "wang4", "qc324"])
@pytest.mark.parametrize("method", ["rk", "ark", "cgnr", "cgmn"])
def test_slow_is_not_inconsistent(name, method):
    A = real_matrix(name)
    b = right_side(A)
    result = solve(A, b, rtol=1e-8, method=method, lstsq=False, maxiter=3 * 10**8 // A.nnz, rng=0)
    assert result.status in (Status.CONVERGED, Status.MAXITER)
    assert result.success == (np.linalg.norm(b - A @ result.x) <= 1e-8 * np.linalg.norm(b))
