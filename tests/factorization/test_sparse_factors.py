"""The sparse factorizations, against dense LAPACK and naive symbolic elimination."""

import pickle
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from kzlinop._factorization import (
    FactorizationFailed,
    SparseCholesky,
    SparseLU,
    compiled,
    dense_gram,
    lu,
)
from kzlinop._factorization.supernodes import OUT_OF_WORK, Supernodes, order_nodes

PLENTY = 2**30
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def random_sparse(rng, m, n, density, dtype=np.float64):
    values = rng.standard_normal((m, n))
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal((m, n))
    return (values * (rng.random((m, n)) < density)).astype(dtype)


def with_dependent_columns(rng, B, count):
    B = B.copy()
    for j in rng.choice(B.shape[1], count, replace=False):
        others = rng.choice(B.shape[1], rng.integers(3))
        B[:, j] = B[:, others] @ rng.uniform(0.5, 2, others.size)
    return B


def dummies(*factors):
    rows = np.arange(len(factors[0]))
    blocks = [sp.csr_array((np.ones(rows.size), (rows, levels))) for levels in factors]
    return sp.csr_array(sp.hstack(blocks))


def second_difference(n):
    return sp.csr_array(sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)))


def grid(side, dimensions):
    A = second_difference(side)
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, second_difference(side))
    return sp.csr_array(A)


def factored(plan):
    assert plan.analyse(PLENTY)
    return plan.factor(PLENTY)


def cholesky(B, damp=0.0):
    return factored(SparseCholesky(sp.csr_array(B), damp, np.finfo(B.dtype).eps))


def least_squares(B, b, factor, damp=0.0, iterations=4):
    """Preconditioned CG on the normal equations, until the fit is right to ten digits."""
    x = np.zeros(B.shape[1], np.result_type(B.dtype, b.dtype))
    p, previous = x, 1.0
    for _ in range(iterations):
        s = B.conj().T @ (b - B @ x) - damp * (damp * x)
        z = factor.solve(s)
        gamma = np.vdot(s, z).real
        if gamma <= 1e-20 * np.vdot(b, b).real:
            break
        p, previous = z + gamma / previous * p, gamma
        x = x + gamma / (np.linalg.norm(B @ p) ** 2 + np.linalg.norm(damp * p) ** 2) * p
    return x


def assert_near(actual, expected, tolerance):
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("dtype", DTYPES)
def test_dense_gram_adds_to_the_upper_triangle(dtype):
    rng = np.random.default_rng(0)
    B = random_sparse(rng, 300, 40, rng.random((300, 1)), dtype)
    scale = rng.random(40)
    out = np.ones((40, 40), np.result_type(dtype, np.float64), order="F")
    dense_gram(sp.csr_array(B), scale, out)
    scaled = B * scale
    np.testing.assert_allclose(out, 1 + np.triu(scaled.conj().T @ scaled), atol=1e-12)


def graph_of(pattern):
    pattern = sp.csr_array(pattern)
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)


def eliminated(pattern, order):
    """The pattern of the Cholesky factor, by joining each pivot's neighbours."""
    filled = pattern[np.ix_(order, order)] | np.eye(len(order), dtype=bool)
    for j in range(len(order)):
        below = j + filled[j:, j].nonzero()[0]
        filled[np.ix_(below, below)] = True
    return np.tril(filled)


@pytest.mark.parametrize("seed", range(20))
def test_counts_and_supernodes_match_naive_elimination(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 250)
    pattern = rng.random((n, n)) < rng.uniform(0.2, 4) / n
    pattern[rng.integers(n, size=seed % 3)] = True
    pattern |= pattern.T
    graph = graph_of(pattern)
    order = order_nodes(*graph, np.inf, np.inf) if seed % 2 else rng.permutation(n).astype(np.int32)
    assert sorted(order) == list(range(n))
    fill = eliminated(pattern, order).sum()
    supernodes = Supernodes(*graph, order, np.dtype(float))
    L = eliminated(pattern, supernodes.order)
    assert L.sum() == fill
    np.testing.assert_array_equal(supernodes.counts, L.sum(axis=0))
    _, _, bounds, _, starts, rows, *_ = supernodes.layout
    for s in range(len(bounds) - 1):
        expected = L[:, bounds[s] : bounds[s + 1]].any(axis=1).nonzero()[0]
        np.testing.assert_array_equal(rows[starts[s] : starts[s + 1]], expected)


