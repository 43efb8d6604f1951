"""Many right-hand sides, threads, parts and mapped matrices."""

from __future__ import annotations

import tempfile
from functools import partial

import numpy as np
import problems
from benchmarks.common import extra_bytes, matrix, one_iteration, race
from benchmarks.scaling import mapped_banded

from kzlinop import solve

from . import header, if_present, milliseconds, row


def columns() -> None:
    header("`solve` to 1e-8", "matrix", "1 column, ms", "8 columns, ms", "ratio")
    cases = {name: matrix(name) for name in if_present("raefsky2", "lp_pds_10")}
    cases["dense 1,000 × 800"] = problems.gaussian(1000, 800)
    cases["dense 4,000 × 2,000"] = problems.gaussian(4000, 2000)
    for name, A in cases.items():
        B = A @ np.random.default_rng(2).standard_normal((A.shape[1], 8))
        one, eight = race(*(partial(solve, A, b, rtol=1e-8) for b in (B[:, 0], B)), seconds=4)
        row(name, milliseconds(one), milliseconds(eight), f"{eight / one:.1f}")


def threads() -> None:
    header("Speed-up of two workers over one", "matrix", "nonzeros", "`cgnr`", "`cgmn`", "`auto`")
    band, beams = problems.banded(200_000, 50), problems.tomography(160, 180)
    for name, A, b, rtol in [
        ("banded, to 1e-8", band, problems.right_side(band), 1e-8),
        ("tomography 160², to 1e-4", beams, beams @ problems.phantom(160).ravel(), 1e-4),
    ]:
        speedups = []
        for method in ("cgnr", "cgmn", "auto"):
            run = partial(solve, A, b, rtol=rtol, method=method)
            one, two = race(partial(run, workers=1), partial(run, workers=2), seconds=4)
            speedups.append(f"{one / two:.2f}")
        row(name, f"{A.nnz:,}", *speedups)


def parts() -> None:
    counts = [1, 2, 4, 8, 16, 32, 64]
    header("Passes to 1e-6, by `cgmn` in so many parts", "matrix", *map(str, counts), "`cgnr`")
    cases = {name: matrix(name) for name in ("banded", *if_present("raefsky2", "illc1850", "w8a"))}
    cases["tomography 48²"] = problems.tomography(48, 90)
    for name, A in cases.items():
        run = partial(solve, A, problems.right_side(A), rtol=1e-6, lstsq=False)
        passes = [2 * run(method="cgmn", workers=count).iterations for count in counts]
        row(name, *(f"{count:,}" for count in [*passes, run(method="cgnr").iterations]))


def mapped() -> None:
    header(
        "Banded, on disk", "nonzeros", "indices", "A, MB", "`cgnr` pass, ms", "`solve` extra, MB"
    )
    for entries in (5_000_000, 15_000_000, 50_000_000):
        for index_type in ("int32", "int64"):
            with tempfile.TemporaryDirectory() as folder:
                A = mapped_banded(folder, entries, index_type)
                extra = extra_bytes(partial(solve, A, problems.right_side(A), maxiter=8))
                seconds = race(one_iteration(A, "cgnr"))[0]
                size = A.data.nbytes + A.indices.nbytes
                row(
                    f"{entries:,}", index_type, size // 10**6, milliseconds(seconds), extra // 10**6
                )
