"""Reconstruct a non-negative image from a sinogram, by Kaczmarz's method and by lsqr.

    python examples/imaging.py                                   a phantom, with 2% noise
    python examples/imaging.py --views 24 --tv                   few views, and total variation
    python examples/imaging.py A.npz sinogram.npy --noise 0.01   your matrix and your data
    python examples/imaging.py --astra sinogram.npy --size 256   ASTRA's parallel beams
    python examples/imaging.py --astra sinogram.npy --arc 360 --fan 400 150

It writes `figures/imaging.png`, and the image as `imaging.npy`. The sinogram holds line integrals,
with a row for each view; a flat one gets shuffled rays. Grazing rays are dropped.

Further iterations only fit the noise, so both stop at its level, or after a set number: 20 passes,
or up to 200 as `--noise` falls below 2%. For any other 2-D geometry of ASTRA's, call
`reconstruct(from_astra(projector_id), sinogram, noise, passes, relax)`.

With `--tv` it also finds the image that minimizes the misfit plus total variation, and saves that
one. Give a strength after `--tv`, or else `--noise`, from which it takes one.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import problems
import scipy.sparse
from matplotlib.figure import Figure
from reader import FORMATS, read
from scipy.sparse.linalg import lsqr, norm

import kzlinop

PHANTOM_NOISE = 0.02
# The noise level may be out of reach, so the passes are limited too: to FEW if it is unknown, or at
# least NOISY. Cleaner data bear more in proportion, up to MANY.
FEW, MANY, NOISY = 20, 200, 0.02
# A ray whose row has less than this share of the mean norm only grazes the image.
GRAZING = 0.1
# A residual of this share of the data is no noise: the matrix does not describe the scan.
MISFIT = 0.25
# Total variation is solved until the objective is within this share of its minimum.
TV_RTOL = 1e-3


def from_astra(projector: int) -> Any:
    """The matrix of one of ASTRA's 2-D CPU projectors, in the layout that kzlinop reads fastest."""
    import astra

    handle = astra.projector.matrix(projector)
    try:
        A = scipy.sparse.csr_array(astra.matrix.get(handle), dtype=np.float32)
    finally:
        astra.matrix.delete(handle)
    A.sum_duplicates()
    return A


def spread_out(views: int) -> np.ndarray:
    """An order of the views in which each lies far from the last few: steps of the golden ratio."""
    return np.argsort(np.argsort(np.arange(views) * (math.sqrt(5) - 1) / 2 % 1))


def reconstruct(
    A: Any, sinogram: np.ndarray, noise: float, passes: int, relax: float
) -> kzlinop.Result:
    """`sinogram` has a row for each view, or is flat. `noise` is relative to its norm."""
    A, b, sampling = scipy.sparse.csr_array(A), sinogram.ravel(), "shuffle"
    if sinogram.ndim == 2:
        # The rays of one view are nearly orthogonal, so they do best one after another.
        rays = np.arange(b.size).reshape(sinogram.shape)[spread_out(len(sinogram))].ravel()
        A, b, sampling = A[rays], b[rays], "cyclic"
    # A step divides a ray's noise by the norm of its row, so leave out the rays that graze.
    norms = norm(A, axis=1)
    kept = norms > GRAZING * norms.mean()
    return kzlinop.solve(
        A, b, weights=kept, method="rk", bounds=(0, None), relax=relax, sampling=sampling, rng=0,
        rtol=0, atol=noise * float(np.linalg.norm(b)) * math.sqrt(kept.mean()), maxiter=passes,
    )  # fmt: skip


def usual_strength(A: Any, sinogram: np.ndarray, noise: float) -> float:
    """Half of what the noise adds to the gradient at a typical pixel."""
    deviation = noise * float(np.linalg.norm(sinogram)) / math.sqrt(sinogram.size)
    return deviation * float(norm(A)) / math.sqrt(A.shape[1]) / 2


def reconstruct_with_tv(
    A: Any, sinogram: np.ndarray, shape: tuple[int, int], strength: float
) -> kzlinop.Result:
    """The penalty keeps the noise out, so this runs to the minimum and needs no step size."""
    penalty = kzlinop.TotalVariation(strength, shape)
    return kzlinop.solve(A, sinogram.ravel(), penalty=penalty, bounds=(0, None), rtol=TV_RTOL)


def read_sinogram(path: Path) -> np.ndarray:
    data = np.squeeze(read(path, vector=True))
    if data.ndim not in (1, 2) or data.dtype.kind not in "iuf" or not np.isfinite(data).all():
        raise ValueError(
            f"{path} must hold finite real numbers, flat or with a row for each view; "
            f"it has shape {data.shape} and type {data.dtype}"
        )
    return data


def astra_matrix(args: argparse.Namespace, views: int, rays: int) -> Any:
    try:
        import astra
    except ImportError:
        sys.exit("--astra needs ASTRA: pip install astra-toolbox")
    angles = np.radians(args.arc) * np.arange(views) / views
    kind, beam = ("line_fanflat", "fanflat") if args.fan else ("linear", "parallel")
    geometry = astra.create_proj_geom(beam, args.pitch, rays, angles, *args.fan)
    return from_astra(
        astra.create_projector(kind, geometry, astra.create_vol_geom(args.size, args.size))
    )


