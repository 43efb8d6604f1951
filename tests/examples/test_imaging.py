"""examples/imaging.py on files and on ASTRA's projectors."""

import sys
from pathlib import Path

import imaging
import numpy as np
import problems
import pytest
import scipy.io
import scipy.sparse
from helpers import assert_close

from kzlinop import solve

SIZE, VIEWS = 24, 40
TRUTH = problems.phantom(SIZE)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the example in a folder that holds A.npz and sinogram.npy, and returns its image."""
    monkeypatch.chdir(tmp_path)
    A = problems.tomography(SIZE, VIEWS)
    scipy.sparse.save_npz("A.npz", A)
    np.save("sinogram.npy", (A @ TRUTH.ravel()).reshape(VIEWS, -1))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["imaging.py", *map(str, arguments)])
        imaging.main()
        assert (tmp_path / "figures" / "imaging.png").exists()
        return np.load("figures/imaging.npy")

    return run


def test_views_are_spread_out():
    order = imaging.spread_out(180)
    assert sorted(order) == list(range(180))
    assert abs(np.diff(order)).min() > 60


@pytest.mark.parametrize("name", ["sinogram.npy", "flat.mtx"])
def test_files(run, name):
    scipy.io.mmwrite("flat.mtx", np.load("sinogram.npy").reshape(-1, 1))
    assert_close(run("A.npz", name, "--relax", 1, "--passes", 60), TRUTH, 0.02)


@pytest.mark.parametrize("strength", [(), (0.05,)])
def test_total_variation_mends_few_views(run, strength):
    truth, scan = problems.phantom(48), ["--size", 48, "--views", 14, "--noise", 0.005]
    assert np.linalg.norm(run(*scan) - truth) > 0.2 * np.linalg.norm(truth)
    assert_close(run(*scan, "--tv", *strength), truth, 0.07)


@pytest.mark.parametrize("arguments", [["A.npz", "sinogram.npy", "--tv"], ["--tv", -1]])
def test_total_variation_needs_a_strength(run, arguments, capsys):
    with pytest.raises(SystemExit):
        run(*arguments)
    assert "--tv needs" in capsys.readouterr().err


def test_a_transposed_sinogram_is_noticed(run, capsys):
    np.save("turned.npy", np.load("sinogram.npy").T)
    run("A.npz", "turned.npy")
    assert "poor fit" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sinogram.npy", "A.npz"], "comes first"),
        (["A.npz", "holed.npy"], "finite real numbers"),
        (["A.npz", "absent.npy"], "cannot read"),
        (["A.npz", "sinogram.npy", "--height", 7], "--height that divides"),
    ],
)
def test_bad_files(run, arguments, message):
    np.save("holed.npy", np.load("sinogram.npy") * np.nan)
    with pytest.raises(SystemExit, match=message):
        run(*arguments)


@pytest.mark.parametrize("fan", [(), (60, 20)])
def test_astra(run, fan):
    astra = pytest.importorskip("astra")
    angles = 2 * np.pi * np.arange(61) / 61
    beams = astra.create_proj_geom("fanflat" if fan else "parallel", 1.0, 48, angles, *fan)
    volume = astra.create_vol_geom(SIZE, SIZE)
    projector = astra.create_projector("line_fanflat" if fan else "linear", beams, volume)
    np.save("scan.npy", astra.create_sino(TRUTH, projector)[1])
    options = ["--size", SIZE, "--arc", 360, "--relax", 1, "--passes", 100]
    image = run("--astra", "scan.npy", *options, *(["--fan", *fan] if fan else []))
    assert_close(image, TRUTH, 0.05)


@pytest.fixture(scope="module")
def strip_scan():
    """A disc with 2% noise, by a projector whose rays graze the corners: A, b, the noise, x."""
    astra = pytest.importorskip("astra")
    beams = astra.create_proj_geom("parallel", 1.0, 68, np.pi * np.arange(180) / 180)
    A = imaging.from_astra(astra.create_projector("strip", beams, astra.create_vol_geom(48, 48)))
    disc = (np.hypot(*np.mgrid[:48, :48] - 23.5) < 16).ravel().astype(float)
    b = problems.with_noise(A @ disc, 0.02)
    return A, b, np.linalg.norm(b - A @ disc), disc


def test_the_recipe_in_the_docs_drops_grazing_rays(strip_scan):
    A, b, noise_norm, disc = strip_scan
    page = (Path(__file__).parents[2] / "docs/tomography.md").read_text("utf-8")
    names = {"A": A, "b": b, "noise_norm": noise_norm}
    exec(page.split("```python")[1].split("```")[0], names)
    assert_close(names["result"].x, disc, 0.065)


@pytest.mark.parametrize("shape", [(180, 68), (-1,)])
def test_the_example_drops_grazing_rays(run, strip_scan, shape):
    A, b, _, disc = strip_scan
    scipy.sparse.save_npz("A.npz", A)
    np.save("sinogram.npy", b.reshape(shape))
    assert_close(run("A.npz", "sinogram.npy", "--noise", 0.02).ravel(), disc, 0.065)


def test_plain_rk_names_grazing_rays(strip_scan):
    A, b, noise_norm, _ = strip_scan
    options = {"bounds": (0, None), "relax": 0.3, "rtol": 0, "atol": noise_norm, "maxiter": 10}
    assert "noise in rows that are tiny" in solve(A, b, method="rk", rng=0, **options).message
