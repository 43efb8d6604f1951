"""The MPI tests, which test_mpi.py starts under mpiexec. Every rank runs every case."""

import contextlib
import itertools
import signal
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse
from helpers import assert_close, fit_error, nearest, of_rank, poisson, preconditioners, random
from mpi4py import MPI
from problems import income_table
from scipy.sparse.linalg import aslinearoperator

from kzlinop import L1, RowOperator, Status, Tikhonov, differences, mpi
from kzlinop._communicators.mpi import MpiCommunicator
from kzlinop._precondition import DenseGram, DenseQr
from kzlinop._solve import System

comm = MPI.COMM_WORLD
LAST = comm.rank == comm.size - 1
A = of_rank(24, 14, 8) * np.linspace(1, 3, 24)[:, None]
EXACT, NOISY = A @ random(14), random(24, seed=1)
UNEVEN = [0, 5, 24] if comm.size == 2 else [0, 3, 10, 24]
EMPTY = [0, 0, 24] if comm.size == 2 else [0, 9, 9, 24]


def mine(array, cuts=UNEVEN):
    return array[cuts[comm.rank] : cuts[comm.rank + 1]]


def solved(A_local, b_local, **options):
    result = mpi.solve(A_local, b_local, comm=comm, **options)
    summary = (result.x.tobytes(), repr(result), result.message, result.info, result.elapsed)
    assert comm.allgather(summary) == [summary] * comm.size
    return result


def answers():
    x0 = random(14, seed=2)
    problems = [(EXACT, {}), (NOISY, {}), (NOISY, {"lstsq": True}), (NOISY, {"damp": 0.7})]
    for cuts, method, (b, options) in itertools.product(
        [UNEVEN, EMPTY], ["cgmn", "cgnr", "auto"], problems
    ):
        local = scipy.sparse.csr_array(mine(A, cuts)) if LAST else mine(A, cuts)
        result = solved(local, mine(b, cuts), x0=x0, rtol=1e-10, method=method, **options)
        assert result.status is (Status.CONVERGED if b is EXACT else Status.LEAST_SQUARES)
        assert_close(result.x, nearest(A, b, x0, options.get("damp", 0)), 1e-7)
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), abs=1e-12)


def damping_for_each_unknown():
    x0, damp = random(14, seed=2), np.linspace(0, 2, 14)
    expected = nearest(np.vstack([A, np.diag(damp)]), np.r_[NOISY, damp * x0])
    for cuts, method in itertools.product([UNEVEN, EMPTY], ["cgmn", "cgnr", "auto"]):
        local = scipy.sparse.csr_array(mine(A, cuts)) if LAST else mine(A, cuts)
        result = solved(local, mine(NOISY, cuts), x0=x0, damp=damp, rtol=1e-10, method=method)
        assert_close(result.x, expected, 1e-7)
        assert result.residual_norm == pytest.approx(np.linalg.norm(NOISY - A @ result.x))
    with pytest.raises(ValueError, match="damp must be the same"):
        mpi.solve(mine(A), mine(NOISY), damp=damp + LAST)


def tikhonov():
    penalty = Tikhonov(2.0, differences(14), 0.5)
    expected = nearest(np.vstack([A, 2 * penalty.L.toarray()]), np.r_[NOISY, np.ones(13)])
    for cuts, M in itertools.product([UNEVEN, EMPTY], [None, "factor"]):
        result = solved(mine(A, cuts), mine(NOISY, cuts), penalty=penalty, rtol=1e-10, M=M)
        assert_close(result.x, expected, 1e-7)
        assert result.residual_norm == pytest.approx(np.linalg.norm(NOISY - A @ result.x))
    with pytest.raises(ValueError, match="penalty must be the same"):
        mpi.solve(mine(A), mine(NOISY), penalty=penalty.scaled(1 + LAST))
    with pytest.raises(ValueError, match="on one process"):
        mpi.solve(mine(A), mine(NOISY), penalty=L1(1))


