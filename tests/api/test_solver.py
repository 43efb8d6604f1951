"""`Solver` prepares once, learns, and notices when A changes."""

import copy
import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, assert_solves, consistent, nearest, random
from problems import convection_diffusion, gaussian, right_side, tomography
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from kzlinop import RowOperator, Solver, Tikhonov, solve
from kzlinop._factorization import supernodes
from kzlinop._operators.stored import StoredRows
from kzlinop._precondition.bounded import RFactor
from kzlinop._precondition.sparse import SparseFactor


def test_the_first_solve_is_that_of_solve(method, layout):
    A, b = consistent()
    first = Solver(layout(A), method=method, rng=0).solve(b)
    assert np.array_equal(first.x, solve(layout(A), b, method=method, rng=0).x)


def test_a_second_solve_repeats_no_set_up(monkeypatch, method):
    A = random((60, 20))
    solver = Solver(scipy.sparse.coo_array(A), method=method, lstsq=True, rng=0)
    solver.solve(random(60, seed=1))
    monkeypatch.setattr(StoredRows, "__init__", pytest.fail)
    b = random(60, seed=2)
    assert_close(solver.solve(b, rtol=1e-10).x, nearest(A, b), 1e-8)


def test_lam_and_the_method_are_remembered():
    A = gaussian(200, 190)
    solver, lams = Solver(A, method="ark", rng=0), []
    first = solver.solve(right_side(A), rtol=1e-8)
    solver.solve(right_side(A, 3), callback=lambda s: lams.append(s.lam), callback_type="state")
    assert lams[0] == first.lam < 0.01

    A = tomography(16, 40)
    solver, methods = Solver(A, M=None), []
    assert solver.solve(right_side(A)).method == "cgmn"
    solver.solve(
        right_side(A, 3), callback=lambda s: methods.append(s.method), callback_type="state"
    )
    assert methods[0] == methods[-1] == "cgmn"


def test_types_and_options_may_differ_between_solves():
    A, b = consistent(dtype=np.float32)
    solver = Solver(A, damp=2.0)
    assert solver.solve(b).x.dtype == np.float32
    assert_close(
        solver.solve(1j * b.astype(float), rtol=1e-12).x,
        nearest(A.astype(float), 1j * b, damp=2),
        1e-6,
    )
    assert solver.solve(b, damp=0, method="rk").method == "rk"
    with pytest.raises(TypeError, match="tolerance"):
        solver.solve(b, tolerance=1)


HOLDERS = {
    "array": (lambda A: A, lambda held: held),
    "fortran": (np.asfortranarray, lambda held: held),
    "csr": (scipy.sparse.csr_array, lambda held: held.data),
    "coo": (scipy.sparse.coo_array, lambda held: held.data),
    "wrapped": (aslinearoperator, lambda held: held.A),
}


@pytest.mark.parametrize(("hold", "entries"), HOLDERS.values(), ids=HOLDERS)
def test_a_changed_matrix_is_prepared_afresh(method, hold, entries):
    held, b = hold(random((40, 15))), random(40, seed=1)
    solver = Solver(held, method=method, rng=0)
    solver.solve(b)
    entries(held)[3] *= -1
    assert_close(solver.solve(b, rtol=1e-11).x, nearest(held @ np.eye(15), b), 1e-8)
    entries(held)[3] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        solver.solve(b)


def test_a_changed_operator(method):
    A, b = consistent()
    for operator in (
        LinearOperator(A.shape, A.dot, A.T.dot, dtype=float),
        RowOperator(A.shape, A.__getitem__),
    ):
        solver = Solver(operator, method=method, rng=0)
        solver.solve(b)
        A *= 100
        assert_solves(A, b, solver.solve(b, rtol=1e-9).x, 1e-9)


def test_a_changed_structure(method):
    dense, b = consistent()
    A = scipy.sparse.csr_array(dense)
    solver = Solver(A, method=method, rng=0)
    old, A.data = A.data, A.data.copy()
    old[:] = 1
    assert_solves(dense, b, solver.solve(b).x, 1e-5)
    A.indices[5] = 10**9
    with pytest.raises(ValueError, match="index outside"):
        solver.solve(b)
    A.indices[5] = 5
    A.resize((30, 40))
    with pytest.raises(ValueError, match=r"b must have shape \(30,\)"):
        solver.solve(b)
    assert_solves(dense[:30], b[:30], solver.solve(b[:30]).x, 1e-5)


