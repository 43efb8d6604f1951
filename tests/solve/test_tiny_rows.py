"""A row method that fails on noise in tiny rows says so, and only then."""

import re

import numpy as np
import pytest
from helpers import assert_close, random

from kzlinop import solve

SCALES = np.where(np.arange(300) % 60, 1, 1e-6)
A, X = SCALES[:, None] * random((300, 20)), np.abs(random(20, seed=1))
NOISY = A @ X + 0.01 * random(300, seed=2)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "rk"},
        {"method": "rk", "bounds": (0, None), "relax": 0.3},
        {"method": "ark", "M": "columns"},
        {"method": "sark"},
    ],
)
@pytest.mark.parametrize("units", [1, 1e-100, 1e100])
def test_the_cause_is_named_and_the_remedy_works(form, options, units):
    options = {"maxiter": 10, "lstsq": False, "rng": 0, **options}
    message = solve(form(units * A), units * NOISY, **options).message
    limit = re.search(r"noise in rows that are tiny.* below (\S+) \(5 nonzero", message)[1]
    kept = units * np.linalg.norm(A, axis=1) >= float(limit)
    result = solve(form(units * A), units * NOISY, weights=kept, **options)
    assert_close(result.x, X, 0.02)
    assert "tiny" not in result.message


@pytest.mark.parametrize(
    ("b", "options"),
    [
        (A @ X, {"method": "rk"}),  # no noise
        (A @ X + 0.01 * SCALES * random(300), {"method": "rk"}),  # noise in proportion
        (A @ X + 1e3 * (SCALES < 1), {"method": "rk"}),  # far more than noise
        (NOISY, {"method": "cgnr"}),
        (NOISY, {"method": "rk", "damp": 1}),
    ],
)
def test_other_failures_are_not_blamed_on_them(b, options):
    result = solve(A, b, rtol=0, maxiter=1, lstsq=False, rng=0, **options)
    assert not result.success
    assert "tiny" not in result.message