def the_split_is_that_of_the_threads():
    wide, b = random((24, 30)), random(24)
    parts = [list(range(*span)) for span in itertools.pairwise(UNEVEN)]
    result = solved(mine(wide), mine(b), method="cgmn", maxiter=4)
    assert_close(result.x, reference.cgmn(wide, b, 4, parts), 1e-11)


def mixed_types_operators_columns_and_threads():
    B = np.c_[EXACT, NOISY, 0 * EXACT] * np.where(np.arange(24) >= UNEVEN[-2], 1j, 1)[:, None]
    local = aslinearoperator(mine(A)) if LAST else RowOperator(mine(A).shape, mine(A).__getitem__)
    result = solved(local, mine(B) if LAST else mine(B).real, rtol=1e-10, method="cgmn")
    assert_close(result.x, nearest(A, B), 1e-7)
    result = solved(mine(A, EMPTY), mine(EXACT, EMPTY), method="cgmn", workers=2, maxiter=2)
    assert result.status is Status.MAXITER
    assert solved(mine(A).astype("f"), mine(EXACT).astype("f")).x.dtype == np.float32


def bounds():
    best = scipy.optimize.lsq_linear(A, NOISY, (0, 0.3), "bvls", tol=1e-14).x
    for cuts, method in itertools.product([UNEVEN, EMPTY], ["cgnr", "auto"]):
        result = solved(mine(A, cuts), mine(NOISY, cuts), bounds=(0, 0.3), method=method, rtol=1e-9)
        assert result.status is Status.LEAST_SQUARES
        assert_close(A @ result.x, A @ best, 1e-7)
    turned = A * np.exp(1j * np.arange(14) * (np.arange(24)[:, None] >= UNEVEN[-2]))
    rows, data = np.r_[turned.real, turned.imag], np.r_[NOISY, np.zeros(24)]
    for box in ((0, 0.3), (-np.inf, np.inf)):  # complex on the last rank alone
        result = solved(mine(turned if LAST else A), mine(NOISY), bounds=box, rtol=1e-9)
        assert_close(
            rows @ result.x, rows @ scipy.optimize.lsq_linear(rows, data, box, "bvls").x, 1e-7
        )
    with pytest.raises(ValueError, match="bounds must be the same"):
        mpi.solve(mine(A), mine(NOISY), bounds=(0, 1 + LAST))


def raw_units_weights_and_factors():
    table, y = income_table(24)
    table = np.c_[table, 1 - table[:, 2]]
    weights = np.arange(24.0)
    roots = np.sqrt(weights)
    for cuts, options in itertools.product(
        [UNEVEN, EMPTY],
        [
            {},
            {"M": "factor"},
            {"M": "columns", "method": "cgmn"},
            {"M": np.r_[1e-5, 0.02, 1, 1, 1]},
        ],
    ):
        local = scipy.sparse.csr_array(mine(table, cuts)) if LAST else mine(table, cuts)
        result = solved(local, mine(y, cuts), weights=mine(weights, cuts), rtol=1e-9, **options)
        assert result.status is Status.LEAST_SQUARES
        assert fit_error(roots[:, None] * table, roots * y, result.x) <= 1e-9
        if len(options) < 2 and isinstance(options.get("M", ""), str):
            assert "factor" in preconditioners(result)
            assert_close(result.x, nearest(roots[:, None] * table, roots * y), 1e-8)
    powers = np.vander(np.linspace(-9, -3, 24), 10)  # too ill-conditioned for its Gram matrix
    result = solved(mine(powers), mine(NOISY))
    assert (result.success, result.stages[-1].preconditioner) == (True, "factor")
    assert fit_error(powers, NOISY, result.x) <= 1e-5
    diagonal = np.diag([1e-5, 0.02, 1, 1, 1])
    for M in (aslinearoperator(diagonal), scipy.sparse.csr_array(diagonal)):
        result = solved(mine(table), mine(y), M=M, damp=0.1, rtol=1e-9)
        assert_close(result.x, nearest(table, y, damp=0.1), 1e-7)
    result = solved(mine(table), mine(y), normal_preconditioner=diagonal**2, damp=0.1, rtol=1e-9)
    assert "operator" in preconditioners(result)
    assert_close(result.x, nearest(table, y, damp=0.1), 1e-7)
    with pytest.raises(ValueError, match="normal_preconditioner must be positive definite"):
        solved(mine(table), mine(y), normal_preconditioner=-np.eye(5))
    holed = np.c_[table, y]
    holed[0] = np.nan  # of weight zero, and on one rank alone
    result = solved(mine(holed[:, :-1]), mine(holed[:, -1]), weights=mine(weights), rtol=1e-9)
    assert_close(result.x, nearest(roots[:, None] * table, roots * y), 1e-8)


