"""A, and what solves have made of it and found out about it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._communicators import SERIAL, Communicator
from .._factorization import NONE_KEPT, Analyses
from .._inputs.arrays import (
    as_array,
    as_columns,
    require_finite,
    working_type,
)
from .._lazy import lazy
from .._methods import METHODS
from .._operators import Operator, Rows, scaled
from .._operators.stacked import stacked
from .._options import Options
from .._recovery import Watch
from .._source import RealForm, Source
from .._strategy import Cache
from .._terms.penalties import Tikhonov
from .._typing import Array

# A Solver keeps what it built for this many combinations of type, damping and weights.
KEPT_CACHES = 2


class Kept(NamedTuple):
    """A cache, with what it was made for."""

    operator: Operator
    roots: Array | None
    damp: float | Array
    penalties: tuple[Tikhonov, ...]
    cache: Cache

    def has_rows_of(self, operator: Operator, roots: Any) -> bool:
        """Whether it is for the same A and the same weights."""
        return self.operator is operator and (
            self.roots is roots or np.array_equal(roots, self.roots)  # type: ignore[arg-type]
        )


class Matrix:
    recovers_rows = False  # from an operator, even for a method that can do without
    may_recover_at_once = True  # where that is cheap, before any method has run

    def __init__(self, A: Any, comm: Communicator = SERIAL, analyses: Analyses = NONE_KEPT) -> None:
        self.source = A if isinstance(A, Source) else Source(A)
        self.comm, self.analyses = comm, analyses
        self.kernels = _kernels.active
        self._operators: dict[np.dtype[Any], Operator] = {}
        self._caches: list[Kept] = []

    def operator(
        self, dtype: np.dtype[Any], need_rows: bool, workers: int, watch: Watch | None = None
    ) -> Operator:
        """A in that working type, prepared on first use. Collective."""
        operator = self._operators.get(dtype)
        if operator is None or (need_rows and not isinstance(operator, Rows)):
            if operator is not None and (rows := operator.recovered()):
                return rows
            operator = self.source.prepare(
                dtype, need_rows, self.kernels, self.comm, workers, watch
            )
            operator.measure()
            self._operators[dtype] = operator
        return operator

    def needs_rows(self, names: tuple[str, ...], options: Options) -> bool:
        """Rows are worth recovering from an operator only where nothing else will do."""
        products_serve = "products alone" in METHODS[names[0]].honours
        return (
            self.recovers_rows
            or not (products_serve and self.comm.serial)
            or options.M_kind == "factor"
        )

    def cache(
        self,
        operator: Operator,
        roots: Array | None,
        damp: float | Array,
        penalties: tuple[Tikhonov, ...] = (),
        rows_of: Callable[[], list[Any]] = list,
    ) -> Cache:
        """`rows_of` makes the rows of the `penalties`, unless they are kept from a former solve."""
        for kept in self._caches:
            same = kept.has_rows_of(operator, roots) and np.array_equal(kept.damp, damp)
            if same and kept.penalties == penalties:
                return kept.cache
        if isinstance(damp, float) and not penalties:
            cache = Cache(self._weighted(operator, roots), damp, self.analyses)
        else:
            shift, damps = (damp, None) if isinstance(damp, float) else (0.0, damp)
            cache = Cache(stacked(operator, roots, rows_of(), damps), shift, self.analyses)
        if roots is not None:
            require_finite("A times the weights", cache.operator.frobenius)
        self._caches = [Kept(operator, roots, damp, penalties, cache), *self._caches][:KEPT_CACHES]
        return cache

    def _weighted(self, operator: Operator, roots: Array | None) -> Operator:
        """A view has measured its norms, so one that was made for another damping serves again."""
        if roots is None:
            return operator
        for view in (k.cache.operator for k in self._caches if k.has_rows_of(operator, roots)):
            if view.parts is not None:
                return view.parts.data
            if view.shape == operator.shape:
                return view
        return scaled(operator, rows=roots)

    def real_form(self, b: Any, x0: Any, options: Options) -> RealForm | None:
        """The real system to solve instead: for bounds, or if A is linear only over the reals."""
        if options.bounds is None:
            return None if self.source.operator is None else self.source.real_form(b, x0)
        b, _, dtype = self.checked(b, x0)
        return self.source.with_real_unknowns(b, dtype, frugal=options.M is None)

    def real_matrix(self, form: RealForm) -> Matrix:
        if form.source is self.source:
            return self
        if form not in self._real_matrices:
            self._real_matrices[form] = Matrix(form.source, self.comm, self.analyses)
        real = self._real_matrices[form]
        real.kernels, real.recovers_rows = self.kernels, self.recovers_rows
        real.may_recover_at_once = self.may_recover_at_once
        return real

    @lazy
    def _real_matrices(self) -> dict[RealForm, Matrix]:
        return {}

    def single_column(self, b: Any, caller: str) -> Array:
        column = as_columns("b", b, self.source.shape[0], self.source.shape)
        if column.ndim == 2 and column.shape[1] != 1:
            raise ValueError(
                f"b has {column.shape[1]} columns, and {caller} takes one; use kzlinop.solve"
            )
        return column if column.ndim == 1 else column[:, 0]

    def checked(self, b: Any, x0: Any) -> tuple[Array, Array | None, np.dtype[Any]]:
        """b and x0 as arrays that fit A, and the type to work in."""
        shape, dtype = self.source.shape, self.source.dtype
        b = as_columns("b", b, shape[0], shape)
        if b.dtype != dtype:
            dtype = np.promote_types(dtype, working_type("b", b.dtype))
        if x0 is not None:
            x0 = as_columns("x0", x0, shape[1], shape)
            if x0.ndim == 2 and x0.shape[1] not in (1, b.shape[1] if b.ndim == 2 else 1):
                raise ValueError(
                    f"x0 must have one column, or one for each of b's; got {x0.shape} and {b.shape}"
                )
            dtype = np.promote_types(dtype, working_type("x0", x0.dtype))
        return b, x0, dtype

    def checked_prior(self, prior: Any, b: Array) -> Array:
        """As a vector, or with a column for each of b's. It never widens the working type."""
        shape = self.source.shape
        given = prior if isinstance(prior, str) else as_array("prior", prior)
        if np.ndim(given) == 0 and not isinstance(given, str):
            given = np.full(shape[1], given)
        given = as_columns("prior", given, shape[1], shape)
        if given.shape[1:] not in ((), (1,), b.shape[1:]):
            raise ValueError(
                f"prior must have one column, or as many as b; got {given.shape} and {b.shape}"
            )
        return given.astype(working_type("prior", given.dtype), copy=False)
