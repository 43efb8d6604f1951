"""Seeded random problems with penalties and constraints, and their minima by Clarabel.

A case is drawn and refereed in well-scaled units, and only then put into raw ones. Some also have
columns of very different sizes that the penalties and constraints know nothing of.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint

from kzlinop import L1, Tikhonov, TotalVariation, differences

KINDS = (
    "lasso", "generalized lasso", "total variation", "tikhonov", "equalities", "inequalities",
    "simplex", "monotone", "infeasible", "mixed",
)  # fmt: skip


@dataclass
class Case:
    """Minimize `|roots * (A x - b)|**2 / 2`, plus the quadratic and the other penalties."""

    kind: str
    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray | None = None
    damp: float | np.ndarray = 0.0
    prior: np.ndarray | None = None
    bounds: tuple | None = None
    penalties: list = field(default_factory=list)
    C: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    feasible: bool = True
    units: np.ndarray | float = 1.0  # of x, which bring it back to a size near 1
    size: float = 1.0  # of b, likewise
    traits: list = field(default_factory=list)

    def options(self):
        given = {name: getattr(self, name) for name in ("weights", "damp", "prior", "bounds")}
        given["penalty"] = self.penalties
        if self.C is not None:
            given["constraints"] = LinearConstraint(self.C, self.lower, self.upper)
        return {name: value for name, value in given.items() if value is not None}

    def quadratic(self):
        """All the quadratic terms, as one least-squares problem."""
        (m, n), tikhonovs = self.A.shape, [p for p in self.penalties if isinstance(p, Tikhonov)]
        roots = np.ones(m) if self.weights is None else np.sqrt(self.weights)
        rows, sides = [roots[:, None] * self.A], [roots * self.b]
        if np.any(self.damp):
            rows.append(np.eye(n) * self.damp)
            sides.append(self.damp * self.prior)
        for penalty in tikhonovs:
            rows.append(penalty.strength * dense(penalty.L))
            sides.append(penalty.strength * np.broadcast_to(penalty.target, len(rows[-1])))
        return np.vstack(rows), np.concatenate(sides)

    def norms(self):
        """Matrices, each of which adds the length of its product with x to the objective."""
        n = self.A.shape[1]
        for penalty in self.penalties:
            if isinstance(penalty, L1):
                L = np.eye(n) if penalty.L is None else dense(penalty.L)
                yield from (L * np.reshape(penalty.strength, (-1, 1)))[:, None]
            elif isinstance(penalty, TotalVariation):
                eye, axes = np.eye(n).reshape(*penalty.shape, n), range(len(penalty.shape))
                steps = [np.diff(eye, 1, a, append=eye.take([-1], a)).reshape(n, n) for a in axes]
                steps = penalty.strength * np.stack(steps, axis=1)
                yield from steps if penalty.isotropic else steps.reshape(-1, 1, n)

    def objective(self, x):
        M, side = self.quadratic()
        x = x.astype(float)
        return np.sum((M @ x - side) ** 2) / 2 + sum(np.linalg.norm(G @ x) for G in self.norms())

    def violation(self, x):
        """The worst, over the size of its row's terms. An entry counts as 1e-4 of the largest."""
        if self.C is None:
            return 0.0
        x = x.astype(float)
        image, sizes = self.C @ x, abs(x) + 1e-4 * self.units * max(abs(x / self.units).max(), 1e-6)
        excess = np.maximum(np.maximum(self.lower - image, image - self.upper), 0)
        return np.max(excess / np.maximum(abs(self.C) @ sizes, 1e-300))


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    sides = [(2, 25)], [(2, 7), (2, 6)], [(2, 4), (2, 4), (1, 4)]
    grid = tuple(int(rng.integers(*side)) for side in sides[rng.integers(3)])
    n = math.prod(grid)
    truth = np.repeat(rng.standard_normal(n), 3)[:n] * (rng.random(n) < rng.choice([0.3, 1]))
    traits = []
    A = _matrix(rng, n, traits)
    noise = rng.choice([0, 1e-4, 0.03, 1], p=[0.1, 0.1, 0.5, 0.3])
    b = A @ truth + noise * rng.standard_normal(len(A)) * np.linalg.norm(A) / math.sqrt(len(A))
    case = Case(kind, A, b, traits=traits)
    parts = rng.choice(KINDS[:6], rng.integers(2, 5), replace=False) if kind == "mixed" else [kind]
    inside = truth + rng.standard_normal(n) * rng.choice([0, 0.3, 1])  # a feasible point
    if kind == "simplex":
        inside, case.bounds = rng.dirichlet(np.ones(n)), (np.zeros(n), np.full(n, np.inf))
    elif kind == "monotone":
        inside = np.sort(inside)
    if case.bounds is None and rng.random() < 0.35:
        room = rng.choice([0, 0.3, 2, np.inf], (2, n), p=[0.2, 0.2, 0.2, 0.4])
        case.bounds = inside - room[0], inside + room[1]
    for part in parts:
        _add_term(rng, case, part, grid, inside)
    if rng.random() < 0.2:
        case.weights = 10 ** rng.uniform(-2, 2, len(A)) * (rng.random(len(A)) < 0.9)
    if rng.random() < 0.25:
        each = (rng.random(n) < 0.8) * rng.random(n) if rng.random() < 0.4 else 1
        case.damp = each * 10 ** rng.uniform(-4, 0.5)
        case.prior = rng.standard_normal(n) * rng.integers(2)
    if rng.random() < 0.4:
        _use_raw_units(rng, case)
    return case


