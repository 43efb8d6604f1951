"""Solves under a limit on the address space, each in a process of its own."""

import os
import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS and /proc"),
    pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="ASan maps terabytes"),
]

PRELUDE = f"""
import resource, sys
sys.path[:] = {sys.path!r}
import numpy as np, scipy.sparse as sp, scipy.sparse.linalg
from numpy.linalg import norm
rng = np.random.default_rng(0)

def laplacian(k):
    T = sp.diags([-1.0, 2, -1], [-1, 0, 1], shape=(k, k))
    return sp.csr_array(sp.kronsum(T, T))

def leave(megabytes):
    with open("/proc/self/statm") as statm:
        size = int(statm.read().split()[0]) * resource.getpagesize()
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (size + megabytes * 2**20 if megabytes else hard, hard))

def reasons(result):
    return " ".join([result.message, *(stage.reason for stage in result.stages)])
"""


def passes(code):
    done = subprocess.run(
        [sys.executable, "-I", "-c", PRELUDE + code], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "start",
    ["import kzlinop; leave(45)", "import kzlinop; leave(25)", "leave(45); import kzlinop"],
)
@pytest.mark.parametrize(
    "call",
    ["kzlinop.solve(A, b, maxiter=2000).x", "kzlinop.compat.lsqr(A, b, iter_lim=2000)[0]"],
    ids=["solve", "lsqr"],
)
def test_the_blas_never_waits_for_a_buffer_that_the_factor_has_taken(start, call):
    passes(f"""
A, b = laplacian(200), np.ones(40_000)
{start}
x = {call}
assert norm(b - A @ x) < 0.9 * norm(b)
""")


def test_dense_systems_are_solved_where_the_blas_has_no_buffer():
    passes("""
A, b = rng.random((900, 100)) * np.logspace(0, -2, 100), rng.random(900)
A[:, 0] = A[:, 1]
leave(25)
import kzlinop
calls = [(A, b), (A[:, 1:9], b), (A.astype("f"), b.astype("f"))]
found = [kzlinop.solve(*call, rtol=1e-4).x for call in calls]
leave(None)
for (A, b), x in zip(calls, found):
    best = np.linalg.lstsq(A, b, rcond=1e-6)[0]
    assert norm(A @ (x - best)) < 1e-3 * norm(b) and norm(x) < 1.01 * norm(best)
""")


def test_bounds_keep_their_iterate():
    passes("""
import kzlinop
A, b = laplacian(120), 1 / 120**2 + 1e-5 * rng.standard_normal(120**2)
leave(25)
result = kzlinop.solve(A, b, bounds=(0, 0.05), lstsq=True, maxiter=3000)
assert result.success or result.iterations == 3000, result
assert 0 <= result.x.min() and result.x.max() <= 0.05
assert norm(b - A @ result.x) < 0.8 * norm(b)
""")


def test_a_solver_factors_once_there_is_room_again():
    passes("""
import kzlinop
A, b = laplacian(150)[np.roll(np.arange(150**2), 1)], np.ones(150**2)  # not for MINRES
solver = kzlinop.Solver(A)
leave(12)
first = solver.solve(b, maxiter=2000)
assert first.iterations == 2000 and "memory" in reasons(first), reasons(first)
leave(None)
second = solver.solve(b, maxiter=2000)
assert second.success and second.stages[-1].preconditioner == "factor"
""")


def test_a_lack_of_memory_is_never_blamed_on_the_matrix():
    passes("""
import kzlinop
A, b = laplacian(200)[rng.permutation(40_000)], np.ones(40_000)
told = []
for megabytes in (20, 34, 50, 70, 90):
    leave(megabytes)
    result = kzlinop.solve(A, b, M="factor", maxiter=20)
    told.append(reasons(result))
    assert "singular" not in told[-1] and (result.success or "memory" in result.message), told
assert "memory" in told[0]
""")


def test_variances_say_that_memory_is_short():
    passes("""
import kzlinop
A, b = rng.random((1300, 1200)), rng.random(1300)
leave(10)
try:
    kzlinop.compat.lsqr(A, b, calc_var=True)
except MemoryError as error:
    assert "calc_var" in str(error)
else:
    raise SystemExit("there was room")
""")
