"""`M="factor"`, and when `auto` chooses it."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, assert_close, assert_solves, nearest, preconditioners, random
from problems import banded, convection_diffusion, fixed_effects, pose_graph, right_side

from kzlinop import Solver, Status, _precondition, _tuning, solve
from kzlinop._precondition import Unsuitable
from kzlinop._strategy import tables

FACTORIZATIONS = [row for row in tables.AUTO if tables.factors(row)][
    :-1
]  # the last is for heavy rows
FACTORS = [row.preconditioner for row in FACTORIZATIONS]

SHAPES = {
    "tall": (90, 40, 0),
    "wide": (40, 90, 0),
    "square": (50, 50, 0),
    "tall, deficient": (90, 40, 6),
    "wide, deficient": (40, 90, 6),
    "square, deficient": (50, 50, 6),
}


def sparse_system(m, n, repeated, dtype):
    A = random((m, n), dtype, density=0.15) + 3 * np.eye(m, n, dtype=dtype)
    if repeated and m >= n:
        A[:, :repeated] = 2 * A[:, -repeated:]
    elif repeated:
        A[:repeated] = 2 * A[-repeated:]
    return A, random((m, 3), dtype, 1), random((n, 3), dtype, 2)


def serves(name, m, n, repeated, damp):
    """Whether that factorization must take a matrix of this shape, as the manual says."""
    if "Lu" in name:
        return m == n and not (repeated or damp)
    if "RowGram" in name:
        return m < n
    return m >= n or name == "DenseQr" or (name == "SparseGram" and damp > 1e-6)


@pytest.mark.parametrize(
    ("row", "shape", "damp"),
    [
        pytest.param(row, shape, damp, id=f"{row.preconditioner.__name__}, {name}, {damp}")
        for row in FACTORIZATIONS
        for name, shape in SHAPES.items()
        for damp in (0, 1e-13, 0.3)
        if serves(row.preconditioner.__name__, *shape, damp)
    ],
)
@pytest.mark.parametrize("dtype", DTYPES)
def test_each_factorization_keeps_the_nearest_solution(monkeypatch, row, shape, dtype, damp):
    monkeypatch.setattr(tables, "AUTO", (row,))
    A, B, X0 = sparse_system(*shape, dtype)
    rtol = 1e-4 if np.finfo(dtype).bits == 32 else 1e-9
    matrix = A if "Dense" in row.preconditioner.__name__ else scipy.sparse.csr_array(A)
    result = solve(matrix, B, x0=X0, damp=damp, rtol=rtol, M="factor")
    assert (result.success, result.x.dtype) == (True, dtype)
    assert_close(result.x, nearest(A, B, X0, damp * (damp > 1e-6)), 100 * rtol)
    assert set(preconditioners(result)) == {"factor"}
    assert 0 < result.iterations <= 8


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("scale", [1e-170, 1, 1e170])
def test_any_shape_form_and_scale_is_factored(form, shape, scale):
    A, B, _ = sparse_system(*shape, float)
    result = solve(form(A * scale), B[:, 0] * scale, rtol=1e-9, M="factor")
    assert result.success
    assert {stage.preconditioner for stage in result.stages if stage.iterations} == {"factor"}
    assert_close(result.x, nearest(A, B[:, 0]), 1e-8)
    exact = solve(form(A * scale), B[:, 0] * scale, M="factor", lstsq=False)
    assert exact.status is (
        Status.CONVERGED if shape[0] <= shape[1] - shape[2] * 99 else Status.INCONSISTENT
    )


HARD = {
    "pose graph": lambda: pose_graph(1500),
    "fixed effects": lambda: fixed_effects(20_000, (2000, 300)),
    "mesh": lambda: (A := convection_diffusion(70, 0.01), np.ones(A.shape[0])),
    "wide": lambda: (A := scipy.sparse.csr_array(pose_graph(1500)[0].T), random(A.shape[0])),
}


@pytest.mark.parametrize("make", HARD.values(), ids=HARD)
def test_auto_factors_where_iterating_is_dear(make):
    A, b = make()
    result = solve(A, b, rtol=1e-7)
    assert (result.success, result.stages[-1].preconditioner) == (True, "factor")
    assert result.iterations < 100
    assert not solve(A, b, rtol=1e-7, M=None, maxiter=300).success


def test_auto_iterates_where_that_is_cheap():
    A = scipy.sparse.random(6000, 3000, 0.003, "csr", random_state=0)
    assert "factor" not in preconditioners(solve(A, right_side(A), rtol=1e-8))


def test_a_slow_start_alone_does_not_buy_a_factorization():
    # Its factor is cheap, but some twenty sweeps are cheaper.
    A = banded(5000, 50)
    result = solve(A, right_side(A), rtol=1e-8)
    assert result.success
    assert "factor" not in preconditioners(result)


def test_fixed_effects_get_the_shortest_solution():
    A, b = fixed_effects(20_000, (2000, 300))
    x = solve(A, b, rtol=1e-8).x
    assert x[0] == pytest.approx(x[3:2003].sum(), 1e-7)
    assert x[0] == pytest.approx(x[2003:].sum(), 1e-7)


def test_a_factor_that_needs_too_much_memory_is_never_built(monkeypatch):
    monkeypatch.setattr(_tuning, "MEMORY_FLOOR", 0)
    A = scipy.sparse.random(3000, 3000, 0.001, "csr", random_state=0) + scipy.sparse.eye(3000) * 0.1
    b = random(3000)
    monkeypatch.setattr(_tuning, "MEMORY_MULTIPLE", 4)
    tracemalloc.start()
    try:
        result = solve(A, b, maxiter=3000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "factor" not in preconditioners(result)
    assert peak < 4 * 12 * A.nnz + 40 * 8 * 6000
    assert solve(A, b, M="factor").success


@pytest.mark.parametrize("error", [MemoryError(), Unsuitable("no pivot")])
@pytest.mark.parametrize("M", ["auto", "factor"])
def test_a_failed_factorization_falls_back_to_iterating(monkeypatch, error, M):
    def fail(self, budget):
        raise error

    for kind in FACTORS:
        monkeypatch.setattr(kind, "setup", fail)
    A = convection_diffusion(30, 0.01)
    result = solve(A, np.ones(900), M=M)
    assert_solves(A, np.ones(900), result.x, 1e-5)
    assert any("factorization failed" in stage.reason for stage in result.stages)


def test_auto_takes_no_step_that_would_hold_up_ctrl_c(monkeypatch):
    A, b = random((400, 400)), random(400)
    assert "factor" in preconditioners(solve(A, b))
    monkeypatch.setattr(_tuning, "LONGEST_STEP", 1e5)
    assert "factor" not in preconditioners(solve(A, b))


@pytest.mark.parametrize("M", ["auto", "factor"])
@pytest.mark.parametrize("make", HARD.values(), ids=HARD)
def test_a_solver_keeps_its_factor(monkeypatch, make, M):
    A, b = make()
    solver = Solver(A, M=M)
    solver.solve(b)
    for kind in FACTORS:
        monkeypatch.setattr(kind, "setup", pytest.fail)
    B = np.c_[b[::-1], 2 * b, random(len(b))]
    for result in (solver.solve(B[:, 0]), solver.solve(B)):
        assert (result.success, set(preconditioners(result))) == (True, {"factor"})


def test_many_right_hand_sides_share_one_factor(monkeypatch):
    A, b = pose_graph(1500)
    built, setup = [], _precondition.sparse.SparseFactor.setup
    monkeypatch.setattr(
        _precondition.sparse.SparseFactor, "setup", lambda *call: built.append(setup(*call))
    )
    B = np.c_[b, 0 * b, right_side(A), random((len(b), 8))]
    result = solve(A, B, rtol=1e-8)
    assert (result.success, len(built)) == (True, 1)
    assert_close(result.x[:, 5], solve(A, B[:, 5], rtol=1e-8).x, 1e-6)


def test_the_progress_bar_says_when_it_is_factoring(capsys):
    solve(*pose_graph(1500), progress=True)
    shown = capsys.readouterr().err
    assert "factoring" in shown
    assert shown.split("\r")[-1].startswith("100%")