def factors_keep_to_their_announced_memory():
    for kind, m, n, repeated in [
        (DenseGram, 900, 800, 0),
        (DenseGram, 900, 800, 300),
        (DenseQr, 1800, 300, 0),
        (DenseQr, 500, 300, 20),
    ]:
        whole = random((m, n), density=0.01) + 3 * np.eye(m, n)
        whole[:, :repeated] = whole[:, n - repeated :]
        local = scipy.sparse.csr_array(whole[comm.rank :: comm.size])
        with MpiCommunicator(comm) as ranks, np.errstate(all="ignore"):
            factor = kind(System(local, ranks).operator(local.dtype, True, 1), 0.0)
            tracemalloc.start()
            factor.setup()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            gradient = random((1, m)) @ whole
            inverted = factor.solve(gradient) @ whole.T @ whole
        assert peak < factor.price.bytes + 5e5, (kind, peak, factor.price.bytes)
        assert factor.nullity == repeated
        assert_close(inverted, gradient, 1e-10)


def memory_that_is_short_on_one_rank():
    table = random((60, 14)) * np.logspace(0, 2, 14)
    local, b = table[comm.rank :: comm.size], random(60, seed=1)
    for place in [
        "kzlinop._precondition.dense_gram.require_room",
        "kzlinop._precondition.lapack.add_gram",
        "kzlinop._precondition.lapack.triangular_condition",
        "kzlinop._methods.preconditioned_cg.PreconditionedCgls.begin",
    ]:
        # Only the first rank calls LAPACK.
        fails = comm.rank == 0 if place.endswith("condition") else LAST
        with mock.patch(place, side_effect=MemoryError) if fails else contextlib.nullcontext():
            result = solved(local, b[comm.rank :: comm.size], M="factor", rtol=1e-7)
        assert "out of memory" in result.stages[0].reason
        assert result.success, result.message
        assert_close(result.x, nearest(table, b), 1e-4)


def a_whole_solve_keeps_to_the_limit_on_memory():
    m, n = 3000, 2300
    rng = np.random.default_rng(0)
    where = np.arange(m).repeat(40), rng.integers(n, size=40 * m)
    whole = scipy.sparse.csr_array((rng.standard_normal(40 * m), where), shape=(m, n))
    whole = scipy.sparse.csr_array(scipy.sparse.diags(np.logspace(0, -3, m)) @ whole)
    local, b = whole[comm.rank :: comm.size], random(m)[comm.rank :: comm.size]
    tracemalloc.start()
    result = mpi.solve(local, b, lstsq=True, rtol=1e-8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.success, result.stages[-1].preconditioner) == (True, "factor")
    assert peak < 40 * 12 * whole.nnz / comm.size + 64e6


def failures():
    assert solved(mine(A), mine(NOISY), method="cgmn", lstsq=False).status is Status.INCONSISTENT
    assert solved(mine(A), mine(EXACT), method="cgnr", rtol=0).status is Status.STAGNATED
    assert not solved(mine(A), 0 * mine(EXACT)).x.any()


