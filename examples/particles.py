"""Magnetic particle imaging, by the field's usual solver: regularized Kaczmarz with a real x >= 0.

    python examples/particles.py                                 a simulated scanner and phantoms
    python examples/particles.py system.npy spectra.npy          your own, with --damp and --height

The complex system matrix has a row for each frequency and coil, and a column for each voxel.
The spectra have a column for each scan. A few passes are shown beside the exact minimum of
|A x - b|^2 + damp^2 |x|^2, to which they converge.

It draws them in `figures/particles.png`, and saves the images as `particles.npy`.
"""

from __future__ import annotations

import argparse
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from imaging import image_shape
from matplotlib.figure import Figure
from reader import FORMATS, read

import kzlinop

SIZE, NOISE = 24, 0.01
# Farther than this share from the minimum, rk's image is not yet a stand-in for it.
FAR = 0.1
MOST_SHOWN = 8


def system_matrix(size: int = SIZE, periods: int = 16, steepness: float = 20.0) -> np.ndarray:
    """A field-free point on a Lissajous curve, Langevin particles, and a coil along each axis."""
    samples = 128 * periods
    phases = 2 * np.pi * np.arange(samples) / samples
    point = np.sin(np.outer([periods, periods + 1], phases) + 0.3)
    voxels = (np.indices((size, size)).reshape(2, -1) + 0.5) * 2 / size - 1
    field = steepness * (point[:, :, None] - voxels[:, None, :])
    strength = np.maximum(np.linalg.norm(field, axis=0), 1e-4)
    moment = (1 / np.tanh(strength) - 1 / strength) * field / strength
    # The coils see its derivative. The drive field drowns all below its second harmonic.
    frequencies = np.arange(2 * periods - 2, 24 * periods)
    spectra = 1j * frequencies[:, None] * np.fft.rfft(moment, axis=1)[:, frequencies] / samples
    return spectra.reshape(-1, size * size)


def phantoms(size: int = SIZE) -> np.ndarray:
    """A column each for three dots, a ring, and a vessel that forks."""
    y, x = (np.indices((size, size)) + 0.5) * 2 / size - 1
    dots = sum(
        level * (np.hypot(x - a, y - b) < 0.22)
        for a, b, level in [(-0.45, -0.4, 1), (0.45, -0.3, 0.7), (0, 0.45, 0.4)]
    )
    ring = abs(np.hypot(x, y) - 0.55) < 0.13
    vessel = (abs(abs(x) - 0.7 * np.maximum(-y, 0)) < 0.14) & (abs(y) < 0.75)
    return np.reshape([dots, ring, vessel], (3, -1)).T


def simulated() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, noisy spectra, and the true concentrations."""
    A, truth = system_matrix(), phantoms()
    clean = A @ truth
    noise = np.random.default_rng(0).standard_normal((*clean.shape, 2)) @ [1, 1j]
    scale = NOISE * np.linalg.norm(clean, axis=0) / np.linalg.norm(noise, axis=0)
    return A, clean + scale * noise, truth


def measured(matrix: Path, spectra: Path) -> tuple[Any, np.ndarray]:
    A, B = read(matrix), read(spectra, vector=True)
    if A.ndim != 2 or B.ndim not in (1, 2) or A.shape[0] != len(B) or 0 in (*A.shape, *B.shape):
        raise ValueError(
            "the matrix, which comes first, and the spectra each need a row for each frequency, "
            f"and a column for each voxel or scan; they have shapes {A.shape} and {B.shape}"
        )
    A = A.toarray() if scipy.sparse.issparse(A) else A
    for path, data in ((matrix, A), (spectra, B)):
        if not np.isfinite(data).all():
            raise ValueError(f"{path} holds NaN or infinity; leave out those frequencies")
    return A, B.reshape(len(B), -1)


def draw(rows: dict[str, np.ndarray], path: Path) -> None:
    """Each value holds an image for each scan. Those of one scan share a scale."""
    count = min(len(next(iter(rows.values()))), MOST_SHOWN)
    figure = Figure(figsize=(0.4 + 2 * count, 2 * len(rows)), layout="constrained")
    axes = figure.subplots(len(rows), count, squeeze=False)
    for scan in range(count):
        white = max(images[scan].max() for images in rows.values()) or 1
        for ax, (name, images) in zip(axes[:, scan], rows.items(), strict=True):
            ax.imshow(images[scan], cmap="inferno", vmin=0, vmax=white)
            ax.set(xticks=[], yticks=[], ylabel="" if scan else name)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def percentages(X: np.ndarray, reference: np.ndarray) -> str:
    norms = np.maximum(np.linalg.norm(reference, axis=0), np.finfo(reference.dtype).tiny)
    shares = (np.linalg.norm(X - reference, axis=0) / norms)[:MOST_SHOWN]
    return ", ".join(f"{share:.1%}" for share in shares)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Magnetic particle imaging by Kaczmarz.")
    add = parser.add_argument
    add("files", nargs="*", type=Path, help=f"system matrix and spectra, as {FORMATS}")
    add("--damp", type=float, help="by default the root mean square of the column norms")
    add("--passes", type=int, default=10, help="of Kaczmarz's method over the rows")
    add("--height", type=int, help="rows of voxels, if the grid is not square")
    add("--out", type=Path, default=Path("figures"), help="folder for particles.png and .npy")
    args = parser.parse_args()
    if len(args.files) not in (0, 2):
        parser.error("give a system matrix and spectra, or no file")
    if args.passes < 1:
        parser.error("--passes must be at least 1")
    return args


def reconstruct(args: argparse.Namespace) -> None:
    A, B, truth = (*measured(*args.files), None) if args.files else simulated()
    shape, damp = image_shape(A.shape[1], args.height), args.damp
    if damp is None:
        damp = float(np.linalg.norm(A)) / math.sqrt(A.shape[1])

    # On a complex system, bounds also make x real.
    solver = kzlinop.Solver(A, bounds=(0, None), damp=damp, rng=0)
    quick = solver.solve(B, method="rk", rtol=0, maxiter=args.passes)
    exact = solver.solve(B, lstsq=True)

    print(f"{A.shape[0]} frequencies, {A.shape[1]} voxels, damp={damp:.4g}")
    rows = {f"rk, {args.passes} passes": quick.x, "minimum": exact.x}
    print(f"rk took {1e3 * quick.elapsed:.0f} ms, and the minimum {1e3 * exact.elapsed:.0f} ms")
    if not exact.success:
        print(f"The minimum was not reached. {exact.message}")
    print(f"rk is off the minimum by {percentages(quick.x, exact.x)}")
    if np.linalg.norm(quick.x - exact.x) > FAR * np.linalg.norm(exact.x):
        print("To come nearer, give more --passes or a larger --damp.")
    if truth is not None:
        print(f"rk is off the phantoms by {percentages(quick.x, truth)}")
        rows = {"phantom": truth, **rows}
    draw({name: X.T.reshape(-1, *shape) for name, X in rows.items()}, args.out / "particles.png")
    np.save(args.out / "particles.npy", quick.x.T.reshape(-1, *shape))
    print(f"Saved {args.out / 'particles.png'}, and rk's images as particles.npy")


def main() -> None:
    try:
        reconstruct(arguments())
    except (MemoryError, OSError, TypeError, ValueError) as error:
        sys.exit(str(error) or "out of memory")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack a path's letters
    main()
