"""One problem, solved at one scale after another."""

from __future__ import annotations

import copy
import dataclasses
import math
from time import perf_counter
from typing import Any

import numpy as np

from .._driver import Monitor
from .._factorization import Analyses
from .._floats import power_of_two
from .._inputs.arrays import as_damping, as_root_weights
from .._inputs.products import apply
from .._operators import Operator, Rows
from .._operators.origin import MatrixOrigin
from .._options import Options
from .._result import Result
from .._source import Source
from .._typing import Array
from .regularizer import Regularizer, total_norm
from .starts import Guess, Starts
from .system import PathSystem

# A smooth x may cost a penalty nothing, so this share of noise is added to gauge the penalty by.
ROUGHNESS = 0.01
# An A with at most this many columns may be a table in raw units, and is cheap at any damping.
TABLE_COLUMNS = 1000


class Family:
    """Every result comes from an ordinary solve, with its own test of success. What is shared is A
    as it was prepared, any analysis, and the starts."""

    def __init__(self, A: Any, b: Any, x0: Any, options: Options) -> None:
        self.system = system = PathSystem(Source(A, options.weights), analyses=Analyses())
        m, n = system.source.shape
        b, self.x0, self.dtype = system.checked(b, x0)
        self.is_vector, self.b = b.ndim == 1, self.as_columns(b)
        if not self.b.shape[1]:
            raise ValueError("b has no columns; a path needs at least one")
        if options.selects:
            raise ValueError("path takes no inequalities or outliers, since damp takes none")
        self.options = dataclasses.replace(options, progress=False)
        self.weights = (
            np.ones(m) if options.weights is None else as_root_weights(options.weights, m) ** 2
        )
        self.rows = np.flatnonzero(self.weights)  # those that count
        centre = np.zeros(n, self.dtype) if self.x0 is None else self.x0
        if options.prior is not None:
            centre = system.checked_prior(options.prior, b)
        damp = options.damp if type(options.damp) is float else as_damping(options.damp, n)
        self.regularizer = Regularizer.of(damp, self.as_columns(centre), options.penalty)
        self.form = system.real_form(b, self.x0, options)
        constrained = options.bounded or options.constraints is not None
        self.is_quadratic = self.regularizer.is_quadratic and not constrained
        self.planned: list[float] = []  # the scales to expect, which its twins see too
        self.starts = Starts(self.regularizer, self.form, self.planned)

    @staticmethod
    def as_columns(x: Array) -> Array:
        return x[:, None] if x.ndim == 1 else x

    @property
    def has_complex_rows(self) -> bool:
        return self.form.complex_rows if self.form else self.dtype.kind == "c"

    def data_unit(self) -> float:
        """A power of two near the norm of the weighted b."""
        return power_of_two(total_norm(self.b[self.rows] * np.sqrt(self.weights[self.rows, None])))

    def generator(self) -> np.random.Generator:
        """A caller who gives no `rng` expects the same choice each time."""
        return np.random.default_rng(0 if self.options.rng is None else self.options.rng)

    def solve(self, scale: float, **changes: Any) -> Result:
        began, system = perf_counter(), self.system
        options = dataclasses.replace(self.options, **self.regularizer.options(scale), **changes)
        # Without regularization, only the caller's start gives the solution that is nearest it.
        system.guess = self.starts.at(scale, options) if scale else Guess()
        start = self.x0 if system.guess.x is None else system.guess.x
        b = self.b[:, 0] if self.is_vector else self.b
        result = system.solve(b, start, options, Monitor(options, began))
        if result.success and scale:
            solutions = system.solutions if self.is_quadratic else []
            self.starts.learn(scale, self.as_columns(result.x), solutions, options)
        system.solutions, system.guess = [], Guess()
        return result

    def without(self, rows: Array) -> Family:
        """The same, with those rows left out."""
        weights = self.weights.copy()
        weights[rows] = 0
        return self._on_the_side(self.regularizer, weights=weights)

    def homogeneous(self, b: Array) -> Family:
        """With other right-hand sides, and with everything pulled towards zero."""
        twin = self._on_the_side(self.regularizer.homogeneous(), atol=0.0, lstsq="auto")
        twin.b, twin.is_vector, twin.x0 = b, b.shape[1] == 1, None
        return twin

    def _on_the_side(self, regularizer: Regularizer, **changes: Any) -> Family:
        """The caller's callback and history are only for the solves that give the results."""
        twin = copy.copy(self)
        twin.options = dataclasses.replace(self.options, callback=None, history=False, **changes)
        twin.regularizer, twin.starts = regularizer, Starts(regularizer, self.form, self.planned)
        return twin

    def times(self, x: Array) -> Array:
        """`A @ x`, with a column for each right-hand side."""
        source, x = self.system.source, self.as_columns(x)
        if source.matrix is not None:
            return MatrixOrigin(source.given, source.shape).product(x)
        return np.stack([apply(source.operator, column) for column in x.T], axis=1)

    def operator(self) -> Operator | None:
        """A without the weights, unless a real form stands in for it."""
        return None if self.form else self.system.operator(self.dtype, False, 1)

    def shortest_column_scale(self) -> float:
        """Where damping lets go of a table's shortest column; infinite for any other problem.

        Columns in different units make plateaus in a score, beyond which the fit improves again.
        """
        operator = self.operator()
        if self.regularizer.penalties or not isinstance(operator, Rows):
            return math.inf
        if operator.shape[1] > min(TABLE_COLUMNS, len(self.rows)):
            return math.inf
        scales = operator.column_norms(np.sqrt(self.weights)) / self.regularizer.damp
        return float(scales.min(where=scales > 0, initial=math.inf))

    def strong_scale(self) -> float:
        """Where the regularizer costs all that a first step of CG gains, and so smothers x."""
        centre, rng = self.regularizer.prior, np.random.default_rng(0)
        real = None if self.options.bounds is None else (None, None)
        options = Options(maxiter=1, rtol=0.0, weights=self.options.weights, bounds=real)
        step = self.system.solve(self.b, centre, options, Monitor(options, 0.0)).x - centre
        image = self.times(step)[self.rows] * np.sqrt(self.weights[self.rows, None])
        size = np.abs(step).max(initial=0)
        if not 0 < size < math.inf:
            return 1.0
        rough = step + ROUGHNESS * size * rng.uniform(-1, 1, step.shape)
        scale = self.regularizer.homogeneous().scale_costing(rough, total_norm(image))
        return scale if 0 < scale < math.inf else 1.0
