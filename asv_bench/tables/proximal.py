"""Total variation, smoothing and the lasso, beside the usual solvers.

A peer is charged for the iterations after which it first has the accuracy, which it could not know.
Counting those takes minutes, so the counts and the minima are kept in `.asv/proximal.json`.
"""

from __future__ import annotations

import itertools
import json
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import problems
import scipy.sparse
from benchmarks.common import extra_bytes, race, timed
from benchmarks.damped import LSQR_SAMPLE
from benchmarks.proximal import (
    INNER_STEPS,
    NEAR,
    SOLVED,
    TV_STRENGTHS,
    Scan,
    by_lasso,
    fista,
    largest_eigenvalue,
    lasso,
    pass_seconds,
    succeeded,
    volume,
)
from scipy.sparse.linalg import lsqr

from kzlinop import differences, solve

from . import header, mean, milliseconds, row

COUNTS = Path(__file__).parents[1] / ".asv" / "proximal.json"
MOST_ITERATIONS, MOST_TUNED = 3000, 1000  # of FISTA, and of a peer with one setting
SAMPLE = 10  # iterations that are timed
# Where FISTA does not converge with the usual inner steps. With 30, et_needle took four times
# the iterations.
MORE_INNER_STEPS = 100
LSQR_STEPS = 5  # in an iteration of splitbregman
SMOOTHINGS = [("et_needle", 1), ("et_needle", 5), ("ct_htc_60deg", 5), ("ct_tooth", 5)]

Steps = Iterator[tuple[Any, Any]]  # x, with A @ x or None


def kept(key: str, compute: Callable[[], Any]) -> Any:
    known = json.loads(COUNTS.read_text()) if COUNTS.exists() else {}
    if key in known:
        return known[key]
    value = compute()
    known = json.loads(COUNTS.read_text()) if COUNTS.exists() else {}
    COUNTS.parent.mkdir(exist_ok=True)
    COUNTS.write_text(json.dumps({**known, key: value}, indent=0))
    return value


def scans() -> list[str]:
    return [name for name in TV_STRENGTHS if name in problems.large_index()] or ["scan"]


def minimum(name: str, scan: Scan, bounds: Any = (0, None)) -> float:
    return kept(
        f"least F, {name}, {scan.strength:g}, {bounds}",
        lambda: scan.objective(scan.by_tv(NEAR / 300, bounds, method="ark", rng=1).x),
    )


