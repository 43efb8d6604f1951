"""Small constrained problems beside OSQP, and terms beside the same rows stacked by hand."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import problems
import scipy.ndimage
import scipy.sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator

from kzlinop import Tikhonov, differences, solve

from .common import race

RTOL = 1e-6


class Constrained(NamedTuple):
    A: Any
    b: Any
    C: Any
    lower: Any
    upper: Any
    nonnegative: bool = False

    def solve(self, rtol: float = RTOL) -> Any:
        constraints = LinearConstraint(self.C, self.lower, self.upper)
        bounds = (0, None) if self.nonnegative else None
        return solve(self.A, self.b, constraints=constraints, bounds=bounds, rtol=rtol)

    def all_rows(self) -> tuple[Any, Any, Any]:
        """The constraints with the bounds, which OSQP takes as further rows."""
        (p, n), C = self.C.shape, scipy.sparse.csc_matrix(self.C)
        lower, upper = np.full(p, self.lower, float), np.full(p, self.upper, float)
        if self.nonnegative:
            C = scipy.sparse.vstack([C, scipy.sparse.identity(n)], format="csc")
            lower, upper = np.r_[lower, np.zeros(n)], np.r_[upper, np.full(n, np.inf)]
        return C, lower, upper

    def is_accurate(self, x: Any, least: float) -> bool:
        C, lower, upper = self.all_rows()
        objective, image = np.sum((self.A @ x - self.b) ** 2) / 2, C @ x
        scales = abs(C) @ np.full(len(x), abs(x).max())
        is_feasible = (np.maximum(lower - image, image - upper) <= RTOL * scales).all()
        return bool(is_feasible and abs(objective - least) <= RTOL * least)


def simplex(m: int, n: int, spread: float = 0.0) -> Constrained:
    """Shares that sum to one. The columns' units differ by `spread` decades."""
    rng = np.random.default_rng(0)
    A = rng.random((m, n)) * np.logspace(0, spread, n)
    b = A @ rng.dirichlet(np.full(n, 0.3))
    return Constrained(A, b + 0.02 * b.mean() * rng.standard_normal(m), np.ones((1, n)), 1, 1, True)


def random_rows(m: int, n: int, equalities: int, inequalities: int) -> Constrained:
    rng = np.random.default_rng(0)
    A, C = rng.standard_normal((m, n)), rng.standard_normal((equalities + inequalities, n))
    upper = C @ rng.standard_normal(n) + np.r_[np.zeros(equalities), rng.random(inequalities)]
    lower = np.r_[upper[:equalities], np.full(inequalities, -np.inf)]
    return Constrained(A, rng.standard_normal(m), C, lower, upper)


def shaped(n: int, order: int) -> Constrained:
    """A curve through noisy points that rises (order 1) or is convex (order 2)."""
    b = np.linspace(0, 2, n) ** 2 + 0.3 * np.random.default_rng(0).standard_normal(n)
    return Constrained(scipy.sparse.identity(n, format="csr"), b, differences(n, order), 0, np.inf)


