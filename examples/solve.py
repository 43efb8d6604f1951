"""Solve a built-in problem, or one from a file, and compare with SciPy's lsqr.

python examples/solve.py [matrix [rhs]] [--rtol 1e-8] [--out x.npy]
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np
import problems
from reader import FORMATS, read

import kzlinop


def main() -> int:
    parser = argparse.ArgumentParser(description="Solve A x = b with kzlinop.")
    parser.add_argument("matrix", nargs="?", type=Path, help=f"A, as {FORMATS}")
    parser.add_argument("rhs", nargs="?", type=Path, help="b; by default A times a random vector")
    parser.add_argument("--rtol", type=float, default=1e-8)
    parser.add_argument("--out", type=Path, help="where to save x, as .npy")
    args = parser.parse_args()

    try:
        A = read(args.matrix) if args.matrix else problems.power_law(2000, 200, 1.0)
        solver = kzlinop.Solver(A)
        b = read(args.rhs, vector=True) if args.rhs else problems.right_side(A)
        print(f"A is {A.shape[0]} by {A.shape[1]}.")
        result = solver.solve(b, rtol=args.rtol)
        if args.out:
            np.save(args.out, result.x)
    except (MemoryError, OSError, TypeError, ValueError) as error:
        sys.exit(str(error) or "out of memory")
    print(result.message)
    print("x =", np.array2string(result.x.squeeze(), precision=5, threshold=8))
    if result.x.size == A.shape[1]:
        methods = ["auto", "ark", "cgnr", "lsqr"]
        lstsq = bool(np.all(result.status == kzlinop.Status.LEAST_SQUARES))
        print(f"\n{kzlinop.compare(A, b, methods, rtol=args.rtol, lstsq=lstsq)}")
    return 0 if result.success else 1


if __name__ == "__main__":
    sys.exit(main())
