"""Threads, in processes that fork or that set OpenMP's options."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest

from kzlinop import _kernels

pytestmark = pytest.mark.skipif(
    not _kernels.OPENMP or sys.platform != "linux" or _kernels.cpu_count() < 2,
    reason="needs OpenMP, Linux and two CPUs",
)

PRELUDE = f"""
import ctypes, os, sys
sys.path[:] = {sys.path!r}
import numpy as np

def multiply():
    from kzlinop import _kernels as kernels
    A = np.arange(600.0).reshape(30, 20)
    batch = kernels.Batch(kernels.active, A.dtype, 30, 20, parts=2, threads=2)
    q = np.zeros(30)
    product = kernels.Product(batch, 1.0, np.ones(20), q, None)
    product.aim(kernels.Matrix(30, 20, A), None, [0, 15, 30])()
    return np.array_equal(q, A.sum(axis=1))
"""


def output_of(code, **settings):
    environment = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    with subprocess.Popen(
        [sys.executable, "-I", "-c", PRELUDE + code],
        env={**environment, **settings},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as child:
        try:
            return child.communicate(timeout=120)[0].split()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


@pytest.mark.parametrize("first", ["", "import kzlinop", "multiply()"])
def test_a_fork_after_another_library_has_used_libgomp(first):
    with open("/proc/self/maps") as maps:
        paths = [line.split()[-1] for line in maps if "libgomp" in line]
    if not paths:
        pytest.skip("built with another OpenMP library")
    code = f"""{first}
idle = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: None)
for path in {set(paths)}:
    ctypes.CDLL(path).GOMP_parallel(idle, None, 2, 0)
if os.fork() == 0:
    print(multiply(), multiply(), flush=True)
    os._exit(0)
os.wait()
print(multiply())
"""
    assert output_of(code) == ["True"] * 3


def test_bound_threads_run_on_different_cpus():
    code = """
from kzlinop import _kernels
before = set(os.listdir("/proc/self/task"))
multiply()
(worker,) = set(os.listdir("/proc/self/task")) - before
apart = os.sched_getaffinity(0).isdisjoint(os.sched_getaffinity(int(worker)))
print(apart, _kernels.cpu_count(), _kernels.available_threads())
"""
    cpus = str(_kernels.cpu_count())
    assert output_of(code, OMP_PROC_BIND="true") == ["True", cpus, cpus]


def test_the_counts_follow_the_environment_and_the_affinity():
    code = """
from kzlinop import _kernels
print(_kernels.available_threads(), _kernels.cpu_count())
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
print(_kernels.cpu_count())
"""
    assert output_of(code, OMP_NUM_THREADS="1") == ["1", str(_kernels.cpu_count()), "1"]


def test_available_threads_honours_threadpoolctl():
    threadpoolctl = pytest.importorskip("threadpoolctl")
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit):
            assert _kernels.available_threads() == limit


def test_with_no_room_for_a_stack_the_parts_run_in_turn():
    code = """import kzlinop, resource
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**20, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(multiply())
"""
    assert output_of(code) == ["True"]


@pytest.mark.parametrize(
    ("name", "size", "threads"),
    [
        ("OMP_STACKSIZE", "512M", 0),
        ("OMP_STACKSIZE", " 1 g ", 0),
        ("GOMP_STACKSIZE", "524288", 0),
        ("OMP_STACKSIZE", "100M", 1),
    ],
)
def test_the_stack_size_that_is_asked_for_counts(name, size, threads):
    code = """import kzlinop, resource
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 400 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (size, resource.getrlimit(resource.RLIMIT_AS)[1]))
before = len(os.listdir("/proc/self/task"))
print(multiply(), len(os.listdir("/proc/self/task")) - before)
"""
    assert output_of(code, **{name: size}) == ["True", str(threads)]
