"""A method or a preconditioner from outside the package joins `auto` by one row."""

import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, nearest, random, with_spectrum

from kzlinop import Status, solve
from kzlinop._kernels import Termination
from kzlinop._methods import METHODS, any_cg
from kzlinop._methods.base import Method, Work
from kzlinop._methods.preconditioned import PlainEstimates
from kzlinop._precondition import Inverse
from kzlinop._strategy import Candidate, tables


class SteepestDescent(Method):
    name, honours, preference = "steepest descent", frozenset(), 9
    minimizes = True

    def __init__(self, setup, starts):
        super().__init__(setup, setup.rows.batch())
        self.A, (start,) = setup.rows.whole(), starts
        self.estimates, self.scales = PlainEstimates(1), [1.0]
        self.x, self.r = np.zeros(self.A.shape[1]), start.residual.copy()
        self.gradient_unit = self.operator.frobenius
        self.take_gradient()

    def take_gradient(self):
        self.gradient, residual = self.A.T @ self.r, np.linalg.norm(self.r)
        slope = np.linalg.norm(self.gradient) / residual
        self.estimates.values[0] = residual, slope, Termination.RUNNING

    def advance(self, limit):
        image = self.A @ self.gradient
        length = (self.gradient @ self.gradient) / (image @ image)
        self.x, self.r = self.x + length * self.gradient, self.r - length * image
        self.take_gradient()
        self.iterations += 1
        return 1

    def iterate(self):
        return self.x[None, :, None]

    def work(self):
        return Work(2 * self.iterations, 4 * self.A.size * self.iterations)


class Sketch(Inverse):
    """The R factor of a few random combinations of the rows."""

    name, ready = "sketch", False

    @staticmethod
    def suits(operator, damp):
        return operator.shape[0] > 4 * operator.shape[1] and not damp

    def __init__(self, operator, damp):
        super().__init__(operator, damp)
        self.cost = 20 * operator.pass_cost

    def setup(self):
        m, n = self.operator.shape
        self.R = np.linalg.qr(random((3 * n, m)) @ self.operator.whole(), "r")
        self.ready = True

    def solve(self, vectors):
        return scipy.linalg.cho_solve((self.R, False), vectors.T).T


def with_row(monkeypatch, *fields):
    monkeypatch.setattr(tables, "AUTO", (*tables.AUTO, Candidate(*fields)))


@pytest.mark.parametrize("cheap", [True, False])
def test_auto_runs_a_new_method_where_it_is_predicted_to_be_cheapest(monkeypatch, cheap):
    with_row(monkeypatch, SteepestDescent, None, lambda *_: 0 if cheap else 1e12)
    A, b = with_spectrum(300, 100, np.linspace(1, 1.1, 100)), random(300)
    result = solve(A, b, lstsq=True, rtol=1e-8)
    assert result.status is Status.LEAST_SQUARES
    assert (result.method == "steepest descent") == cheap
    assert_close(result.x, nearest(A, b), 1e-7)


def test_a_new_method_that_minimizes_runs_under_its_own_name(monkeypatch):
    monkeypatch.setitem(METHODS, "steepest descent", SteepestDescent)
    A, b = with_spectrum(300, 100, np.linspace(1, 2, 100)), random(300)
    result = solve(A, b, method="steepest descent")
    assert result.status is Status.LEAST_SQUARES
    assert {stage.method for stage in result.stages if stage.iterations} == {"steepest descent"}
    assert_close(result.x, nearest(A, b), 1e-4)


def test_auto_builds_a_new_preconditioner_once_iterating_looks_dearer(monkeypatch):
    with_row(monkeypatch, any_cg, Sketch, lambda context, *_: 40 * context.operator.pass_cost)
    for kind in (row.preconditioner for row in tables.FACTORIZATIONS):
        monkeypatch.setattr(kind, "suits", lambda *_: False)
    for condition, last in [(1.5, "cgmn"), (1e5, "sketch")]:
        A, x = with_spectrum(2000, 150, np.geomspace(1, 1 / condition, 150)), random(150)
        result = solve(A, A @ x, rtol=1e-11)
        assert result.status is Status.CONVERGED
        assert result.stages[0][:2] == ("cgnr", None)
        assert last in result.stages[-1][:2]
        assert_close(result.x, x, 1e-5)
    assert result.iterations < 150


def test_a_report_cannot_be_changed(monkeypatch):
    reports = []
    with_row(monkeypatch, SteepestDescent, None, lambda *call: (reports.append(call[2]), 1e12)[1])
    solve(random((300, 290)), random(300), lstsq=True)
    report = next(filter(None, reports))
    for part in report, report.columns, report.columns[0], report.columns[0].best:
        assert isinstance(part, tuple)
    assert not any(isinstance(field, Method) for field in (*report, *report.columns[0]))
