"""Solves behind an operator, with their products."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import problems
import scipy.sparse
from benchmarks.common import extra_bytes, race, timed
from benchmarks.operator_problems import DENSE, SPARSE, Counted, Fit, Reference, stencil
from scipy.sparse.linalg import lsqr

from kzlinop import ark, solve, to_sparse

from . import header, how, mean, milliseconds, row
from .factorizations import SOLVED

CAP = 100
# lsqr is charged for the iterations that it needs, at the price of this many.
SAMPLE = 50
COLUMNS = "problem", "`lsqr` products", "`lsqr` ms", "`solve` products", "`solve` ms", "×"


def _beside_lsqr(
    name: str, fit: Fit, needed: int, is_right: Callable[[Any], bool], **options: Any
) -> float:
    """Prints a row, and returns the speed-up."""
    operator, sample = Counted(fit.A), min(needed, SAMPLE)
    run = partial(solve, operator, fit.b, damp=fit.damp, rtol=fit.rtol, **options)
    once, result = timed(run)
    if not (result.success and is_right(result.x)):
        raise RuntimeError(f"{name} is not solved: {result.message}")
    products = operator.products
    peer = partial(lsqr, operator, fit.b, fit.damp, atol=0, btol=0, conlim=0, iter_lim=sample)
    theirs, *ours = race(peer, *[run] * (once < 8), seconds=0, rounds=2)
    theirs, best = theirs * needed / sample, min([once, *ours])
    recovered = any(stage.reason.startswith("recovered") for stage in result.stages)
    row(
        name, f"{2 * needed + 1:,}", milliseconds(theirs), f"{products:,}", milliseconds(best),
        f"**{theirs / best:.{1 + (theirs < 2 * best)}f}**", "rows, " * recovered + how(result),
    )  # fmt: skip
    return theirs / best


def workload(name: str) -> float:
    problem = problems.workload(name)
    needed = int(problems.workload_index()[name]["lsqr_iterations"])
    fit = Fit(problem.A, problem.b, problem.damp)
    return _beside_lsqr(name, fit, needed, lambda x: problem.error(x) <= SOLVED)


def generated(name: str, **options: Any) -> float:
    fit = (SPARSE | DENSE)[name]()
    reference = Reference(fit)
    label = name + "".join(f", `{key}={value}`" for key, value in options.items())
    return _beside_lsqr(
        label, fit, reference.iterations, lambda x: reference.error(x) <= 1, **options
    )


def _table(title: str, measure: Callable[[str], float], names: Iterable[str]) -> None:
    header(title, *COLUMNS, "ended with")
    if ratios := [measure(name) for name in names]:
        row("geometric mean", "", "", "", "", f"**{mean(ratios, CAP)}**", "")


def recoveries() -> None:
    header("`to_sparse`", "operator", "nonzeros", "products", "ms", "peak bytes a nonzero")
    rng = np.random.default_rng(0)
    scattered = scipy.sparse.random(10**5, 10**5, 1e-4, "csr", random_state=rng)
    for name, A in {
        "five-point stencil, 1000²": stencil(1000),
        "the same in float32": stencil(1000).astype(np.float32),
        "10 random entries a row, 100,000²": scattered,
        "the same with a dense row": scipy.sparse.vstack(
            [scattered, rng.random((1, 10**5))], "csr"
        ),
    }.items():
        operator = Counted(A)
        seconds, products = timed(partial(to_sparse, operator))[0], operator.products
        peak = extra_bytes(partial(to_sparse, operator))
        row(name, f"{A.nnz:,}", products, milliseconds(seconds), round(peak / A.nnz))
    operator = Counted(stencil(1000))
    seconds, (_, info) = timed(partial(ark, operator, np.ones(10**6), rng=0))
    print(f"\n`ark` on the stencil: info {info}, {operator.products} products, {seconds:.1f} s")


def against_lsqr() -> None:
    index = problems.workload_index()
    _table("The workloads", workload, (name for name in index if index[name]["kind"] != "nist"))
    _table("PyLops", generated, SPARSE)
    _table("Dense operators", generated, DENSE)
    generated("ASTRA, 128²", reorthogonalize=True)
    recoveries()
