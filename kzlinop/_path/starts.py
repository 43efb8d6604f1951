"""What the solves of a path hand on to the later ones."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._driver import Solution
from .._floats import widened
from .._methods import Cgnr, candidates
from .._operators import Operator
from .._options import Options
from .._problem import Problem
from .._source import RealForm
from .._typing import Array
from .regularizer import Regularizer
from .shifts import ShiftedLsqr
from .subspace import Sample, Subspace


class Guess(NamedTuple):
    x: Array | None = None
    duals: Sequence[Array | None] = ()
    is_converged: bool = False  # by CG's own estimate


class Starts:
    """Any problem can start from the nearest solution so far. A quadratic one has the `Subspace`
    of several. And where only CG can run, `ShiftedLsqr` does its work for all damps at once.

    Each x has a column for each right-hand side, and each list an item.
    """

    def __init__(
        self, regularizer: Regularizer, form: RealForm | None, planned: Sequence[float]
    ) -> None:
        """The `planned` scales are those that will probably be asked for."""
        self.regularizer, self.form, self.planned = regularizer, form, planned
        self.ends: dict[float, Array] = {}  # the solutions at the least and the greatest scale
        self.subspaces: list[Subspace] = []
        self.shifted: list[ShiftedLsqr] = []

    def at(self, scale: float, options: Options) -> Guess:
        if not self.ends:
            return Guess()
        if (x := self._by_shifts(options)) is not None:
            return Guess(x, is_converged=True)
        x = self.ends[min(self.ends, key=lambda end: abs(math.log(end) - math.log(scale)))]
        if not self.subspaces:
            return Guess(x)
        starts = (subspace.primal(scale) for subspace in self.subspaces)
        x = np.stack([x[:, k] if s is None else s for k, s in enumerate(starts)], axis=1)
        return Guess(x, [subspace.dual(scale) for subspace in self.subspaces])

    def _by_shifts(self, options: Options) -> Array | None:
        if not self.shifted or self.shifted[0].operator.recovered():
            self.shifted = []
            return None
        columns = [lsqr.solution(options.damp, options.rtol, options.atol) for lsqr in self.shifted]
        found = [x for x in columns if x is not None]
        if len(found) < len(columns):
            return None
        x = np.stack(found, axis=1)
        return x if self.form is None else self.form.from_unknowns(x)

    def learn(self, scale: float, x: Array, solutions: list[Solution], options: Options) -> None:
        """From a success. There are no `solutions` unless the problem is quadratic."""
        ends = self.ends | {scale: x}
        self.ends = {end: ends[end] for end in (min(ends), max(ends))}
        if not solutions:
            return
        if not self.subspaces:
            self._begin(scale, [solution.problem for solution in solutions], options)
        rows = np.ascontiguousarray(self.regularizer.rows(x).T)
        for k, (subspace, solution) in enumerate(zip(self.subspaces, solutions, strict=True)):
            best, height = solution.best, solution.problem.data_rows
            residual = _in_double(best.iterate.residual[:height])
            dual = residual if best.dual is None else _in_double(best.dual[:height])
            subspace.add(Sample(scale, np.ascontiguousarray(x[:, k]), residual, dual, rows[k]))

    def _begin(self, scale: float, problems: list[Problem], options: Options) -> None:
        operator, damp = problems[0].operator, self.regularizer.damp
        if self.regularizer.penalties:
            self.subspaces = [Subspace(None, operator.eps) for _ in problems]
            return
        residuals = [_centre_residual(problem) for problem in problems]
        self.subspaces = [Subspace(residual, operator.eps) for residual in residuals]
        weaker = np.array(sorted(other for other in self.planned if 0 < other < scale))
        if not (len(weaker) and isinstance(damp, float) and _may_share_cg(operator, options)):
            return
        with contextlib.suppress(MemoryError):
            pairs = zip(problems, residuals, strict=True)
            self.shifted = [ShiftedLsqr(*pair, damp * weaker) for pair in pairs]


def _may_share_cg(operator: Operator, options: Options) -> bool:
    """On rows, ARK from a guess at the dual is faster. A caller's limit, M or stored vectors are
    for the solves that have them.
    """
    return (
        (options.method == Cgnr.name or operator.opaque is not None)
        and candidates(options, many_columns=True)[0] == Cgnr.name
        and options.maxiter is None
        and options.M_kind in ("auto", None)
        and options.reorthogonalize in ("auto", False)
    )


def _centre_residual(problem: Problem) -> Array:
    whole = problem.measure(problem.origin).residual if problem.origin.any() else problem.b
    return _in_double(whole[: problem.data_rows])


def _in_double(v: Array) -> Array:
    return v.astype(widened(v.dtype), copy=False)
