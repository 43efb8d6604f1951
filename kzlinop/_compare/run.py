"""`compare`: several methods on one problem."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from time import perf_counter
from typing import Any

from numpy.typing import ArrayLike

from .._driver import Monitor
from .._methods import BY_PREFERENCE, METHODS, able_to
from .._options import Options, refuse_unknown
from .._result import Result, Status
from .._solve import System
from .._source import Source
from .comparison import Comparison
from .rivals import RIVALS, run_rival


def is_krylov(name: str) -> bool:
    return name in RIVALS or METHODS[name].method.krylov


# A method is cut off at this multiple of the operations of the first to end, but never
# within its first few tenths of a second.
PATIENCE = 50
MIN_OPERATIONS = 5e8
PART_OF_PROBLEM = ("bounds", "constraints", "penalty", "inequalities", "outliers")
# The likely winners run first, so that they set the limit.
RUNNING_ORDER = ("auto", *sorted((*BY_PREFERENCE, *RIVALS), key=lambda name: not is_krylov(name)))


def compare(
    A: Any,
    b: ArrayLike,
    methods: Iterable[str] = ("rk", "ark", "sark", "cgnr"),
    *,
    x0: ArrayLike | None = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    lstsq: bool | str = False,
    damp: float | ArrayLike = 0.0,
    **options: Any,
) -> Comparison:
    """Solve one system by several methods, from the same start to the same test.

    Noisy data have no exact solution, so pass ``lstsq=True`` to compare the fits to them.
    Otherwise each method only finds that there is none, and the printed table says so.

    Parameters
    ----------
    A, b, rtol, atol, maxiter, lstsq, damp
        As in `ark`, so b is one column.
    x0 : array_like, shape (n,), optional
        The start; zero by default. It is also the centre of `damp`, unless you give a `prior`.
    methods : iterable of str, optional
        Any of "rk", "ark", "sark", "cgnr", "cgmn", "minres" and "auto", and of SciPy's
        "lsqr" and "lsmr".
    **options
        Further options of `solve`. Each goes to the methods that can honour it. With
        ``history=True`` every iteration is recorded, rather than a sample of them.

    Returns
    -------
    Comparison
        A mapping from name to `Result`, which prints as a table and can plot itself.

    Notes
    -----
    Each time includes that method's set-up. A method is cut off, with the status ``MAXITER``, at
    50 times the operations of the cheapest so far, but not before 5·10⁸. SciPy's solvers take no
    callback, so their histories come from shorter runs.

    Examples
    --------
    Kaczmarz steps do not mind the scale of a row, so here ark needs fewer passes than lsqr:

    >>> import numpy as np
    >>> from kzlinop import compare
    >>> A = np.random.default_rng(0).standard_normal((400, 200)) * np.logspace(0, 2, 400)[:, None]
    >>> table = compare(A, A @ np.ones(200), ["ark", "lsqr"], rtol=1e-8, rng=0)
    >>> [result.success for result in table.values()]
    [True, True]
    >>> 3 * table["ark"].iterations < table["lsqr"].iterations
    True
    """
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    if not names or not set(names) <= set(RUNNING_ORDER):
        raise ValueError(f"methods must be some of {', '.join(RUNNING_ORDER)}; got {names}")
    if "method" in options:
        raise TypeError("compare takes methods=[...] in place of method")
    refuse_unknown("compare", options)
    shared = Options(rtol=rtol, atol=atol, maxiter=maxiter, lstsq=lstsq, damp=damp, **options)
    for option, (label, feature) in shared.demands(many_columns=False).items():
        able = able_to(feature)
        # These options change the problem, so they must hold for all.
        takers = [name for name in names if name in able or name == "auto"]
        if not takers or (option in PART_OF_PROBLEM and takers != names):
            raise ValueError(f"{label} needs method {' or '.join(map(repr, able))}; got {names}")
    vector = System(A).single_column(b, "compare")

    results: dict[str, Result] = {}
    cut_off = set()
    for name in sorted(names, key=RUNNING_ORDER.index):
        results[name], cut = _run(name, A, vector, x0, shared, _limit(results.values()))
        if cut:
            cut_off.add(name)
    return Comparison({name: results[name] for name in names}, cut_off, _advice(results, shared))


def beside_cgnr(A: Any, b: Any, x0: Any, options: Options, result: Result) -> Comparison:
    """For ``ark(..., compare=True)``: a finished solve, and cgnr on the same problem."""
    results, cut = {options.method: result}, False
    if options.method != "cgnr":
        unwatched = dataclasses.replace(options, callback=None, progress=False)
        results["cgnr"], cut = _run("cgnr", A, b, x0, unwatched, _limit([result]))
    return Comparison(results, {"cgnr"} if cut else set(), _advice(results, options))


def _advice(results: dict[str, Result], options: Options) -> str:
    """The call that compares the fits, if some method has shown that there is no solution."""
    if options.selects or all(r.status is not Status.INCONSISTENT for r in results.values()):
        return ""
    if not options.bounded:
        within, remedy = "", "pass lstsq=True"
    else:
        within, remedy = " within the bounds", "pass lstsq=True and methods=['auto', 'cgnr']"
    return (
        f"A x = b has no solution{within}, as is usual with noisy data.\n"
        f"To compare the least-squares fits, {remedy}."
    )


def _limit(finished: Iterable[Result]) -> float:
    limits = [math.inf]
    for result in finished:
        assert result.history is not None
        spent = result.history.operations.max(initial=0)
        if result.status not in (Status.STOPPED, Status.BREAKDOWN):
            limits.append(max(PATIENCE * spent, MIN_OPERATIONS))
    return min(limits)


def _system_for(A: Any, weights: Any) -> System:
    system = System(Source(A, weights))
    system.recovers_rows = not system.source.has_adjoint  # so that cgnr can take part
    return system


def _run(name: str, A: Any, b: Any, x0: Any, shared: Options, limit: float) -> tuple[Result, bool]:
    """The result, and whether the method was cut off."""
    defaults = Options()
    unsuitable = {
        option: getattr(defaults, option)
        for option, (_, feature) in shared.demands(many_columns=False).items()
        if name not in able_to(feature) and name != "auto"
    }
    options = dataclasses.replace(shared, method=name if name in METHODS else "auto", **unsuitable)
    if name in RIVALS:
        return run_rival(name, _system_for(A, options.weights), b, x0, options, limit)
    monitor = Monitor(options, perf_counter(), thinned=True, operation_limit=limit)
    result = _system_for(A, options.weights).solve(b, x0, options, monitor)
    return result, monitor.cut_off and not result.success
