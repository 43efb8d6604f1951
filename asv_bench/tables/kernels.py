"""Single passes, against SciPy's products, other Kaczmarz codes and the memory system."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import problems
import scipy.sparse
from benchmarks.common import matrix, one_iteration, product_pair, pyamg_pass, race

from . import header, if_present, row

KERNELS = {
    "cyclic `rk`": ("rk", {"sampling": "cyclic"}),
    "`rk`": ("rk", {}),
    "`ark`": ("ark", {}),
    "`sark`": ("sark", {}),
    "`cgnr`": ("cgnr", {}),
    "`cgmn` ÷ 2": ("cgmn", {}),
}


def _kaczmarz_algorithms_step(A: Any) -> float:
    """Seconds for one row step of that package, without its stopping test."""
    import kaczmarz

    steps = iter(kaczmarz.Cyclic.iterates(A, problems.right_side(A), tol=None, maxiter=10**9))
    return race(lambda: next(steps), seconds=0.2)[0]


def passes() -> None:
    header(
        "A pass ÷ a product pair (and GB/s of A)",
        "matrix", "pair µs", *KERNELS, "read GB/s",
        "PyAMG ÷ cyclic", "kaczmarz-algorithms ÷ cyclic",
    )  # fmt: skip
    for name in (
        *if_present("raefsky2", "wang4", "illc1850", "lp_pds_10"),
        "dense 500",
        "dense 3000",
    ):
        A = matrix(name)
        sparse = scipy.sparse.issparse(A)
        size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes if sparse else A.nbytes
        # BLAS's dot product of a vector with itself does little but read.
        stream = np.ones(size // 8)
        runners = [product_pair(A), partial(np.dot, stream, stream)]
        runners += [one_iteration(A, method, **options) for method, options in KERNELS.values()]
        if sparse and A.shape[0] == A.shape[1]:
            runners.append(pyamg_pass(A))
        pair, read, *times = race(*runners, seconds=6)
        times[5] /= 2
        row(
            name,
            f"{pair * 1e6:,.0f}",
            *(f"{time / pair:.2f} ({size / time / 1e9:.0f})" for time in times[:6]),
            f"{size / read / 1e9:.0f}",
            f"{times[6] / times[0]:.1f}" if times[6:] else "",
            f"{_kaczmarz_algorithms_step(A) * A.shape[0] / times[0]:,.0f}",
        )
