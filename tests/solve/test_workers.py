"""`workers`, solves in separate threads, forks and Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from helpers import assert_close, consistent, nearest, of_rank, random
from problems import banded, right_side

from kzlinop import Solver, _kernels, solve
from kzlinop._operators import base


@pytest.mark.parametrize("name", ["cgnr", "cgmn", "auto"])
@pytest.mark.parametrize("workers", [2, 3, 64, 1000, -1])
@pytest.mark.parametrize("options", [{}, {"damp": 0.5}])
def test_parts_keep_the_nearest_solution(layout, name, workers, options):
    A, x0 = of_rank(70, 50, 30, complex), random(50, seed=2)
    for b in (right_side(A), random(70, seed=1)):
        result = solve(layout(A), b, x0=x0, rtol=1e-11, method=name, workers=workers, **options)
        assert result.success
        assert_close(result.x, nearest(A, b, x0, **options), 1e-8)


@pytest.mark.parametrize("name", ["cgnr", "cgmn"])
def test_bits_depend_on_workers_but_not_on_threads(monkeypatch, name):
    A = banded(20_000, 30)
    b = right_side(A)
    threaded = solve(A, b, method=name, workers=2).x
    assert np.array_equal(threaded, solve(A, b, method=name, workers=2).x)
    monkeypatch.setattr(base, "cpu_count", lambda: 1)
    assert np.array_equal(threaded, solve(A, b, method=name, workers=2).x)
    assert not np.array_equal(threaded, solve(A, b, method=name).x)


def test_the_bits_of_auto_do_not_depend_on_the_cpus(monkeypatch):
    A = banded(20_000, 50)
    b = right_side(A)
    threaded = solve(A, b, workers=2).x
    monkeypatch.setattr(base, "cpu_count", lambda: 1)
    assert np.array_equal(threaded, solve(A, b, workers=2).x)


@pytest.mark.skipif(os.name == "nt", reason="threadpoolctl cannot find OpenMP that is linked in")
def test_all_workers_means_as_many_as_threadpoolctl_allows():
    A = banded(20_000, 30)
    b = right_side(A)
    with threadpoolctl.threadpool_limits(1):
        limited = solve(A, b, method="cgmn", workers=-1).x
    assert np.array_equal(limited, solve(A, b, method="cgmn").x)


def test_auto_stays_on_one_thread_for_a_small_matrix():
    A, b = consistent(300, 280)
    assert np.array_equal(solve(A, b, workers=2).x, solve(A, b).x)


def test_solves_in_threads_share_no_state(method):
    A = random((300, 200))
    solver = Solver(A, method=method)

    def alone(seed):
        return solve(A, right_side(A, seed), method=method, rng=seed).x

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(alone, range(8))), list(map(alone, range(8))))
        results = list(pool.map(lambda seed: solver.solve(right_side(A, seed)), range(8)))
    for seed, result in enumerate(results):
        assert_close(result.x, alone(seed), 1e-3)


def test_kernels_release_the_gil():
    A = banded(20_000, 30)
    kernels = _kernels.active
    batch, x = _kernels.Batch(kernels, A.dtype, *A.shape), np.zeros(20_000)
    gauge = _kernels.Estimates(batch)
    gauge.watch(0, -1, 0)
    step = _kernels.Projections(batch, np.full(20_000, 0.5), right_side(A), 0, gauge, x, 1)
    step.aim(_kernels.Matrix(*A.shape, A.data, A.indices, A.indptr), None, [0, 20_000])

    def ring_once_it_runs():
        while not x.any():
            pass
        gauge.watch(0, np.inf, 0)

    # Python code in another thread is all that can end this call early.
    thread = threading.Thread(target=ring_once_it_runs)
    thread.start()
    assert step.repeat(20_000, gauge) < 20_000
    thread.join()


def start(code):
    return subprocess.Popen([sys.executable, "-I", "-c", code], stdout=subprocess.PIPE, text=True)


PRELUDE = f"""
import os, sys
sys.path[:] = {sys.path!r}
import numpy as np, scipy.sparse
from kzlinop import solve
n = 400_000
A = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "csr")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize(
    "options", ["method='ark'", "method='cgmn', workers=2", "method='sark', cycle=1"]
)
def test_ctrl_c(options):
    # With cycle=1 a single pass takes minutes, so the kernel itself must notice.
    code = f"""{PRELUDE}
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.5, print, ["solving"], {{"flush": True}}).start()
try:
    solve(A, np.ones(n), {options})
except KeyboardInterrupt:
    print("interrupted")
"""
    with start(code) as child:
        try:
            assert child.stdout.readline() == "solving\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=20)[0] == "interrupted\n"
        finally:
            child.kill()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_threads_after_a_fork():
    code = f"""{PRELUDE}
def run():
    return solve(A, np.ones(n), method="cgnr", workers=2, maxiter=3).x
x = run()
if os.fork() == 0:
    import signal
    signal.alarm(30)
    print(np.array_equal(x, run()), flush=True)
    os._exit(0)
os.wait()
"""
    with start(code) as child:
        assert child.communicate()[0] == "True\n"


def test_a_pass_in_several_rounds_visits_every_row(layout):
    # Enough work for the kernels to pause and look for Ctrl-C within a pass.
    A, B = random((901, 1000)), random((901, 80))
    for name in ("cgmn", "rk"):
        together = solve(layout(A), B, method=name, maxiter=2, rng=0).x
        assert_close(together[:, 79], solve(A, B[:, 79], method=name, maxiter=2, rng=0).x, 1e-11)
