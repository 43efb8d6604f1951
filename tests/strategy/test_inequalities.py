"""Feasible points, and proofs that there is none, against `linprog`."""

import numpy as np
import pytest
import scipy.sparse
from helpers import random, with_spectrum
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import kzlinop
from kzlinop import RowOperator, Solver, Status, solve

norm = np.linalg.norm


def feasible(m=300, n=20, equations=0, dtype=np.float64, seed=0):
    """A, b, the mask and a feasible point far from zero."""
    A, point = random((m, n), dtype, seed), 10 * random(n, dtype, seed + 1)
    mask = np.arange(m) >= equations
    slack = mask * np.random.default_rng(seed).random(m)
    return A, (A @ point + slack).astype(dtype), mask, point


def violations(A, b, x, mask=True):
    excess = A @ x.astype(np.float64) - b
    return np.where(mask, np.maximum(excess, 0), excess)


@pytest.mark.parametrize("options", [{}, {"method": "rk"}, {"sampling": "greedy"}], ids=str)
@pytest.mark.parametrize("equations", [0, 8])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 1e-5)])
def test_finds_a_feasible_point(layout, dtype, rtol, equations, options):
    A, b, mask, _ = feasible(equations=equations, dtype=dtype)
    result = solve(layout(A), b, inequalities=mask, rtol=rtol, rng=0, **options)
    assert (result.status, result.method, result.x.dtype) == (Status.CONVERGED, "rk", dtype)
    left = norm(violations(A, b, result.x, mask))
    assert left <= rtol * norm(b)
    assert result.residual_norm == pytest.approx(
        left, abs=float(10 * np.finfo(dtype).eps * norm(b))
    )
    assert result.rejected is None


def test_auto_over_relaxes_into_the_interior():
    A, b, _, _ = feasible(2000, 50)
    auto = solve(A, b, inequalities=True, rtol=0, rng=0)
    assert auto.success
    assert (A @ auto.x <= b).all()
    assert 2 * auto.iterations < solve(A, b, inequalities=True, method="rk", rtol=1e-9).iterations


def test_a_feasible_start_is_kept():
    A, b, _, point = feasible()
    result = solve(A, b, inequalities=True, x0=point)
    assert (result.success, result.iterations, result.residual_norm) == (True, 0, 0)
    assert np.array_equal(result.x, point)


@pytest.mark.parametrize("method", ["auto", "rk"])
@pytest.mark.parametrize("bounded", [False, True])
def test_verdicts_agree_with_linprog(method, bounded):
    verdicts = set()
    for seed in range(25):
        A, b = random((26, 10), seed=seed), random(26, seed=seed + 99) + 0.6
        mask, bounds = np.arange(26) >= 2, (-0.5, 1) if bounded else None
        reference = linprog(np.zeros(10), A[2:], b[2:], A[:2], b[:2], bounds or (None, None))
        result = solve(A, b, inequalities=mask, bounds=bounds, method=method, rtol=1e-8, rng=0)
        assert result.status is {0: Status.CONVERGED, 2: Status.INCONSISTENT}[reference.status]
        if bounded:
            assert ((result.x >= -0.5) & (result.x <= 1)).all()
        verdicts.add(result.status)
    assert len(verdicts) == 2


