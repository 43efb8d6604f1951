"""The paper's Algorithms 1 to 4, and the CG methods, in plain NumPy.

Each row method takes the rows to visit, and returns x after every step.
"""

import numpy as np


def projection_step(A, b, i, y):
    return A[i].conj() * (A[i] @ y - b[i]) / np.vdot(A[i], A[i]).real


def rk(A, b, x, rows, relax=1.0, bounds=None):
    for i in rows:
        x = x - relax * projection_step(A, b, i, x)
        if bounds is not None:
            x = np.clip(x, *bounds)
        yield x


def coefficients(m, lam, count):
    gammas = [0.0]
    for _ in range(count):
        previous = gammas[-1] ** 2
        gammas.append(np.roots([1, (lam * previous - 1) / m, -previous]).real.max())
    gamma = np.array(gammas[1:])
    return gamma, (m - gamma * lam) / (gamma * (m**2 - lam)), 1 - gamma * lam / m


def ark(A, b, x, rows, lam):
    v = x
    for i, gamma, alpha, beta in zip(rows, *coefficients(len(A), lam, len(rows)), strict=True):
        y = alpha * v + (1 - alpha) * x
        step = projection_step(A, b, i, y)
        x = y - step
        v = beta * v + (1 - beta) * y - gamma * step
        yield x


def pqr(m, lam, count):
    gamma, alpha, _ = coefficients(m, lam, count + 1)
    gamma, alpha = gamma[:-1], alpha[1:]
    return alpha * (1 - m * gamma), 1 - alpha + m * alpha * gamma, 1 - alpha + alpha * gamma


def efficient_ark(A, b, x, rows, lam):
    y = x
    for i, P, Q, R in zip(rows, *pqr(len(A), lam, len(rows)), strict=True):
        step = projection_step(A, b, i, y)
        x, y = y - step, P * x + Q * y - R * step
        yield x


def sark(A, b, x, rows, lam, cycle):
    P, Q, R = pqr(len(A), lam, len(rows))
    y = x
    for start in range(0, len(rows), cycle):
        rho, tau, sigma, nu = 1, 0, 0, 1
        z = w = np.zeros_like(x)
        for k in range(start, min(start + cycle, len(rows))):
            step = projection_step(A, b, rows[k], sigma * x + nu * y + w)
            rho, tau, sigma, nu = sigma, nu, P[k] * rho + Q[k] * sigma, P[k] * tau + Q[k] * nu
            z, w = w - step, P[k] * z + Q[k] * w - R[k] * step
            yield rho * x + tau * y + z
        x, y = rho * x + tau * y + z, sigma * x + nu * y + w


def cg(apply, c, iterations):
    x, r, p = np.zeros_like(c), c, c
    for _ in range(iterations):
        q = apply(p)
        alpha = np.vdot(r, r).real / np.vdot(p, q).real
        x, previous, r = x + alpha * p, r, r - alpha * q
        p = r + np.vdot(r, r).real / np.vdot(previous, previous).real * p
    return x


def cgnr(A, b, iterations):
    return cg(lambda p: A.conj().T @ (A @ p), A.conj().T @ b, iterations)


def cgmn(A, b, iterations, parts, relax=1.0):
    """CG on (I - Q) x = R b, summed over `parts`, each a list of rows."""

    def moved(x, rhs):
        return sum(list(rk(A, rhs, x, [*rows, *rows[::-1]], relax))[-1] - x for rows in parts)

    return cg(lambda p: -moved(p, 0 * b), moved(np.zeros(A.shape[1], b.dtype), b), iterations)


def clipped_rk(A, b, x0, rows, damp, bounds, relax=1.0):
    """Coordinate ascent on the dual of the damped problem within bounds."""
    y = np.zeros(len(A))
    for i in rows:
        x = np.clip(x0 + A.T @ y, *bounds)
        y[i] += relax * (b[i] - A[i] @ x - damp**2 * y[i]) / (A[i] @ A[i] + damp**2)
        yield np.clip(x0 + A.T @ y, *bounds)


def dual_of(A, damp):
    K = A @ A.conj().T + damp**2 * np.eye(len(A))
    return K, K.diagonal().real


def weighted_ark(A, b, rows, damp, leverage):
    """NU_ACDM of Allen-Zhu, Qu, Richtárik and Yuan on the dual, for rows drawn by sqrt(L)."""
    K, L = dual_of(A, damp)
    rate = damp / np.sqrt(leverage) / np.sqrt(L).sum()
    y = v = np.zeros_like(b)
    for i in rows:
        y = (rate * v + y) / (1 + rate)
        v = (1 - rate) * v + rate * y
        gradient = K[i] @ y - b[i]
        y[i] -= gradient / L[i]
        v[i] -= gradient / (damp * np.sqrt(L[i] * leverage))
        yield A.conj().T @ y


def block_ark(A, b, rows, damp, leverage, block):
    """The same with one gamma, for rows drawn by L + mean(L), and mixed before each block."""
    (K, L), m = dual_of(A, damp), len(A)
    rate, gamma = damp / np.sqrt(leverage * L.mean()) / m, np.sqrt(L.mean() / leverage) / damp
    decay = ((1 - rate) / (1 + rate)) ** (m / np.ceil(m / block))
    y = v = np.zeros_like(b)
    for k, i in enumerate(rows):
        if k % m % block == 0:
            middle, half = (v + y) / 2, decay * (v - y) / 2
            y, v = middle - half, middle + half
        step = (K[i] @ y - b[i]) * 2 / (L[i] + L.mean())
        y[i] -= step
        v[i] -= gamma * step
        yield A.conj().T @ y
