"""A sparsity pattern is ordered once, whatever values it is given."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close
from problems import convection_diffusion

from kzlinop._factorization import Analyses, SparseCholesky, SparseLU, supernodes

PLENTY = 2**30
MESH = convection_diffusion(12)
V = np.cos(np.arange(144.0))


@pytest.fixture
def orderings():
    with mock.patch.object(supernodes, "order_nodes", wraps=supernodes.order_nodes) as spy:
        yield spy


def with_new_values(A, seed):
    A = A.copy()
    A.data *= np.random.default_rng(seed).uniform(0.9, 1.1, A.nnz)
    return A


def assert_inverts_gram(A, damp, analyses):
    factor = SparseCholesky(A, damp, analyses=analyses).factor(PLENTY)
    gram = (A.conj().T @ A).toarray() + damp**2 * np.eye(A.shape[1])
    assert_close(factor.solve(V), np.linalg.solve(gram, V), 1e-8)


@pytest.mark.parametrize("shift", [0, 5], ids=["diagonal pivots", "row exchanges"])
def test_lu_keeps_its_analysis(orderings, shift):
    analyses, prices = Analyses(), []
    for seed in range(3):
        A = with_new_values(MESH[np.roll(np.arange(144), shift)], seed)
        lu = SparseLU(A, analyses=analyses)
        prices.append(lu.analysis_cost)
        assert_close(A @ lu.factor(PLENTY).solve(V), V, 1e-10)
    assert orderings.call_count == 1
    assert prices[0] > prices[1] == prices[2]


def test_another_pattern_with_the_same_counts_is_ordered_anew(orderings):
    analyses, shuffled = Analyses(), MESH[:, np.random.default_rng(0).permutation(144)]
    shuffled.sort_indices()
    assert_inverts_gram(MESH, 0.1, analyses)
    price = SparseCholesky(MESH, analyses=analyses).analysis_cost
    assert SparseCholesky(shuffled, analyses=analyses).analysis_cost == price
    assert price < SparseCholesky(MESH).analysis_cost
    assert_inverts_gram(shuffled, 0.1, analyses)
    assert orderings.call_count == 2


def test_entries_that_cancel_in_the_gram_matrix_keep_their_place(orderings):
    analyses = Analyses()
    orthogonal = sp.csr_array(sp.kron(sp.identity(72), [[1.0, 1.0], [1.0, -1.0]]))
    assert_inverts_gram(orthogonal, 0.0, analyses)
    assert_inverts_gram(with_new_values(orthogonal, 0), 0.0, analyses)
    assert orderings.call_count == 1


def test_a_kept_analysis_is_held_to_the_limits_and_priced_for_its_type():
    analyses = Analyses()
    real, complex_ = (SparseCholesky(A, analyses=analyses) for A in (MESH, MESH * 1j))
    assert real.analyse(PLENTY)
    assert not SparseCholesky(MESH, analyses=analyses).analyse(real.bytes - 1)
    alone = SparseCholesky(MESH * 1j)
    assert complex_.analyse(PLENTY) == alone.analyse(PLENTY)
    assert (complex_.cost, complex_.bytes) == (alone.cost, alone.bytes)


@pytest.mark.parametrize(("tight", "expected"), [(False, 2), (True, 3)])
def test_older_analyses_go_where_memory_is_short(orderings, tight, expected):
    analyses, small = Analyses(), convection_diffusion(3)
    assert SparseCholesky(MESH, analyses=analyses).analyse(PLENTY)
    assert SparseCholesky(small, analyses=analyses).analyse(20_000 if tight else PLENTY)
    assert SparseCholesky(MESH, analyses=analyses).analyse(PLENTY)
    assert orderings.call_count == expected


def test_threads_share_them():
    analyses, wider = Analyses(), sp.csr_array(MESH @ MESH)
    wider.sort_indices()
    matrices = [with_new_values(A, seed) for seed in range(8) for A in (MESH, wider)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda A: assert_inverts_gram(A, 0.5, analyses), matrices))
