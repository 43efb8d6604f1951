"""Paths with penalties and constraints."""

import numpy as np
import problems
import pytest
from helpers import assert_close, random
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator

from kzlinop import L1, Tikhonov, TotalVariation, differences, path, solve
from kzlinop._path import freedom

TRUTH = np.repeat([0.0, 1, 0, 2, 0], 6)
A = random((45, 30))
b = A @ TRUTH + random(45, seed=1)
L = differences(30)


def as_operator(A):
    return LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)


PENALTIES = {
    "Tikhonov": [Tikhonov(2, L, 0.1)],
    "Tikhonov by products": [Tikhonov(2, as_operator(L))],
    "lasso": [L1(np.arange(30) % 10)],
    "TV": [TotalVariation(2, 30)],
    "mixed": [L1(1, L), Tikhonov(0.5, L)],
}
FURTHER = {
    "alone": {},
    "weights, bounds and damp": {"weights": np.arange(45) % 4, "bounds": (0, 1.8), "damp": 0.3},
}


@pytest.mark.parametrize("penalties", PENALTIES.values(), ids=PENALTIES)
@pytest.mark.parametrize("further", FURTHER.values(), ids=FURTHER)
@pytest.mark.parametrize("form", [np.asarray, as_operator])
def test_a_scale_multiplies_every_strength(penalties, further, form):
    found = path(form(A), b, [0.5, 0, 4], rule=None, penalty=penalties, rtol=1e-7, **further)
    for scale, result in zip(found.scales, found.results, strict=True):
        options = further | {"damp": scale * further.get("damp", 0)}
        alone = solve(A, b, penalty=[p.scaled(scale) for p in penalties], rtol=1e-9, **options)
        assert result.success
        assert result.objective == pytest.approx(alone.objective, 1e-6)


@pytest.mark.parametrize("damp", [0, 0.2])
@pytest.mark.parametrize(("probed", "tolerance"), [(False, 1e-5), (True, 0.3)])
def test_gcv_for_a_tikhonov_penalty(monkeypatch, damp, probed, tolerance):
    monkeypatch.setattr(freedom, "SVD_COST", 1e9 if probed else freedom.SVD_COST)
    scales, R = np.logspace(2, -1, 7), np.vstack([L.toarray(), damp * np.eye(30)])
    found = path(A, b, scales, rule="gcv", penalty=Tikhonov(1, L, 0.5), damp=damp, rtol=1e-9)
    for scale, score, result in zip(scales, found.scores, found.results, strict=True):
        inverse = np.linalg.pinv(np.vstack([A, scale * R]))
        assert_close(result.x, inverse @ np.r_[b, np.full(29, scale / 2), np.zeros(30)], 1e-7)
        left = 45 - np.trace(A @ inverse[:, :45])
        assert score == pytest.approx(45 * (result.residual_norm / left) ** 2, tolerance)


@pytest.mark.parametrize("name", ["Tikhonov", "lasso", "TV"])
def test_the_default_range_and_rule_find_a_good_strength(name):
    found = path(A, b, penalty=PENALTIES[name])
    errors = [np.linalg.norm(result.x - TRUTH) for result in found.results]
    assert ("'gcv'" if name == "Tikhonov" else "'holdout'") in found.message
    assert "range" not in found.message
    assert np.linalg.norm(found.best.x - TRUTH) <= 1.5 * min(errors) < errors[0]


def test_constraints_hold_at_every_scale():
    found = path(A, b, [9, 3, 1], constraints=LinearConstraint(np.ones((1, 30)), 10, 10))
    assert [result.x.sum() for result in found.results] == pytest.approx([10] * 3, 1e-5)
    assert "'holdout'" in found.message


def test_smoothing_shares_work_too():
    A = problems.tomography(20, 24)
    b, smooth = problems.right_side(A), Tikhonov(1, differences((20, 20)))
    options = {"method": "cgnr", "reorthogonalize": False, "damp": 0.3}
    found = path(A, b, np.logspace(0, 2, 20), rule=None, penalty=smooth, **options)
    alone = [
        solve(A, b, penalty=smooth.scaled(s), **options | {"damp": 0.3 * s}) for s in found.scales
    ]
    assert sum(r.iterations for r in found.results) < 0.7 * sum(r.iterations for r in alone)


def test_what_cannot_be_scaled_or_scored():
    with pytest.raises(ValueError, match="strength of 0"):
        path(A, b, penalty=L1(0))
    with pytest.raises(ValueError, match="use rule='holdout'"):
        path(A, b, penalty=L1(1), rule="gcv")
