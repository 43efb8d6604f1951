"""Redraw the experiments of Liu and Wright's paper, and print the numbers behind them.

python examples/paper.py [--quick] [--out figures]
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from experiments import convergence, winners

parser = argparse.ArgumentParser(description="The paper's experiments, with this library.")
parser.add_argument("--quick", action="store_true", help="two runs, on smaller matrices")
parser.add_argument("--out", type=Path, default=Path("figures"))
args = parser.parse_args()
runs, shrink = (2, 10) if args.quick else (20, 1)

sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack Greek letters
args.out.mkdir(parents=True, exist_ok=True)
for name, draw in {
    "dense_small": convergence.dense_small,
    "dense_large": convergence.dense_large,
    "sparse": convergence.sparse,
    "cg": convergence.against_cg,
    "winners": winners.draw,
}.items():
    print(f"\n{name}")
    draw(runs, shrink).savefig(args.out / f"{name}.png", dpi=80)
print(f"\nSaved the figures in {args.out}")