@pytest.mark.parametrize("shape", [(60, 2), (14, 3)])
def test_the_order_is_about_as_good_as_superlus_minimum_degree(shape):
    A = grid(*shape)
    graph = graph_of(A)
    ours = Supernodes(*graph, order_nodes(*graph, np.inf, np.inf), A.dtype).counts.sum()
    theirs = splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).L.nnz
    assert ours <= 1.2 * theirs


def test_an_ordering_that_runs_out_of_work_is_still_a_permutation():
    order = np.empty(900, np.int32)
    outcome = compiled.minimum_degree(
        *graph_of(grid(30, 2)), 900, -1e4, np.inf, np.inf, np.inf, order
    )
    assert outcome == OUT_OF_WORK
    assert sorted(order) == list(range(900))


@pytest.mark.parametrize("seed", range(12))
def test_the_structural_rank_is_that_of_random_values(seed):
    rng = np.random.default_rng(seed)
    A = random_sparse(rng, 60, 60, rng.uniform(0.02, 0.12))
    assert compiled.count_unmatched(*graph_of(A), 60) == 60 - np.linalg.matrix_rank(A)


@pytest.mark.parametrize("seed", range(60))
def test_cholesky_matches_the_pseudoinverse(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, [300, 60] if seed % 4 else [500, 300])
    B = random_sparse(rng, m, n, rng.choice([2 / n, 6 / n, 0.7]), [float, complex][seed % 2])
    B = with_dependent_columns(rng, B, rng.integers(n) // 2)
    damp = [0.0, 0.0, 0.0, 1e-12, 1e-5, 0.3][seed // 2 % 6]
    U, sigma, Vh = np.linalg.svd(B, full_matrices=False)
    rank = np.count_nonzero(sigma > 1e-13 * sigma[0])
    U, sigma, V = U[:, :rank], sigma[:rank], Vh[:rank].conj().T
    factor = cholesky(B, damp)
    b = rng.standard_normal(m)
    expected = V @ (sigma / (sigma**2 + damp**2) * (U.conj().T @ b))
    assert_near(least_squares(B, b, factor, damp), expected, 1e-8)
    if damp < 1e-3:
        assert factor.nullity == n - rank
        X = random_sparse(rng, n, 3, 1, complex)
        assert_near(factor.without_null(X), V @ (V.conj().T @ X), 1e-9)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_solve_is_a_hermitian_semidefinite_map_in_every_type(dtype, index):
    rng = np.random.default_rng(1)
    dense = with_dependent_columns(rng, random_sparse(rng, 200, 50, 0.08, dtype), 6)
    B = sp.csr_array(dense)
    B.indices, B.indptr = B.indices.astype(index), B.indptr.astype(index)
    for array in (B.data, B.indices, B.indptr):
        array.flags.writeable = False
    factor = factored(SparseCholesky(B, eps=np.finfo(dtype).eps))
    M = factor.solve(np.eye(50, dtype=np.float32))
    inverse = np.linalg.pinv(dense.astype(M.dtype), 1e-5)
    assert_near(M, inverse @ inverse.conj().T, 1000 * np.finfo(dtype).eps)
    assert_near(M, M.conj().T, 1e-13)
    assert np.linalg.eigvalsh(M)[0] > -1e-14
    assert_near(factor.solve(np.arange(50) * 1j), M @ np.arange(50) * 1j, 1e-13)
    assert factor.solve(np.ones((50, 0))).shape == (50, 0)
    with pytest.raises(ValueError, match="V must have shape"):
        factor.solve(np.ones(51))


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (4, 5)])
def test_a_zero_matrix_is_all_null_space(shape):
    factor = cholesky(np.zeros(shape))
    assert factor.nullity == shape[1]
    assert not factor.solve(np.ones(shape[1])).any()
    assert not factor.without_null(np.ones(shape[1])).any()


def test_a_column_of_stored_zeros_is_null():
    B = sp.csr_array(([2.0, 0.0, 0.0], [0, 1, 1], [0, 2, 3]), shape=(2, 2))
    factor = cholesky(B)
    assert factor.nullity == 1
    np.testing.assert_allclose(factor.solve(np.ones(2)), [0.25, 0])


