"""Solve a built-in problem, or one from a file, and compare with SciPy's lsqr.

python examples/solve.py [matrix [rhs]] [--rtol 1e-8] [--out x.npy]
"""

from __future__ import annotations

import argparse
import codecs
import io
import sys
from pathlib import Path
from typing import Any

import numpy as np
import problems
import scipy.io
import scipy.sparse

import kzlinop


def read(path: Path) -> Any:
    """Matrix Market (perhaps compressed), a sparse .npz, or a dense .npy."""
    try:
        if path.suffix.lower() == ".npz":
            return scipy.sparse.load_npz(path)
        if path.suffix.lower() == ".npy":
            return np.load(path)
        with path.open("rb") as file:
            start = file.read(3)
        # Some editors add a byte-order mark, which SciPy's reader rejects.
        if start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = path.read_text("utf-8-sig" if start == codecs.BOM_UTF8 else "utf-16")
            return scipy.io.mmread(io.BytesIO(text.encode()))
        return scipy.io.mmread(path)
    except Exception as error:  # the readers raise many kinds
        sys.exit(f"cannot read {path} as Matrix Market, .npz or .npy: {error}")


def main() -> int:
    parser = argparse.ArgumentParser(description="Solve A x = b with kzlinop.")
    parser.add_argument("matrix", nargs="?", type=Path, help="A, as .mtx, .mtx.gz, .npz or .npy")
    parser.add_argument("rhs", nargs="?", type=Path, help="b; by default A times a random vector")
    parser.add_argument("--rtol", type=float, default=1e-8)
    parser.add_argument("--out", type=Path, help="where to save x, as .npy")
    args = parser.parse_args()

    A = read(args.matrix) if args.matrix else problems.power_law(2000, 200, 1.0)
    try:
        solver = kzlinop.Solver(A)
        b = read(args.rhs) if args.rhs else problems.right_side(A)
        print(f"A is {A.shape[0]} by {A.shape[1]}.")
        result = solver.solve(b, rtol=args.rtol)
    except (TypeError, ValueError) as error:
        sys.exit(str(error))
    print(result.message)
    print("x =", np.array2string(result.x.squeeze(), precision=5, threshold=8))
    if args.out:
        np.save(args.out, result.x)
    if result.x.size == A.shape[1]:
        methods = ["auto", "ark", "cgnr", "lsqr"]
        lstsq = bool(np.all(result.status == kzlinop.Status.LEAST_SQUARES))
        print(f"\n{kzlinop.compare(A, b, methods, rtol=args.rtol, lstsq=lstsq)}")
    return 0 if result.success else 1


if __name__ == "__main__":
    sys.exit(main())
