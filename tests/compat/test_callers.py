"""`kzlinop.compat` inside code that was written for SciPy's, and in the regression example."""

import runpy
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from helpers import assert_close, nearest, random

from kzlinop import compat


def before_and_after(target, function, call):
    """What `call` gives with SciPy's function, and with ours in its place."""
    theirs = call()
    with mock.patch(target, side_effect=function) as replacement:
        ours = call()
    assert replacement.called
    return theirs, ours


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-10}, {"max_iter": 4}])
def test_scikit_learns_ridge(form, intercept, weighted, options):
    linear_model = pytest.importorskip("sklearn.linear_model")
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 30)) * (rng.random((200, 30)) < 0.3)
    y = X @ rng.standard_normal((30, 2)) + 3 + rng.standard_normal((200, 2))
    weights = rng.uniform(0.5, 2, 200) if weighted else None

    def fit():
        ridge = linear_model.Ridge(2.0, solver="lsqr", fit_intercept=intercept, **options)
        return ridge.fit(form(X), y, sample_weight=weights)

    theirs, ours = before_and_after("scipy.sparse.linalg.lsqr", compat.lsqr, fit)
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-8)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-8)
    assert np.array_equal(ours.n_iter_, theirs.n_iter_)


@pytest.mark.parametrize("options", [{"iter_lim": 10}, {"atol": 1e-10, "btol": 1e-10, "damp": 0.1}])
def test_pylops_regularized_inversion(options):
    pylops = pytest.importorskip("pylops")
    n, rng = 120, np.random.default_rng(0)
    sample = pylops.Restriction(n, np.sort(rng.choice(n, 50, replace=False)))
    y = sample @ np.sin(np.linspace(0, 9, n))

    def invert():
        return pylops.optimization.leastsquares.regularized_inversion(
            sample, y, [pylops.SecondDerivative(n)], epsRs=[0.5], x0=np.full(n, 0.1), **options
        )

    theirs, ours = before_and_after(
        "pylops.optimization.cls_leastsquares.sp_lsqr", compat.lsqr, invert
    )
    assert ours[0] == pytest.approx(theirs[0], abs=1e-6)
    assert ours[1] == theirs[1]
    assert ours[3:] == pytest.approx(theirs[3:], rel=1e-5)


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
def test_an_operator_that_is_linear_only_over_the_reals(name):
    pylops = pytest.importorskip("pylops")
    transform = pylops.signalprocessing.FFT(32, real=True)
    x = np.random.default_rng(0).standard_normal(32)
    assert getattr(compat, name)(transform, transform @ x)[0] == pytest.approx(x)


def only_products(A, dtype=None):
    def product(matrix, v):
        assert dtype or v.dtype == A.dtype
        return matrix @ v

    return scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: product(A, x), lambda y: product(A.conj().T, y), dtype=dtype or A.dtype
    )


@pytest.mark.parametrize("solver", [compat.lsqr, compat.lsmr])
@pytest.mark.parametrize(("extended", "double"), ["gd", "GD"])
def test_extended_precision_is_solved_in_double(solver, extended, double):
    A, b, x0 = random((12, 20), double), random(12, double, 1), random(20, double, 2)
    wide = A.astype(extended)
    sparse = [scipy.sparse.csr_array(wide).asformat(name) for name in ("csr", "coo", "dia", "lil")]
    operators = scipy.sparse.linalg.aslinearoperator(wide), only_products(wide)
    for given in (A, wide, *sparse, *operators, only_products(wide, double)):
        x = solver(given, b.astype(extended), 0.5, 1e-13, 1e-13, x0=x0.astype(extended))[0]
        assert x.dtype == double
        assert_close(x, nearest(A, b, x0, 0.5), 1e-9)
    assert {matrix.dtype.char for matrix in sparse} == {extended}


@pytest.mark.skipif(np.finfo(np.longdouble).maxexp <= 1024, reason="longdouble is double")
@pytest.mark.parametrize("size", ["1e400", "1e-400"])
def test_entries_beyond_double_precision_are_refused(size):
    with pytest.raises(ValueError, match=r"^b is solved in double precision.*400"):
        compat.lsqr(np.eye(2), np.full(2, np.longdouble(size)))


@pytest.mark.parametrize("real", [False, True])
def test_pylops_fft_in_extended_precision(real):
    pylops = pytest.importorskip("pylops")
    dtype = np.longdouble if real else np.clongdouble
    transform = pylops.signalprocessing.FFT(33, real=real, engine="scipy", dtype=dtype)
    x = random(33, dtype)
    assert_close(compat.lsqr(transform, transform @ x, atol=1e-14, btol=1e-14)[0], x, 1e-12)


def test_the_start_of_gmres_is_named():
    with pytest.raises(ValueError, match=r"x0 must be .* the string 'Mb'"):
        compat.lsqr(np.eye(2), np.ones(2), x0="Mb")


def test_scipys_bounded_least_squares():
    rng = np.random.default_rng(0)
    A, b = scipy.sparse.csr_array(rng.standard_normal((80, 20))), rng.standard_normal(80)
    theirs, ours = before_and_after(
        "scipy.optimize._lsq.trf_linear.lsmr",
        compat.lsmr,
        lambda: scipy.optimize.lsq_linear(A, b, (0, 1)),
    )
    assert ours.x == pytest.approx(theirs.x, abs=1e-6)


def test_the_regression_example(capsys):
    path = Path(__file__).parents[2] / "examples" / "regression.py"
    example = runpy.run_path(str(path), run_name="__main__")
    assert b"std. error" in capsys.readouterr().out.encode("ascii")
    truth = np.array(list(example["EFFECTS"].values()))
    assert (abs(example["coefficients"][:4] - truth) < 3 * example["errors"][:4]).all()

    X, y, weights = example["survey"](3000, 60, 5)
    coefficients, errors = example["weighted_least_squares"](X, y, weights)
    Q, R = np.linalg.qr(np.sqrt(weights)[:, None] * X.toarray())
    expected = np.linalg.solve(R, Q.T @ (np.sqrt(weights) * y))
    variance = weights @ (y - X @ expected) ** 2 / (X.shape[0] - X.shape[1])
    assert coefficients == pytest.approx(expected, rel=1e-8)
    assert errors == pytest.approx(np.sqrt(variance * (np.linalg.inv(R) ** 2).sum(1)), rel=1e-8)
