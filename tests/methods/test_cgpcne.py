"""CG with sweeps over the columns: its iterates, its null space, and when `auto` takes it."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from helpers import assert_close, assert_solves, fit_error, nearest, preconditioners, random
from scipy.sparse.csgraph import connected_components

import kzlinop
from kzlinop import Status, _tuning
from kzlinop._precondition.ssor import RELAXATION, ColumnSweeps
from kzlinop._strategy import tables

DOUBLES = [np.float64, np.complex128]


@pytest.fixture
def alone(monkeypatch):
    """No other candidate can cover for it."""
    (row,) = [row for row in tables.AUTO if row.preconditioner is ColumnSweeps]
    monkeypatch.setattr(tables, "AUTO", (row,))


def incidence(m, n, seed=0, parts=1):
    """Of a random graph with uneven degrees, and at least that many components."""
    rng, size = np.random.default_rng(seed), n // parts
    tails = (size * rng.random(m) ** 2).astype(int)
    heads = (tails + rng.integers(1, size, m)) % size
    ends = np.column_stack([heads, tails]) + size * rng.integers(parts, size=(m, 1))
    return sp.csr_array(
        (np.tile([1.0, -1.0], m), (np.arange(m).repeat(2), ends.ravel())), shape=(m, n)
    )


def in_units(A, dtype, decades=1, seed=0):
    """With random scales, and signs or phases, for the rows and the columns."""
    rng = np.random.default_rng(seed)
    rows, columns = (random(size, dtype, seed + size) for size in A.shape)
    rows *= rng.uniform(0.5, 2, len(rows)) / abs(rows)
    columns *= 10 ** rng.uniform(0, decades, len(columns)) / abs(columns)
    return sp.csr_array(A.multiply(rows[:, None]).multiply(columns))


def with_rays(A, count=60):
    """Long rows that see the constants, which differences do not."""
    return sp.vstack([sp.csr_array(abs(random((count, A.shape[1]), density=0.1))), A], "csr")


def with_offset(A):
    """Every row has three entries."""
    return sp.hstack([A, sp.csr_array(np.ones((A.shape[0], 1)))], "csr")


def with_capacities(A):
    """As in a network LP. Rows of three entries shrink to one once the others have been used."""
    count = A.shape[0] // 4
    shared = sp.csr_array((np.ones(count), (np.arange(count), np.arange(count) % 9)))
    return sp.csr_array(sp.bmat([[A[:count], shared], [A[count:], None]]))


REDUCIBLE = {
    "graph": lambda: incidence(1500, 240),
    "components": lambda: incidence(700, 243, parts=30),  # with zero columns
    "rays": lambda: with_rays(incidence(900, 240)),
    "offset": lambda: with_offset(incidence(1500, 240, parts=2)),
    "capacities": lambda: with_capacities(incidence(2400, 240, parts=4)),
}


def cgpcne(A, b, iterations):
    """Björck and Elfving's algorithm, by sweeps over the columns themselves."""
    lengths = np.linalg.norm(A, axis=0)
    columns, n = (A / lengths).T, A.shape[1]

    def forward(r):
        s, r = np.zeros(n, A.dtype), r.copy()
        for j in range(n):
            s[j] = np.vdot(columns[j], r)
            r -= RELAXATION * s[j] * columns[j]
        return s

    def backward(p):
        t, q = np.zeros(n, A.dtype), np.zeros_like(b)
        for j in reversed(range(n)):
            t[j] = p[j] - RELAXATION * np.vdot(columns[j], q)
            q += t[j] * columns[j]
        return t, q

    x, r = np.zeros(n, A.dtype), b.copy()
    p = s = forward(r)
    for _ in range(iterations):
        t, q = backward(p)
        gamma = np.vdot(s, s).real
        alpha = gamma / np.vdot(q, q).real
        x, r = x + alpha * t, r - alpha * q
        s = forward(r)
        p = s + np.vdot(s, s).real / gamma * p
        yield x / lengths


@pytest.mark.parametrize("dtype", DOUBLES)
def test_iterates_match_the_twin(alone, dtype):
    A, b = random((400, 90), dtype, density=0.05), random(400, dtype, 1)
    seen = []
    kzlinop.solve(sp.csr_array(A), b, rtol=1e-12, callback=lambda x: seen.append(x.copy()))
    assert len(seen) >= 8
    for x, expected in zip(seen, cgpcne(A, b, 8), strict=False):
        assert_close(x, expected, 1e-12)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("kind", REDUCIBLE)
def test_one_run_finds_the_nearest_minimum(alone, kind, dtype):
    A = in_units(REDUCIBLE[kind](), dtype, decades=3)
    b, x0 = random((A.shape[0], 3), dtype, 1), random((A.shape[1], 3), dtype, 2)
    b[:, 1] = A @ random(A.shape[1], dtype, 3)
    result = kzlinop.solve(A, b, x0=x0, rtol=1e-9)
    assert result.success
    assert {stage.preconditioner for stage in result.stages if stage.iterations} == {"ssor"}
    assert sum(stage.iterations > 0 for stage in result.stages) == 1
    assert_close(result.x, nearest(A, b, x0), 1e-5)
    assert fit_error(A, b[:, 0], result.x[:, 0]) <= 1e-9


