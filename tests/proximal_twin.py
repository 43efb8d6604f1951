"""Proximal Kaczmarz in plain NumPy, in the caller's units, as docs/algorithms.md states it.

It keeps only the centre and the multipliers, and computes x from them at every step.
"""

import numpy as np


class Rows:
    """`caps @ distance(K @ x, [lower, upper])`, by one exact step for each row."""

    def __init__(self, K, caps, lower=0.0, upper=0.0):
        self.K, self.u, self.order = K, np.zeros(len(K)), range(len(K))
        self.caps, self.lower, self.upper = (
            np.broadcast_to(v, len(K)) for v in (caps, lower, upper)
        )

    def sweep(self, twin):
        gain = 0
        for i in self.order:
            if square := self.K[i] @ self.K[i]:
                rate, value = twin.curvature / square, self.K[i] @ twin.x()
                above = max(self.u[i] + rate * (value - self.upper[i]), 0)
                below = min(self.u[i] + rate * (value - self.lower[i]), 0)
                new = np.clip(above + below, -self.caps[i], self.caps[i])
                gain += (new - self.u[i]) ** 2 / rate
                self.u[i] = new
        return gain


class Lasso:
    """All multipliers at once. The bounds apply after the shrinking, so w takes the place of x."""

    def __init__(self, caps):
        self.K, self.u, self.caps = np.eye(len(caps)), np.zeros(len(caps)), caps

    def sweep(self, twin):
        old, self.u = self.u, np.clip(self.u + twin.curvature * twin.w(), -self.caps, self.caps)
        return np.sum((self.u - old) ** 2) / twin.curvature


class Variation:
    """Projected gradient steps, each on the differences of up to 256 pixels of one line."""

    def __init__(self, shape, strength, isotropic):
        n = np.prod(shape)
        eye = np.eye(n).reshape(*shape, n)
        steps = [np.diff(eye, 1, axis, append=eye.take([-1], axis)) for axis in range(len(shape))]
        self.K = np.concatenate([step.reshape(n, n) for step in steps])
        self.u = np.zeros(len(self.K))
        self.shape, self.strength, self.isotropic = shape, strength, isotropic
        # The rows' Gram matrix has the eigenvalues of this, for a line that alternates in sign.
        others = len(shape) - 1
        gram = np.diag([4.0 + others] + [1.0] * others)
        gram[0, 1:] = gram[1:, 0] = -1
        self.step = 1.85 / np.linalg.eigvalsh(gram)[-1]

    def sweep(self, twin):
        n, gain, rate = self.K.shape[1], 0, self.step * twin.curvature
        for line in np.arange(n).reshape(-1, self.shape[-1]):
            for pixels in np.split(line, range(256, len(line), 256)):
                rows = pixels + n * np.arange(len(self.shape))[:, None]
                new = self.u[rows] + rate * (self.K[rows] @ twin.x())
                lengths = np.linalg.norm(new, axis=0) if self.isotropic else abs(new)
                new *= self.strength / np.maximum(lengths, self.strength)
                gain += np.sum((new - self.u[rows]) ** 2) / rate
                self.u[rows] = new
        return gain


class Twin:
    def __init__(self, A, b, damp, prior, bounds, terms, start):
        self.A, self.b, self.damp, self.prior = A, b, damp, prior
        self.bounds, self.terms = bounds, terms
        self.centre, self.y = start.copy(), np.zeros_like(b)
        self.squares = np.sum(abs(A) ** 2, axis=1)
        self.shares = np.count_nonzero(A, axis=1) / np.count_nonzero(A)
        filled = self.shares > 0
        self.rho = self.wanted = 0.5 * np.exp(self.shares[filled] @ np.log(self.squares[filled]))
        self.passes = 0

    @property
    def curvature(self):
        return self.rho + self.damp**2

    def w(self):
        pull = self.A.conj().T @ self.y - sum(term.K.T @ term.u for term in self.terms)
        return (self.rho * self.centre + self.damp**2 * self.prior + pull) / self.curvature

    def x(self):
        return self.w() if self.bounds is None else np.clip(self.w(), *self.bounds)

    def run(self, pieces, shares):
        """One pass. A sweep of each term costs that share of one piece."""
        if not 1 / 1.1 < self.wanted / self.rho < 1.1:
            self.rho = self.wanted
        dual = primal = 0
        for piece in pieces:
            lead = self.x() - self.centre
            primal += self.rho * np.vdot(lead, lead).real / len(pieces)
            self.centre = self.centre + 2 * lead / len(pieces)
            gain = sum(self.step(i) for i in piece)
            dual += gain
            for term, share in zip(self.terms, shares, strict=True):
                for _ in range(1 if isinstance(term, Lasso) else max(int(1 / share), 1)):
                    dual += (swept := term.sweep(self))
                    if swept <= 0.2 * share * gain:
                        break
        self.passes += 1
        if self.passes > 1:
            imbalance, c = np.clip(dual / (1.35 * 2 * primal), 0.1, 10), self.curvature
            usual = self.shares @ (c / (c + self.squares))
            slowest = c / (c + self.shares @ self.squares)
            response = min(usual if imbalance > 1 else slowest, 12 / self.passes)
            self.wanted *= imbalance ** (response / 4)

    def step(self, i):
        excess = self.b[i] - self.A[i] @ self.x() - self.y[i]
        change = 0.85 * excess / (1 + self.squares[i] / self.curvature)
        self.y[i] += change
        return abs(change * excess)