def rising_polynomial(m: int, degree: int) -> Constrained:
    t = np.linspace(0, 1, m)
    A = np.vander(t, degree + 1)
    b = np.tanh(12 * t - 6) + 0.05 * np.random.default_rng(0).standard_normal(m)
    return Constrained(A, b, np.diff(A[:: m // 50], axis=0), 0, np.inf)


PROBLEMS: dict[str, Callable[[], Constrained]] = {
    "sum to one, 50 × 5": lambda: simplex(50, 5),
    "sum to one, 200 × 50": lambda: simplex(200, 50),
    "sum to one, 1000 × 200": lambda: simplex(1000, 200),
    "sum to one, raw units, 200 × 20": lambda: simplex(200, 20, 5),
    "10 equalities, 100 × 30": lambda: random_rows(100, 30, 10, 0),
    "20 inequalities, 30 × 10": lambda: random_rows(30, 10, 0, 20),
    "20 equalities and 150 inequalities, 200 × 100": lambda: random_rows(200, 100, 20, 150),
    "rising curve, 100 points": lambda: shaped(100, 1),
    "rising curve, 1000 points": lambda: shaped(1000, 1),
    "convex curve, 100 points": lambda: shaped(100, 2),
    "rising polynomial, 500 × 10": lambda: rising_polynomial(500, 9),
}


def by_osqp(problem: Constrained, eps: float, polishing: bool) -> Callable[[], Any]:
    """It is timed from A and b, but gets the constraints in the form that it wants."""
    import osqp

    A, rows = problem.A, problem.all_rows()
    settings = {"eps_abs": eps, "eps_rel": eps, "polishing": polishing, "max_iter": 20_000}

    def run() -> Any:
        gram = A.T @ A
        is_sparse = scipy.sparse.issparse(gram)
        P = scipy.sparse.csc_matrix(scipy.sparse.triu(gram) if is_sparse else np.triu(gram))
        solver = osqp.OSQP()
        solver.setup(P, -(A.T @ problem.b), *rows, verbose=False, **settings)
        return solver.solve(raise_error=False).x

    return run


def beside_osqp(problem: Constrained, seconds: float = 0.2) -> tuple[float, float]:
    """The two times. OSQP gets the loosest tolerance that reaches our accuracy, with or without
    polishing, whichever is faster. Its time is infinite if none does."""
    least, result = problem.solve(1e-10).objective, problem.solve()
    if not (result.success and problem.is_accurate(result.x, least)):
        raise RuntimeError(result.message)
    rivals = []
    for polishing in False, True:
        runs = (by_osqp(problem, 10.0**-digits, polishing) for digits in range(2, 11))
        rivals += [next((run for run in runs if problem.is_accurate(run(), least)), None)]
    ours, *theirs = race(problem.solve, *filter(None, rivals), seconds=seconds)
    return ours, min(theirs, default=np.inf)


class SmallConstrained:
    params = list(PROBLEMS)[:8]
    param_names = ["problem"]

    def setup(self, name):
        self.problem = PROBLEMS[name]()

    def time_solve(self, name):
        self.problem.solve()

    def track_over_osqp(self, name):
        ours, theirs = beside_osqp(self.problem, seconds=0)
        return ours / theirs

    track_over_osqp.unit = "ratio"


def blurring(side: int) -> Any:
    def blur(x: Any) -> Any:
        return scipy.ndimage.gaussian_filter(x.reshape(side, side), 2, mode="wrap").ravel()

    return LinearOperator((side * side, side * side), blur, blur, dtype=float)


def sampling(side: int) -> Any:
    kept = np.random.default_rng(0).random(side * side) < 0.05
    return scipy.sparse.identity(side * side, format="csr")[kept]


# A, the grid of the unknowns, and the number of right-hand sides.
SMOOTHED: dict[str, Callable[[], tuple[Any, Any, int]]] = {
    "dense 200 × 50": lambda: (problems.gaussian(200, 50), 50, 1),
    "the same, with 1,000 right-hand sides": lambda: (problems.gaussian(200, 50), 50, 1000),
    "dense 2000 × 500": lambda: (problems.power_law(2000, 500, 1.0), 500, 1),
    "sparse 1000 × 950": lambda: (problems.sparse_gaussian(1000, 950, 0.02), 950, 1),
    "samples of a 100² grid": lambda: (sampling(100), (100, 100), 1),
    "blur of a 100² grid, as an operator": lambda: (blurring(100), (100, 100), 1),
}


def beside_stacking(name: str, seconds: float = 0.3) -> list[float]:
    """The times of a `Tikhonov` penalty and of its rows below A, each with its set-up."""
    A, grid, columns = SMOOTHED[name]()
    L, m = differences(grid), A.shape[0]
    b = np.random.default_rng(0).standard_normal((m, columns)).squeeze()

    def by_hand() -> Any:
        rows, padded = 0.3 * L, np.concatenate([b, np.zeros((L.shape[0], *b.shape[1:]))])
        if isinstance(A, LinearOperator):
            stack = LinearOperator(
                (len(padded), A.shape[1]),
                lambda x: np.r_[A @ x, rows @ x],
                lambda y: A.T @ y[:m] + rows.T @ y[m:],
                dtype=float,
            )
        elif isinstance(A, np.ndarray):
            stack = np.vstack([A, rows.toarray()])
        else:
            stack = scipy.sparse.vstack([A, rows], format="csr")
        return solve(stack, padded, lstsq=True)

    return race(lambda: solve(A, b, penalty=Tikhonov(0.3, L)), by_hand, seconds=seconds, rounds=2)


def beside_a_heavy_row(seconds: float = 0.3) -> list[float]:
    """The times for 2,000 mixtures that sum to one, as a constraint and as a heavy row."""
    rng = np.random.default_rng(0)
    A = rng.random((200, 12))
    B = A @ rng.dirichlet(np.full(12, 0.3), 2000).T + 0.01 * rng.standard_normal((200, 2000))
    heavy = np.vstack([A, np.full(12, 1e6)]), np.vstack([B, np.full(2000, 1e6)])
    return race(
        lambda: solve(A, B, constraints=LinearConstraint(np.ones((1, 12)), 1, 1), bounds=(0, None)),
        lambda: solve(*heavy, bounds=(0, None)),
        seconds=seconds,
    )


class Stacking:
    params = list(SMOOTHED)
    param_names = ["problem"]

    def track_over_stacking_by_hand(self, name):
        ours, by_hand = beside_stacking(name, seconds=0)
        return ours / by_hand

    track_over_stacking_by_hand.unit = "ratio"
