"""The random systems of verdicts.py: one function for each kind."""

from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.optimize
import scipy.sparse
from helpers import METHODS, poisson, random, with_spectrum
from scipy.sparse.linalg import LinearOperator
from verdict_operators import random_mask, random_operator

from kzlinop import RowOperator, solve

FORMS = {
    "dense": lambda A: A,
    "csr": scipy.sparse.csr_array,
    "rows": lambda A: RowOperator(A.shape, A.__getitem__, A.dtype),
    "opaque": lambda A: LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype),
}
# Row methods need about the square of the condition number in passes.
ROW_METHODS_REACH = 30


def as_if_large():
    """A context in which no check may lean on a dense factorization."""
    return mock.patch.multiple("kzlinop._tuning", SMALL_ENTRIES=0, SMALL_VECTORS=0)


@dataclass
class Case:
    A: np.ndarray  # sparse if it has thousands of columns
    b: np.ndarray
    form: str
    large: bool  # whether to act as if A were too large for the dense factorization of a check
    options: dict
    minimum: np.ndarray | None = None  # a best x, if the referee's SVD cannot find one
    null: np.ndarray | None = None  # an orthonormal basis of the null space of a sparse A
    light: np.ndarray | None = None  # the factors that cut the heavy rows down to size
    corrupted: np.ndarray | None = None  # the mask of the outliers
    noise: float | None = None  # in the other rows, with `lstsq=True`
    in_reach: bool = True  # whether the options leave the solve the means to succeed
    operator: LinearOperator | None = None  # what the solve gets, if A is only its exact matrix
    eps: float | None = None  # of the arithmetic inside that operator

    def solve(self):
        A = FORMS[self.form](self.A) if self.operator is None else self.operator
        if not self.large:
            return solve(A, self.b, **self.options)
        with as_if_large():
            return solve(A, self.b, **self.options)


class Dice(np.random.Generator):
    def __init__(self, seed):
        super().__init__(np.random.PCG64(seed))
        self.seed = seed

    def pick(self, *choices):
        return choices[self.integers(len(choices))]

    def decades(self, low, high, size=None):
        return 10 ** self.uniform(low, high, size)

    def units(self, count, *spreads):
        return 10 ** (self.pick(*spreads) * self.uniform(-1, 1, count))

    def normals(self, shape, dtype=float, density=1.0):
        return random(shape, dtype, self.integers(2**32), density)

    def type(self, real=False):
        return np.dtype(self.pick(*("dddf" if real else "dddDfF")))


def is_single(dtype):
    return dtype.char in "fF"


def lengths(A, axis=0):
    norms = np.linalg.norm(A.astype(np.promote_types(A.dtype, float)), axis=axis)
    return np.where(norms > 0, norms, 1)