@pytest.mark.parametrize("scale", [1e-170, 1e170])
@pytest.mark.parametrize("damp", [0.0, 0.5])
def test_the_scale_of_the_entries_does_not_matter(scale, damp):
    rng = np.random.default_rng(2)
    B = with_dependent_columns(rng, random_sparse(rng, 120, 40, 0.1), 5)
    s = B.T @ rng.standard_normal(120)
    expected = np.linalg.pinv(B.T @ B + damp**2 * np.eye(40), 1e-12) @ s
    assert_near(cholesky(B * scale, damp * scale).solve(s * scale) * scale, expected, 1e-10)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e9])
@pytest.mark.parametrize("levels", [6, 300])
def test_the_nearest_solution_in_raw_units(unit, levels):
    rng = np.random.default_rng(3)
    m = 3000
    D = dummies(np.arange(m) % levels, rng.integers(5, size=m)).toarray()
    regressors = rng.random((m, 2)) * unit
    B = np.hstack([np.ones((m, 1)), D, regressors, 3 * regressors[:, :1]])
    null = np.zeros((B.shape[1], 3))
    null[0, :2] = -1
    null[1 : levels + 1, 0] = null[levels + 1 : -3, 1] = 1
    null[-3, 2], null[-1, 2] = 3, -1
    x = rng.standard_normal(B.shape[1]) * np.r_[np.ones(levels + 6), np.ones(3) / unit]
    x -= null @ np.linalg.solve(null.T @ null, null.T @ x)
    factor = cholesky(B)
    assert factor.nullity == 3
    found = least_squares(B, B @ x, factor)
    assert_near(found[:-3], x[:-3], 1e-8)
    assert_near(found[-3:], x[-3:], 1e-8)


@pytest.mark.parametrize("groups", [2, 150])
def test_null_vectors_that_one_tiny_column_makes_nearly_parallel(groups):
    rng = np.random.default_rng(4)
    units = np.array([1e-12, 1.0, 2.0, 3.0])
    B = sp.csr_array(scipy.linalg.block_diag(*np.multiply.outer(rng.random((groups, 3)), units)))
    v = rng.standard_normal((groups, 4))
    expected = np.outer(v @ units, units) / (units @ units)
    np.testing.assert_allclose(cholesky(B).without_null(v.ravel()), expected.ravel(), rtol=1e-8)


def test_thousands_of_components_keep_a_sparse_null_space():
    rng = np.random.default_rng(5)
    workers = np.arange(12_000).repeat(3)
    firms = workers // 4 * 2 + rng.integers(2, size=workers.size)
    effects = dummies(workers, firms)
    components, labels = connected_components(effects.T @ effects)
    B = sp.csr_array(sp.hstack([effects, np.ones((workers.size, 1))]))
    plan = SparseCholesky(B)
    assert plan.analyse(2e7)
    factor = plan.factor(2e7)
    assert factor.nullity == components + 1 > 3000
    b = rng.standard_normal(workers.size)
    x = least_squares(B, b, factor)
    assert abs(B.T @ (b - B @ x)).max() < 1e-8
    signs = np.where(np.arange(labels.size) < 12_000, 1, -1)
    assert abs(np.bincount(labels, signs * x[:-1])).max() < 1e-10
    assert x[:12_000].sum() == pytest.approx(x[-1], abs=1e-9)


