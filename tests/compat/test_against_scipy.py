"""`kzlinop.compat` against SciPy's `lsqr` and `lsmr`, and against LAPACK."""

import doctest
import inspect

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from kzlinop import compat

LIMITS = {"lsqr": "iter_lim", "lsmr": "maxiter"}
both = pytest.mark.parametrize("name", LIMITS)


def ours(name, *arguments, **options):
    return getattr(compat, name)(*arguments, **options)


def scipys(name, *arguments, **options):
    return getattr(scipy.sparse.linalg, name)(*arguments, **options)


def gaussian(shape, seed, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def system(m=60, n=25, dtype=float):
    return gaussian((m, n), 0, dtype), gaussian(m, 1, dtype)


def graded(m, n, condition):
    U, _, Vt = np.linalg.svd(gaussian((m, n), 2), full_matrices=False)
    return U * np.geomspace(1, 1 / condition, min(m, n)) @ Vt


def blurred(n=200):
    t = np.linspace(0, 1, n)
    A = np.exp(-(((t[:, None] - t) / 0.03) ** 2)) / 10
    return A, A @ np.sin(np.pi * t) + 1e-3 * gaussian(n, 3)


def chain(n=3000):
    """Differences of neighbours, with one anchor: easy to factor and slow to iterate on."""
    A = scipy.sparse.diags([1.0, -1.0], [0, -1], shape=(n + 1, n), format="csr")
    return A, gaussian(n + 1, 4)


def products_only(A):
    return LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype)


def minimum(A, b, damp=0.0, x0=0.0):
    n = A.shape[1]
    x0 = np.zeros(n) + x0
    stacked = np.vstack([A, damp * np.eye(n)])
    return x0 + np.linalg.lstsq(stacked, np.r_[b - A @ x0, np.zeros(n)], rcond=None)[0]


def assert_near(x, expected, tolerance):
    assert norm(x - expected) <= tolerance * norm(expected)


@both
def test_the_signature_is_scipys(name):
    mine, theirs = (
        [(p.name, p.default, p.kind) for p in inspect.signature(f).parameters.values()]
        for f in (getattr(compat, name), getattr(scipy.sparse.linalg, name))
    )
    assert mine == theirs


def test_docstrings():
    failures, tries = doctest.testmod(compat)
    assert tries
    assert not failures


@both
@pytest.mark.parametrize("limit", [1, 2, 7])
@pytest.mark.parametrize("damp", [0.0, 1.5])
@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array, products_only])
def test_a_limit_gives_scipys_whole_tuple(name, limit, damp, shape, dtype, form):
    A, b = system(*shape, dtype)
    mine, theirs = (f(name, form(A), b, damp, **{LIMITS[name]: limit}) for f in (ours, scipys))
    assert_near(mine[0], theirs[0], 1e-10)
    assert mine[1:3] == theirs[1:3] == (7, limit)
    assert len(mine) == len(theirs)
    if name == "lsqr" and damp:  # SciPy's r1norm is then only an estimate
        assert mine[3] == pytest.approx(norm(b - A @ mine[0]))
        theirs = (*theirs[:3], mine[3], *theirs[4:])
    for value, expected in zip(mine[3:], theirs[3:], strict=True):
        assert value == pytest.approx(expected, rel=1e-8)


@both
@pytest.mark.parametrize("damp", [0.0, 0.05])
def test_stopping_early_regularizes_as_in_scipy(name, damp):
    A, b = blurred()
    x0 = np.full(len(b), 0.3)
    discrepancy = {"atol": 0, "btol": 0.1}
    for options in ({LIMITS[name]: 10}, discrepancy, {"atol": 1e-3}, {"conlim": 3}):
        mine, theirs = (f(name, A, b, damp, x0=x0, **options) for f in (ours, scipys))
        assert mine[1] == theirs[1]
        # Past a few dozen iterations, rounding delays the two by different amounts.
        assert abs(mine[2] - theirs[2]) <= (0 if theirs[2] < 15 else theirs[2] / 4)
        assert_near(mine[0], theirs[0], 1e-7 if theirs[2] < 15 else 1e-2)


