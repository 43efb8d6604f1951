"""Operators that offer only products: recovering their rows, and solving with and without."""

import numpy as np
import scipy.ndimage
from scipy.sparse.linalg import LinearOperator

from kzlinop import solve, to_sparse

from . import operator_problems as made
from .common import extra_bytes

FITS = {
    "interpolation": lambda: made.interpolation(128, 128),
    "gradient field": lambda: made.gradient_field(128, 128),
    "large blur": lambda: made.blur(96, 31, 0.03),
    "causal integration": lambda: made.causal_integration(10_000),
    "centred counts": lambda: made.centred(4000, 4000),
}


class ToSparse:
    params = ([100, 400], ["float32", "float64"])
    param_names = ["side", "type"]

    def setup(self, side, dtype):
        self.operator = made.Counted(made.stencil(side).astype(np.dtype(dtype)))

    def time_stencil(self, *_):
        to_sparse(self.operator)

    def track_products(self, *_):
        to_sparse(self.operator)
        return self.operator.products

    track_products.unit = "products"

    def track_bytes(self, *_):
        return extra_bytes(self.time_stencil)

    track_bytes.unit = "bytes"


class FadingFilter:
    """A Gaussian blur, whose taps fade through the tolerance of a recovery."""

    params = (["constant", "wrap"], ["float32", "float64"])
    param_names = ["boundary", "type"]

    def setup(self, boundary, dtype):
        def blur(x):
            image = x.reshape(100, 100)
            return scipy.ndimage.gaussian_filter(image, 0.6, mode=boundary, truncate=8).ravel()

        self.operator = made.Counted(LinearOperator((10_000, 10_000), blur, blur, dtype=dtype))

    def time_to_sparse(self, *_):
        to_sparse(self.operator)

    def track_products(self, *_):
        to_sparse(self.operator)
        return self.operator.products

    track_products.unit = "products"


class OperatorFits:
    params = (list(FITS), ["auto", True])
    param_names = ["kind", "reorthogonalize"]

    def setup(self, kind, _):
        self.fit = FITS[kind]()
        self.operator = made.Counted(self.fit.A)

    def time_solve(self, _, asked):
        _, b, damp = self.fit
        result = solve(self.operator, b, damp=damp, rtol=self.fit.rtol, reorthogonalize=asked)
        if not result.success:
            raise RuntimeError(result.message)

    def track_products(self, *parameters):
        self.time_solve(*parameters)
        return self.operator.products

    track_products.unit = "products"