def spectrum(rng, rank, condition):
    kind = rng.choice(["graded", "one small", "two clusters", "one large"])
    if kind == "graded":
        return np.geomspace(1, 1 / condition, rank)
    small = {"one small": 1, "two clusters": rank // 2, "one large": rank - 1}[kind]
    return rng.uniform(1, 2, rank) / np.where(np.arange(rank) < rank - small, 1, condition)


def hard_system(dice, real=False):
    """Condition numbers up to 1e10, scales over twelve orders, any rank and any noise."""
    pick, seed = dice.pick, dice.seed
    m, n = dice.integers(1, pick(6, 20, 20, 60), 2, endpoint=True)
    m = pick(m, m, n, 3 * n + m)
    rank = pick(min(m, n), min(m, n), dice.integers(1, min(m, n), endpoint=True))
    dtype = dice.type(real)
    values = spectrum(dice, rank, dice.decades(0, 5 if is_single(dtype) else 10))
    A = with_spectrum(m, n, values, np.promote_types(dtype, float), seed)
    rows, columns = (dice.units(k, 0, 0, 2, 6) for k in (m, n))
    A = (rows[:, None] * A * columns).astype(dtype)
    b = A @ (random(n, dtype, seed + 2) / pick(1, columns))
    return A, with_noise(dice, b, random(m, dtype, seed + 3) * pick(1, rows)).astype(dtype)


def sparse_system(dice, real=False):
    """So few entries that rows and columns are empty, or dependent by their pattern alone."""
    m, n = dice.integers(2, dice.pick(12, 30, 60), 2, endpoint=True)
    dtype = dice.type(real)
    A = dice.normals((m, n), dtype, dice.uniform(1, 4) / min(m, n))
    A[0, 0] = 1
    A = dice.pick(A, A, (A != 0).astype(dtype))
    A = np.hstack([A, A[:, dice.integers(n, size=dice.pick(0, 0, 3))]])
    if dice.pick(False, False, True):  # a saddle point
        H = dice.normals((A.shape[1],) * 2, dtype, 2 / n)
        A = np.block([[H @ H.conj().T, A[::3].conj().T], [A[::3], np.zeros((len(A[::3]),) * 2)]])
    A = (A * dice.units(A.shape[1], 0, 0, 2)).astype(dtype)
    b = dice.pick(A @ dice.normals(A.shape[1], dtype), dice.normals(len(A), dtype))
    return A, b


def regression(dice, m):
    """A polynomial in raw units, such as kelvins or calendar years."""
    start, span = dice.pick((0, 1), (0, 100), (273, 100), (1980, 40))
    return np.vander(start + span * np.sort(dice.random(m)), dice.pick(2, 2, 3), increasing=True)


def network(nodes, reach):
    """The differences between each node and the next few, with the first node held at zero."""
    eye = np.eye(nodes)
    return np.vstack([eye[k:] - eye[:-k] for k in range(1, reach + 1)])[:, 1:]


def with_noise(dice, b, noise):
    share = dice.pick(0, dice.decades(-12, 1))
    return b + share * np.linalg.norm(b) / (np.linalg.norm(noise) or 1) * noise


def orthogonal_to(dice, A):
    """A random vector that is orthogonal to the columns of A; zero if there are too many."""
    Q = np.linalg.qr(A.astype(np.promote_types(A.dtype, float)), "complete")[0][:, A.shape[1] :]
    return Q @ dice.normals(Q.shape[1], Q.dtype)


def condition(A, eps):
    """Apart from the directions that are null on unit rows and columns too."""
    balanced = A / lengths(A)
    values = np.linalg.svd(balanced / lengths(balanced, 1)[:, None], compute_uv=False)
    rank = np.count_nonzero(values > 4 * eps * values[0])
    values = np.linalg.svd(A, compute_uv=False)
    return values[0] / max(values[rank - 1], eps * values[0]) if rank else 1.0


def posed(dice, A, b, methods=METHODS, Ms=(None, "columns", "factor"), known=None, **given):
    """The system with random options, beside those given. `known` holds fields of the `Case`."""
    pick, known = dice.pick, known or {}
    eps = known.get("eps", np.finfo(A.dtype).eps)
    method, form = pick("auto", pick(*methods)), pick("dense", "dense", "csr", *FORMS)
    form = "opaque" if "operator" in known else form
    M = pick("auto", "auto", pick(*Ms))
    options = {
        "method": method,
        "M": None if M == "factor" and method not in ("auto", "cgnr") else M,
        "lstsq": pick(True, False, "auto", "auto"),
        "rtol": dice.decades(-5 if eps > 1e-10 else -10, -2),
        "damp": pick(0, 0, 0, np.linalg.norm(A) * dice.decades(-12, 0)),
        "x0": pick(None, None, (dice.normals(A.shape[1], A.dtype) / lengths(A)).astype(A.dtype)),
        "rng": dice.seed,
    } | given
    if method == "rk" and "bounds" in options:
        options |= {"damp": 0, "lstsq": False}
    case = Case(A, b.astype(A.dtype), form, pick(False, False, True), options, **known)

    M = options["M"]
    if M != "factor" and (method != "auto" or M != "auto" or form == "opaque"):
        weighted = np.sqrt(options.get("weights", np.ones(len(A))))[:, None] * A
        scales = M == "columns" or M == method == "auto"
        reach = eps**-0.25 if method in ("auto", "cgnr") else ROW_METHODS_REACH
        case.in_reach = condition(weighted / (lengths(weighted) if scales else 1), eps) <= reach
    case.in_reach &= not (method == "rk" and "bounds" in options)
    # A hopeless run takes seconds to reach the default limit, so few are left to.
    is_quick = method == "auto" and case.operator is None
    if dice.random() < (0.1 if case.in_reach else 0.9 if is_quick else 1):
        options["maxiter"] = pick(10, 300, 300 if form in ("rows", "opaque") else 3000)
        case.in_reach = False
    return case


def unevenly_damped(dice, case):
    """At times with a damp for each unknown, some of which may be zero."""
    n = case.A.shape[1]
    if case.options["damp"] and dice.pick(False, True):
        damped = (dice.random(n) < dice.pick(0.8, 1)) | (np.arange(n) == 0)
        case.options["damp"] *= dice.units(n, 0, 1) * damped
    return case


def plain(dice):
    return unevenly_damped(dice, posed(dice, *hard_system(dice)))


def sparse(dice):
    return unevenly_damped(dice, posed(dice, *sparse_system(dice)))


def factored(dice):
    A, b = dice.pick(hard_system, sparse_system, sparse_system)(dice)
    return posed(dice, A, b, ["cgnr"], M="factor")


def weighted(dice):
    A, b = dice.pick(hard_system, sparse_system)(dice)
    weights = dice.units(len(A), 0, 1, 4) * (dice.random(len(A)) > dice.pick(0, 0.3))
    weights[0] = 1
    return posed(dice, A, b, weights=weights)


def nonnegative_minimum(A, b, eps):
    """A trace of damping keeps `nnls` itself from admitting a dependent column."""
    n = A.shape[1]
    stacked = np.vstack([A, eps**0.6 * np.eye(n)])
    return scipy.optimize.nnls(stacked, np.r_[b, np.zeros(n)], maxiter=100 * n)[0]


def nonnegative(dice):
    A, b = dice.pick(hard_system, sparse_system, sparse_system)(dice, real=True)
    if dice.pick(False, False, False, True):
        A = dice.pick(regression(dice, len(A)), np.abs(A)).astype(A.dtype)
        b = with_noise(dice, A @ dice.random(A.shape[1]), dice.normals(len(A))).astype(A.dtype)
    x = nonnegative_minimum(A / lengths(A), b, np.finfo(A.dtype).eps) / lengths(A)
    return posed(dice, A, b, ["rk", "cgnr"], known={"minimum": x}, bounds=(0, None), damp=0)


def boxed(dice):
    """The bounds are put where they make a chosen x the minimum."""
    A, _ = dice.pick(hard_system, sparse_system)(dice, real=True)
    (m, n), scale = A.shape, dice.pick(1, lengths(A))
    x = (dice.normals(n) / scale).astype(A.dtype).astype(float)
    held = dice.random(n) < dice.random()
    weights = dice.pick(np.ones(m), dice.units(m, 1))
    roots = np.sqrt(weights)
    r = orthogonal_to(dice, roots[:, None] * A[:, ~held]) / roots
    b = with_noise(dice, A @ x, r)
    pull = A.T @ (weights * r)
    room = np.where(dice.random((2, n)) < 0.5, np.inf, dice.random((2, n)) / scale)
    lower = np.where(held & (pull <= 0), x, x - room[0]).astype(A.dtype)
    upper = np.where(held & (pull > 0), x, x + room[1]).astype(A.dtype)
    given = {"bounds": (lower, upper), "damp": 0} | ({"weights": weights} if np.ptp(roots) else {})
    case = posed(dice, A, b, ["rk", "cgnr"], known={"minimum": x}, **given)
    if dice.pick(False, False, True):
        # Centred on the minimum, damping leaves it there. A start there would be no test.
        damp = np.linalg.norm(A) * dice.decades(-4, 0)
        shift = dice.normals(m) * np.linalg.norm(b) * min(1, damp / np.linalg.norm(A)) ** 2
        case.b = (b + shift).astype(A.dtype)
        x0 = x - A.T @ (weights * shift) / damp**2
        case.options |= {"damp": damp, "x0": x0.astype(A.dtype)}
    return case


def heavy(dice):
    """A well-conditioned system, but for a few heavy rows, heavy weights, or penalties."""
    dtype, how = dice.type(), dice.pick("rows", "weights", "penalties")
    factor = dice.decades(3, 5 if is_single(dtype) else 12)
    if how == "penalties":
        k = dice.integers(5, 9)
        grid = np.kron(poisson(k), np.eye(k)) + np.kron(np.eye(k), poisson(k))
        B = dice.pick(grid, poisson(k * k) + 0.5 * np.eye(k * k)).astype(dtype)
    else:
        n = dice.integers(2, 20)
        B = dice.normals((3 * n + dice.integers(30), n), dtype)
        B = dice.pick(B, np.abs(B).astype(dtype))
    m, n = B.shape
    chosen = dice.choice(m, dice.pick(1, dice.integers(1, m // 3, endpoint=True)), replace=False)
    sizes = np.ones(m)
    sizes[chosen] = factor
    if how == "penalties":
        B[chosen] /= factor
        B[chosen, chosen] += 1
    else:
        B[chosen[0]] = dice.pick(1, B[chosen[0]])  # as for an x that sums to one
    x = dice.random(n) * (dice.random(n) < dice.pick(0.7, 1)) + np.eye(n)[0]
    b = B @ x
    b += (with_noise(dice, b, orthogonal_to(dice, B)) - b) / sizes**2
    given = {"damp": 0} | dice.pick({}, {"bounds": (0, None)} if dtype.kind != "c" else {})
    if how == "weights":
        given["weights"] = sizes**2
    else:
        B, b = (sizes[:, None] * B).astype(dtype), sizes * b
    methods = ["rk", "cgnr"] if "bounds" in given else METHODS
    return posed(dice, B, b, methods, known={"minimum": x, "light": 1 / sizes}, **given)


def row_options(dice, x, m):
    """What both `outliers` and `inequalities` combine with. The bounds admit x."""
    given = {"damp": 0, "lstsq": dice.pick(False, "auto")}
    if x.dtype.kind != "c" and dice.pick(False, False, True):
        given["bounds"] = (np.where(x < 0, 2 * x, 0), None)
    if dice.pick(False, False, False, True):
        given["weights"] = dice.units(m, 1)
    return given


def redundant(dice, dtype):
    """A tall matrix, a regression, a network, or one with a rare column or a graded spectrum."""
    n = dice.integers(2, 16)
    m = 5 * n + dice.integers(20, 60)
    shape = dice.pick("tall", "regression", "network", "rare", "graded")
    if shape == "regression":
        return regression(dice, m)
    if shape == "network":
        A = network(3 * n + 6, dice.integers(3, 7))
        return dice.pick(
            A, A, np.c_[-A.sum(axis=1), A]
        )  # the last holds no node, so has a null space
    if shape == "graded":
        values = spectrum(dice, n, dice.decades(0, 2 if is_single(dtype) else 6))
        return with_spectrum(m, n, values, np.promote_types(dtype, float), dice.seed)
    A = dice.normals((m, n), dtype, dice.pick(1, 0.4))
    if shape == "rare":
        A[dice.integers(1, 8) :, -1] = 0
    return A * dice.units(n, 0, 0, 2) * dice.units(m, 0, 0, 1)[:, None]


def outliers(dice):
    """Clean, or with some of b wrong: by a little or grossly, and at times all to one side."""
    dtype = dice.type()
    A = redundant(dice, dtype).astype(dtype)
    m, n = A.shape
    # In a network, an x with one step makes nearly all of b zero.
    steps = dice.normals(n, dtype) * dice.pick(1, 1, 1, np.arange(n) == n // 2)
    x = np.cumsum(steps) / dice.pick(1, lengths(A))
    b, share = A @ x, dice.pick(0.05, 0.1, 0.2)
    corrupted = dice.permutation(m) < int(dice.pick(0, 0.4, 0.7) * share * m)
    errors = dice.normals(m, dtype) * np.abs(b).mean() * dice.decades(-1, dice.pick(4, 4, 15))
    b += corrupted * dice.pick(errors, errors, np.abs(errors))
    known, given = {"minimum": x, "corrupted": corrupted}, row_options(dice, x, m)
    return posed(dice, A, b, ["rk"], [None, "columns"], known, outliers=share, **given)


def noisy_outliers(dice):
    """With `lstsq=True`. The good rows have Gaussian noise, and the wrong ones are far outside."""
    dtype = dice.type()
    A = redundant(dice, dtype).astype(dtype)
    m, n = A.shape
    x = dice.normals(n, dtype) / dice.pick(1, lengths(A))
    share, size = dice.pick(0.05, 0.1, 0.2), np.abs(A @ x).mean()
    noise = size * dice.pick(0, *dice.decades(-3 if is_single(dtype) else -7, 0, 4))
    corrupted = dice.permutation(m) < int(dice.pick(0, 0.4, 0.7) * share * m)
    errors = dice.choice([dice.pick(-1, 1), 1], m) * (noise or size) * dice.decades(2, 5, m)
    b = A @ x + noise * dice.normals(m, dtype) + corrupted * errors
    given = row_options(dice, x, m) | {"lstsq": True, "outliers": share}
    given.pop("weights", None)
    known = {"minimum": x, "corrupted": corrupted, "noise": noise}
    return posed(
        dice, A, b, ["auto" if "bounds" in given else "rk"], [None, "columns"], known, **given
    )


def inequalities(dice):
    """Feasible by construction, or else with a point from `linprog` if there is one."""
    m, n = dice.integers(1, 60), dice.integers(1, 15)
    dtype = dice.type(real=True)
    A = dice.normals((m, n), float, dice.pick(1, 0.3))
    A = (A * dice.units(n, 0, 0, 1) * dice.units(m, 0, 0, 1)[:, None]).astype(dtype)
    x, least_slack, widths = dice.normals(n), dice.pick(0.1, 0, -0.3), lengths(A, 1)
    if dice.pick(False, False, True):  # a fit that must stay within a narrow band
        A = redundant(dice, dtype).astype(dtype)
        A, x = np.vstack([A, -A]), dice.normals(A.shape[1]) / dice.pick(1, lengths(A))
        (m, n), least_slack = A.shape, max(least_slack, 0)
        widths = np.abs(A @ x).mean() * dice.decades(-6, 0)
    mask = dice.random(m) >= dice.pick(0, 0, 0.5 * n / m)
    b = (A @ x + mask * widths * dice.uniform(least_slack, 1, m)).astype(dtype)
    given = row_options(dice, x, m)
    if least_slack < 0:
        lower = given["bounds"][0] if "bounds" in given else np.full(n, -np.inf)
        bounds = [(low, None) for low in lower]
        x = scipy.optimize.linprog(np.zeros(n), A[mask], b[mask], A[~mask], b[~mask], bounds).x
    return posed(dice, A, b, ["rk"], [None, "columns"], {"minimum": x}, inequalities=mask, **given)


def thousands(dice):
    """`[B; CB]` has the residual `[-Cᵀz; z]` at its minimum, whatever B, C and z are."""
    k = dice.integers(32, 56)
    n, eye = k * k, scipy.sparse.identity

    def scattered(rows, each):
        i = np.repeat(np.arange(rows), each)
        j = (i + dice.integers(dice.pick(8, 3 * k), size=len(i))) % n
        return scipy.sparse.csr_array((dice.normals(len(i)), (i, j)), (rows, n))

    grid = scipy.sparse.kronsum(*[scipy.sparse.csr_array(poisson(k))] * 2)
    B = dice.pick(grid + dice.pick(0, 0.1) * eye(n), scattered(n, 3) + 4 * eye(n))
    C = scattered(dice.pick(n // 10, n), 2)
    z = dice.normals(C.shape[0]) * dice.pick(0, dice.decades(-3, 0))
    A, r, x = scipy.sparse.vstack([B, C @ B]), np.r_[-C.T @ z, z], dice.normals(n)
    options, null = {}, None
    variant = dice.pick("plain", "bounds", "dependent")
    if variant == "bounds":  # further rows pull the unknowns that are zero against their bound
        x = np.maximum(x, 0)
        A, r = scipy.sparse.vstack([A, eye(n)]), np.r_[r, -dice.random(n) * (x == 0) * z.std()]
        options["bounds"] = (0, None)
    units = dice.units(n, 0, 0, 2)
    A, x = scipy.sparse.csr_array(A @ scipy.sparse.diags(units)), x / units
    if variant == "dependent":  # the first columns again, twice as long
        A, x = scipy.sparse.hstack([A, 2 * A[:, :5]], "csr"), np.r_[x, 2 * x[:5]]
        null = (2 * np.eye(n + 5, 5) - np.eye(n + 5, 5, -n)) / np.sqrt(5)
    options |= {
        "method": "auto",
        "M": dice.pick("auto", "auto", "auto", "factor"),
        "lstsq": dice.pick(True, "auto"),
        "rtol": dice.decades(-8, -3),
        "rng": dice.seed,
    }
    return Case(scipy.sparse.csr_array(A), A @ x + r, "csr", False, options, x, null)


def operators(dice):
    """Filters, by FFTs or directly, at times with missing data or single precision inside."""
    written = random_operator(dice)
    keep, given = random_mask(dice, len(written.matrix)), {}
    missing = dice.pick(None, "masked", "restricted", "weights")
    if missing == "weights":
        given["weights"] = keep.astype(float)
    elif missing:
        written = getattr(written, missing)(keep)
    # The types that it declares, that it computes in, and of b.
    declared, inside, dtype = dice.pick("ddd", "ddd", "ddd", "dfd", "ffd", "fff")
    A, eps = written.matrix, np.finfo(inside).eps
    known = {"operator": written.as_operator(declared, inside), "eps": eps}
    truth = dice.pick(dice.random(A.shape[1]), dice.normals(A.shape[1]))
    noise = dice.normals(len(A))
    b = dice.pick(with_noise(dice, A @ truth, noise), A @ truth + 0.01 * noise, noise).astype(dtype)
    if dice.pick(False, True):
        return unevenly_damped(dice, posed(dice, A.astype(dtype), b, known=known, **given))
    roots, size = given.get("weights", np.ones(len(A))), np.abs(A).max()
    known["minimum"] = nonnegative_minimum(roots[:, None] * A / size, roots * b, eps) / size
    given |= {"bounds": (0, None), "damp": 0}
    return posed(dice, A.astype(dtype), b, ["rk", "cgnr"], known=known, **given)


def offset(dice):
    """Precise measurements on top of a large constant, so that `rtol * |b|` is a loose demand."""
    level, noise = dice.decades(2, 7), dice.decades(-3, 0)
    if dice.pick(False, True):  # a survey: differences between stations, and one fixed station
        n = dice.integers(6, 50)
        A = np.vstack([np.eye(n + 1)[:1], np.pad(network(n + 1, 3), [(0, 0), (1, 0)])])
        A[1:, 0] = -A[1:].sum(axis=1)
        x = level * (1 + 0.01 * dice.random(n + 1))
        errors = np.r_[noise * dice.decades(-4, 0), np.full(len(A) - 1, noise)]
    else:
        m, n = dice.integers(50, 150), dice.integers(1, 45)
        A = np.c_[np.ones(m), dice.pick(dice.normals((m, n)), regression(dice, m)[:, 1:])]
        x, errors = np.r_[level, dice.normals(A.shape[1] - 1)], np.full(m, noise)
    b = A @ x + errors * dice.normals(len(A))
    given = {"weights": errors**-2} if np.ptp(errors) else {}
    return posed(dice, A, b, damp=0, lstsq=dice.pick(True, True, True, "auto"), **given)


def priors(dice):
    """The damping has a centre of its own, and the start is far from the minimum or near it."""
    A, b = dice.pick(hard_system, sparse_system)(dice)
    case = posed(dice, A, b, damp=np.linalg.norm(A) * dice.decades(-6, 0))
    n, wide = A.shape[1], np.promote_types(A.dtype, float)
    prior = dice.pick(np.zeros(n), dice.normals(n, A.dtype) / lengths(A)).astype(A.dtype)
    if dice.pick(False, True):  # the minimum for a nearby damp
        damp = case.options["damp"] * (1 + dice.decades(-9, 0))
        stacked = np.vstack([A.astype(wide), damp * np.eye(n)])
        x0 = np.linalg.lstsq(stacked, np.r_[b, damp * prior], rcond=None)[0]
        case.options["x0"] = x0.astype(A.dtype)
    case.options["prior"] = prior
    return unevenly_damped(dice, case)


def hermitian(dice):
    """Definite or not, and singular or not: kernel matrices, Laplacians and saddle points."""
    n, dtype = dice.integers(2, dice.pick(20, 60, 100)), dice.type()
    shape = dice.pick("spectrum", "spectrum", "kernel", "laplacian", "saddle")
    if shape == "spectrum":
        rank = dice.pick(n, n, dice.integers(1, n, endpoint=True))
        values = spectrum(dice, rank, dice.decades(0, 4 if is_single(dtype) else 9))
        Q = np.linalg.qr(dice.normals((n, rank), np.promote_types(dtype, float)))[0]
        A = Q * (values * dice.pick(1, dice.choice([-1, 1], rank))) @ Q.conj().T
    elif shape == "kernel":
        points = dice.random(n) * dice.decades(0, 2)
        A = np.exp(-(np.subtract.outer(points, points) ** 2)) + dice.decades(-6, 0) * np.eye(n)
    elif shape == "laplacian":  # of a graph, which may be in several pieces
        edges = np.triu(dice.random((n, n)) < 3 / n, 1) | np.diag(np.arange(n - 1) == 0, 1)
        A = np.diag((edges | edges.T).sum(axis=0) + dice.pick(0, 0, 0.01, -0.7)) - edges - edges.T
    else:
        C = dice.normals((n // 3 + 1, n), dtype, dice.pick(1, 0.2))
        A = np.block([[poisson(n), C.conj().T], [C, np.zeros((len(C),) * 2)]])
    units = dice.units(len(A), 0, 0, 0, 2)
    A = (units[:, None] * A * units).astype(dtype)
    A = (A + A.conj().T) / 2
    noise = dice.normals(len(A), dtype)
    b = dice.pick(with_noise(dice, A @ dice.normals(len(A), dtype), noise), noise)
    case = posed(dice, A, b, ["minres", "minres", "cgnr"], damp=0)
    if case.options["method"] == "minres" and case.options["M"] == "columns":
        case.options["method"] = "cgnr"  # minres takes no M
    return case


# With the number of each in 200 systems.
SHARES = {
    plain: 36, sparse: 14, factored: 14, weighted: 12, nonnegative: 14, boxed: 12, heavy: 16,
    outliers: 12, inequalities: 9, thousands: 1, operators: 20, offset: 10, priors: 8,
    hermitian: 14, noisy_outliers: 8,
}  # fmt: skip
KINDS = {kind.__name__: kind for kind in SHARES}
TURNS = [kind.__name__ for kind, share in SHARES.items() for _ in range(share)]


def kind_of(seed):
    return TURNS[seed * 77 % len(TURNS)]  # a stride that mixes the kinds, and misses no turn


def draw(seed, kind=None):
    return KINDS[kind or kind_of(seed)](Dice(seed))