def test_nested_effects_cost_no_solve_for_each_null_vector():
    rng = np.random.default_rng(12)
    workers = np.arange(10_000).repeat(4)
    firms = workers // 10 * 3 + rng.integers(5, size=workers.size)
    industries = firms // 3
    plan = SparseCholesky(dummies(workers, firms, industries))
    assert plan.analyse(PLENTY)
    factor = plan.factor(PLENTY, cost_limit=5 * plan.cost)
    assert factor.nullity == industries.max() + 2
    v = factor.without_null(rng.standard_normal(10_000 + firms.max() + industries.max() + 2))
    by_firm, by_industry = np.split(v[10_000:], [firms.max() + 1])
    sums = np.bincount(np.arange(by_firm.size) // 3, by_firm)
    np.testing.assert_allclose(sums, by_industry, atol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("damp", [0.0, 1e-5, 1.0])
def test_dense_rows_stay_out_of_the_factor_but_count_for_the_rank(dtype, damp):
    rng = np.random.default_rng(6)
    n = 400
    sparse = np.diff(np.eye(n), axis=0)[np.arange(n - 1) % 50 != 7]
    sparse[:, 100:102] = 0
    B = np.vstack([sparse, random_sparse(rng, 3, n, 0.9, dtype)])
    factor = cholesky(B, damp)
    assert factor.bytes < n * n * B.itemsize / 4
    b = rng.standard_normal(len(B))
    U, sigma, Vh = np.linalg.svd(B, full_matrices=False)
    gains = np.divide(sigma, sigma**2 + damp**2, out=0 * sigma, where=sigma > 1e-12)
    assert_near(least_squares(B, b, factor, damp), Vh.conj().T @ (gains * (U.conj().T @ b)), 1e-8)
    assert damp == 1 or factor.nullity == n - np.count_nonzero(gains)


@pytest.mark.parametrize("smallest", [1e-6, 1e-8, 1e-10])
def test_small_singular_values_are_not_taken_for_null(smallest):
    rng = np.random.default_rng(7)
    U, V = (np.linalg.qr(rng.standard_normal((rows, 37)))[0] for rows in (90, 40))
    B = U * np.geomspace(1, smallest, 37) @ V.T
    factor = cholesky(B)
    assert factor.nullity == 3
    assert 0.03 < factor.condition * smallest < 30
    b = U.sum(axis=1)
    assert_near(B @ least_squares(B, b, factor), b, 1e-14 / smallest)


def test_a_long_beam_is_solved_though_its_gram_matrix_is_singular():
    B = second_difference(30_000)
    factor = cholesky(B)
    assert factor.nullity == 0
    b = np.ones(30_000)
    assert_near(B @ least_squares(B, b, factor), b, 1e-6)


@pytest.mark.parametrize("plan", [SparseCholesky, SparseLU])
def test_analysis_gives_up_within_its_limits(plan):
    rng = np.random.default_rng(8)
    n = 20_000
    where = np.arange(n).repeat(6), rng.integers(n, size=6 * n)
    B = sp.csr_array(sp.csr_array((np.ones(6 * n), where), shape=(n, n)) + sp.identity(n))
    tracemalloc.start()
    try:
        assert not plan(B).analyse(4e7)
        assert tracemalloc.get_traced_memory()[1] < 4e7
    finally:
        tracemalloc.stop()
    assert not plan(B).analyse(np.inf, cost_limit=1e8)
    with pytest.raises(FactorizationFailed):
        plan(B).factor(1e6)


@pytest.mark.parametrize("plan", [SparseCholesky, SparseLU])
def test_the_announced_memory_is_near_the_peak(plan):
    planned = plan(grid(100, 2))
    tracemalloc.start()
    try:
        factored(planned)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 * planned.bytes < peak < 1.2 * planned.bytes
    assert planned.least_cost < planned.analysis_cost + planned.cost


def test_a_null_space_beyond_the_memory_limit_fails():
    plan = SparseCholesky(sp.csr_array(np.random.default_rng(9).standard_normal((150, 300))))
    assert plan.analyse(PLENTY)
    with pytest.raises(FactorizationFailed, match="null space"):
        plan.factor(plan.bytes + 1e5)


@pytest.mark.parametrize("seed", range(24))
def test_lu_matches_lapack_whatever_the_units_and_the_diagonal(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 400)
    A = random_sparse(rng, n, n, rng.choice([2 / n, 5 / n, 0.5]), [float, complex][seed % 2])
    A += np.diag(rng.choice([-1, 1], n) * rng.uniform(1, 2, n))
    if seed % 3 == 0:
        A = A[rng.permutation(n)]
    rows, columns = 10.0 ** rng.uniform(-6, 6, (2, n, 1))
    rows *= [1, 1e170, 1e-170, 1][seed % 4]
    factor = factored(SparseLU(sp.csr_array(rows * A * columns.T)))
    b = rng.standard_normal((n, 2))
    x = np.zeros((n, 2))
    for _ in range(3):
        x = x + columns * factor.solve(rows * (b - A @ x))
    assert_near(x, scipy.linalg.solve(A, b), 1e-14 * np.linalg.cond(A))


def test_lu_copes_with_penalty_rows():
    n = 100_000
    A = second_difference(n)
    A.data[[0, -1]] += 1e9
    factor = factored(SparseLU(A))
    x = np.sin(np.arange(n) / 1000)
    assert_near(factor.solve(A @ x), x, 1e-6)
    assert 1e8 < factor.condition < 1e11


def test_lu_does_not_take_bad_units_for_singularity():
    n = 20_000
    rows, columns = 10.0 ** np.random.default_rng(13).uniform(-8, 8, (2, n))
    A = sp.csr_array(sp.diags(rows) @ second_difference(n) @ sp.diags(columns))
    x = np.sin(np.arange(n) / 1000)
    assert_near(columns * factored(SparseLU(A)).solve(A @ (x / columns)), x, 1e-6)


def test_lu_solves_a_saddle_point_system():
    rng = np.random.default_rng(10)
    C = sp.csr_array(random_sparse(rng, 100, 400, 0.005) + np.eye(100, 400))
    A = sp.csr_array(sp.bmat([[grid(20, 2), C.T], [C, None]]))
    factor = factored(SparseLU(A))
    b = rng.standard_normal(500)
    x = factor.solve(b)
    assert_near(x + factor.solve(b - A @ x), scipy.linalg.solve(A.toarray(), b), 1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_lu_refuses_a_singular_matrix(seed):
    rng = np.random.default_rng(seed)
    dtype = DTYPES[seed % 4]
    A = random_sparse(rng, 80, 80, 0.1, dtype) + np.eye(80, dtype=dtype)
    if seed % 3 == 0:
        A[:, 5] = A[:, 6:9] @ rng.random(3)
    elif seed % 3 == 1:
        A[:3, 2:] = 0
    else:
        A[17] = 0
    with pytest.raises(FactorizationFailed):
        SparseLU(sp.csr_array(A), np.finfo(dtype).eps).factor(PLENTY)


@pytest.mark.parametrize(
    ("text", "error", "match"),
    [
        ("Factor is exactly singular", FactorizationFailed, "singular"),
        ("SUPERLU_MALLOC fails for buf in intCalloc() at line 173", MemoryError, "memory"),
        ("Malloc fails for local work[]. at line 126", MemoryError, "memory"),
    ],
)
def test_superlus_lack_of_memory_is_not_blamed_on_the_matrix(monkeypatch, text, error, match):
    monkeypatch.setattr(lu, "splu", mock.Mock(side_effect=RuntimeError(text)))
    shifted = sp.csr_array(grid(10, 2)[np.roll(np.arange(100), 50)])
    with pytest.raises(error, match=match):
        SparseLU(shifted).factor(PLENTY)


def test_a_refusal_gives_its_own_reason():
    for A, limit, reason in [
        (sp.csr_array(np.diag([1.0, 0, 1])), PLENTY, "zero row"),
        (grid(10, 2), 1e3, "exceed a limit"),
    ]:
        with pytest.raises(FactorizationFailed, match=reason):
            SparseLU(A).factor(limit)


def factors_of_every_kind():
    A = grid(30, 2)
    shifted = sp.csr_array(A[np.roll(np.arange(900), 450)])
    shifted.sort_indices()
    return [cholesky(A[:800]), factored(SparseLU(A)), factored(SparseLU(shifted))]


def test_factors_survive_pickling_and_serve_several_threads():
    vectors = np.random.default_rng(11).standard_normal((32, 900))
    for factor in factors_of_every_kind():
        expected = [factor.solve(v) for v in vectors]
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(pickle.loads(pickle.dumps(factor)).solve, vectors))
        assert_near(np.array(found), np.array(expected), 1e-12)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_ctrl_c_stops_the_compiled_factorization():
    plan = SparseCholesky(grid(24, 3))
    assert plan.analyse(PLENTY)
    calls = []

    def interrupt(number, frame):
        # Python would run the handler only once, after a compiled call that never looked.
        calls.append(frame.f_lasti if "compiled" in frame.f_code.co_names else None)
        if calls[-1] is not None and calls[-3:] == calls[-1:] * 3:
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.002, 0.002)
    try:
        with pytest.raises(KeyboardInterrupt):
            plan.factor(PLENTY)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