@both
@pytest.mark.parametrize("scale", [1.0, 1e4])
def test_the_rules_are_scipys(name, scale):
    A, b = system(400, 100)
    A *= scale
    zero = {"atol": 0, "btol": 0, "conlim": 0}
    for rhs, options, istop in [
        (A @ np.ones(100), {}, 1),
        (b, {}, 2),
        (b, {"conlim": 1.2}, 3),
        (A @ np.ones(100), zero, 4),
        (b, zero, 5),
    ]:
        mine, theirs = (f(name, A, rhs, **options) for f in (ours, scipys))
        assert mine[1] == istop
        if name == "lsqr" or istop != 3:  # SciPy's estimate in lsmr depends on the scale of A
            assert theirs[1] == istop
            assert mine[2] == theirs[2] or istop > 3
            assert_near(mine[0], theirs[0], 1e-10)


@both
def test_an_ill_posed_problem_is_not_solved_exactly(name):
    A, b = blurred(300)
    mine, theirs = (f(name, A, b)[0] for f in (ours, scipys))
    assert norm(b - A @ mine) <= norm(b - A @ theirs)
    assert norm(mine) < 10 * norm(theirs) < 1e-3 * norm(minimum(A, b))


@both
@pytest.mark.parametrize("damp", [0.0, 1e-3])
def test_a_factorization_takes_over_only_where_it_may(name, damp):
    A, b = chain()
    x0 = gaussian(A.shape[1], 5)
    gram = (A.T @ A + damp**2 * scipy.sparse.identity(len(x0))).tocsc()
    exact = x0 + scipy.sparse.linalg.spsolve(gram, A.T @ (b - A @ x0))
    x, istop, itn = ours(name, A, b, damp, x0=x0)[:3]
    assert istop == 2
    assert itn < 500
    assert_near(x, exact, 1e-7)
    assert ours(name, A, b, damp, x0=x0, **{LIMITS[name]: 600})[1:3] == (7, 600)
    if name == "lsmr" and not damp:  # whose own estimate of the condition number is far lower
        assert ours(name, A, b, damp, conlim=500)[2] > 1000


@both
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e7])
@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (80, 80)])
def test_the_fit_is_no_worse_than_scipys(name, condition, shape):
    A, b = graded(*shape, condition), gaussian(shape[0], 6)
    mine, theirs = (norm(b - A @ f(name, A, b)[0]) for f in (ours, scipys))
    assert mine <= theirs * (1 + 1e-12)


@both
@pytest.mark.parametrize("damp", [0.0, 1.5])
@pytest.mark.parametrize("shape", [(35, 35), (60, 25), (25, 60)])
def test_tight_tolerances_give_the_minimum_nearest_x0(name, damp, shape):
    A, b = system(*shape)
    A[:, 1] = A[:, 0]
    x0 = gaussian(shape[1], 7)
    given = [A.copy(), b.copy(), x0.copy()]
    x = ours(name, A, b, damp, 1e-12, 1e-12, 1e8, 500, x0=x0)[0]
    assert_near(x, minimum(A, b, damp, x0), 1e-8)
    assert all(map(np.array_equal, given, [A, b, x0]))


@both
def test_starts(name):
    A, b = system(200, 50)
    cold = ours(name, A, b)
    assert np.array_equal(ours(name, A, b, x0=np.zeros(50))[0], cold[0])
    warm = ours(name, A, b, x0=ours(name, A, b, **{LIMITS[name]: 5})[0])
    assert warm[2] < cold[2]
    assert_near(warm[0], cold[0], 1e-4)


@both
@pytest.mark.parametrize("damp", [0.0, 2.0])
def test_the_norms_are_true(name, damp):
    (A, b), x0 = system(), gaussian(25, 8)
    x, _, _, *rest = ours(name, A, b, damp, x0=x0)
    r = b - A @ x
    damped, gradient = np.hypot(norm(r), damp * norm(x - x0)), norm(A.T @ r - damp**2 * (x - x0))
    if name == "lsqr":
        assert [rest[k] for k in (0, 1, 4, 5)] == pytest.approx(
            [norm(r), damped, gradient, norm(x)]
        )
    else:
        assert [rest[k] for k in (0, 1, 4)] == pytest.approx([damped, gradient, norm(x)])


