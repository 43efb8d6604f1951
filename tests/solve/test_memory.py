"""Memory beyond A is O(m + n), also where A is a file."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, assert_solves, nearest, random
from problems import banded, right_side

from kzlinop import RowOperator, Solver, solve
from kzlinop._operators import row_operator, stored, streamed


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
