"""Reconstruct an image from noisy parallel-beam data, with nonnegativity.

Both solvers stop when the residual reaches the noise level (the discrepancy principle),
since further iterations only fit the noise.

    python examples/imaging.py [--size 128] [--out figures]
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
import problems
from matplotlib.figure import Figure
from scipy.sparse.linalg import lsqr

import kzlinop

parser = argparse.ArgumentParser(description="Tomography by Kaczmarz and by lsqr.")
parser.add_argument("--size", type=int, default=128, help="pixels a side")
parser.add_argument("--out", type=Path, default=Path("figures"))
args = parser.parse_args()

truth = problems.phantom(args.size).ravel()
A = problems.tomography(args.size, angles=args.size * 3 // 4)
clean = A @ truth
sigma = 0.02 * np.linalg.norm(clean) / np.sqrt(len(clean))
b = clean + sigma * np.random.default_rng(0).standard_normal(len(clean))
level = sigma * np.sqrt(len(b))

# A small relaxation averages the noise of many rays.
result = kzlinop.solve(A, b, bounds=(0, None), relax=0.3, rtol=0, atol=level, maxiter=200, rng=0)
print(result.message)

began = time.perf_counter()
plain, _, steps = lsqr(A, b, atol=0, btol=level / np.linalg.norm(b))[:3]
panels = [
    ("rk, x ≥ 0", result.x, result.iterations, result.elapsed),
    ("lsqr", plain, steps, time.perf_counter() - began),
]

figure = Figure(figsize=(9, 3.5), layout="constrained")
axes = figure.subplots(1, 3)
titles = ["phantom"]
for name, x, iterations, seconds in panels:
    error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
    titles.append(f"{name}: error {error:.1%}\n{iterations} iterations, {1e3 * seconds:.0f} ms")
    print(titles[-1].replace("\n", ", "))
for ax, title, x in zip(axes, titles, [truth, result.x, plain], strict=True):
    ax.imshow(x.reshape(args.size, -1), cmap="gray", vmin=-0.1, vmax=1)
    ax.set_title(title, fontsize=10)
    ax.set_axis_off()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "imaging.png", dpi=100)
print(f"Saved {args.out / 'imaging.png'}")