@both
def test_the_identity_takes_one_iteration(name):
    for seed in range(30):
        b = np.random.default_rng(seed).random((10, 1))
        with np.errstate(all="raise"):
            x, istop, itn = ours(name, scipy.sparse.identity(10), b)[:3]
        assert (istop, itn) == (1, 1)
        assert_near(x, b.ravel(), 1e-15)


BIDIAGONAL = scipy.sparse.diags([np.arange(1.0, 11)] * 2, [0, -1], shape=(20, 10)).tocoo()
COUNTDOWN = np.arange(10, 0, -1)
FULL = 4 * np.eye(10) + 1
INPUTS = {
    "1-D A": (np.array([1.0, 2.0]), [3.0], None),
    "scalar b": (np.array([[1.0, 2.0]]), 3.0, None),
    "integers": (scipy.sparse.coo_array([[1, -1]]), np.array([4]), None),
    "booleans": (np.eye(3, dtype=bool), [1, 2, 3], None),
    "column b": (FULL, np.ones((10, 1)), None),
    "row b": (FULL, np.ones((1, 10)), None),
    "matrix": (FULL.view(np.matrix), COUNTDOWN, None),
    "bidiagonal": (BIDIAGONAL, BIDIAGONAL @ COUNTDOWN, np.ones(10)),
    "full CSR": (scipy.sparse.csr_matrix(FULL[:, :4]), COUNTDOWN, None),
    "unsorted": (scipy.sparse.csr_array(([1, 2, 3, 5], [1, 0, 1, 0], [0, 2, 4])), [1, 1], None),
    "duplicates": (scipy.sparse.csr_array(([1, 2, 3, 5], [0, 1, 1, 1], [0, 2, 4])), [1, 1], None),
    "wrapped": (aslinearoperator(FULL), COUNTDOWN, None),
    "complex A": (4 * np.eye(10) + 1j, COUNTDOWN + 0j, None),
    "complex b": (FULL, COUNTDOWN * (1 + 1j), None),
    "complex b, real operator": (products_only(FULL), COUNTDOWN * (1 + 1j), None),
    "complex x0": (FULL, COUNTDOWN, np.zeros(10, complex)),
    "float32": (FULL.astype("f"), COUNTDOWN.astype("f"), None),
    "float32 x0": (FULL.astype("f"), COUNTDOWN.astype("f"), np.ones(10, "f")),
    "float32 operator": (products_only(FULL.astype("f")), COUNTDOWN.astype("f"), None),
    "complex64": ((FULL * 1j).astype("F"), COUNTDOWN.astype("F"), None),
    "zero b": (FULL, np.zeros((10, 1)), None),
    "zero A": (np.zeros((3, 2)), np.ones(3), None),
    "x0 solves it": (np.array([[1.0, -1.0]]), 0.0, np.ones(2)),
    "b orthogonal": (np.eye(3, 2), [0.0, 0.0, 1.0], None),
}


@both
@pytest.mark.parametrize("case", INPUTS)
def test_inputs_and_types(name, case):
    A, b, x0 = INPUTS[case]
    mine = ours(name, A, b, x0=x0)
    with np.errstate(over="ignore"):  # SciPy's lsmr overflows harmlessly in single precision
        theirs = scipys(name, A, b, x0=x0)
    assert type(mine) is tuple
    assert (type(mine[0]), mine[0].shape, mine[0].dtype) == (
        np.ndarray, theirs[0].shape, theirs[0].dtype,
    )  # fmt: skip
    assert_near(mine[0], theirs[0], 1e-5)
    assert mine[0] is not x0
    assert mine[1] == theirs[1]
    assert type(mine[1]) is type(mine[2]) is int
    assert all(isinstance(value, float) for value in mine[3:9])


