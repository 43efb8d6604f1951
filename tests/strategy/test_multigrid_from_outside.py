"""PyAMG on the normal equations joins `auto` by one class and one row, as the guide describes."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close, preconditioners, random
from hidden import hidden
from scipy.sparse.linalg import spsolve

from kzlinop import Status, differences, solve
from kzlinop._methods import PreconditionedCgls
from kzlinop._operators import Rows
from kzlinop._precondition import Inverse, Price, Unsuitable
from kzlinop._strategy import Candidate, tables

pyamg = pytest.importorskip("pyamg")


class Multigrid(Inverse):
    name = "multigrid"

    @staticmethod
    def suits(operator, damp):
        return isinstance(operator, Rows) and not (operator.dense or operator.mapped)

    def __init__(self, operator, damp):
        super().__init__(operator, damp)
        self.price = Price(cost=100 * operator.pass_cost, bytes=200 * operator.entries)
        self.solve_cost = 8 * operator.pass_cost

    def setup(self, budget):
        A = self.operator.whole().astype(np.promote_types(self.operator.dtype, float))
        normal = sp.csr_matrix(A.conj().T @ A)
        if not (diagonal := normal.diagonal().real).all():
            raise Unsuitable("a column is zero")
        normal = sp.csr_matrix(normal + sp.diags(self.damp**2 + 1e-10 * diagonal))
        self.cycle = pyamg.smoothed_aggregation_solver(normal).aspreconditioner()

    def solve(self, vectors):
        return np.array([self.cycle @ v for v in vectors])


@pytest.fixture(params=["races", "is bet on"])
def joined(monkeypatch, request):
    predict = None if request.param == "races" else lambda _, cycle: 20 * cycle.solve_cost
    row = Candidate(PreconditionedCgls, Multigrid, predict)
    # On a grid this small, a factorization or the sweeps over the columns would win.
    others = [row for row in tables.AUTO if row.preconditioner is None]
    monkeypatch.setattr(tables, "AUTO", [*others, row])


SIDE = 150
GRID = sp.csr_array(differences((SIDE, SIDE)))  # which leaves the mean of x free
B = random(GRID.shape[0])


def test_it_takes_over_a_problem_of_full_rank(joined):
    A = GRID[:, 1:]
    result = solve(A, B, rtol=1e-8)
    assert result.status is Status.LEAST_SQUARES
    assert "multigrid" in preconditioners(result)
    assert result.iterations < solve(A, B, rtol=1e-8, method="cgnr").iterations / 2
    assert_close(result.x, spsolve(sp.csc_array(A.T @ A), A.T @ B), 1e-6)


@pytest.mark.parametrize("search", [True, False], ids=["by the rows", "by probes"])
def test_a_deficient_problem_still_gets_the_nearest_solution(joined, monkeypatch, search):
    if not search:
        monkeypatch.setattr("kzlinop._strategy.nearest.NullSpaceSearch.suits", lambda *_: False)
    x0 = random(SIDE**2, seed=1) + 3
    result = solve(GRID, B, x0=x0, rtol=1e-8)
    assert result.status is Status.LEAST_SQUARES
    assert "multigrid" in preconditioners(result)
    assert ("null space" in preconditioners(result)) == search
    assert abs(np.mean(result.x - x0)) < 1e-9
    grounded = np.r_[0, spsolve(sp.csc_array(GRID[:, 1:].T @ GRID[:, 1:]), GRID[:, 1:].T @ B)]
    assert_close(result.x, grounded + np.mean(x0 - grounded), 1e-6)


def test_it_is_passed_over_where_it_does_not_suit(joined):
    result = solve(hidden(GRID[:, 1:]), B, M=None, rtol=0.1)
    assert (result.success, "multigrid" in preconditioners(result)) == (True, False)
    result = solve(sp.hstack([GRID, sp.csr_array((len(B), 1))], "csr"), B, rtol=1e-8)
    assert result.success
    assert any("a column is zero" in stage.reason for stage in result.stages)