def test_a_last_stage_finds_it_where_the_rows_do_not_reduce(alone):
    """Its rows are too long for substitution."""
    A, b = random((1000, 400), density=0.25), random(1000, seed=1)
    A[:, :2] = A[:, 2:4] * 3
    A = sp.csr_array(A)
    result = kzlinop.solve(A, b, rtol=1e-9)
    assert result.status is Status.LEAST_SQUARES
    assert preconditioners(result)[0] == "ssor"
    assert sum(stage.iterations > 0 for stage in result.stages) > 1
    assert_close(result.x, nearest(A, b), 1e-7)


def test_restarts_mend_the_squared_rounding(alone):
    A = in_units(incidence(3000, 400), np.float64)
    b = A @ random(400)
    result = kzlinop.solve(A, b, rtol=1e-14)
    assert result.status is Status.CONVERGED
    assert_solves(A, b, result.x, 1e-14)

    b += 1e-5 * random(3000, seed=1)
    result = kzlinop.solve(A, b, rtol=1e-7)
    assert result.status is Status.LEAST_SQUARES
    assert fit_error(A, b, result.x) <= 1e-7


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 1e-9])
def test_a_direction_that_the_gram_matrix_hides_is_no_success(alone, gap):
    A = with_rays(incidence(2000, 400)).toarray()
    b = random(len(A))
    A[:, 0] = A[:, 1] + gap * b * (A[:, 1] != 0)
    result = kzlinop.solve(sp.csr_array(A), b, rtol=1e-6, maxiter=500)
    assert result.success or gap < 1e-5
    assert not result.success or fit_error(A, b, result.x) <= 1e-6


@pytest.mark.parametrize(("of_A", "of_b"), [(1e-200, 1), (1e200, 1e200), (1, 1e-250)])
def test_extreme_scales(alone, of_A, of_b):
    A, b = incidence(3000, 400), random(3000)
    result = kzlinop.solve(A * of_A, b * of_b, rtol=1e-9)
    assert result.success
    assert_close(result.x * (of_A / of_b), nearest(A, b), 1e-7)


@pytest.fixture(scope="module")
def ranking():
    A, b = incidence(60_000, 9000, parts=3), random(60_000)
    return A, b, scipy.sparse.linalg.lsqr(A, b, atol=1e-13, btol=0)[0]


def test_auto_ranks_by_sweeps(ranking):
    A, b, expected = ranking
    result = kzlinop.solve(A, b, rtol=1e-6)
    assert result.status is Status.LEAST_SQUARES
    assert preconditioners(result)[-1] == "ssor"
    assert result.iterations < kzlinop.solve(A, b, rtol=1e-6, M=None).iterations / 3
    assert_close(result.x, expected, 1e-5)
    assert abs(np.bincount(connected_components(A.T @ A)[1], result.x)).max() < 1e-10


def test_weights_and_a_second_solve(ranking):
    A, b, _ = ranking
    weights = np.random.default_rng(0).uniform(1, 4, len(b))
    solver = kzlinop.Solver(A, weights=weights)
    for rhs in b, b[::-1].copy():
        result = solver.solve(rhs, rtol=1e-8)
        assert preconditioners(result)[-1] == "ssor"
        assert_close(result.x, kzlinop.solve(A, rhs, rtol=1e-8, weights=weights, M=None).x, 1e-6)


def test_it_does_not_apply_to_single_precision_or_damping(ranking):
    A, b, _ = ranking
    single = kzlinop.solve(A.astype(np.float32), b.astype(np.float32), rtol=1e-4)
    for result in single, kzlinop.solve(A, b, damp=0.1, rtol=1e-6):
        assert result.success
        assert "ssor" not in preconditioners(result)


def test_one_long_row_rules_it_out(ranking):
    A, b, _ = ranking
    result = kzlinop.solve(sp.vstack([A, np.ones((1, 9000))], "csr"), np.append(b, 0), rtol=1e-6)
    assert result.success
    assert "ssor" not in preconditioners(result)


@pytest.mark.parametrize("limit", [2e6, 8e6, 30e6])
def test_it_keeps_to_the_limit_on_memory(ranking, monkeypatch, limit):
    """The long rows meet few columns, which a sample misses."""
    A, b, _ = ranking
    rows = np.zeros((2, 9000))
    rows[0, :500], rows[1, -500:] = 1, 1
    A, b = sp.vstack([A, sp.csr_array(rows)], "csr"), np.append(b, [0, 0])
    monkeypatch.setattr(_tuning, "MEMORY_MULTIPLE", 0)
    monkeypatch.setattr(_tuning, "MEMORY_FLOOR", limit)
    peaks, setup = [], ColumnSweeps.setup

    def traced(self, budget):
        tracemalloc.start()
        try:
            setup(self, budget)
        finally:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    monkeypatch.setattr(ColumnSweeps, "setup", traced)
    result = kzlinop.solve(A, b, rtol=1e-6)
    assert result.success
    assert max(peaks, default=0) <= limit
    assert any(s.iterations for s in result.stages if s.preconditioner == "ssor") == (limit > 1e7)
