"""LSQR for many damps at once (Paige and Saunders; Frommer and Maass).

The Golub-Kahan vectors do not depend on the damping. So the products that the weakest damp takes
serve all the others, each with its own rotations.
"""

from __future__ import annotations

import math

import numpy as np

from .._factorization import require_room
from .._floats import widened
from .._problem import Problem
from .._typing import Array

# The iterates are brought up to date after this many steps, by products of matrices.
BLOCK = 16
# The solve that certifies a start sees its true gradient, which is a little off the recurrence's.
MARGIN = 0.7
# After this many steps it leaves the weaker damps to the plan, which may recover and factor A.
MOST_STEPS = 2000


class ShiftedLsqr:
    """For one right-hand side. It goes only as far as the damps that have been asked for need.

    Each damp has a row in every array. Its iterate is `x + x_weights @ [w, *block]`, and its
    direction is `w_weights @ [w, *block]`, with its own x and w.
    """

    BY_DAMP = (
        "damps", "x", "w", "x_weights", "w_weights", "rho_bar", "phi_bar", "set_aside", "cosines",
    )  # fmt: skip

    def __init__(self, problem: Problem, residual: Array, damps: Array) -> None:
        """`residual` is that at the centre of the damping. The `damps` are in rising order."""
        self.operator, self.centre, self.damps = problem.operator, problem.origin, damps
        self.workers, self.b_norm, self.steps = problem.workers, problem.b_norm, 0
        dtype, shape = widened(self.operator.dtype), (len(damps), len(self.centre))
        require_room((3 * len(damps) + BLOCK) * shape[1] * dtype.itemsize)
        self.u, beta = self._normalized(residual)
        self.v, self.alpha = self._normalized(self._times(self.u, adjoint=True))
        self.x, self.w = np.zeros(shape, dtype), np.tile(self.v, (len(damps), 1))
        self.block, self.filled = np.empty((BLOCK, shape[1]), dtype), 0
        self.x_weights, self.w_weights = np.zeros((2, len(damps), 1 + BLOCK))
        self.w_weights[:, 0] = 1
        self.rho_bar, self.phi_bar = np.full(len(damps), self.alpha), np.full(len(damps), beta)
        self.set_aside = np.zeros(len(damps))  # the part of the residual that damping has fixed
        self.cosines = np.ones(len(damps))

    def solution(self, damp: float, rtol: float, atol: float) -> Array | None:
        """Each damp can be asked for once, the strongest first. None for any other, or if the steps
        have run out."""
        if damp not in self.damps:
            return None
        k, tolerance = int(np.argmax(self.damps == damp)), max(rtol * self.b_norm, atol)
        while not self._has_converged(k, rtol, tolerance):
            if self.steps >= MOST_STEPS:
                self._keep(0)
                return None
            self._step()
        weights = self.x_weights[k]
        x = self.x[k] + weights[0] * self.w[k] + self._combined(weights)
        self._keep(k)
        return (self.centre + x).astype(self.operator.dtype) if np.isfinite(x).all() else None

    def _has_converged(self, k: int, rtol: float, tolerance: float) -> bool:
        """The gradient over the damping bounds the error of the fit."""
        norm = math.hypot(self.phi_bar[k], self.set_aside[k])
        error = abs(self.phi_bar[k] * self.cosines[k]) * (self.alpha / self.damps[k])
        rtol = max(MARGIN * rtol, self.operator.eps)
        return not (error > rtol * norm and norm > MARGIN * tolerance)

    def _keep(self, count: int) -> None:
        """The first damps, which are the weakest."""
        for name in self.BY_DAMP:
            setattr(self, name, getattr(self, name)[:count])

    def _step(self) -> None:
        self.steps += 1
        self.u, beta = self._normalized(self._times(self.v) - self.alpha * self.u)
        self.v, self.alpha = self._normalized(self._times(self.u, adjoint=True) - beta * self.v)
        self.block[self.filled] = self.v
        self.filled += 1

        damped = np.hypot(self.rho_bar, self.damps)
        self.set_aside = np.hypot(self.set_aside, self.phi_bar * (self.damps / damped))
        phi_bar, rho = self.phi_bar * (self.rho_bar / damped), np.hypot(damped, beta)
        self.cosines, sines = damped / rho, beta / rho
        self.rho_bar, self.phi_bar = -self.cosines * self.alpha, sines * phi_bar
        self.x_weights += (self.cosines * phi_bar / rho)[:, None] * self.w_weights
        self.w_weights *= (-sines * self.alpha / rho)[:, None]
        self.w_weights[:, self.filled] = 1
        if self.filled == BLOCK:
            self._flush()

    def _flush(self) -> None:
        self.x += self.x_weights[:, :1] * self.w
        self.x += self._combined(self.x_weights)
        self.w *= self.w_weights[:, :1]
        self.w += self._combined(self.w_weights)
        self.x_weights[:] = self.w_weights[:] = self.filled = 0
        self.w_weights[:, 0] = 1

    def _combined(self, weights: Array) -> Array:
        combined: Array = weights[..., 1 : 1 + self.filled] @ self.block[: self.filled]
        return combined

    def _times(self, v: Array, adjoint: bool = False) -> Array:
        return self.operator.multiply(v[None], adjoint, self.workers)[0]

    def _normalized(self, v: Array) -> tuple[Array, float]:
        v = np.ascontiguousarray(v, widened(v.dtype))
        norm = float(self.operator.kernels.norm(v))
        return v / (norm or 1), norm
