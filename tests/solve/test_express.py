"""A plain call on a small matrix skips the driver, and nobody can tell."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
from helpers import random, with_spectrum

from kzlinop import solve
from kzlinop._solve import System


def small_system(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, rng.choice([12, 120]), 2)
    dtype = rng.choice([float, complex])
    values = np.geomspace(1, 10 ** -rng.exponential(1), rng.integers(1, min(m, n) + 1))
    A = with_spectrum(m, n, values, dtype, seed) * 10 ** rng.choice([0, 0, -150.0, 40])
    A *= 10 ** (rng.choice([0, 0, 0, 4]) * rng.random((m, 1)))
    b = A @ random(n, dtype, seed) + rng.choice([0, 0, 0, 1]) * np.abs(A).max() * random(m)
    return rng.choice([np.asarray, scipy.sparse.csr_array])(A), b, 10 ** -rng.uniform(0, 15)


def test_the_result_is_the_drivers_to_the_bit(monkeypatch):
    driven, drive = [], System.solve
    monkeypatch.setattr(System, "solve", lambda *call: (driven.append(1), drive(*call))[1])
    for seed in range(500):
        A, b, rtol = small_system(seed)
        plain, watched = solve(A, b, rtol=rtol), solve(A, b, rtol=rtol, callback=lambda x: None)
        for field in dataclasses.fields(plain):
            if field.name != "elapsed":
                one, other = getattr(plain, field.name), getattr(watched, field.name)
                assert np.array_equal(one, other) if field.name == "x" else one == other, seed
    assert 650 < len(driven) < 900  # so both ways were taken


@pytest.mark.parametrize("b", [[0.0, 0], [np.nan, 1], [1.0, 1, 1]])
def test_odd_right_hand_sides_go_the_usual_way(b):
    if b[0] == 0:
        assert solve(np.eye(2), np.array(b)).iterations == 0
    else:
        with pytest.raises(ValueError, match=r"^b "):
            solve(np.eye(2), np.array(b))
