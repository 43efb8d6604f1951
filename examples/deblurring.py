"""Recover a signal with sharp edges from a blurred, noisy copy; draws `figures/deblurring.png`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from kzlinop import TotalVariation, solve

t = np.arange(200)
truth = np.repeat([0.0, 2.0, 0.5, 1.0, 0.0], 40)
A = np.exp(-(((t[:, None] - t) / 10) ** 2)) / 18  # a blur
b = A @ truth + np.random.default_rng(0).normal(0, 0.03, 200)

damped = solve(A, b, damp=0.1)
flat = solve(A, b, penalty=TotalVariation(0.02, 200), bounds=(0, None))

figure = Figure((9, 2.6), layout="constrained")
curves = {"the data b": b, "damp": damped.x, "total variation": flat.x}
for ax, (name, curve) in zip(figure.subplots(1, 3, sharey=True), curves.items(), strict=True):
    error = np.linalg.norm(curve - truth) / np.linalg.norm(truth)
    print(f"{name}: error {error:.0%}")
    ax.plot(truth, color="0.75", linewidth=3, label="truth")
    ax.plot(curve)
    ax.set_title(f"{name}: error {error:.0%}")
ax.legend(frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/deblurring.png", dpi=120)
