"""examples/particles.py on its simulated scanner and on files."""

import sys

import numpy as np
import particles
import pytest
import scipy.io
from helpers import assert_close, random
from scipy.optimize import nnls


def minimum(A, b, damp):
    n = A.shape[1]
    return nnls(np.r_[A.real, A.imag, damp * np.eye(n)], np.r_[b.real, b.imag, np.zeros(n)])[0]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs it in a folder of its own, and returns rk's images."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["particles.py", *map(str, arguments)])
        particles.main()
        assert (tmp_path / "figures/particles.png").exists()
        return np.load("figures/particles.npy")

    return run


def test_a_few_passes_show_the_phantoms(run, capsys):
    images = run()
    assert (images.dtype, images.min()) == (float, 0)
    for image, phantom in zip(images, particles.phantoms().T, strict=True):
        assert_close(image.ravel(), phantom, 0.45)  # the damping blurs its edges
    A, B, _ = particles.simulated()
    assert_close(images[0].ravel(), minimum(A, B[:, 0], np.linalg.norm(A) / particles.SIZE), 0.03)
    assert b"off the phantoms" in capsys.readouterr().out.encode("ascii")


@pytest.mark.parametrize("names", [("scan.npz:A", "scan.npz:B"), ("A.mtx", "b.txt")])
def test_many_passes_give_the_minimum_for_files(run, names):
    A, B = random((15, 12), complex), random((15, 2), complex, 1)
    np.savez("scan.npz", A=A, B=B)
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("b.txt", B[:, 0])
    images = run(*names, "--damp", 2, "--height", 3, "--passes", 500)
    assert images.shape == (1 if "b.txt" in names else 2, 3, 4)
    for image, b in zip(images, B.T, strict=False):
        assert_close(image.ravel(), minimum(A, b, 2), 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scan.npz", "scan.npz:b"], "name one, as in scan.npz:A"),
        (["scan.npz:b", "scan.npz:A"], "which comes first"),
        (["scan.npz:A", "scan.npz:holed"], "holed holds NaN"),
        (["scan.npz:A", "scan.npz:b", "--height", 3], "--height"),
        (["scan.npz:A", "scan.npz:b", "--damp", -1], "^damp"),
    ],
)
def test_bad_input(run, arguments, message):
    np.savez("scan.npz", A=random((5, 4), complex), b=np.ones(5), holed=np.full(5, np.nan))
    with pytest.raises(SystemExit, match=message):
        run(*arguments)
