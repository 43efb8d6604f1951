"""The interfaces of versions 0.1.0, 0.2.0 and 0.3.0 still stand.

Names may be added, and so may keyword-only parameters with defaults.
"""

import inspect
import operator
from collections.abc import Mapping

import numpy as np
import pytest
from helpers import assert_close
from scipy.sparse.linalg import LinearOperator

import kzlinop
from kzlinop import Comparison, Result, Status

A = np.array([[3.0, 1, 0], [1, 4, 1], [0, 0, 2], [1, 0, 1]])
x = np.array([1.0, -2, 3])
b = A @ x

NAMES = """Comparison History Result RowOperator Solver StageSummary State Status ark compare compat
    mpi solve to_sparse"""
RESULT = "x success status message info iterations residual_norm method lam elapsed history"
HISTORY = "iteration residual_norm elapsed passes operations"
STATUSES = {
    "CONVERGED": "converged",
    "LEAST_SQUARES": "least squares",
    "MAXITER": "maxiter",
    "INCONSISTENT": "inconsistent",
    "STAGNATED": "stagnated",
    "STOPPED": "stopped",
    "BREAKDOWN": "breakdown",
}
# fmt: off
SIGNATURES = {
    "solve": lambda A, b, *, x0=None, rtol=1e-5, atol=0.0, maxiter=None, callback=None,
        callback_type="x", method="auto", lstsq="auto", damp=0.0, lam="auto", sampling="shuffle",
        cycle=None, relax=1.0, bounds=None, rng=None, history=False, progress=False,
        workers=1, M="auto", weights=None, inequalities=None, outliers=0.0,
        reorthogonalize="auto": None,
    "ark": lambda A, b, tol=None, callback=None, *, x0=None, rtol=None, atol=0.0, maxiter=None,
        callback_type="x", method="ark", lstsq=False, damp=0.0, lam="auto", sampling="shuffle",
        cycle=None, relax=1.0, bounds=None, rng=None, history=False, progress=False, workers=1,
        M="auto", weights=None, inequalities=None, outliers=0.0, reorthogonalize="auto",
        compare=False: None,
    "compare": lambda A, b, methods=("rk", "ark", "sark", "cgnr"), *, x0=None, rtol=1e-5,
        atol=0.0, maxiter=None, lstsq=False, damp=0.0, **options: None,
    "Solver": lambda A, *, method="auto", lstsq="auto", damp=0.0, lam="auto", sampling="shuffle",
        cycle=None, relax=1.0, bounds=None, rng=None, workers=1, M="auto", weights=None,
        inequalities=None, outliers=0.0, reorthogonalize="auto": None,
    "Solver.solve": lambda self, b, *, x0=None, rtol=1e-5, atol=0.0, maxiter=None, callback=None,
        callback_type="x", history=False, progress=False, **overrides: None,
    "to_sparse": lambda A: None,
    "RowOperator.__init__": lambda self, shape, rows, dtype=np.float64: None,
    "Comparison.plot": lambda self, ax=None, x="time": None,
    "mpi.solve": lambda A_local, b_local, *, comm=None, x0=None, **options: None,
    "compat.lsqr": lambda A, b, damp=0.0, atol=1e-6, btol=1e-6, conlim=1e8, iter_lim=None,
        show=False, calc_var=False, x0=None: None,
    "compat.lsmr": lambda A, b, damp=0.0, atol=1e-6, btol=1e-6, conlim=1e8, maxiter=None,
        show=False, x0=None: None,
}
# fmt: on


def test_names():
    assert set(NAMES.split()) <= set(kzlinop.__all__) <= set(dir(kzlinop))
    assert "solve" in kzlinop.mpi.__all__
    assert isinstance(kzlinop.__version__, str)
    assert issubclass(Comparison, Mapping)
    assert issubclass(kzlinop.RowOperator, LinearOperator)
    assert {name: Status[name].value for name in STATUSES} == STATUSES


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    then = inspect.signature(SIGNATURES[name]).parameters
    now = inspect.signature(operator.attrgetter(name)(kzlinop)).parameters

    def facts(parameters):
        return {key: (parameters[key].kind, parameters[key].default) for key in then}

    def positional(parameters):
        return [key for key, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]

    assert set(then) <= set(now)
    assert facts(now) == facts(then)
    assert positional(now) == positional(then)
    for added in (now[key] for key in now.keys() - then.keys()):
        optional = added.kind is added.KEYWORD_ONLY and added.default is not added.empty
        assert optional or added.kind is added.VAR_KEYWORD


