"""The caller's arrays and terms, checked against A and against each other."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._inputs.arrays import as_bounds, as_damping, as_root_weights
from .._options import Options
from .._terms import Box
from .._typing import Array
from .matrix import Matrix
from .terms import NO_TERMS, Terms, pose_terms


class Given(NamedTuple):
    b: Array
    x0: Array | None
    prior: Array | None
    roots: Array | None  # of the weights
    damp: float | Array
    bounds: Box | None
    terms: Terms
    dtype: np.dtype[Any]  # to work in

    @property
    def columns(self) -> int:
        return self.b.shape[1] if self.b.ndim == 2 else 1

    def only(self, chosen: Any) -> Given:
        """For some of the right-hand sides."""
        x0, prior = (
            x[:, chosen] if x is not None and x.shape[1:] == (self.columns,) else x
            for x in (self.x0, self.prior)
        )
        return self._replace(b=self.b[:, chosen], x0=x0, prior=prior)


def read_given(matrix: Matrix, b: Any, x0: Any, options: Options) -> tuple[Given, Options]:
    """And the options, with `bounds` and `damp` in their plainest form. Collective."""
    m, n = matrix.source.shape
    b, x0, dtype = matrix.checked(b, x0)
    prior = None if options.prior is None else matrix.checked_prior(options.prior, b)
    if prior is not None and prior.dtype.kind == "c":
        dtype = np.promote_types(dtype, np.complex64)
    terms = NO_TERMS
    if options.penalty or options.constraints:
        terms, dtype = pose_terms(options, n, dtype)
    if options.bounds is not None and not options.bounded:
        options = dataclasses.replace(options, bounds=None)
    if not matrix.comm.serial:
        dtype = matrix.comm.common_type(dtype)
    bounds = None if options.bounds is None else Box(*as_bounds(options.bounds, n, dtype))
    roots = None if options.weights is None else as_root_weights(options.weights, m)
    damp = options.damp
    if type(damp) is not float:
        damp = as_damping(damp, n)
        options = dataclasses.replace(options, damp=damp)
    return Given(b, x0, prior, roots, damp, bounds, terms, dtype), options
