"""`reorthogonalize`: fewer products for the same answer, in the memory that was allowed."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, random
from hidden import hidden

from kzlinop import Solver, Status, ark, compare, solve
from kzlinop._methods import reorthogonalization


def with_singular_values(values, dtype=float, rows=200):
    n = len(values)
    U, V = (np.linalg.qr(random((k, n), dtype, seed=k))[0] for k in (rows, n))
    return ((U * values) @ V.conj().T).astype(dtype)


def damped_minimum(A, b, damp):
    A = A.astype(np.result_type(A, float))
    return np.linalg.solve(A.conj().T @ A + damp**2 * np.eye(A.shape[1]), A.conj().T @ b)


DECAYING = 1 / np.arange(1, 121) ** 1.5


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("columns", [(), (2,), (9,)])
def test_it_takes_no_more_steps_than_exact_arithmetic(form, dtype, columns):
    A, b = with_singular_values(DECAYING, dtype), random((200, *columns), dtype, 1)
    rtol = 1e-2 if dtype is np.float32 else 1e-8
    options = {"damp": 1e-3, "rtol": rtol, "method": "cgnr"}
    plain, kept = (solve(form(A), b, reorthogonalize=flag, **options) for flag in (False, True))
    assert kept.success
    assert kept.iterations <= 121 < plain.iterations
    assert_close(A @ kept.x, A @ damped_minimum(A, b, 1e-3), 2 * rtol)


def test_more_vectors_save_more_steps():
    A, b = with_singular_values(DECAYING), random(200, seed=1)
    counts = [
        solve(hidden(A), b, damp=1e-3, M=None, reorthogonalize=most).iterations
        for most in (0, 8, 10**9)
    ]
    assert all(fewer < 0.85 * more for more, fewer in itertools.pairwise(counts))


@pytest.mark.parametrize("rank", [60, 120])
@pytest.mark.parametrize("rtol", [1e-10, 0])
def test_it_ends_at_the_nearest_solution_even_past_the_last_direction(rank, rtol):
    A = with_singular_values(np.logspace(0, -5, 120) * (np.arange(120) < rank))
    b = random(200, seed=1)
    result = solve(hidden(A), b, rtol=rtol, method="cgnr", lstsq=True, reorthogonalize=True)
    assert result.status in (Status.LEAST_SQUARES, Status.STAGNATED)
    assert max(stage.iterations for stage in result.stages) < 800
    assert_close(result.x, np.linalg.pinv(A, 1e-10) @ b, 1e-6)


@pytest.mark.parametrize("asked", ["auto", 4, True])
def test_eigenvalues_that_span_more_than_the_precision(asked):
    A = with_singular_values(np.r_[1e4, 1e3, np.linspace(0.01, 1, 118)], np.float32)
    b = A @ random(120, np.float32, 1)
    result = solve(hidden(A), b, rtol=1e-4, method="cgnr", reorthogonalize=asked)
    assert (result.success, result.iterations < 60) == (True, True)


def large(values):
    return hidden(scipy.sparse.diags_array(values)), np.ones(len(values))


OUTLYING = np.r_[1e3, 1e2, np.linspace(0.02, 1, 20_000)]


def peak_vectors(**options):
    A, b = large(OUTLYING)
    tracemalloc.start()
    result = solve(A, b, method="cgnr", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    return peak / b.nbytes, result.iterations


def test_memory_is_what_was_allowed(monkeypatch):
    plain, steps = peak_vectors(reorthogonalize=False)
    assert peak_vectors(M=None) == (pytest.approx(plain, abs=1), steps)
    auto, fewer = peak_vectors()
    assert (auto < plain + 14, fewer < 0.7 * steps) == (True, True)
    assert 35 < peak_vectors(reorthogonalize=40)[0] - plain < 45
    monkeypatch.setattr(reorthogonalization, "MOST_BYTES", 70 * OUTLYING.nbytes)
    assert 65 < peak_vectors(reorthogonalize=True)[0] - plain < 75


def test_auto_stops_where_no_singular_value_stands_out():
    A, b = large(OUTLYING[2:])
    auto, never, always = (
        solve(A, b, method="cgnr", history=True, reorthogonalize=asked).history.operations[-1]
        for asked in ("auto", False, 9)
    )
    assert auto < 1.05 * never < 0.6 * always


def test_it_goes_on_with_the_vectors_that_memory_holds(monkeypatch):
    stored, blocks = reorthogonalization.StoredRows, []

    def one_block(*arguments):
        if blocks:
            raise MemoryError
        blocks.append(stored(*arguments))
        return blocks[0]

    A, b = with_singular_values(DECAYING), random(200, seed=1)
    expected = solve(A, b, damp=1e-3, method="cgnr", reorthogonalize=reorthogonalization.BLOCK)
    monkeypatch.setattr(reorthogonalization, "StoredRows", one_block)
    assert np.array_equal(solve(A, b, damp=1e-3, method="cgnr", reorthogonalize=True).x, expected.x)


def test_every_call_takes_it():
    A = with_singular_values(DECAYING)
    b, options = A @ random(120), {"reorthogonalize": True, "M": None}
    solver = pickle.loads(pickle.dumps(Solver(A, **options)))
    assert solver.solve(b, rtol=1e-9).iterations <= 121
    assert ark(A, b, 1e-9, method="cgnr", maxiter=121, **options)[1] == 0
    assert compare(A, b, ["cgnr", "cgmn"], rtol=1e-9, **options)["cgnr"].iterations <= 121


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"reorthogonalize": bad}, "must be 'auto', True") for bad in (-1, 2.5, "full", None)),
        ({"reorthogonalize": True, "method": "ark"}, "needs method 'cgnr'"),
        ({"reorthogonalize": 5, "bounds": (0, 1)}, "cannot be combined"),
        ({"reorthogonalize": 5, "M": np.ones((2, 2))}, "cannot be combined"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, words):
    with pytest.raises(ValueError, match=f"reorthogonalize {words}"):
        solve(np.eye(2), np.ones(2), **options)