def _matrix(rng, n, traits):
    m = max(int(n * rng.choice([0.3, 0.7, 1, 1.5, 4])), 1)
    A, trait = rng.standard_normal((m, n)), rng.choice(
        ["plain", "sparse", "positive", "ill-conditioned", "dependent", "mask", "columns", "rows"]
    )  # fmt: skip
    traits.append(str(trait))
    if trait == "sparse":
        A *= rng.random((m, n)) < 0.25
    elif trait == "positive":
        A = rng.random((m, n))
    elif trait == "ill-conditioned":
        U, _, V = np.linalg.svd(A, full_matrices=False)
        A = U * np.logspace(0, -rng.uniform(2, 7), min(m, n)) @ V
    elif trait == "dependent":
        A = A[:, rng.integers(n, size=n)]
    elif trait == "mask":
        A = np.eye(n)[rng.permutation(n)[:m]]
    elif trait == "columns":
        A *= 10 ** rng.uniform(-3, 3, n)
    elif trait == "rows":
        A *= 10 ** rng.uniform(-2, 2, (m, 1))
    return A


def _add_term(rng, case, kind, grid, inside):
    n = len(inside)
    strength = 10 ** rng.uniform(-4, 0.2) * (abs(case.A.T @ case.b).max() or 1)
    if kind == "lasso":
        each = rng.random(n) * (rng.random(n) < 0.9) if rng.random() < 0.3 else 1
        case.penalties.append(L1(strength * each))
    elif kind == "generalized lasso":
        case.penalties.append(L1(strength, _penalty_rows(rng, grid)))
    elif kind == "total variation":
        case.penalties.append(TotalVariation(strength, grid, bool(rng.random() < 0.7)))
    elif kind == "tikhonov":
        L = _penalty_rows(rng, grid)
        target = rng.standard_normal(L.shape[0]) if rng.random() < 0.5 else 0
        case.penalties.append(Tikhonov(10 ** rng.uniform(-3, 2), L, target))
    elif kind == "simplex":
        _add_rows(case, np.ones((1, n)), [1.0], [1.0])
    elif kind == "monotone":
        _add_rows(case, differences(n).toarray(), np.zeros(n - 1), np.full(n - 1, np.inf))
    else:
        count = int(rng.integers(1, n + 1 if kind == "equalities" else 2 * n))
        C = rng.standard_normal((count, n)) * (rng.random((count, n)) < rng.choice([0.3, 1]))
        if rng.random() < 0.4:
            C = np.vstack([C, C[:1], rng.integers(-1, 2, (2, count)) @ C])
            case.traits.append("redundant")
        room = rng.choice([0, 0.3, np.inf], (2, len(C)), p=[0.2, 0.3, 0.5])
        room = np.zeros_like(room) if kind == "equalities" else room
        _add_rows(case, C, C @ inside - room[0], C @ inside + room[1])
        if kind == "infeasible":
            _contradict(rng, case, inside)


def _penalty_rows(rng, grid):
    n = math.prod(grid)
    if rng.random() < 0.6:
        return differences(grid, int(rng.integers(1, 3)))
    return rng.standard_normal((rng.integers(1, 2 * n), n))


def _add_rows(case, *parts):
    for name, part in zip(("C", "lower", "upper"), parts, strict=True):
        held = getattr(case, name)
        setattr(case, name, np.array(part) if held is None else np.concatenate([held, part]))