def scan(args: argparse.Namespace) -> tuple[Any, np.ndarray, np.ndarray | None]:
    """The matrix, the sinogram and, if that is simulated, the true image."""
    if args.files:
        sinogram = read_sinogram(args.files[-1])
        if args.astra and sinogram.ndim != 2:
            raise ValueError("with --astra, the sinogram needs a row for each view")
        A = astra_matrix(args, *sinogram.shape) if args.astra else read(args.files[0])
        if A.ndim != 2 or A.shape[0] != sinogram.size:
            raise ValueError(
                f"the matrix, which comes first, needs a row for each of the sinogram's "
                f"{sinogram.size} values; it has shape {A.shape}"
            )
        if A.dtype == np.float32:  # or the solve would copy it to double precision
            sinogram = sinogram.astype(np.float32)
        return scipy.sparse.csr_array(A), sinogram, None
    truth, views = problems.phantom(args.size), args.views or max(args.size * 3 // 4, 2)
    if args.astra:
        A = astra_matrix(args, views, round(args.size * math.sqrt(2)))
    else:
        A = problems.tomography(args.size, views)
    return A, problems.with_noise(A @ truth.ravel(), args.noise).reshape(views, -1), truth


def image_shape(pixels: int, height: int | None) -> tuple[int, int]:
    rows = height or math.isqrt(pixels)
    if rows < 1 or pixels % rows or (height is None and rows * rows != pixels):
        raise ValueError(f"the matrix has {pixels} columns; give a --height that divides them")
    return rows, pixels // rows


def draw(panels: list[tuple[str, np.ndarray]], path: Path) -> None:
    figure = Figure(figsize=(3 * len(panels), 3.7), layout="constrained")
    white = np.percentile(panels[0][1], 99.5) or 1
    for ax, (title, image) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        ax.imshow(image, cmap="gray", vmin=-0.1 * white, vmax=white)
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Tomography by Kaczmarz and by lsqr.")
    add = parser.add_argument
    add("files", nargs="*", type=Path, help=f"matrix and sinogram, as {FORMATS}")
    add("--noise", type=float, help="its norm over the sinogram's, if known: where to stop")
    add("--passes", type=int, help=f"the most iterations: {FEW}, or up to {MANY} for low noise")
    add("--relax", type=float, default=0.3, help="less than 1 averages the noise of many rays")
    add("--tv", type=float, nargs="?", const=0.0, metavar="STRENGTH",
        help="also use total variation; by default with a strength that suits --noise")  # fmt: skip
    add("--views", type=int, help="of the phantom; by default three quarters of --size")
    add("--size", type=int, default=128, help="pixels a side, for the phantom and for --astra")
    add("--height", type=int, help="rows of pixels, if the matrix's image is not square")
    add("--out", type=Path, default=Path("figures"), help="folder for imaging.png and imaging.npy")
    add("--astra", action="store_true", help="take the matrix from ASTRA, and not from a file")
    add("--arc", type=float, default=180, help="with --astra: the views times their step, degrees")
    add("--pitch", type=float, default=1, help="with --astra: a detector cell's width, in pixels")
    add("--fan", type=float, nargs=2, default=(), metavar=("SOURCE", "DETECTOR"),
        help="with --astra: their distances from the axis, in pixels")  # fmt: skip
    args = parser.parse_args()
    if len(args.files) not in (0, 1 if args.astra else 2):
        parser.error("give a matrix and a sinogram, or --astra and a sinogram, or no file")
    if args.size < 2:
        parser.error("--size must be at least 2")
    if args.views is not None and (args.files or args.views < 1):
        parser.error("--views must be at least 1, and is only for the phantom")
    if args.noise is None:
        args.noise = 0.0 if args.files else PHANTOM_NOISE
    if not 0 <= args.noise < 1:
        parser.error("--noise must be a share from 0 to below 1, such as 0.01")
    if args.tv is not None and not (0 < args.tv < math.inf or (args.tv == 0 and args.noise)):
        parser.error("--tv needs a positive strength, or else --noise")
    if args.passes is None:
        args.passes = round(np.clip(FEW * NOISY / (args.noise or NOISY), FEW, MANY))
    return args


def main() -> None:
    args = arguments()
    try:
        A, sinogram, truth = scan(args)
        shape = image_shape(A.shape[1], args.height)
        result = reconstruct(A, sinogram, args.noise, args.passes, args.relax)
        results = {"rk, x >= 0": result}
        if args.tv is not None:
            strength = args.tv or usual_strength(A, sinogram, args.noise)
            result = reconstruct_with_tv(A, sinogram, shape, strength)
            results[f"TV {strength:.2g}, x >= 0"] = result
    except (MemoryError, TypeError, ValueError) as error:
        sys.exit(str(error) or "out of memory")
    misfit = np.linalg.norm(sinogram.ravel() - A @ result.x) / (np.linalg.norm(sinogram) or 1)
    print(result.message if result.success else f"The residual is {misfit:.1%} of the sinogram.")
    if misfit > max(MISFIT, 2 * args.noise):
        print("That is a poor fit. Check the geometry, and that each row of the data is one view.")

    began = time.perf_counter()
    plain, _, steps = lsqr(A, sinogram.ravel(), atol=0, btol=args.noise, iter_lim=args.passes)[:3]
    panels = [] if truth is None else [("phantom", truth)]
    for name, x, iterations, seconds in [
        *((name, one.x, one.iterations, one.elapsed) for name, one in results.items()),
        ("lsqr", plain, steps, time.perf_counter() - began),
    ]:
        title, image = name, x.reshape(shape)
        if truth is not None:
            title += f": error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.1%}"
        panels.append((f"{title}\n{iterations} iterations, {1e3 * seconds:.0f} ms", image))
        print(panels[-1][0].replace("\n", ", "))
    draw(panels, args.out / "imaging.png")
    np.save(args.out / "imaging.npy", result.x.reshape(shape))
    print(f"Saved {args.out / 'imaging.png'}, and the image of {[*results][-1]} as imaging.npy")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack a path's letters
    main()
