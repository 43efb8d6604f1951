"""When ARK packs its rows and splits them among workers, and what that must not change."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close

from kzlinop import _kernels, ark, solve
from kzlinop._methods import damped_ark, packing, refinement
from kzlinop._methods.packing import Layout
from kzlinop._operators.stored import canonical_rows

M, N, DAMP = 1400, 1000, 3.0


def sparse(m=M, n=N, length=140, seed=0):
    rng = np.random.default_rng(seed)
    return sp.csr_array(rng.standard_normal((m, n)) * (rng.random((m, n)) < length / n))


A, b = sparse(), np.random.default_rng(1).standard_normal(M)


def ridge(A, b, damp):
    A = A.toarray().astype(float)
    return np.linalg.solve(A.T @ A + np.diag(np.broadcast_to(damp, A.shape[1]) ** 2), A.T @ b)


def run(A=A, b=b, **options):
    return solve(A, b, **{"method": "ark", "damp": DAMP, "rtol": 1e-12, "rng": 0, **options})


@pytest.fixture
def copies(monkeypatch):
    """The packed copies that are made. Small matrices may have parts too."""
    made, pack = [], packing.pack
    monkeypatch.setattr(packing, "SMALLEST_PART", 10_000)
    monkeypatch.setattr(packing, "pack", lambda *args: made.append(pack(*args)) or made[-1])
    return made


def assert_ark_alone(result):
    assert result.success
    assert {stage.method for stage in result.stages} == {"ark"}


@pytest.mark.parametrize("workers", [1, 2, 32])
@pytest.mark.parametrize("kind", ["plain", "uneven", "weights", "damps", "huge", "tiny", "spread"])
def test_rounded_values_give_double_precision(copies, workers, kind):
    rng = np.random.default_rng(2)
    B, damp, options, roots = A.copy(), DAMP, {}, np.ones(M)
    if kind == "uneven":
        B = sp.csr_array(B * rng.choice([0.1, 2], (M, 1), p=[0.6, 0.4]))
    elif kind == "weights":
        roots = 1 + rng.random(M)
        options["weights"] = roots**2
    elif kind == "damps":
        damp = np.r_[0, DAMP + rng.random(N - 1)]
    elif kind == "spread":  # some values vanish in single precision, whatever their unit
        B.data[::3] *= 1e-60
    scale = {"huge": 1e120, "tiny": 1e-120}.get(kind, 1.0)
    result = run(B * scale, damp=damp * scale, workers=workers, **options)
    assert_ark_alone(result)
    assert [(copy.single, copy.parts) for copy in copies] == [(True, min(workers, 2))]
    assert_close(result.x * scale, ridge(sp.csr_array(B * roots[:, None]), b * roots, damp), 1e-11)
    in_place = run(B * scale, damp=damp * scale, M=None, **options)
    assert result.iterations <= 1.2 * in_place.iterations
    assert len(copies) == 1


def test_it_is_refinement_that_gives_it(copies, monkeypatch):
    monkeypatch.setattr(refinement, "MARGIN", 0)
    x = run(maxiter=100, callback=(seen := []).append).x
    assert len(seen) > 40
    assert np.linalg.norm(seen[40] - ridge(A, b, DAMP)) / np.linalg.norm(x) > 1e-9


def test_values_stay_exact_where_the_damping_is_near_their_rounding(copies):
    result = run(sp.csr_array(A[:800]), b[:800], damp=1e-4, rtol=1e-6)
    assert result.success
    assert not copies[0].single


@pytest.mark.parametrize("workers", [1, 2])
def test_single_precision(copies, workers):
    result = run(A.astype(np.float32), b.astype(np.float32), rtol=1e-4, workers=workers)
    assert_ark_alone(result)
    assert (result.x.dtype, copies[0].parts) == (np.float32, workers)
    assert_close(result.x, ridge(A, b, DAMP), 1e-3)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_undamped_run_goes_on_with_exact_values(copies, workers):
    wide, c = sp.csr_array(A[:700]), b[:700]
    x, info = ark(wide, c, 1e-12, rng=0, workers=workers, callback=(seen := []).append)
    assert info == 0
    assert [(copy.single, copy.parts) for copy in copies] == [(False, workers)]
    assert_close(x, wide.T @ np.linalg.solve((wide @ wide.T).toarray(), c), 1e-10)
    if workers == 1:
        ark(wide, c, 1e-12, rng=0, M=None, callback=(in_place := []).append)
        assert_close(seen[40], in_place[40], 1e-11)


@pytest.mark.parametrize(
    "options",
    [{"M": None}, {"lam": 0.05}, {"lam": 0.05, "damp": 0}, {"rtol": 1e-2}],
    ids=str,
)
def test_some_calls_make_no_copy_and_take_the_steps_of_one_worker(copies, options):
    c = A @ np.ones(N)
    for workers, seen in ((1, one := []), (2, two := [])):
        assert run(b=c, workers=workers, callback=seen.append, **options).success
    assert np.array_equal(one, two)
    assert not copies


def test_the_copy_is_within_twice_the_size_of_the_matrix(copies):
    # Long rows get most visits, and would bear parts that the many short ones have no room for.
    B = sp.csr_array(sp.vstack([sparse(1000, 2000, 200), sp.eye(2000).tocsr()[[0] * 24_000]]))
    rows = canonical_rows(B, B.dtype, _kernels.active)
    rows.measure()
    loads = np.r_[np.ones(1000), np.zeros(24_000)]
    assert packing.can_pack(rows)
    packing.pack(rows, packing.choose_layout(rows, 8, False, loads))
    assert 0 < copies[0].nbytes <= 2 * (B.data.nbytes + B.indices.nbytes)
    assert copies[0].parts == 1


@pytest.mark.parametrize("damp", [DAMP, 0])
def test_no_memory_for_the_copy_is_no_failure(monkeypatch, damp):
    def refuse(*args):
        asked.append(args)
        raise MemoryError

    asked, c = [], A @ np.ones(N)
    monkeypatch.setattr(packing, "pack", refuse)
    result = run(b=c, damp=damp, workers=2)
    assert asked
    assert_ark_alone(result)
    assert_close(result.x, ridge(A, c, damp), 1e-10)


def with_copies_of_a_row(share):
    rng, count = np.random.default_rng(3), int(share * M)
    signs = sp.csr_array(rng.choice([-1.0, 1.0], (count, 1)))
    return sp.csr_array(sp.vstack([signs @ A[[0]] + 1e-6 * A[[0] * count], A[count:]]))


def test_the_batch_follows_the_matrix(copies):
    for share in (0.002, 0.025, 0.1, 0.9):
        result = run(B := with_copies_of_a_row(share), workers=2)
        assert_ark_alone(result)
        assert_close(result.x, ridge(B, b, DAMP), 1e-10)
    batches = [copy.batch for copy in copies]
    assert batches[0] > batches[1] > batches[2] == batches[3] == 1


def test_batches_that_are_too_long_are_given_up(copies, monkeypatch):
    monkeypatch.setattr(damped_ark, "choose_layout", lambda *args: Layout(True, 2, 16))
    result = run(B := with_copies_of_a_row(0.07), workers=2)
    assert_ark_alone(result)
    assert [copy.parts for copy in copies][:2] == [2, 1]
    assert_close(result.x, ridge(B, b, DAMP), 1e-10)


def test_bits_depend_on_neither_the_cpus_nor_a_callback(copies, monkeypatch):
    x = run(workers=2).x
    assert np.array_equal(x, run(workers=2, callback=lambda x: None).x)
    monkeypatch.setattr(packing, "cpu_count", lambda: 1)
    assert np.array_equal(x, run(workers=2).x)
    assert [copy.parts for copy in copies] == [2, 2, 2]


@pytest.mark.skipif(os.name != "posix", reason="forks, and sends SIGINT")
def test_a_fork_and_ctrl_c():
    code = f"""
import os, signal, sys, threading
sys.path[:] = {sys.path!r}
import numpy as np, scipy.sparse
from kzlinop import solve
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
A = scipy.sparse.csr_array(rng.standard_normal((2000, 2000)) * (rng.random((2000, 2000)) < 0.13))
def run(**options):
    return solve(A, np.ones(2000), method="ark", rng=0, **options).x
x = run(damp=5.0, workers=2)
assert not np.array_equal(x, run(damp=5.0))
if os.fork() == 0:
    signal.alarm(60)
    print(np.array_equal(x, run(damp=5.0, workers=2)), flush=True)
    os._exit(0)
os.wait()
threading.Timer(0.2, print, ["solving"], {{"flush": True}}).start()
try:
    run(damp=1e-2, rtol=1e-12, workers=2)
except KeyboardInterrupt:
    print("interrupted")
"""
    command = [sys.executable, "-I", "-c", code]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert [child.stdout.readline() for _ in range(2)] == ["True\n", "solving\n"]
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            child.kill()
