"""`auto` spends little more than the best of its candidates would have: in counts, not seconds."""

import numpy as np
import pytest
import scipy.sparse
from helpers import random, with_spectrum
from problems import (
    banded,
    convection_diffusion,
    dense_table,
    fixed_effects,
    gaussian,
    pose_graph,
    power_law,
    right_side,
    tomography,
    with_noise,
)

from kzlinop import solve
from kzlinop._strategy import tables

# Finding out which is best costs something. The worst of these problems takes a little less.
FACTOR = 4


def solvable(A):
    return A, right_side(A), {}


def sparse(m, n, density):
    return scipy.sparse.csr_array(random((m, n), density=density))


PROBLEMS = {
    "three clusters": lambda: solvable(with_spectrum(900, 400, np.repeat([1, 0.1, 0.01], 100))),
    "tall and dense": lambda: solvable(gaussian(2000, 400)),
    "square and dense": lambda: solvable(power_law(400, 400, 0.9)),
    "tall and sparse": lambda: solvable(sparse(4000, 1500, 0.01)),
    "wide and sparse": lambda: solvable(sparse(1500, 4000, 0.01)),
    "banded": lambda: solvable(banded(5000, 50)),
    "mesh": lambda: solvable(convection_diffusion(70, 0.01)),
    "pose graph": lambda: (*pose_graph(1500), {}),
    "fixed effects": lambda: (*fixed_effects(20_000, (2000, 300)), {}),
    "raw units": lambda: (*dense_table(3000, 100), {}),
    "noisy and easy": lambda: (sparse(6000, 1500, 0.01), random(6000), {}),
    "damped scan": lambda: (A := tomography(40, 60), with_noise(right_side(A), 0.02), {"damp": 2}),
}


def operations(A, b, **options):
    result = solve(A, b, rtol=1e-7, history=True, rng=0, **options)
    return result.history.operations[-1] if result.success and result.iterations else np.inf


@pytest.mark.parametrize("make", PROBLEMS.values(), ids=PROBLEMS)
def test_auto_is_within_a_factor_of_its_best_candidate(monkeypatch, make):
    A, b, options = make()
    spent, alone = operations(A, b, **options), []
    for row in tables.AUTO:
        # Dense factorizations of the larger matrices are slow to try, and never the best.
        if "Dense" not in str(row.preconditioner) or min(A.shape) < 500:
            with monkeypatch.context() as patch:
                patch.setattr(tables, "AUTO", (row,))
                alone.append(
                    operations(A, b, maxiter=300 if row.accuracy == 0 else None, **options)
                )
    assert spent <= FACTOR * min(alone) < np.inf