def _contradict(rng, case, inside):
    """Add a few rows with upper limits, and a sum of them that must exceed the sum of those."""
    rows = rng.standard_normal((rng.integers(1, 4), len(inside)))
    limits, shares = rows @ inside + 0.1, 0.1 + rng.random(len(rows))
    _add_rows(case, rows, np.full(len(rows), -np.inf), limits)
    row, least = shares @ rows, shares @ limits
    if case.bounds is not None:  # then the contradiction needs the bounds too
        extra = rng.random(len(inside)) * (case.bounds[1] < np.inf)
        row, least = row + extra, least + extra @ np.where(extra > 0, case.bounds[1], 0)
    _add_rows(case, row[None], [least + 10 ** rng.uniform(-2, 1)], [np.inf])
    case.feasible = False


def _use_raw_units(rng, case):
    """The same problem with x in `units`, and the objective multiplied by `size**2`."""
    n, size = case.A.shape[1], 10 ** rng.uniform(-8, 8)
    units = np.full(n, 10 ** rng.uniform(-6, 6))
    if not any(isinstance(penalty, TotalVariation) for penalty in case.penalties):
        units *= 10 ** rng.uniform(-4, 4, n)
    case.A, case.b, case.units, case.size = case.A * size / units, case.b * size, units, size
    if case.prior is not None:
        case.damp, case.prior = case.damp * size / units, case.prior * units
    if case.bounds is not None:
        case.bounds = case.bounds[0] * units, case.bounds[1] * units
    if case.C is not None:
        rows = 10 ** rng.uniform(-6, 6, len(case.C))
        case.C = case.C * rows[:, None] / units
        case.lower, case.upper = case.lower * rows, case.upper * rows
    for index, old in enumerate(case.penalties):
        if isinstance(old, TotalVariation):
            new = old.scaled(size**2 / units[0])
        elif isinstance(old, Tikhonov):
            new = Tikhonov(old.strength * size, dense(old.L) / units, old.target)
        elif old.L is None:
            new = L1(old.strength * size**2 / units)
        else:
            new = L1(old.strength * size**2, dense(old.L) / units)
        case.penalties[index] = new
    case.traits.append("raw units")


def minimum(case):
    """Clarabel's x, and whether it claims full accuracy; None if it has no feasible point."""
    import clarabel

    M, side = case.quadratic()
    M, side = M * case.units / case.size, side / case.size
    norms = [G * case.units / case.size**2 for G in case.norms() if G.any()]
    (m, n), count = M.shape, len(norms)
    # The variables are x, the residual, and a bound on each norm. Cones hold `sides - rows @ z`.
    eye = np.eye(n + m + count)
    rows, sides = [M @ eye[:n] + eye[n : n + m]], [side]
    limits, lower, upper = _limits(case)
    equal = lower == upper
    rows.append(limits[equal] @ eye[:n])
    sides.append(upper[equal])
    cones = [clarabel.ZeroConeT(m + int(equal.sum()))]
    for sign, limit in ((1, upper), (-1, lower)):
        kept = ~equal & np.isfinite(limit)
        rows.append(sign * limits[kept] @ eye[:n])
        sides.append(sign * limit[kept])
        cones.append(clarabel.NonnegativeConeT(int(kept.sum())))
    costs = np.zeros(len(eye))
    for index, G in enumerate(norms, n + m):
        costs[index] = np.linalg.norm(G)
        rows.append(-np.vstack([eye[index], G @ eye[:n] / costs[index]]))
        sides.append(np.zeros(1 + len(G)))
        cones.append(clarabel.SecondOrderConeT(1 + len(G)))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-13, 1e-10, 1e-11
    P, rows = (
        scipy.sparse.csc_matrix(a) for a in (eye[n : n + m].T @ eye[n : n + m], np.vstack(rows))
    )
    solution = clarabel.DefaultSolver(
        P, costs, rows, np.concatenate(sides), cones, settings
    ).solve()
    x = np.array(solution.x[:n]) * case.units
    x = x if case.bounds is None else np.clip(x, *case.bounds)
    if not (np.isfinite(x).all() and case.violation(x) <= 1e-9):
        return None
    return x, str(solution.status) == "Solved"


def _limits(case):
    """The constraints and the bounds, as rows of unit length for the well-scaled x."""
    n = case.A.shape[1]
    parts = [(np.zeros((0, n)), np.zeros(0), np.zeros(0))]
    if case.C is not None:
        parts.append((case.C, case.lower, case.upper))
    if case.bounds is not None:
        parts.append((np.eye(n), *case.bounds))
    rows, lower, upper = map(np.concatenate, zip(*parts, strict=True))
    lengths = np.linalg.norm(rows * case.units, axis=1)
    lengths[lengths == 0] = 1
    return rows * case.units / lengths[:, None], lower / lengths, upper / lengths
