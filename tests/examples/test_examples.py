"""The examples and the code in the README all run."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import solve as example
from helpers import assert_close, consistent

ROOT = Path(__file__).parents[2]


def output(script, *arguments):
    """On a terminal that shows nothing but ASCII."""
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_built_in_problem():
    assert "Converged" in output("solve.py")


def test_total_variation_deblurs_best(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, damped, flat = map(int, re.findall(r"error (\d+)%", output("deblurring.py")))
    assert data > damped > 1.5 * flat
    assert (tmp_path / "figures/deblurring.png").exists()


@pytest.fixture
def solve(tmp_path, monkeypatch):
    """Runs solve.py in this process, in a folder of its own, and returns its x."""
    monkeypatch.chdir(tmp_path)

    def solve(*arguments):
        monkeypatch.setattr(sys, "argv", ["solve.py", "--out", "x.npy", *arguments])
        assert example.main() == 0
        return np.load("x.npy")

    return solve


@pytest.mark.parametrize(
    "names", [("A.mtx", "b.mtx"), ("A.npz", "b.npy"), ("A.npy", "row.txt"), ("A.csv", "b.txt")]
)
def test_files(solve, names):
    A, b = consistent(12, 7, density=0.6)
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_matrix(A))
    scipy.io.mmwrite("b.mtx", scipy.sparse.coo_matrix(b[:, None]))
    scipy.sparse.save_npz("A.npz", scipy.sparse.csc_matrix(A))
    np.save("A.npy", A)
    np.save("b.npy", b)
    np.savetxt("A.csv", A, delimiter=",")
    np.savetxt("b.txt", b)
    np.savetxt("row.txt", [b])
    assert_close(A @ solve(*names), b, 1e-8)


def test_noisy_data_get_a_comparison_of_the_fits(solve, capsys):
    Path("A.txt").write_text("1\n2\n")
    Path("b.txt").write_text("1\n0\n")
    assert solve("A.txt", "b.txt") == pytest.approx([0.2])
    assert len(re.findall(r"\n\w+ +least squares", capsys.readouterr().out)) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["A.mtx"], "^cannot read A.mtx, line 1"),
        (["A.txt", "A.mtx"], "^cannot read A.mtx, line 1"),
        (["A.txt", "A.txt"], "^b must have shape"),
        (["A.txt", "--out", "absent/x.npy"], "No such file"),
    ],
)
def test_bad_files(solve, arguments, message):
    for name in ("A.mtx", "A.txt"):
        Path(name).write_text("1, 2, 3")
    with pytest.raises(SystemExit, match=message):
        solve(*arguments)


def test_monitoring():
    assert "<Result STOPPED" in output("monitoring.py")


def test_bounds_give_the_better_image(tmp_path):
    text = output("imaging.py", "--size", "48", "--out", tmp_path / "Röntgen")
    ours, plain = map(float, re.findall(r"error ([\d.]+)%", text))
    assert text.startswith("Converged")
    assert ours < plain
    assert (tmp_path / "Röntgen" / "imaging.png").exists()


def test_the_papers_experiments(tmp_path):
    """The script as a whole. test_experiments.py goes through the paper's claims one by one."""
    text = output("paper.py", "--quick", "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 5
    block = text.encode().decode("unicode-escape").split("α = 0.9")[1].split("winners")[0]
    printed = re.findall(r"^ +(.+?) +residual (\S+) after +(\d+) passes", block, re.MULTILINE)
    passes = {name: int(count) for name, residual, count in printed if float(residual) <= 1e-8}
    assert 4 * max(passes["CG"], passes["ARK(λmin)"]) < passes["RK"]
    assert re.search("by the paper's count: .* as predicted in [34] of 4", text)


@pytest.mark.parametrize("page", ["README.md", "docs/from-scipy.md"])
def test_code_in_the_docs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert names["info"] == 0
    assert names["result"].success


def test_importing_the_source_folder_is_explained(tmp_path):
    built = shutil.ignore_patterns("*.so", "*.pyd")
    shutil.copytree(ROOT / "kzlinop", tmp_path / "kzlinop", ignore=built)
    if "editable" in repr(sys.meta_path).lower() or "mesonpy" in repr(sys.meta_path).lower():
        pytest.skip("an editable install is found first")
    done = subprocess.run(
        [sys.executable, "-c", "import kzlinop"], cwd=tmp_path, capture_output=True
    )
    assert b"rather than `python -m pytest`" in done.stderr
