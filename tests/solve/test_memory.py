"""Memory beyond A is O(m + n), also where A is a file, or else within the stated limit."""

import itertools
import tracemalloc
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, assert_solves, nearest, poisson, preconditioners, random
from problems import banded, right_side

from kzlinop import RowOperator, Solver, solve
from kzlinop._methods.preconditioned_cg import PreconditionedCgls
from kzlinop._operators import row_operator, stored, streamed
from kzlinop._problem import Problem


def peak(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def mapped(array, path):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def mapped_csr(A, folder):
    out = scipy.sparse.csr_array(A.shape)
    for name in ("data", "indices", "indptr"):
        setattr(out, name, mapped(getattr(A, name), folder / f"{name}.npy"))
    return out


@pytest.fixture
def small_blocks(monkeypatch):
    for module in (row_operator, stored, streamed):
        monkeypatch.setattr(module, "BLOCK_ENTRIES", 5000)


def test_memory_does_not_grow_with_entries_or_iterations(method, layout):
    A, b = layout(random((500, 500))), random(500)
    solve(A, b, method=method, maxiter=1)  # imports and caches
    for maxiter in (10, 300):
        _, used = peak(partial(solve, A, b, method=method, maxiter=maxiter, rtol=1e-9, M=None))
        assert used < 30 * 8 * (500 + 500)


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_mapped_csr_is_solved_in_place(tmp_path, method, index_type):
    A = banded(2000, 400, index_type=index_type)
    b, on_disk = right_side(A), mapped_csr(A, tmp_path)
    result, used = peak(lambda: solve(on_disk, b, method=method, rtol=1e-4, rng=0))
    assert_solves(A, b, result.x, 1e-4)
    assert used < A.data.nbytes / 8


@pytest.mark.parametrize("form", ["c", "fortran", "float32", "integer", "csr", "unsorted", "rows"])
def test_noisy_mapped_input_is_never_copied_or_transposed(tmp_path, small_blocks, form):
    A, b = np.round(9 * random((3000, 200)) * np.logspace(0, -0.7, 200)), random(3000, seed=1)
    if form == "rows":
        on_disk = RowOperator(A.shape, A.__getitem__)
    elif form in ("csr", "unsorted"):
        matrix = scipy.sparse.csr_array(A)
        if form == "unsorted":
            matrix.data[:2], matrix.indices[:2] = matrix.data[1::-1], matrix.indices[1::-1]
        on_disk = mapped_csr(matrix, tmp_path)
    else:
        forms = {"c": A, "fortran": A.copy("F"), "float32": A.astype("f"), "integer": A.astype(int)}
        on_disk = mapped(forms[form], tmp_path / "A.npy")
    result, used = peak(lambda: Solver(on_disk).solve(b, rtol=1e-7, lstsq=True))
    assert_close(result.x, nearest(A, b), 1e-4)
    assert used < A.nbytes / 6


def stated_limit(A):
    return 40 * 12 * A.nnz + 64e6


def laplacian(side):
    line = scipy.sparse.csr_array(poisson(side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def test_a_large_null_space_is_within_the_limit():
    n, rank = 2600, 1500
    left = scipy.sparse.csr_array(random((n, rank), density=0.004) + np.eye(n, rank))
    right = scipy.sparse.csr_array(random((rank, n), seed=1, density=0.002) + np.eye(rank, n))
    A = scipy.sparse.csr_array(scipy.sparse.diags(np.logspace(0, -3, n)) @ left @ right)
    b = random(n, seed=2)
    result, used = peak(lambda: solve(A, b, lstsq=True))
    assert result.success
    assert "factor" in preconditioners(result)
    assert used < stated_limit(A)


def test_columns_within_bounds_share_the_limit():
    A = laplacian(100)
    B = 1e-4 + 1e-5 * random((A.shape[0], 16))
    result, used = peak(lambda: solve(A, B, bounds=(0, 0.05), lstsq=True, maxiter=2, M="factor"))
    assert "factor" in preconditioners(result)
    assert used < stated_limit(A)


@pytest.mark.parametrize("step", ["begin", "take_step"])
def test_a_factor_that_has_no_room_to_run_gives_way_to_plain_cg(monkeypatch, step):
    monkeypatch.setattr(PreconditionedCgls, step, mock.Mock(side_effect=MemoryError))
    A, b = random((60, 14)), random(60, seed=1)
    result = solve(A, b, M="factor", rtol=1e-8)
    assert "out of memory" in result.stages[0].reason
    assert result.success
    assert_close(result.x, nearest(A, b), 1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"M": None}, {"method": "ark", "rng": 0}, {"bounds": (0, None)}, {"M": "factor"}],
    ids=str,
)
def test_a_memory_error_in_any_check_leaves_an_honest_result(monkeypatch, options):
    A = random((300, 90)) * np.logspace(0, 2, 90)
    A[:, 0] = A[:, 1]
    b, measure = random(300, seed=1), Problem.measure
    least = solve(A, b, lstsq=True, rtol=1e-9, bounds=options.get("bounds")).residual_norm
    for failing in range(12):
        calls = itertools.count()

        def short(problem, x, precise=False, calls=calls, failing=failing):
            if x.any() and not precise and next(calls) == failing:
                raise MemoryError
            return measure(problem, x, precise)

        monkeypatch.setattr(Problem, "measure", short)
        result = solve(A, b, lstsq=True, **options)
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
        assert result.residual_norm < 0.99 * np.linalg.norm(b)
        if result.success:
            assert result.residual_norm == pytest.approx(least)
        else:
            assert "out of memory" in result.message