@pytest.mark.parametrize("method", ["auto", "rk"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_contradiction_ends_promptly(layout, method, dtype):
    A, b, _, _ = feasible(2000, 30, dtype=dtype)
    A[1], b[1] = -A[0], -b[0] - 1
    result = solve(layout(A), b, inequalities=True, method=method, rng=0)
    assert result.status is Status.INCONSISTENT
    assert result.iterations < 500
    assert "No x satisfies" in result.message


def test_a_contradiction_within_the_tolerance_is_none():
    # The least violation is 1e-3, but 50 where the rows are normalized.
    A, b = np.array([[100.0], [-1e-3]]), np.array([0, -1e-3])
    assert solve(A, b, inequalities=True, rtol=0, atol=2e-3, x0=[5.0]).success
    assert solve(A, b, inequalities=True, rtol=0, atol=5e-4).status is Status.INCONSISTENT


@pytest.mark.parametrize("method", ["auto", "rk"])
def test_a_slow_system_is_not_called_infeasible(method):
    A = with_spectrum(40, 12, np.logspace(0, -6, 12))
    b = A @ np.linalg.pinv(A) @ random(40, seed=3)
    A, b = np.vstack([A, -A]), np.concatenate([b, -b])
    result = solve(A, b, inequalities=True, method=method, rtol=1e-7, maxiter=3000, rng=0)
    assert result.status in (Status.CONVERGED, Status.MAXITER)


def test_auto_leaves_a_narrow_wedge_to_cg():
    A, b = np.array([[1e-4, 1.0], [1e-4, -1.0]]), np.array([-1.0, -1.0])
    result = solve(A, b, inequalities=True, rng=0)
    assert [stage.method for stage in result.stages] == ["rk", "cgnr"]
    assert norm(violations(A, b, result.x)) <= 1e-5 * norm(b)


def test_auto_factors_an_ill_conditioned_band(layout):
    A = with_spectrum(120, 14, np.logspace(0, -7, 14))
    middle = A @ np.linalg.pinv(A) @ random(120, seed=3)
    A, b = np.vstack([A, -A]), np.r_[middle, -middle] + 1e-4
    result = solve(layout(A), b, inequalities=True, rtol=1e-7, rng=0)
    assert result.stages[-1].preconditioner == "factor"
    assert norm(violations(A, b, result.x)) <= 1e-7 * norm(b)


@pytest.mark.parametrize("method", ["auto", "rk"])
@pytest.mark.parametrize("equations", [0, 3])
def test_a_cone_keeps_its_start(method, equations):
    A, _, mask, _ = feasible(12, 20, equations)
    x0 = random(20, seed=4)
    result = solve(A, np.zeros(12), inequalities=mask, x0=x0, method=method, rng=0)
    assert result.success
    assert result.iterations < 1000
    assert norm(result.x) > norm(x0) / 4
    assert norm(violations(A, 0, result.x, mask)) <= 1e-15 * norm(A) * norm(x0)


def test_zero_rows():
    A, b, _, _ = feasible()
    A[0] = 0
    for value, status in [(1.0, Status.CONVERGED), (-1.0, Status.INCONSISTENT)]:
        b[0] = value
        assert solve(A, b, inequalities=True, rng=0).status is status
        assert solve(A[:1], b[:1], inequalities=True).status is status


def test_a_huge_slack_does_not_drown_the_rest():
    A, b, _, _ = feasible(dtype=np.float32)
    b[0] = 1e36
    result = solve(A, b, inequalities=True, rtol=0, atol=1e-3, rng=0)
    assert result.success
    assert norm(violations(A, b, result.x)) <= 1e-3


def test_weights_and_column_scaling():
    A, b, _, _ = feasible()
    A *= np.logspace(-3, 3, 20)
    A[1], b[1] = -A[0], -b[0] - 5
    weights = np.where(np.arange(300) == 1, 0, np.linspace(1, 9, 300))
    result = solve(A, b, inequalities=True, weights=weights, M="columns", rtol=1e-9, rng=0)
    assert (result.success, result.method) == (True, "rk")
    assert norm(weights**0.5 * violations(A, b, result.x)) <= 1e-9 * norm(weights**0.5 * b)


def test_each_column_has_its_own_verdict():
    A, b, _, _ = feasible()
    B = np.column_stack([b, b - 50, 2 * b, np.ones(300)])
    result = Solver(A, inequalities=True, rng=0, workers=2).solve(B)
    assert [status.name[:3] for status in result.status] == ["CON", "INC", "CON", "CON"]
    assert norm(violations(A, B, result.x)[:, [0, 2, 3]]) <= 3e-5 * norm(b)


def test_other_forms_of_a():
    A, b, _, _ = feasible()
    streamed = RowOperator(A.shape, lambda rows: A[rows], dtype=A.dtype)
    opaque = LinearOperator(A.shape, matvec=lambda x: A @ x, dtype=A.dtype)
    for given in (streamed, opaque, aslinearoperator(A), scipy.sparse.coo_array(A)):
        assert norm(violations(A, b, solve(given, b, inequalities=True).x)) <= 1e-5 * norm(b)
        assert solve(given, b - 50, inequalities=True).status is Status.INCONSISTENT


def test_watchers_see_the_violations():
    A, b, mask, _ = feasible(equations=5)
    states = []
    options = {"inequalities": mask, "rng": 0}
    result = solve(A, b, history=True, callback=states.append, callback_type="state", **options)
    expected = [norm(violations(A, b, state.x, mask)) for state in states]
    assert np.allclose(result.history.residual_norm, expected)
    assert np.allclose([state.residual_norm for state in states], expected)
    assert np.array_equal(result.x, solve(A, b, **options).x)


def test_ark_and_compare():
    A, b, _, _ = feasible()
    x, info = kzlinop.ark(A, b, method="rk", inequalities=True)
    assert info == 0
    assert norm(violations(A, b, x)) <= 1e-5 * norm(b)
    assert all(r.success for r in kzlinop.compare(A, b, ["rk", "auto"], inequalities=True).values())
    with pytest.raises(ValueError, match="inequalities needs method 'rk'"):
        kzlinop.compare(A, b, ["rk", "lsqr"], inequalities=True)
    with pytest.raises(ValueError, match="compare=True takes no"):
        kzlinop.ark(A, b, method="rk", inequalities=True, compare=True)


def test_false_means_equations():
    assert solve([[1.0], [1.0]], [1.0, 3.0], inequalities=False).x == pytest.approx([2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inequalities": [True]}, "300 booleans"),
        ({"inequalities": np.arange(300)}, "300 booleans"),
        ({"inequalities": "all"}, "300 booleans"),
        ({"method": "cgnr"}, "inequalities needs method 'rk'"),
        ({"M": "factor"}, "inequalities needs method 'rk'"),
        ({"lstsq": True}, "cannot be combined with damp or lstsq=True"),
        ({"damp": 1.0}, "cannot be combined with damp or lstsq=True"),
        ({"x0": np.zeros(20, complex)}, "need a real system"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        solve(*feasible()[:2], **{"inequalities": True, **options})
