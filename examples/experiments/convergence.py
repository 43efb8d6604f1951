"""Section 6 of the paper: mean residuals against iterations, operations and time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import problems
from matplotlib.figure import Figure
from problems import Array

import kzlinop

from . import paper_operations

FLOOR = 1e-12  # a run stops here, and counts as staying here
CG_FIRST = 20  # iterations of CG before the hybrid turns to ARK


@dataclass
class Curve:
    residual: Array
    passes: Array
    operations: Array
    seconds: Array

    def first_at(self, mark: float) -> int:
        """The first pass with a residual at or below the mark; the last, if there is none."""
        reached = self.residual <= mark
        return int(np.argmax(reached)) if reached.any() else len(reached) - 1


def _run(A: Any, b: Array, passes: int, seed: int, options: dict[str, Any]) -> tuple[Array, Array]:
    """The residual and the time after each pass."""
    options = dict(options)
    if options["method"] != "cgnr":
        options["sampling"] = "uniform"
    stages = [{"method": "cgnr", "maxiter": CG_FIRST}] if options.pop("hybrid", False) else []
    stages.append({**options, "maxiter": passes - CG_FIRST * len(stages)})
    x, norms, seconds = None, [np.linalg.norm(b)], [0.0]
    for stage in stages:
        result = kzlinop.solve(A, b, x0=x, rtol=FLOOR, lstsq=False, history=True, rng=seed, **stage)
        assert result.history is not None
        x = result.x
        norms += list(result.history.residual_norm)
        seconds += list(seconds[-1] + result.history.elapsed)
    missing = (0, passes + 1 - len(norms))
    return np.pad(norms, missing, "edge") / norms[0], np.pad(seconds, missing, "edge")


def _mean_curve(A: Any, passes: int, runs: int, density: float, options: dict[str, Any]) -> Curve:
    b, (m, n) = problems.right_side(A), A.shape
    residual, seconds = np.mean([_run(A, b, passes, seed, options) for seed in range(runs)], axis=0)
    costs = np.full(passes, m * paper_operations(options["method"], density, n))
    # The first passes of these two are RK's or CG's.
    cheap = CG_FIRST * ("hybrid" in options) + (options.get("lam") == "warmup") * -(-passes // 10)
    costs[:cheap] = m * paper_operations("rk", density, n)
    return Curve(residual, np.arange(passes + 1.0), np.cumsum([0, *costs]), seconds)


class Case(NamedTuple):
    title: str
    A: Any
    passes: int
    density: float = 1.0
    rk_passes: int = 0  # if RK, being cheaper, gets more
    mark: float = 1e-8  # the relative residual at which the printed numbers are read


def curves(case: Case, names: list[str], runs: int) -> dict[str, Curve]:
    """The mean over that many runs, for each of the named variants."""
    least = problems.least_eigenvalue(case.A)
    variants: dict[str, dict[str, Any]] = {
        "RK": {"method": "rk"},
        "ARK(λmin)": {"method": "ark", "lam": least},
        "ARK(0)": {"method": "ark", "lam": 0},
        "ARK(warm-up)": {"method": "ark", "lam": "warmup"},
        "SARK(warm-up)": {"method": "sark", "lam": "warmup"},
        "CG": {"method": "cgnr"},
        "CG, then ARK(λmin)": {"method": "ark", "lam": least, "hybrid": True},
    }
    found = {}
    for name in names:
        passes = (name == "RK" and case.rk_passes) or case.passes
        found[name] = _mean_curve(case.A, passes, runs, case.density, variants[name])
    return found


def _figure(cases: list[Case], names: list[str], runs: int, clock: bool) -> Figure:
    """A row of panels for each case."""
    fields = {"passes": "passes over A", "operations": "operations, by the paper's count"}
    if clock:
        fields["seconds"] = "seconds"
    figure = Figure(figsize=(4.4 * len(fields), 3 * len(cases)), layout="constrained")
    for axes, case in zip(figure.subplots(len(cases), len(fields)), cases, strict=True):
        title, A = case.title, case.A
        least = problems.least_eigenvalue(A)
        print(f"  {title}, λmin = {least:.2g}")
        for name, curve in curves(case, names, runs).items():
            _report(name, curve, case.mark)
            shown = curve.residual > 10 * FLOOR
            for ax, field in zip(axes, fields, strict=True):
                ax.semilogy(getattr(curve, field)[shown], curve.residual[shown], label=name)
        for ax, label in zip(axes, fields.values(), strict=True):
            ax.set(xlabel=label, title=f"{title}, λmin = {least:.2g}")
        axes[0].set_ylabel("‖b − Ax‖ / ‖b‖")
    figure.axes[0].legend(fontsize=8)
    return figure


def _report(name: str, curve: Curve, mark: float) -> None:
    k = curve.first_at(mark)
    print(
        f"    {name:20} residual {curve.residual[k]:.0e} after {curve.passes[k]:6.0f} passes, "
        f"{curve.operations[k]:.1e} operations, {curve.seconds[k]:.3f} s"
    )


DENSE = ["RK", "ARK(λmin)", "ARK(0)", "ARK(warm-up)"]


def _dense(m: int, sizes: dict[int, int], runs: int) -> Figure:
    cases = [Case(f"{m} × {n}", problems.gaussian(m, n), passes) for n, passes in sizes.items()]
    return _figure(cases, DENSE, runs, clock=False)


def dense_small(runs: int, shrink: int) -> Figure:
    return _dense(100, {50: 150, 80: 1000 // shrink, 100: 8000 // shrink}, runs)


def dense_large(runs: int, shrink: int) -> Figure:
    return _dense(1000 // shrink, {300 // shrink: 60, 500 // shrink: 150, 800 // shrink: 500}, runs)


def sparse(runs: int, shrink: int) -> Figure:
    m, n = 1000 // shrink, 950 // shrink
    cases = [
        Case(f"δ = {d}", problems.sparse_gaussian(m, n, d), passes // shrink, d, rk // shrink, 1e-4)
        for d, passes, rk in [(0.8, 700, 1200), (0.08, 1200, 6000), (0.01, 1500, 12_000)]
    ]
    return _figure(cases, ["RK", "ARK(warm-up)", "SARK(warm-up)"], runs, clock=True)


def against_cg(runs: int, shrink: int) -> Figure:
    n = 500 // shrink
    cases = [
        Case(f"α = {a}", problems.power_law(n, n, a), passes)
        for a, passes in {0.5: 200, 0.75: 600, 0.9: 1200}.items()
    ]
    return _figure(cases, [*DENSE, "CG", "CG, then ARK(λmin)"], runs, clock=True)
