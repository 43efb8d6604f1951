"""Runs mpi_cases.py in real processes."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import kzlinop


@pytest.fixture(scope="module")
def mpiexec():
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    importable = subprocess.run([sys.executable, "-c", "import mpi4py.MPI"], capture_output=True)
    if mpiexec is None or importable.returncode:
        if os.environ.get("KZLINOP_REQUIRE_MPI"):
            pytest.fail(f"MPI is required but missing: {importable.stderr.decode()}")
        pytest.skip("needs mpiexec and mpi4py: pip install mpich mpi4py")
    return mpiexec


def test_the_example_in_the_docstring(mpiexec, tmp_path):
    script = textwrap.dedent(kzlinop.mpi.solve.__doc__.split("::\n")[1])
    command = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py", "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Converged") == 1


@pytest.mark.parametrize("ranks", [2, 3])
def test_under_mpiexec(mpiexec, ranks):
    script = Path(__file__).with_name("mpi_cases.py")
    tests = script.parents[1]
    search_path = os.environ.get("PYTHONPATH"), str(tests), str(tests.parent / "examples")
    done = subprocess.run(
        [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", script],
        cwd=script.parent,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, search_path))},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"all cases passed on {ranks} ranks" in done.stdout
