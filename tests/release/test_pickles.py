"""What each release pickled opens whole. make_pickles.py says how the folders were filled."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, nearest
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator

import kzlinop
from kzlinop import Comparison, Result, Status

A = np.array([[3.0, 1, 0], [1, 4, 1], [0, 0, 2], [1, 0, 1]])
x = np.array([1.0, -2, 3])
b = A @ x
STATUSES = "CONVERGED LEAST_SQUARES MAXITER INCONSISTENT STAGNATED STOPPED BREAKDOWN"
# What a result of version 0.1.0 reads as, for the attributes that it lacks.
ADDED = {"stages": [], "condition": None, "rejected": None}


def load(version, name, protocol):
    pytest.importorskip("numpy._core.numeric", reason="NumPy 1.25 cannot read NumPy 2's pickles")
    path = Path(__file__).with_name(version) / f"{name}-{protocol}.pickle"
    return pickle.loads(path.read_bytes())


def contents(version):
    return json.loads((Path(__file__).with_name(version) / "contents.json").read_text())


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0"])
def version(request):
    return request.param


@pytest.fixture(params=[2, 5], ids="protocol {}".format)
def protocol(request):
    return request.param


def assert_whole(result, recorded):
    assert type(result) is Result
    recorded = ADDED | recorded
    for name in set(recorded) - {"status", "history", "stages"}:
        assert np.array_equal(getattr(result, name), recorded[name]), name
    stages = [[s.method, s.preconditioner, s.iterations, s.reason] for s in result.stages]
    assert stages == recorded["stages"]
    statuses = [Status[name] for name in np.atleast_1d(recorded["status"])]
    assert list(np.atleast_1d(result.status)) == statuses
    assert all(status.name in repr(result) for status in statuses)
    if recorded["history"] is None:
        assert result.history is None
        return
    assert f"{len(recorded['history']['iteration'])} iterations" in repr(result.history)
    for name, values in recorded["history"].items():
        assert np.array_equal(getattr(result.history, name), values), name


def test_results(version, protocol):
    results, recorded = load(version, "results", protocol), contents(version)
    assert results["statuses"] == [Status[name] for name in STATUSES.split()]
    for name in recorded.keys() - {"comparison"}:
        assert_whole(results[name], recorded[name])
        assert_whole(pickle.loads(pickle.dumps(results[name])), recorded[name])


def test_a_comparison(version, protocol):
    table = load(version, "results", protocol)["comparison"]
    recorded = contents(version)["comparison"]
    assert (type(table), list(table)) == (Comparison, list(recorded))
    lines = table.plot(Figure().subplots(), x="passes").get_lines()
    for name, row, line in zip(table, repr(table).splitlines()[1:], lines, strict=True):
        assert_whole(table[name], recorded[name])
        assert row.split()[:2] == [name, "converged"]
        assert list(line.get_ydata()) == recorded[name]["history"]["residual_norm"]


@pytest.mark.skipif(
    hasattr(LinearOperator, "__setstate__"), reason="SciPy 1.18 cannot read earlier ones' operators"
)
def test_a_row_operator(version, protocol):
    rows = load(version, "row-operator", protocol)
    assert type(rows) is kzlinop.RowOperator
    assert_close(rows @ x, b, 1e-15)
    assert_close(kzlinop.solve(rows, b, rtol=1e-10).x, x, 1e-8)


@pytest.mark.parametrize("version", ["0.2.0", "0.3.0"])
def test_solvers_keep_their_matrix_and_options(version, protocol):
    solvers, noisy = load(version, "solvers", protocol), b + np.array([1, 0, 0, -1])
    roots = np.sqrt([1, 2, 3, 4])
    expected = {
        "plain": nearest(A, noisy),
        "damped": nearest(A, noisy, damp=0.5),
        "weighted": nearest(roots[:, None] * A, roots * noisy),
        "bounded": scipy.optimize.nnls(A, noisy)[0],
    }
    if version != "0.2.0":
        expected["damp for each"] = nearest(np.r_[A, np.diag([0, 0.5, 2])], np.r_[noisy, 0, 0, 0])
        expected["reorthogonalized"] = expected["plain"]
        expected["scipy bounds"] = expected["bounded"]
        with pytest.raises(ValueError, match="reorthogonalize"):
            solvers["reorthogonalized"].solve(noisy, method="rk")
    for name, best in expected.items():
        for solver in solvers[name], pickle.loads(pickle.dumps(solvers[name])):
            assert type(solver) is kzlinop.Solver
            assert_close(solver.solve(noisy, rtol=1e-10).x, best, 1e-8)
    assert "method='ark'" in repr(solvers["damped"])
    assert np.all(A @ solvers["inequalities"].solve(-abs(b)).x <= 1e-3 - abs(b))
