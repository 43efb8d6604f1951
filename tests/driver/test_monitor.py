"""Callbacks, history and the progress bar."""

import sys

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, consistent, poisson, random

from kzlinop import RowOperator, Status, ark, solve
from kzlinop._driver import Monitor

A, b = consistent()


def test_iterates_may_be_kept(method):
    seen = []
    result = solve(A, b, rtol=1e-9, method=method, callback=seen.append, history=True, rng=0)
    history = result.history
    assert len(seen) == len(history) == result.iterations
    assert np.array_equal(seen[-1], result.x)
    assert history.iteration.tolist() == list(range(1, len(seen) + 1))
    norms = np.linalg.norm(b - np.array(seen) @ A.T, axis=1)
    assert np.allclose(history.residual_norm, norms, 1e-4, 0)
    for rising in (history.elapsed, history.passes, history.operations):
        assert np.all(np.diff(rising) > 0)


@pytest.mark.parametrize("rhs", [b, random(60)], ids=["exact", "noisy"])
def test_states_may_be_kept(method, rhs):
    states = []
    result = solve(A, rhs, method=method, callback=states.append, callback_type="state", rng=0)
    assert [state.iteration for state in states] == list(range(1, result.iterations + 1))
    for state in states:
        assert state.residual_norm == pytest.approx(np.linalg.norm(rhs - A @ state.x))
        assert 0 < state.elapsed <= result.elapsed
        assert (state.lam is not None) == (state.method in ("ark", "sark"))
    assert (states[-1].method, states[-1].lam) == (result.method, result.lam)


def test_the_residual_is_computed_only_if_read(monkeypatch):
    monkeypatch.setattr(Monitor, "_true_norms", pytest.fail)
    assert solve(A, b, callback=lambda state: state.x, callback_type="state").success


def test_stop_iteration_returns_the_iterate(method):
    seen = []

    def stop_at_five(x):
        seen.append(x)
        if len(seen) == 5:
            raise StopIteration

    result = solve(poisson(30), np.eye(30)[9], method=method, callback=stop_at_five, rng=0)
    assert (result.status, result.info, result.success) == (Status.STOPPED, 5, False)
    assert np.array_equal(result.x, seen[-1])


def test_other_exceptions_pass_through(method):
    with pytest.raises(ZeroDivisionError):
        ark(A, b, 1e-8, lambda x: 1 / 0, method=method)
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        ark(A, b, 1e-8, lambda x: x / 0, method=method)


def test_a_callback_that_breaks_A_gets_an_error(method):
    matrix = scipy.sparse.csr_array(A)
    with pytest.raises(ValueError, match="index outside"):
        ark(matrix, b, 1e-8, lambda x: matrix.indices.fill(10**9), method=method)


def test_history_leaves_out_its_own_cost(monkeypatch):
    now = [0.0]

    def slow_norm(column, x):
        now[0] += 1
        return [1.0]

    for module in ("kzlinop._api.calls", "kzlinop._driver.monitor"):
        monkeypatch.setattr(sys.modules[module], "perf_counter", lambda: now[0])
    monkeypatch.setattr(Monitor, "_true_norms", slow_norm)
    result = solve(A, b, history=True)
    assert now[0] == result.iterations
    assert not result.history.elapsed.any()


class Counted:
    """A number that knows only how much arithmetic has been done."""

    operations = 0

    def operate(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        Counted.operations += 1
        return self

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = operate


def counted_iteration(name, A):
    """The arithmetic of one iteration, as a textbook would write it for sparse rows."""
    m, n = A.shape
    one, Counted.operations = Counted(), 0
    x, v, r = np.full(n, one), np.full(n, one), np.full(m, one)
    rows = [(A.data[span], A.indices[span]) for span in map(slice, A.indptr, A.indptr[1:])]
    for a, j in rows * (2 if name == "cgmn" else 1):
        if name == "ark":
            step = (a @ x[j] + one * (a @ v[j]) - one) * one
            v[j] -= a * (step * one)
        else:
            step = (a @ x[j] - one) * one
        x[j] -= a * step
    if name == "ark by blocks":
        for _ in range(4):
            gap = x - v
            x, v = x + gap * one, v + gap * one
    if name in ("cgnr", "cgmn"):
        alpha = (v @ v) / (r @ r)
        x, r, v = x + v * alpha, r - r * alpha, v + v * alpha
    return Counted.operations


@pytest.mark.parametrize("name", ["rk", "ark", "ark by blocks", "cgnr", "cgmn"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_operations_are_those_that_a_twin_counts(name, dtype):
    matrix = scipy.sparse.csr_array(random((90, 80), dtype, density=0.5))
    options = {"method": name.split()[0], **({"lam": 0.01} if name == "ark" else {})}
    history = solve(matrix, random(90), maxiter=7, rng=0, history=True, **options).history
    expected = counted_iteration(name, matrix) * (4 if dtype is complex else 1)
    assert np.diff(history.operations).min() == pytest.approx(expected, 0.05)


def test_passes_are_the_readings_of_A(method):
    fetched = []
    operator = RowOperator(A.shape, lambda rows: (fetched.append(len(rows)), A[rows])[1])
    result = solve(operator, b, rtol=1e-9, method=method, M=None, history=True, rng=0)
    # Less the readings for the row norms and for the history itself. A lone product reads all
    # of A, and counts as half a pass.
    readings = sum(fetched) / len(A) - 1 - result.iterations
    assert 0 <= readings - result.history.passes[-1] <= 5


def test_progress_bar(capsys, method):
    plain = solve(A, b, rtol=1e-9, method=method, rng=0)
    shown = solve(A, b, rtol=1e-9, method=method, rng=0, progress=True)
    assert_close(shown.x, plain.x, 0)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("100%")
    assert f"residual {plain.residual_norm:.1e}" in last
    solve(poisson(30), np.ones(30), method=method, maxiter=2, progress=True)
    assert "100%" not in capsys.readouterr().err


def test_progress_with_no_right_hand_sides(capsys):
    result = solve(A, np.empty((60, 0)), progress=True)
    assert (result.success, result.x.shape) == (True, (40, 0))
    assert "100%" in capsys.readouterr().err


def test_progress_without_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        solve(A, b, progress=True)
