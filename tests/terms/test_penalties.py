"""The penalties as objects, and the rows that they become."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from kzlinop import L1, Tikhonov, TotalVariation, differences
from kzlinop._terms.reading import read_terms

GRIDS = [(1,), (7,), (4, 5), (1, 6), (3, 2, 4)]


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("grid", GRIDS)
def test_differences_are_numpys(grid, order):
    x = np.random.default_rng(0).standard_normal(grid)
    L = differences(grid, order)
    expected = np.concatenate([np.diff(x, order, axis).ravel() for axis in range(x.ndim)])
    assert isinstance(L, scipy.sparse.csr_array)
    np.testing.assert_allclose(L @ x.ravel(), expected, atol=1e-14)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("grid", GRIDS)
def test_total_variation_is_the_same_with_and_without_its_matrix(grid, isotropic):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(grid)
    _, terms = read_terms(TotalVariation(3, grid, isotropic), None, x.size)
    steps = np.array([np.diff(x, 1, axis, append=x.take([-1], axis)) for axis in range(x.ndim)])
    expected = np.linalg.norm(steps, axis=0).sum() if isotropic else abs(steps).sum()
    image, u = terms.times(x.ravel()), rng.standard_normal(terms.shape[0])
    assert terms.value(image) == pytest.approx(3 * expected)
    np.testing.assert_allclose(image, terms.matrix @ x.ravel(), atol=1e-14)
    np.testing.assert_allclose(terms.adjoint(u), terms.matrix.T @ u, atol=1e-14)


def examples():
    return [
        Tikhonov(2, differences(4), [1, 2, 3]),
        Tikhonov(2, np.eye(4) * 1j),
        L1(2),
        L1([2, 0, 1], differences(4).toarray()),
        TotalVariation(2, (2, 2), isotropic=False),
    ]


@pytest.mark.parametrize("index", range(5))
def test_a_penalty_is_a_value(index):
    penalty, twin = examples()[index], examples()[index]
    assert type(penalty).__module__ == "kzlinop"
    assert penalty == twin == pickle.loads(pickle.dumps(penalty)) == copy.deepcopy(penalty)
    assert hash(penalty) == hash(twin)
    assert [other == penalty for other in examples()].count(True) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        penalty.strength = 1
    tripled = penalty.scaled(3)
    assert np.array_equal(tripled.strength, 3 * twin.strength)
    assert tripled != penalty == twin


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_a_penalty_keeps_its_own_copy(form):
    L, strength = form(np.eye(3)), np.ones(3)
    penalty = L1(strength, L)
    L *= 2
    strength *= 2
    assert penalty == L1(np.ones(3), form(np.eye(3)))
    with pytest.raises(ValueError, match="read-only"):
        penalty.strength[0] = 2


def test_a_matrix_inside_an_operator_is_used_as_one():
    assert L1(1, 2 * aslinearoperator(differences(5))) == L1(1, 2 * differences(5))


def read(penalty=None, constraints=None):
    return read_terms(penalty, constraints, 4)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: L1(-1), ValueError, "strength must be a finite number >= 0"),
        (lambda: L1([1, np.nan]), ValueError, r"strength\[1\] is nan"),
        (lambda: L1([1, 2], np.eye(3)), ValueError, "strength must have 3 entries"),
        (lambda: L1("1"), TypeError, "strength must be a real number"),
        (lambda: L1(1, 1j * np.eye(3)), TypeError, "L must be real"),
        (lambda: L1(1, np.ones(3)), ValueError, "L must be a 2-D"),
        (lambda: L1(1, [[np.inf]]), ValueError, "L contains NaN"),
        (lambda: L1(1, LinearOperator((2, 2), np.cumsum)), ValueError, "L has no rmatvec"),
        (lambda: L1(1).scaled(-1), ValueError, "factor must be a finite number"),
        (lambda: Tikhonov(np.inf, np.eye(3)), ValueError, "strength must be a finite"),
        (lambda: Tikhonov([1, 2], np.eye(2)), TypeError, "strength must be a real number"),
        (lambda: Tikhonov(1, None), (TypeError, ValueError), "L must be"),
        (lambda: Tikhonov(1, np.eye(3), [1, 2]), ValueError, "target must have 3 entries"),
        (lambda: Tikhonov(1, np.eye(3), np.nan), ValueError, "target contains NaN"),
        (lambda: TotalVariation(np.nan, 4), ValueError, "strength must be a finite"),
        (lambda: TotalVariation(1, (2.5, 2)), TypeError, "shape must be an integer"),
        (lambda: TotalVariation(1, (0, 2)), ValueError, "shape must have"),
        (lambda: TotalVariation(1, 2, 2), TypeError, "isotropic must be True or False"),
        (lambda: differences(4, 0), ValueError, "order must be at least 1"),
        (lambda: read(0.1), TypeError, "penalty must be .* use damp"),
        (lambda: read(TotalVariation(0, (2, 3))), ValueError, "shape .* must have 4 points"),
        (lambda: read([Tikhonov(1, np.eye(3))]), ValueError, "L .* must have 4 columns"),
        (lambda: read(L1([1, 2])), ValueError, "strength .* or 4 numbers"),
        (lambda: read(None, Bounds(0, 1)), TypeError, "constraints must be .* as bounds"),
        (lambda: read(None, LinearConstraint(np.eye(3))), ValueError, "constraints must have 4"),
        (lambda: read(None, LinearConstraint(np.eye(4), np.nan)), ValueError, "lb .* NaN"),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()