def iterations(scan: Scan, steps: Steps, least: float, most: float = MOST_ITERATIONS) -> float:
    for count, (x, image) in enumerate(itertools.islice(steps, int(most)), 1):
        looks = image is not None or count % (1 + count // 30) == 0
        if looks and scan.objective(x, image) <= least * (1 + NEAR):
            return count
    return math.inf


def beside(scan: Scan, least: float, steps: Steps, bounds: Any) -> tuple[float, float, int]:
    """The seconds of a solve and of one of the peer's iterations, and the solve's passes."""
    result = scan.by_tv(bounds=bounds)
    if scan.objective(result.x) > least * (1 + NEAR):
        raise RuntimeError("a solve missed the accuracy")
    ours, theirs = race(
        partial(scan.by_tv, bounds=bounds),
        lambda: list(itertools.islice(steps, SAMPLE)),
        seconds=0,
        rounds=2,
    )
    return ours, theirs / SAMPLE, result.iterations


def fista_count(name: str, scan: Scan, lipschitz: float, least: float) -> tuple[float, int]:
    """Its iterations, and the inner steps in each."""
    for inner in INNER_STEPS, MORE_INNER_STEPS:
        count = partial(iterations, scan, fista(scan, lipschitz, inner), least)
        if (needed := kept(f"FISTA {inner}, {name}, {scan.strength:g}", count)) < math.inf:
            break
    return needed, inner


def against_fista() -> None:
    header(
        f"Total variation with x ≥ 0, to {NEAR:g}: milliseconds (and iterations)",
        "scan", "strength", "FISTA (× inner steps)", "`solve`", "speed-up",
    )  # fmt: skip
    speedups: dict[float, list[float]] = {0.1: [], 1: [], 10: []}
    for name in scans():
        usual = Scan.named(name, TV_STRENGTHS[name])
        lipschitz = largest_eigenvalue(usual.A)
        for factor, found in speedups.items():
            scan = usual._replace(strength=factor * usual.strength)
            least = minimum(name, scan)
            needed, inner = fista_count(name, scan, lipschitz, least)
            ours, step, passes = beside(scan, least, fista(scan, lipschitz, inner), (0, None))
            theirs = needed * step
            found.append(theirs / ours)
            row(
                name, f"{scan.strength:g}", f"{milliseconds(theirs)} ({needed} × {inner})",
                f"{milliseconds(ours)} ({passes})", f"{found[-1]:.1f}",
            )  # fmt: skip
    for factor, found in speedups.items():
        row("mean", f"× {factor:g}", "", "", mean(found, math.inf))


def primal_dual(scan: Scan, lipschitz: float, dual_step: float) -> Steps:
    """PyProximal's, with x >= 0. The differences are scaled to the norm of A."""
    import pylops
    import pyproximal

    gain, L, (m, n) = math.sqrt(lipschitz / 8), differences(scan.shape), scan.A.shape
    K = pylops.MatrixMult(scipy.sparse.vstack([scan.A, gain * L], format="csr"))
    terms = [pyproximal.L2(b=scan.b), pyproximal.L1(sigma=scan.strength / gain)]
    loss = pyproximal.VStack(terms, nn=[m, L.shape[0]])
    x, y = np.zeros(n), np.zeros(K.shape[0])
    solver = pyproximal.optimization.cls_primaldual.PrimalDual()
    # The largest singular vectors of the two blocks are nearly orthogonal.
    x, ahead, y = solver.setup(
        pyproximal.Box(0), loss, K, x, 0.95 / (dual_step * lipschitz), dual_step, y0=y,
        niter=MOST_ITERATIONS,
    )  # fmt: skip
    while True:
        x, ahead, y = solver.step(x, ahead, y)
        yield x, None


def split_bregman(scan: Scan, lipschitz: float, coupling: float) -> Steps:
    """PyLops' `splitbregman`, step by step. It takes no bounds."""
    import pylops

    solver = pylops.optimization.cls_sparsity.SplitBregman(pylops.MatrixMult(scan.A))
    x = solver.setup(
        scan.b, [pylops.MatrixMult(differences(scan.shape))], niter_inner=1,
        epsRL1s=[math.sqrt(scan.strength)], lambdaRL1s=[coupling * lipschitz],
    )  # fmt: skip
    while True:
        x = solver.step(x, iter_lim=LSQR_STEPS, atol=0, btol=0)
        yield x, None


def tuned(
    scan: Scan, least: float, peer: Callable[[float], Steps], settings: Sequence[float]
) -> tuple[float, float]:
    """The fewest iterations, and the setting that takes them."""
    best = math.inf, settings[0]
    for setting in settings:
        most = min(best[0], MOST_TUNED)
        best = min(best, (iterations(scan, peer(setting), least, most), setting))
    return best


def against_libraries() -> None:
    header(
        f"Total variation to {NEAR:g}, with each peer's step tuned: milliseconds (and iterations)",
        "scan", "peer", "its time", "`solve`", "speed-up",
    )  # fmt: skip
    # Counting splitbregman is slow, so it keeps the best of four couplings on et_needle.
    peers = [
        ("PyProximal's primal-dual, x ≥ 0", primal_dual, (0, None), (0.03, 0.1, 0.01)),
        ("PyLops' `splitbregman`, no bounds", split_bregman, None, (0.01,)),
    ]
    for name in scans():
        scan = Scan.named(name, TV_STRENGTHS[name])
        lipschitz = largest_eigenvalue(scan.A)
        for label, method, bounds, settings in peers:
            least, peer = minimum(name, scan, bounds), partial(method, scan, lipschitz)
            needed, setting = kept(
                f"{method.__name__}, {name}", partial(tuned, scan, least, peer, settings)
            )
            ours, step, passes = beside(scan, least, peer(setting), bounds)
            over, needed = "> " * (needed == math.inf), min(needed, MOST_TUNED)
            row(
                name, label, f"{over}{milliseconds(needed * step)} ({needed})",
                f"{milliseconds(ours)} ({passes})", f"{over}{needed * step / ours:.1f}",
            )  # fmt: skip


def cg_iterations(A: Any, b: Any) -> tuple[int, float]:
    """What CG on the normal equations, and so `lsqr`, needs for the fit; and the least residual."""
    r, gains = b.copy(), []
    direction = gradient = A.T @ r
    while len(gains) < 20 or sum(gains[-len(gains) // 10 :]) > (SOLVED / 30) ** 2 * (r @ r):
        image, square = A @ direction, gradient @ gradient
        step = square / (image @ image)
        r -= step * image
        gains.append(step * square)
        gradient = A.T @ r
        direction = gradient + (gradient @ gradient) / square * direction
    return int((np.cumsum(gains[::-1]) > SOLVED**2 * (r @ r)).sum()), float(np.linalg.norm(r))


def smoothing() -> None:
    header(
        "Smoothing by first differences: speed-up over `lsqr` on the stacked system",
        "scan", "strength", "`lsqr`, ms (iterations)", "`penalty`", "stacked by hand",
    )  # fmt: skip
    speedups = []
    for name, strength in SMOOTHINGS if problems.large_index() else [("scan", 5)]:
        scan = Scan.named(name, strength)
        A, b = scan.stacked()
        needed, least = kept(f"lsqr, {name}, {strength}", partial(cg_iterations, A, b))
        runs = [scan.smoothed, partial(succeeded, A, b, rtol=SOLVED)]
        sample = partial(lsqr, A, b, atol=0, btol=0, conlim=0, iter_lim=LSQR_SAMPLE)
        theirs = race(sample, seconds=0, rounds=2)[0] * needed / LSQR_SAMPLE
        speedups.append([])
        for run in runs:
            seconds, result = timed(run)
            if np.linalg.norm(b - A @ result.x) > least * math.hypot(1, SOLVED):
                raise RuntimeError("a solve missed the accuracy")
            speedups[-1].append(theirs / seconds)
        row(
            name,
            strength,
            f"{milliseconds(theirs)} ({needed})",
            *(f"{x:.1f}" for x in speedups[-1]),
        )
    row("mean", "", "", *map(mean, zip(*speedups, strict=True)))


def against_scikit_learn() -> None:
    from sklearn.linear_model import Lasso

    header(
        f"The lasso, to a duality gap of {NEAR:g} of F: milliseconds",
        "problem", "strength over the largest", "nonzeros", "`Lasso`", "`solve`", "speed-up",
    )  # fmt: skip
    names = [name for name in problems.large_index() if name.startswith(("news", "imdb"))]
    for name, share in itertools.product(names or ["text"], (0.1, 0.01)):
        A, b, strength = lasso(name, share)
        ours, result = timed(partial(by_lasso, A, b, strength))
        peer = Lasso(strength / len(b), fit_intercept=False, tol=NEAR * result.objective / (b @ b))
        with warnings.catch_warnings(record=True) as unfinished:
            warnings.simplefilter("always")
            theirs, _ = timed(partial(peer.fit, A, b))
        over = "> " * bool(unfinished)
        row(
            name, share, np.count_nonzero(result.x), over + milliseconds(theirs),
            milliseconds(ours), f"{over}{theirs / ours:.1f}",
        )  # fmt: skip


def volumes() -> None:
    header(
        "A volume with total variation, from 8 views",
        "voxels", "entries of A", "a pass, ms", "bytes beyond A, a voxel", "passes to 0.001", "s",
    )  # fmt: skip
    for side in (59, 128):
        A, b, options = volume(side)
        extra = extra_bytes(partial(solve, A, b, maxiter=12, **options))
        seconds, result = timed(partial(succeeded, A, b, rtol=1e-3, **options))
        row(
            f"{side}³", f"{A.nnz:,}", milliseconds(pass_seconds(A, b, options)),
            round(extra / side**3), result.iterations, f"{seconds:.1f}",
        )  # fmt: skip
