"""Whole calls, against the faster of `lsqr` and `lsmr`."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import problems
from benchmarks.common import race

from kzlinop import solve

from . import header, how, if_present, mean, milliseconds, peers, row


def ours(A: Any, b: Any, rtol: float, **options: Any) -> peers.Runner:
    run = partial(solve, A, b, rtol=rtol, **options)
    if not peers.accurate(A, b, run().x, rtol, "lstsq" in options):
        raise RuntimeError(f"not solved: {run().message}")
    return run


def _table(title: str, cases: Iterable[tuple[str, Any, Any, float]], lstsq: bool = False) -> None:
    fourth = '`lstsq="auto"` ms' if lstsq else "scaled `lsqr` ×"
    header(
        title,
        "problem",
        "SciPy ms",
        "`solve` ms",
        "`solve` ×",
        fourth,
        "`cgnr` ×",
        "direct ms",
        "last stage",
    )
    speedups = {}
    for name, A, b, rtol in cases:
        options = {"lstsq": True} if lstsq else {}
        runners = [
            peers.iterative(run, A, b, rtol, lstsq) for run in (peers.run_lsqr, peers.run_lsmr)
        ]
        runners += [ours(A, b, rtol, **options), ours(A, b, rtol, method="cgnr", **options)]
        if lstsq:
            runners.append(ours(A, b, rtol, lstsq="auto"))
        else:
            runners.append(peers.iterative(peers.run_scaled_lsqr, A, b, rtol, False))
        *scipy_times, auto, cgnr, other = race(*runners, seconds=1.5, rounds=2)
        peer, direct = min(scipy_times), peers.direct(A, b, rtol, lstsq)
        speedups[name] = peer / auto, peer / other, peer / cgnr
        row(
            name,
            milliseconds(peer),
            milliseconds(auto),
            f"**{peer / auto:.1f}**",
            f"{milliseconds(other)} ({other / auto:.2f})" if lstsq else f"{peer / other:.1f}",
            f"{peer / cgnr:.1f}",
            "" if direct is None else milliseconds(race(direct, seconds=0.2, rounds=2)[0]),
            how(runners[2]()),
        )
    auto, other, cgnr = map(mean, zip(*speedups.values(), strict=True))
    row("geometric mean", "", "", f"**{auto}**", "" if lstsq else other, cgnr, "", "")


def against_scipy() -> None:
    def consistent(name: str, A: Any) -> tuple[str, Any, Any, float]:
        return name, A, problems.right_side(A), 1e-8

    if names := if_present(*problems.MAIN_SET):
        cases = (consistent(name, problems.real_matrix(name)) for name in names)
        _table("Main set", cases)
        noisy = [
            (name, problems.real_matrix(name), problems.published_rhs(name), 1e-8)
            for name in problems.LEAST_SQUARES_SET
        ]
        _table("Least squares, `lstsq=True`", noisy, lstsq=True)
    beams = problems.tomography(128, 180)
    generated = [
        consistent("power law 2,000², exponent 0.75", problems.power_law(2000, 2000, 0.75)),
        consistent("power law 10,000 × 500, exponent 1", problems.power_law(10_000, 500, 1)),
        (
            "tomography 128², 180 angles, to 1e-5",
            beams,
            beams @ problems.phantom(128).ravel(),
            1e-5,
        ),
    ]
    _table("Generated", generated)


def hard_set() -> None:
    header("The hard set, to 1e-8", "problem", "`solve` ms", "last stage", "`lsqr`'s residual")
    for name in if_present(*problems.HARD_SET):
        A = problems.real_matrix(name)
        b = problems.right_side(A)
        run, x = ours(A, b, 1e-8), peers.run_lsqr(A, b, 0, 1e-8, peers.LIMIT)[0]
        left = np.linalg.norm(b - A @ x) / np.linalg.norm(b)
        row(name, milliseconds(race(run, rounds=2)[0]), how(run()), f"{left:.0e}")


def paper_problems() -> None:
    header(
        "The paper's problems", "problem", "`lsqr` ms", "`solve` ×", "`ark` ×", "passes ÷ exact λ"
    )

    def measure(name: str, A: Any) -> tuple[float, float]:
        b = problems.right_side(A)
        adapted, exact = (
            np.mean(
                [solve(A, b, rtol=1e-8, method="ark", lam=lam, rng=k).iterations for k in range(5)]
            )
            for lam in ("auto", problems.least_eigenvalue(A))
        )
        peer, auto, ark = race(
            peers.iterative(peers.run_lsqr, A, b, 1e-8, False),
            ours(A, b, 1e-8),
            ours(A, b, 1e-8, method="ark", rng=0),
            seconds=2,
        )
        row(
            name,
            milliseconds(peer),
            f"{peer / auto:.1f}",
            f"{peer / ark:.2f}",
            f"{adapted / exact:.2f}",
        )
        return peer / auto, peer / ark

    speedups = [measure(*problem) for problem in problems.paper_problems().items()]
    row("geometric mean", "", *map(mean, zip(*speedups, strict=True)), "")
    measure("10 × 10, Gaussian", problems.gaussian(10, 10))
    measure("10 × 10, the same plus 2 I", problems.gaussian(10, 10) + 2 * np.eye(10))
