"""Random hard systems, and a referee for the verdicts on them that owes nothing to the library.

    python tests/verdicts.py 100000 [first seed]

solves that many, and counts the false verdicts. stopping/test_random_systems.py runs a few hundred.
"""

import collections
import sys
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.sparse
from helpers import METHODS, random, with_spectrum
from scipy.sparse.linalg import LinearOperator

from kzlinop import RowOperator, Status, solve

# A fit may be this many times outside its tolerance, or rounding level, before it is false.
SLACK = 10
FORMS = {
    "dense": lambda A: A,
    "csr": scipy.sparse.csr_array,
    "rows": lambda A: RowOperator(A.shape, A.__getitem__, A.dtype),
    "opaque": lambda A: LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype),
}


@dataclass
class Case:
    A: np.ndarray
    b: np.ndarray
    form: str
    large: bool  # whether to act as if A were too large for the dense factorization of a check
    options: dict

    def solve(self):
        limit = {"SMALL_ENTRIES": 0, "SMALL_VECTORS": 0} if self.large else {"SMALL_VECTORS": 4}
        with mock.patch.multiple("kzlinop._strategy.context", **limit):
            return solve(FORMS[self.form](self.A), self.b, **self.options)


def spectrum(rng, rank, condition):
    kind = rng.choice(["graded", "one small", "two clusters", "one large"])
    if kind == "graded":
        return np.geomspace(1, 1 / condition, rank)
    small = {"one small": 1, "two clusters": rank // 2, "one large": rank - 1}[kind]
    return rng.uniform(1, 2, rank) / np.where(np.arange(rank) < rank - small, 1, condition)


def draw(seed):
    """Condition numbers up to 1e10, scales over twelve orders, any rank and any noise."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    size = pick(6, 20, 20, 60)
    m, n = rng.integers(1, size, 2, endpoint=True)
    m = pick(m, m, n, 3 * n + m)
    rank = pick(min(m, n), min(m, n), rng.integers(1, min(m, n), endpoint=True))
    dtype = np.dtype(pick("d", "d", "d", "D", "f", "F"))
    single = dtype.char in "fF"
    A = with_spectrum(
        m, n, spectrum(rng, rank, 10 ** rng.uniform(0, 5 if single else 10)), "D", seed
    )
    if dtype.kind != "c":
        A = with_spectrum(m, n, np.linalg.svd(A, compute_uv=False)[:rank], "d", seed)
    rows, columns = (10 ** (pick(0, 0, 2, 6) * rng.uniform(-1, 1, k)) for k in (m, n))
    A = (rows[:, None] * A * columns).astype(dtype)
    b = A @ (random(n, dtype, seed + 2) / pick(1, columns))
    noise = random(m, dtype, seed + 3) * pick(1, rows)
    b = b + pick(0, 10 ** rng.uniform(-12, 1)) * np.linalg.norm(b) / np.linalg.norm(noise) * noise

    method, form = pick("auto", "auto", "auto", *METHODS), pick("dense", "dense", "csr", *FORMS)
    options = {
        "method": method,
        "M": pick(
            "auto", "auto", None, "columns", "factor" if method in ("auto", "cgnr") else None
        ),
        "lstsq": pick(True, False, "auto", "auto"),
        "rtol": 10 ** rng.uniform(-5 if single else -10, -2),
        "damp": pick(0, 0, 0, np.linalg.norm(A) * 10 ** rng.uniform(-12, 0)),
        "x0": pick(None, None, (random(n, dtype, seed + 4) / columns).astype(dtype)),
        "maxiter": 300 if form in ("rows", "opaque") else 3000,
        "rng": seed,
    }
    return Case(A, b.astype(dtype), form, pick(False, False, True), options)


def referee(case, result):
    """What is false about the verdict, or None."""
    options, eps = case.options, np.finfo(case.A.dtype).eps
    A, b, x = (np.asarray(v, complex) for v in (case.A, case.b, result.x))
    if not np.isfinite(x).all():
        return "x is not finite"
    tolerance = options["rtol"] * np.linalg.norm(b)
    if damp := options["damp"]:
        x0 = 0 * x if options["x0"] is None else options["x0"]
        A, b = np.vstack([A, damp * np.eye(len(x))]), np.concatenate([b, damp * x0.astype(complex)])

    def residual(x):
        return (b - A.astype(np.clongdouble) @ x).astype(complex)

    r = residual(x)
    norm = np.linalg.norm(r)
    rounding = eps * (np.linalg.norm(np.abs(A) @ np.abs(x)) + np.linalg.norm(b))
    if result.status is Status.CONVERGED:
        # No sum in double precision can do better than its own rounding error.
        return "residual" if norm > tolerance + rounding * np.finfo(float).eps / eps else None

    lengths = np.linalg.norm(A, axis=0)
    lengths[lengths == 0] = 1
    if result.status is Status.INCONSISTENT:
        for cutoff in (eps, 1e3 * eps):
            best = np.linalg.lstsq(A / lengths, b, rcond=cutoff)[0] / lengths
            if np.linalg.norm(residual(best.astype(case.A.dtype.char.upper()))) <= tolerance:
                return "called inconsistent"
    elif result.status is Status.LEAST_SQUARES:
        U, values, _ = np.linalg.svd(A / lengths, full_matrices=False)
        # Below this, the entries of A do not determine a direction.
        seen = values > 100 * eps * values[0]
        error = np.linalg.norm(U[:, seen].conj().T @ r)
        # What a rounding error in each entry of A does to the fit.
        rounding += eps * values[0] / values[seen][-1] * norm
        if error > SLACK * max(options["rtol"] * norm, rounding):
            return f"fit {error / max(options['rtol'] * norm, rounding):.0f} times too far off"
    return None


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    statuses, false = collections.Counter(), 0
    for seed in range(first, first + count):
        case = draw(seed)
        result = case.solve()
        statuses[result.status.name] += 1
        if fault := referee(case, result):
            false += 1
            print(f"seed {seed}: {fault}", flush=True)
    print(f"{false} false verdicts in {count:,} systems:", dict(statuses))