def bad_input_on_one_rank():
    broken = scipy.sparse.csr_array(mine(A))
    broken.indices[0] = 99
    for error, changes in [
        (ValueError, {"A_local": mine(A) * np.nan}),
        (ValueError, {"A_local": broken}),
        (ValueError, {"A_local": mine(A)[:, 1:]}),
        (ValueError, {"b_local": mine(EXACT)[1:]}),
        (ValueError, {"b_local": mine(EXACT) * np.inf}),
        (ValueError, {"b_local": mine(EXACT)[:, None]}),
        (ValueError, {"x0": np.ones(14)}),
        (ValueError, {"rtol": -1}),
        (ValueError, {"M": "columns"}),
        (ValueError, {"weights": -mine(np.ones(24))}),
        (ValueError, {"rtol": 1e-3}),
        (ValueError, {"method": "ark"}),
        (ValueError, {"method": "minres"}),
        (ValueError, {"normal_preconditioner": np.eye(14)}),
        (TypeError, {"tolerance": 1}),
        (ValueError, {"inequalities": True}),
        (ValueError, {"outliers": 0.1}),
    ]:
        arguments = {"A_local": mine(A), "b_local": mine(EXACT), **(changes if LAST else {})}
        with pytest.raises(error):
            mpi.solve(**arguments, comm=comm)


def watchers_on_one_rank():
    hard, b, norms = mine(poisson(24)), mine(np.eye(24)[9]), []

    def stop_at_three(state):
        norms.append(state.residual_norm)
        if state.iteration == 3:
            raise StopIteration

    watcher = {"callback": stop_at_three, "callback_type": "state", "history": True}
    result = solved(hard, b, method="cgmn", **(watcher if LAST else {}))
    assert (result.status, result.iterations) == (Status.STOPPED, 3)
    assert norms[-1:] == [result.residual_norm] * LAST
    with pytest.raises(ZeroDivisionError):
        mpi.solve(hard, b, callback=(lambda x: 1 / 0) if LAST else None)

    for allowed in range(6):
        calls = itertools.count()

        def rows(indices, calls=calls, allowed=allowed):
            if LAST and next(calls) == allowed:
                raise OSError("the disk is gone")
            return hard[indices]

        with pytest.raises(OSError, match="disk"):
            mpi.solve(RowOperator(hard.shape, rows), b, method="cgmn")


def interruptions_on_one_rank():
    hard, b = mine(poisson(24)), mine(np.ones(24))

    def interrupt(x):
        if LAST:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        mpi.solve(hard, b, method="cgmn", callback=interrupt)
    # A factorization works for long between two messages, and must not finish that first.
    reached = []

    def interrupted_step(*_):
        signal.raise_signal(signal.SIGINT)
        reached.append(True)

    with (
        mock.patch("kzlinop._precondition.lapack.add_gram", interrupted_step),
        pytest.raises(KeyboardInterrupt),
    ):
        mpi.solve(mine(A), mine(NOISY), M="factor")
    assert not reached
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler

    # An error anywhere at all, such as a KeyboardInterrupt between two collectives.
    for place, error in [
        ("kzlinop._driver.tracker.Tracker.check", KeyboardInterrupt),
        ("kzlinop._methods.cgmn.sweep_order", MemoryError),
        ("kzlinop._driver.progress.ProgressBar.show", OSError),
        ("kzlinop._driver.progress.ProgressBar.close", OSError),
    ]:
        failing = mock.patch(place, side_effect=error) if LAST else contextlib.nullcontext()
        with failing, pytest.raises(error):
            mpi.solve(hard, b, method="cgmn", progress=LAST)


if __name__ == "__main__":
    answers()
    damping_for_each_unknown()
    tikhonov()
    the_split_is_that_of_the_threads()
    mixed_types_operators_columns_and_threads()
    bounds()
    raw_units_weights_and_factors()
    factors_keep_to_their_announced_memory()
    memory_that_is_short_on_one_rank()
    a_whole_solve_keeps_to_the_limit_on_memory()
    failures()
    bad_input_on_one_rank()
    watchers_on_one_rank()
    interruptions_on_one_rank()
    comm.Barrier()
    if LAST:
        print(f"all cases passed on {comm.size} ranks")
