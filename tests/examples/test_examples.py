"""The examples, the docstrings and the code in the docs all run."""

import doctest
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import assert_close, consistent

import kzlinop

ROOT = Path(__file__).parents[2]


def run(script, *arguments):
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, encoding="utf-8")


def output(script, *arguments):
    done = run(script, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_built_in_problem():
    assert "Converged" in output("solve.py")


@pytest.mark.parametrize("name", ["A.mtx", "A.npz", "A.npy", "utf-8-sig.mtx", "utf-16.mtx"])
def test_files(tmp_path, name):
    A, b = consistent(12, 7, density=0.6)
    scipy.io.mmwrite(tmp_path / "A.mtx", scipy.sparse.coo_matrix(A))
    scipy.sparse.save_npz(tmp_path / "A.npz", scipy.sparse.csc_matrix(A))
    np.save(tmp_path / "A.npy", A)
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / f"{encoding}.mtx").write_text((tmp_path / "A.mtx").read_text(), encoding)
    scipy.io.mmwrite(tmp_path / "b.mtx", b[:, None])
    output("solve.py", tmp_path / name, tmp_path / "b.mtx", "--out", tmp_path / "x.npy")
    assert_close(A @ np.load(tmp_path / "x.npy").ravel(), b, 1e-8)


def test_a_file_that_is_no_matrix(tmp_path):
    (tmp_path / "A.mtx").write_text("1, 2, 3")
    done = run("solve.py", tmp_path / "A.mtx")
    assert done.returncode == 1
    assert done.stderr.startswith("cannot read")


def test_monitoring():
    assert "<Result STOPPED" in output("monitoring.py")


def test_bounds_give_the_better_image(tmp_path):
    text = output("imaging.py", "--size", "48", "--out", tmp_path)
    ours, plain = map(float, re.findall(r"error ([\d.]+)%", text))
    assert text.startswith("Converged")
    assert ours < plain
    assert (tmp_path / "imaging.png").exists()


def test_the_papers_experiments(tmp_path):
    """The script as a whole. test_experiments.py goes through the paper's claims one by one."""
    text = output("paper.py", "--quick", "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 5
    block = text.split("α = 0.9")[1].split("winners")[0]
    printed = re.findall(r"^ +(.+?) +residual (\S+) after +(\d+) passes", block, re.MULTILINE)
    passes = {name: int(count) for name, residual, count in printed if float(residual) <= 1e-8}
    assert 4 * max(passes["CG"], passes["ARK(λmin)"]) < passes["RK"]
    assert re.search("by the paper's count: .* as predicted in [34] of 4", text)


@pytest.mark.parametrize("name", ["ark", "solve", "compare", "Solver", "RowOperator"])
def test_docstrings(name):
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(getattr(kzlinop, name), name):
        runner.run(test)
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("page", ["README.md", "docs/from-scipy.md"])
def test_code_in_the_docs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert names["info"] == 0
    assert names["result"].success


def test_importing_the_source_folder_is_explained(tmp_path):
    shutil.copytree(ROOT / "kzlinop", tmp_path / "kzlinop", ignore=shutil.ignore_patterns("*.so"))
    if "editable" in repr(sys.meta_path).lower() or "mesonpy" in repr(sys.meta_path).lower():
        pytest.skip("an editable install is found first")
    done = subprocess.run(
        [sys.executable, "-c", "import kzlinop"], cwd=tmp_path, capture_output=True
    )
    assert b"rather than `python -m pytest`" in done.stderr