def test_a_zero_b_with_a_start():
    A, x0 = gaussian((5, 12), 0), gaussian(12, 1)
    b = np.zeros(5)
    assert_near(compat.lsqr(A, b, x0=x0)[0], minimum(A, b, 0, x0), 1e-5)
    x, istop = compat.lsmr(A, b, x0=x0)[:2]
    assert (x.any(), istop) == (False, 0)
    for name in LIMITS:
        assert_near(ours(name, A, b, 2.0, x0=x0)[0], minimum(A, b, 2.0, x0), 1e-5)


@both
def test_nothing_to_do(name):
    for shape in [(0, 3), (3, 0), (0, 0)]:
        x, istop, itn = ours(name, np.ones(shape), np.ones(shape[0]))[:3]
        assert (x.tolist(), istop, itn) == ([0] * shape[1], 0, 0)
    assert ours(name, *system(), **{LIMITS[name]: 0})[1:3] == (0, 0)


@both
@pytest.mark.parametrize(("A_scale", "b_scale"), [(1e-170, 1.0), (1e170, 1.0), (1.0, 1e-200)])
def test_extreme_scales(name, A_scale, b_scale):
    A, b = system(100, 20)
    x = ours(name, A * A_scale, b * b_scale)[0]
    assert_near(x * A_scale / b_scale, minimum(A, b), 1e-4)


@both
def test_show(name, capsys):
    quiet = ours(name, *system(200, 50))
    assert not capsys.readouterr().out
    assert np.array_equal(ours(name, *system(200, 50), show=True)[0], quiet[0])
    assert f"istop 2 after {quiet[2]} iterations" in capsys.readouterr().out


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": np.ones(4)}, "b must have shape"),
        ({"b": np.ones((3, 2))}, "b must have shape"),
        ({"b": [1, np.nan, 1]}, "b contains NaN"),
        ({"A": np.full((3, 3), np.inf)}, "A contains NaN"),
        ({"A": np.ones((3, 3, 3))}, "A must be a 2-D"),
        ({"A": LinearOperator((3, 3), lambda v: v, dtype=float)}, "A has no rmatvec"),
        ({"x0": np.ones(2)}, "x0 must have shape"),
        ({"x0": [1, np.inf, 1]}, "x0 contains NaN"),
        ({"damp": np.inf}, "damp must be finite"),
        ({"atol": np.nan}, "atol must be a number"),
        ({"conlim": "large"}, "conlim must be a real number"),
    ],
)
def test_bad_input(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ours(name, **{"A": np.eye(3), "b": np.ones(3), **options})


@pytest.mark.parametrize("damp", [0.0, 0.5, 1e-7])
@pytest.mark.parametrize("kind", ["tall", "wide", "complex", "dependent", "ill", "zero column"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, products_only])
def test_variances(damp, kind, form):
    A = gaussian((12, 30) if kind == "wide" else (40, 12), 0, "D" if kind == "complex" else "d")
    if kind == "ill":
        A = graded(40, 12, 1e7)
    elif kind in ("dependent", "zero column"):
        A[:, 3] = A[:, 0] * (kind == "dependent")
    _, values, Vh = np.linalg.svd(A)
    values = np.r_[values * (values > 1e-12), np.zeros(len(Vh) - len(values))]
    squares = values**2 + damp**2
    expected = (1 / np.where(squares > 0, squares, np.inf)) @ np.abs(Vh) ** 2
    var = compat.lsqr(form(A), np.ones(len(A)), damp, calc_var=True)[9]
    assert var.dtype == float
    assert var == pytest.approx(expected, rel=1e-6, abs=1e-20)


def test_variances_of_a_large_sparse_matrix():
    A, b = chain(3000)
    j = np.arange(1, 3001)
    assert compat.lsqr(A, b, calc_var=True)[9] == pytest.approx(j * (3001 - j) / 3001, rel=1e-7)


def test_variances_that_are_too_costly():
    A, b = chain(300_000)
    for form in (A, products_only(A)):
        with pytest.raises(ValueError, match=r"calc_var=True .* too costly"):
            compat.lsqr(form, b, calc_var=True)
