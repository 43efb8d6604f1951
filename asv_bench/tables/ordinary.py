"""Ordinary problems: how much `solve` can lose to `lsqr`."""

from __future__ import annotations

from collections import defaultdict

from benchmarks.ordinary import DAMPS, fits, speed_up

from . import header, mean, row

# The speed-up below which a problem counts as a loss.
LOSS = 0.8


def against_lsqr() -> None:
    shares = [*DAMPS, 0.0]
    header("Ordinary problems: speed-ups", "problem", "form", *(f"damp {s:g}" for s in shares))
    table: dict[tuple[str, str], dict[float, float]] = defaultdict(dict)
    for name, share, products_only in fits():
        form = "operator" if products_only else "matrix"
        table[name, form][share] = speed_up(name, share, products_only)[0]
    for labels, ratios in table.items():
        row(*labels, *(f"{ratios[s]:.2f}" if s in ratios else "" for s in shares))
    print()
    for label, forms in ("matrices", ["matrix"]), ("operators", ["operator"]), ("all", None):
        chosen = [
            ratio
            for (_, form), ratios in table.items()
            for ratio in ratios.values()
            if forms is None or form in forms
        ]
        losses = sum(ratio < LOSS for ratio in chosen)
        print(
            f"{label}: mean {mean(chosen, 100)}, {losses} of {len(chosen)} below {LOSS}, "
            f"worst {min(chosen):.2f}"
        )