def test_an_edit_far_below_the_other_entries_is_seen():
    A, b = scipy.sparse.csc_array(np.float32([[1e8, 1], [0, 1]])), np.float32([1, 1])
    solver = Solver(A, method="cgmn")
    solver.solve(b)
    A[0, 1] = 2
    assert_solves(A, b, solver.solve(b).x, 1e-5)


def test_memory_is_bounded_over_many_values_of_damp():
    A = scipy.sparse.csr_array(random((20_000, 100), density=0.05))
    b, solver = random(20_000), Solver(A)
    kept = []
    tracemalloc.start()
    try:
        for damp in np.geomspace(1e-3, 1, 30):
            assert solver.solve(b, damp=damp).success
            kept.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert kept[-1] < 1.2 * kept[2] < A.data.nbytes


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))]
)
def test_a_solver_can_be_copied_and_pickled(method, layout, clone):
    A, b = random((60, 20)), random(60, seed=1)
    solver = Solver(layout(A), method=method, damp=0.3, rng=0)
    first = solver.solve(b, rtol=1e-10)
    twin = clone(solver)
    assert repr(twin) == repr(solver)
    assert np.array_equal(twin.solve(b, rtol=1e-10).x, first.x)


def test_joblib_runs_a_solver_in_other_processes():
    joblib = pytest.importorskip("joblib")
    A, B = random((60, 20)), random((60, 3), seed=1)
    solver = Solver(A)
    with joblib.Parallel(2, backend="multiprocessing") as parallel:
        results = parallel(joblib.delayed(solver.solve)(b) for b in B.T)
    assert_close(np.array([result.x for result in results]).T, nearest(A, B), 1e-10)


MESH = convection_diffusion(40)
TALL = scipy.sparse.csr_array(scipy.sparse.vstack([MESH, MESH.T[::2]]))
FACTORED = {
    "columns": (TALL, {}),
    "rows": (scipy.sparse.csr_array(TALL.T), {}),
    "lu": (MESH, {}),
    "bounded": (TALL, {"bounds": (-0.2, 0.2)}),
}


@pytest.mark.parametrize("kind", FACTORED)
def test_new_numbers_in_the_same_pattern_need_no_new_analysis(monkeypatch, kind):
    A, options = FACTORED[kind]
    A, (m, n) = A.copy(), A.shape
    b, weights = random(m), np.resize([1, 2, 0.5], m)
    changes = [{}, {"weights": weights}, {"weights": weights**2}, {}]
    if kind != "lu":
        changes += [{"damp": 0.01}, {"damp": 0.02, "weights": weights}]
    if m > n:
        changes += [{"damp": np.linspace(0, 0.01, n)}, {"damp": np.linspace(0.1, 0.01, n)}]
        changes += [{"penalty": Tikhonov(s, scipy.sparse.identity(n))} for s in (0.01, 0.02)]
    spy = mock.Mock(wraps=supernodes.order_nodes)
    monkeypatch.setattr(supernodes, "order_nodes", spy)
    monkeypatch.setattr(RFactor, "suits", lambda *_: False)
    solver, counts = Solver(A, M="factor", **options), []
    for step, change in enumerate(changes):
        if step % 2:
            A.data *= 1 + 0.1 * np.cos(step * np.arange(A.nnz))
        spy.reset_mock()
        result = solver.solve(b, rtol=1e-9, **change)
        counts.append(spy.call_count)
        assert (result.success, result.stages[-1].preconditioner) == (True, "factor")
        assert_close(result.x, solve(A, b, rtol=1e-9, M="factor", **options, **change).x, 1e-6)
        assert spy.call_count > counts[-1]  # so it is a sparse factorization that serves
    assert counts == [1] + [0] * (len(changes) - 1)


def test_a_new_pattern_is_analysed():
    A, b = MESH.copy(), random(1600)
    solver = Solver(A, M="factor")
    solver.solve(b)
    A.indices[:] = 1599 - A.indices
    A.has_sorted_indices = False
    assert_solves(A, b, solver.solve(b, rtol=1e-10).x, 1e-10)


def test_the_plan_is_quoted_less_once_the_analysis_is_known(monkeypatch):
    def analyse(self, *budget):
        original(self, *budget)
        quotes.append(self.price.analysis)

    original, quotes = SparseFactor.analyse, []
    monkeypatch.setattr(SparseFactor, "analyse", analyse)
    solver = Solver(TALL, M="factor")
    for damp in 1e-3, 2e-3:
        solver.solve(random(2400), damp=damp)
    first, second = filter(None, quotes)
    assert second < first / 2
