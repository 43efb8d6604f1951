"""A method or a preconditioner from outside the package joins `auto` by one row."""

import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, nearest, random, with_spectrum

from kzlinop import Status, solve
from kzlinop._methods import METHODS, Method, Named, PreconditionedCgls, Tracks
from kzlinop._precondition import Inverse, Price
from kzlinop._strategy import Candidate, tables


class SteepestDescent(Method):
    """It claims nothing but that it minimizes."""

    name, tracks = "steepest descent", Tracks.GRADIENT

    def __init__(self, setup, starts):
        super().__init__(setup, starts)
        self.A, (start,) = setup.rows.whole(), starts
        self.x, self.r = np.zeros(self.A.shape[1]), start.residual.copy()
        self.take_gradient()

    def take_gradient(self):
        self.gradient, residual = self.A.T @ self.r, np.linalg.norm(self.r)
        slope = np.linalg.norm(self.gradient) / residual / self.operator.frobenius
        self.estimates.report(0, residual, slope)

    def direction(self):
        return self.gradient

    def advance(self, limit):
        direction = self.direction()
        image = self.A @ direction
        length = (self.gradient @ direction) / (image @ image)
        self.x, self.r = self.x + length * direction, self.r - length * image
        self.take_gradient()
        return 1

    def correction(self, column):
        return self.x


class ScaledDescent(SteepestDescent):
    """Its steps leave the row space, and it does not say so."""

    def direction(self):
        return self.gradient * np.linspace(1, 2, len(self.x))


class Sketch(Inverse):
    """The R factor of a few random combinations of the rows."""

    name = "sketch"

    @staticmethod
    def suits(operator, damp):
        return operator.shape[0] > 4 * operator.shape[1] and not damp

    def __init__(self, operator, damp):
        super().__init__(operator, damp)
        self.price = Price(20 * operator.pass_cost)

    def setup(self, budget):
        m, n = self.operator.shape
        self.R = np.linalg.qr(random((3 * n, m)) @ self.operator.whole(), "r")

    def solve(self, vectors):
        return scipy.linalg.cho_solve((self.R, False), vectors.T).T


def with_row(monkeypatch, *fields):
    monkeypatch.setattr(tables, "AUTO", (*tables.AUTO, Candidate(*fields)))


def test_a_new_method_that_minimizes_runs_under_its_own_name(monkeypatch):
    monkeypatch.setitem(METHODS, "steepest descent", Named(SteepestDescent, 9))
    A, b = with_spectrum(300, 100, np.linspace(1, 2, 100)), random(300)
    result = solve(A, b, method="steepest descent")
    assert result.status is Status.LEAST_SQUARES
    assert {stage.method for stage in result.stages if stage.iterations} == {"steepest descent"}
    assert_close(result.x, nearest(A, b), 1e-4)


def test_auto_builds_a_new_preconditioner_once_iterating_looks_dearer(monkeypatch):
    with_row(
        monkeypatch, PreconditionedCgls, Sketch, lambda context, *_: 40 * context.operator.pass_cost
    )
    monkeypatch.setattr(tables, "AUTO", [row for row in tables.AUTO if not tables.factors(row)])
    for condition, last in [(1.5, None), (1e5, "sketch")]:
        A, x = with_spectrum(2000, 150, np.geomspace(1, 1 / condition, 150)), random(150)
        result = solve(A, A @ x, rtol=1e-11)
        assert result.status is Status.CONVERGED
        assert result.stages[0][:2] == ("cgnr", None)
        assert last in result.stages[-1][:2]
        assert_close(result.x, x, 1e-5)
    assert result.iterations < solve(A, A @ x, rtol=1e-11, method="cgnr").iterations / 10


@pytest.mark.parametrize(
    ("dtype", "columns", "options"),
    [(complex, (), {}), ("f", (), {}), (float, (2,), {}), (float, (), {"damp": 0.5})],
)
def test_a_row_is_passed_over_for_what_it_does_not_support(monkeypatch, dtype, columns, options):
    monkeypatch.setattr(tables, "AUTO", [Candidate(SteepestDescent), *tables.AUTO])
    A, b = with_spectrum(300, 100, np.linspace(1, 2, 100), dtype), random((300, *columns), dtype)
    result = solve(A, b, **options)
    assert "steepest descent" not in [stage.method for stage in result.stages]
    assert_close(result.x, nearest(A, b, **options), 1e-3)


def test_a_method_that_claims_nothing_still_gives_the_nearest_solution(monkeypatch):
    monkeypatch.setattr(tables, "AUTO", [Candidate(ScaledDescent), *tables.AUTO])
    A, b = with_spectrum(300, 100, np.linspace(1, 1.1, 80)), random(300)
    result = solve(A, b, rtol=1e-8)
    assert (result.success, result.stages[0].method) == (True, "steepest descent")
    assert_close(result.x, nearest(A, b), 1e-6)


class Diagonal(Inverse):
    """Its steps leave the row space too."""

    name = "diagonal"

    def solve(self, vectors):
        return vectors * np.linspace(1, 2, vectors.shape[1])


def test_a_preconditioner_that_claims_nothing_still_gives_the_nearest_solution(monkeypatch):
    monkeypatch.setattr(tables, "AUTO", [Candidate(PreconditionedCgls, Diagonal), *tables.AUTO])
    A, b = with_spectrum(300, 100, np.linspace(1, 1.1, 80)), random(300)
    result = solve(A, b, rtol=1e-8)
    assert (result.success, result.stages[0].preconditioner) == (True, "diagonal")
    assert_close(result.x, nearest(A, b), 1e-6)


@pytest.mark.parametrize("shape", [(40, 8), (150, 100)])
@pytest.mark.parametrize("callback", [None, lambda x: None])
def test_small_calls_see_a_new_row_whoever_is_watching(monkeypatch, shape, callback):
    monkeypatch.setattr(tables, "AUTO", [Candidate(SteepestDescent), *tables.AUTO])
    A = with_spectrum(*shape, np.linspace(1, 1.1, shape[1]))
    result = solve(A, A @ random(shape[1]), callback=callback)
    assert (result.success, result.stages[0].method) == (True, "steepest descent")
