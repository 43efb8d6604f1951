"""The iterates and estimates of LSQR and LSMR, from the compiled CGLS.

CG's step lengths give the Cholesky factor of the Lanczos matrix T, which is the triangle that
LSQR gets from its bidiagonal one. So CG has LSQR's iterates, and all its estimates follow.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import get_blas_funcs

from .._floats import DOUBLE_EPS, UNREACHABLE
from .._inputs.products import apply, declared_kind, is_real
from .._kernels import Call, Step, Termination
from .._methods import RandomStream, Setup
from .._methods.cgnr import Cgnr
from .._operators.opaque import Opaque
from .._options import Options
from .._precondition import Identity, Start
from .._typing import Array
from .arguments import Request
from .rules import FITTED_TO_ROUNDING, SINGULAR, SOLVED_TO_ROUNDING, State

# Keeps LSMR's running total far from overflow, even in single precision.
LEAST_SCALE = 1e-6
_OPTIONS = Options(method="cgnr", reorthogonalize=False)
_ENDINGS = {
    int(Termination.RUNNING): 0,
    int(Termination.ROUNDING): SOLVED_TO_ROUNDING,
    int(Termination.ORTHOGONAL): FITTED_TO_ROUNDING,
    int(Termination.DIVERGED): SINGULAR,
}


def _product(method: Cgnr, operator: Opaque, given: Array, out: Array, adjoint: bool) -> Step:
    """Leaner than `Opaque`'s own, which allocates, and takes norms to learn the size of A."""
    given, out = method.lane(given, 0), method.lane(out, 0)
    A, weight, real = operator.operator, method.weight, is_real(operator.operator)
    if real and given.dtype.kind == "c":
        return Call(lambda: np.multiply(apply(A, given, adjoint), weight, out=out))
    product, spare = A.rmatvec if adjoint else A.matvec, np.empty_like(given)

    def multiply() -> None:
        np.copyto(spare, given)  # which the operator may overwrite
        np.multiply(declared_kind(np.asarray(product(spare)), real), weight, out=out)

    return Call(multiply)


class Recurrence(ABC):
    """CG works on A and b scaled to norms near 1, and so do the sums here."""

    def __init__(self, request: Request) -> None:
        plain = Identity(request.operator, request.damp)
        start = Start(request.residual[:0], request.residual, request.residual_norm)
        self.method = method = Cgnr(Setup(plain, _OPTIONS, 1, 1, RandomStream(0), None), [start])
        self.request, self.cg, self.norm = request, method.cg, request.operator.kernels.norm
        if isinstance(operator := request.operator, Opaque):
            # A fresh gradient is more accurate, and from an operator it costs no more.
            self.cg.switch(
                _product(method, operator, self.cg.p, self.cg.q, adjoint=False),
                _product(method, operator, self.cg.r, self.cg.s, adjoint=True),
            )
        self.x = method.lane(self.cg.x, 0)
        self.weight, self.x_unit = method.weight, method.scales[0]
        self.residual_unit = self.x_unit / self.weight
        # With any threshold on the gradient, CG goes as far as is safe.
        method.estimates.watch(0, 0.0, UNREACHABLE)
        self.iterations = 0
        self.trace = 0.0  # of T
        self.coupling = 0.0  # what the last pivot adds to the next diagonal entry of T
        self.share = 1.0  # |s|**2 / |p|**2
        self._read()
        self.first_direction = self.cg.s / self.gradient

    def overlap(self) -> float:
        """The cosine between the first gradient and the last, which only rounding makes nonzero.

        The error of a single product is left out, as it has not been amplified.
        """
        part = float(abs(np.vdot(self.first_direction, self.cg.s)))
        return max(part - self.request.operator.eps, 0) / self.gradient if self.gradient else 0.0

    def _read(self) -> None:
        self.residual, self.slope, termination = self.method.estimates.read(0)
        self.ending = _ENDINGS[termination]  # why CG can go no further
        self.gradient = self.slope * self.residual

    def advance(self) -> State:
        gradient, share = self.gradient, self.share
        self.cg()
        self.iterations += 1
        self._read()
        pivot = self.cg.rayleigh_quotients(0)[1] or math.inf
        self.trace += pivot + self.coupling
        ratio = self.gradient / gradient
        self.coupling = pivot * ratio * ratio
        self.share = share / (share + ratio * ratio) or 1.0
        return self._follow(pivot, share, gradient)

    @abstractmethod
    def _follow(self, pivot: float, share: float, gradient: float) -> State:
        """Take in a step, given its pivot, and the share and gradient from before it."""

    @abstractmethod
    def step(self) -> Array:
        """From x0 to the iterate."""


class Lsqr(Recurrence):
    inverse_trace = 0.0

    def _follow(self, pivot: float, share: float, gradient: float) -> State:
        self.inverse_trace += 1 / pivot / share
        return State(
            self.residual * self.residual_unit,
            self.slope / self.weight,
            self.norm(self.x) * self.x_unit,
            math.sqrt(self.trace) / self.weight,
            math.sqrt(self.trace * self.inverse_trace),
        )

    def step(self) -> Array:
        return self.method.unscaled(self.x, 0)


class Lsmr(Recurrence):
    """CG's gradients are orthogonal, so the mean of its iterates, weighted by their inverse
    squared gradients, has the least gradient in the Krylov space. That is LSMR's iterate."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        # The mean is `total * scale`, so that one pass updates it.
        self.total, self.scale = self.x.copy(), 1.0
        self.axpy = get_blas_funcs("axpy", (self.total,))
        self.excess = 0.0  # of the mean's squared residual over CG's
        # Of the squared diagonal in the QLP decomposition of the bidiagonal matrix.
        self.largest, self.smallest = 0.0, math.inf

    def _follow(self, pivot: float, share: float, gradient: float) -> State:
        kept, x0 = 1 - self.share, self.request.x0
        self.scale *= kept
        if self.scale < LEAST_SCALE:
            self.total *= self.scale
            self.scale = 1.0
        self.total = self.axpy(self.x, self.total, a=self.share / self.scale)
        if x0 is None:
            x_norm = self.norm(self.total) * self.scale * self.x_unit
        else:
            x_norm = self.norm(x0 + self.step())
        self.excess = kept * kept * (self.excess + gradient * gradient / pivot)
        residual = math.sqrt(self.residual * self.residual + self.excess)
        last = pivot * share
        condition = math.sqrt(max(self.largest, last) / min(self.smallest, last))
        self.largest = max(self.largest, last + self.coupling)
        self.smallest = min(self.smallest, last + self.coupling)
        shift = self.request.damp * self.weight
        undamped = max(self.trace - self.iterations * shift * shift, DOUBLE_EPS * self.trace)
        return State(
            residual * self.residual_unit,
            self.gradient * math.sqrt(self.share) / residual / self.weight if residual else 0.0,
            x_norm,
            math.sqrt(undamped) / self.weight,
            condition,
        )

    def step(self) -> Array:
        return self.method.unscaled(self.total * self.scale, 0)