def test_what_solve_returns():
    states = []
    result = kzlinop.solve(
        A,
        b,
        method="ark",
        lam=0.1,
        history=True,
        callback=states.append,
        callback_type="state",
        rng=0,
    )
    assert isinstance(result, Result)
    assert result.success is True
    assert (result.status, result.info) == (Status.CONVERGED, 0)
    assert (result.method, result.lam) == ("ark", 0.1)
    assert result.message.startswith("Converged")
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert len(result.history) == result.iterations == len(states)
    for name in HISTORY.split():
        assert getattr(result.history, name).shape == (result.iterations,)

    state = states[0]
    assert (state.iteration, state.method, state.lam) == (1, "ark", 0.1)
    assert state.residual_norm == pytest.approx(np.linalg.norm(b - A @ state.x))
    assert 0 <= state.elapsed <= result.elapsed


def test_a_result_can_be_built_from_its_released_fields():
    result = kzlinop.solve(A, b)
    fields = {name: getattr(result, name) for name in RESULT.split()}
    assert repr(Result(**fields)) == repr(Result(*fields.values())) == repr(result)


def test_what_the_other_calls_return():
    found, info = kzlinop.ark(A, b, 1e-10, rng=0)
    assert info == 0
    assert_close(found, x, 1e-8)
    _, _, table = kzlinop.ark(A, b, compare=True, rng=0)
    assert (type(table), list(table)) == (Comparison, ["ark", "cgnr"])
    assert list(kzlinop.compare(A, b, rng=0)) == ["rk", "ark", "sark", "cgnr"]

    solver = kzlinop.Solver(kzlinop.RowOperator(A.shape, A.__getitem__))
    result = solver.solve(np.c_[b, 2 * b], rtol=1e-10)
    assert (result.status.shape, result.residual_norm.shape, result.history) == ((2,), (2,), None)
    assert_close(result.x, np.c_[x, 2 * x], 1e-8)


def test_what_version_2_added_to_a_result():
    result = kzlinop.solve(A, b + np.eye(4)[0], M="factor", weights=[1, 2, 3, 4])
    method, preconditioner, iterations, reason = stage = result.stages[-1]
    assert stage._fields == ("method", "preconditioner", "iterations", "reason")
    assert (method, preconditioner, iterations) == ("cgnr", "factor", result.iterations)
    assert isinstance(reason, str)
    assert 1 <= result.condition < 10
    assert result.rejected is None
    tall = np.vstack([A, 2 * A, -A])
    assert kzlinop.solve(tall, tall @ x + np.eye(12)[5], outliers=0.2, rng=0).rejected[5]


def test_what_version_3_added():
    products = LinearOperator(A.shape, A.dot)  # with no rmatvec
    assert np.allclose(kzlinop.to_sparse(products).toarray(), A, rtol=1e-14, atol=0)
    assert_close(kzlinop.solve(products, b, rtol=1e-10).x, x, 1e-8)

    damp, start = np.array([0, 0.5, 2]), np.array([1.0, 1, 1])
    best = np.linalg.lstsq(np.r_[A, np.diag(damp)], np.r_[b, damp * start], rcond=None)[0]
    assert_close(kzlinop.solve(A, b, x0=start, damp=damp, rtol=1e-10).x, best, 1e-8)

    assert kzlinop.solve(A * (1 + 1j), b, bounds=(None, None)).x.dtype == float
    assert isinstance(kzlinop.solve(A, b).stages[0], kzlinop.StageSummary)
    assert isinstance(kzlinop.solve(A, b, history=True).history, kzlinop.History)
