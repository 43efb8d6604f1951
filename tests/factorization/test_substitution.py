"""Null vectors by substitution, against LAPACK's."""

import tracemalloc

import numpy as np
import problems
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from helpers import assert_close, random

from kzlinop._factorization.arrays import Compressed
from kzlinop._factorization.substitution import null_vectors

DOUBLES = [np.float64, np.complex128]


def found_in(A, thorough=False, memory=1e9):
    A = sp.csr_array(A)
    lengths = scipy.sparse.linalg.norm(A, axis=0)
    scale = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    with np.errstate(all="ignore"):
        return null_vectors(Compressed.of(A), scale, memory, thorough)


def lapacks(A):
    """An orthonormal basis, with the rank decided on unit columns."""
    A = A.toarray()
    lengths = np.linalg.norm(A, axis=0)
    lengths[lengths == 0] = 1
    null = scipy.linalg.null_space(np.linalg.qr(A / lengths, "r"), 1e-11)
    return np.linalg.qr(null / lengths[:, None])[0]


def in_units(A, dtype, decades=2, seed=0):
    """With random scales, and signs or phases, for the rows and the columns."""
    rng = np.random.default_rng(seed)
    rows, columns = (random(size, dtype, seed + size) for size in A.shape)
    rows *= rng.uniform(0.5, 2, len(rows)) / abs(rows)
    columns *= 10 ** rng.uniform(0, decades, len(columns)) / abs(columns)
    return sp.csr_array(sp.diags(rows) @ A @ sp.diags(columns))


def effects(*levels, m=500, seed=0):
    return problems.ratings(m, levels, seed=seed)[0]


def with_covariates(A, seed=0):
    """Three that vary freely, and two that the effects explain, up to rounding."""
    explained = A @ random((A.shape[1], 2), seed=seed)
    return sp.hstack([A, sp.csr_array(np.c_[random((A.shape[0], 3), seed=1), explained])], "csr")


def age_period_cohort():
    """Beside the constants, a linear trend can move from one factor to the others."""
    age, period = np.random.default_rng(0).integers(30, size=(2, 900))
    return sp.csr_array(np.c_[np.eye(30)[age], np.eye(30)[period], np.eye(59)[period - age + 29]])


def curvature(size=9):
    """All second differences on a grid, which planes satisfy."""
    first, second, same = (np.diff(np.eye(size), order, axis=0) for order in (1, 2, 0))
    pairs = (second, same), (same, second), (first, first)
    return sp.csr_array(np.vstack([np.kron(*pair) for pair in pairs]))


KINDS = {
    "network": lambda: problems.unwrapping(5)[0],
    "forest": lambda: problems.unwrapping(5)[0][::3],
    "two factors": lambda: effects(200, 100),
    "four factors": lambda: effects(150, 40, 12, 3),
    "few rows": lambda: effects(100, 80, 5, m=120),
    "covariates": lambda: with_covariates(effects(120, 40)),
    "age, period and cohort": age_period_cohort,
    "curvature": curvature,
    "full rank": lambda: problems.pose_graph(40)[0],
}


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_null_space_is_lapacks(kind, dtype):
    A = in_units(KINDS[kind](), dtype)
    null, expected, x = found_in(A), lapacks(A), random(A.shape[1], dtype, 5)
    assert null.complete
    assert null.dimension + (abs(A).sum(axis=0) == 0).sum() == expected.shape[1]
    assert_close(null.remove_from(x), x - expected @ (expected.conj().T @ x), 1e-10)


def test_the_second_order_copes_with_three_large_factors():
    A = problems.ratings(20_000, (4000, 500, 200), skew=1)[0]
    assert not found_in(A).complete
    null = found_in(A, thorough=True)
    assert (null.dimension, null.complete) == (2, True)
    shift = np.repeat([1.0, -3.0, 2.0], (4000, 500, 200))
    assert abs(null.remove_from(shift)).max() < 1e-11


def test_short_vectors_are_found_beside_a_part_that_does_not_reduce():
    core = random((150, 100))
    core[:, 0] = core[:, 1:].sum(axis=1)
    pairs = sp.kron(sp.identity(80), [[1.0, 2.0]])
    A = sp.csr_array(sp.bmat([[sp.csr_array(core), None], [sp.eye(80, 100), pairs]]))
    null, x = found_in(A, thorough=True), random(260)
    assert (null.dimension, null.complete) == (80, False)
    assert_close(A @ null.remove_from(x), A @ x, 1e-14)


@pytest.mark.parametrize(
    "A",
    [
        np.eye(60) - 2 * np.eye(60, k=-1),
        [[1, -1, 0], [0, 1, -1], [-1, 0, 1 + 1e-12]],
        [[1, -1], [1e-15, 0]],
    ],
    ids=["doubling", "nearly balanced", "weakly held"],
)
def test_nothing_is_claimed_where_rounding_decides_the_rank(A):
    assert found_in(A, thorough=True)[1:] == (0, False)


def test_what_it_claims_of_random_matrices_is_true():
    """Their entries differ widely, and some columns nearly depend on others."""
    complete = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        m, n = rng.integers(1, 50, 2)
        A = random((m, n), DOUBLES[seed % 2], seed, density=rng.uniform(1, 5) / n)
        A = A.round() if seed % 3 else A * 10 ** rng.uniform(-2, 2, (m, n))
        A[:, -1] = A[:, :3].sum(axis=1) * (1 + 10 ** rng.uniform(-20, -4) * rng.random(m))
        null, lengths = found_in(A, thorough=True), np.linalg.norm(A, axis=0)
        live = lengths > 0
        values = np.linalg.svd(A[:, live] / lengths[live], compute_uv=False)
        values = np.r_[values, np.zeros(live.sum() - len(values))]
        assert (values < 1e-12).sum() >= null.dimension
        assert not null.complete or (values < 1e-11).sum() == null.dimension
        x = random(n, A.dtype, seed)
        assert np.linalg.norm(A @ (null.remove_from(x) - x)) <= 1e-11 * np.linalg.norm(A)
        complete += null.complete
    assert complete > 150


@pytest.mark.parametrize("memory", [1e6, 4e6, 1e7, 3e7])
def test_it_keeps_to_the_limit_on_memory(memory):
    A = problems.ratings(20_000, (4000, 500, 200), skew=1)[0]
    tracemalloc.start()
    null = found_in(A, thorough=True, memory=memory)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= max(memory, 3 * A.data.nbytes + 3 * A.indices.nbytes)
    assert null.complete or memory < 1e7
