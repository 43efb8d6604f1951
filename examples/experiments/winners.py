"""Which of RK, ARK and SARK wins over density and λ_min: predicted, and measured."""

from __future__ import annotations

from typing import Any

import numpy as np
import problems
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import kzlinop

from . import paper_operations

METHODS = ("rk", "ark", "sark")
COLOURS = ListedColormap(["#e6ab02", "#d6454a", "#4a7fb5"])


def predicted(density: float, lam: float) -> int:
    """The paper's model: 1 / λ passes for RK, and 1 / sqrt(λ) for the others."""
    passes = (1 / lam, lam**-0.5, lam**-0.5)
    return int(
        np.argmin(
            [paper_operations(m, density, 1) * p for m, p in zip(METHODS, passes, strict=True)]
        )
    )


def measured(A: Any, density: float, lam: float, runs: int) -> tuple[int, int]:
    """The winner by the paper's count for the passes really taken, and by the clock."""
    b, totals = problems.right_side(A), np.zeros((2, len(METHODS)))
    for seed in range(runs):
        maxiter = None
        for k in (1, 2, 0):
            method = METHODS[k]
            result = kzlinop.solve(
                A, b, method=method, lam="auto" if method == "rk" else lam, sampling="uniform",
                rtol=1e-6, maxiter=maxiter, lstsq=False, rng=seed,
            )  # fmt: skip
            if not (result.success or maxiter):
                raise RuntimeError(result.message)
            # At 15 times ARK's passes, RK has lost by either measure at these densities.
            maxiter = maxiter or 15 * result.iterations
            totals[:, k] += result.iterations * paper_operations(method, density, 1), result.elapsed
    by_count, by_clock = totals.argmin(axis=1)
    return by_count, by_clock


def draw(runs: int, shrink: int) -> Figure:
    n = 200 if shrink == 1 else 100
    points = []
    for density in np.geomspace(0.04, 1, 6 if shrink == 1 else 2):
        # Taller Gaussian matrices have a larger λ_min, of about (sqrt(m / n) - 1)².
        for target in np.geomspace(0.002, 1.5, 6 if shrink == 1 else 2):
            A = problems.sparse_gaussian(round(n * (1 + np.sqrt(target)) ** 2), n, density)
            A, lam = A.toarray() if density == 1 else A, problems.least_eigenvalue(A)
            points.append((density, lam, predicted(density, lam), *measured(A, density, lam, runs)))
    density, lam, *winners = np.array(points).T
    for label, found in zip(("the paper's count", "the clock"), winners[1:], strict=True):
        wins = ", ".join(f"{name} {np.sum(found == k)}" for k, name in enumerate(METHODS))
        print(
            f"  by {label}: {wins}; as predicted in {np.sum(found == winners[0])} of {len(found)}"
        )

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    xs, ys = np.geomspace(0.02, 1.3, 150), np.geomspace(lam.min() / 2, lam.max() * 2, 150)
    colours = {"cmap": COLOURS, "vmin": 0, "vmax": 2}
    axes[0].pcolormesh(xs, ys, [[predicted(x, y) for x in xs] for y in ys], **colours)
    for ax, found in zip(axes[1:], winners[1:], strict=True):
        ax.scatter(density, lam, c=found, s=260, marker="s", **colours)
    titles = ("the paper's prediction", "measured passes × the paper's count", "measured time")
    for ax, title in zip(axes, titles, strict=True):
        ax.set(xscale="log", yscale="log", xlabel="density δ", title=title)
    axes[0].set_ylabel("λmin")
    handles = [Patch(color=COLOURS(k), label=name.upper()) for k, name in enumerate(METHODS)]
    figure.legend(handles=handles, loc="outside right center")
    return figure
