"""`compare`, and `ark(..., compare=True)`."""

import numpy as np
import pytest
from helpers import assert_close, assert_solves, consistent, nearest, random, with_spectrum
from matplotlib.figure import Figure
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator

from kzlinop import Status, ark, compare, solve

ALL = ["rk", "ark", "sark", "cgnr", "cgmn", "auto", "lsqr", "lsmr"]


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
def test_all_start_alike_and_meet_the_same_test(form, dtype):
    A, b = consistent(30, 50, dtype)
    x0 = 100 * random(50, seed=4)
    table = compare(form(A), b, ALL, x0=x0, rtol=1e-9, rng=0)
    assert list(table) == ALL
    for result in table.values():
        assert result.status is Status.CONVERGED
        assert_solves(A, b, result.x, 1e-9)
        assert_close(result.x, nearest(A, b, x0), 1e-8)
        assert result.history.iteration[-1] == result.iterations
        assert result.history.residual_norm[-1] == result.residual_norm
    assert np.array_equal(
        table["ark"].x, solve(form(A), b, x0=x0, rtol=1e-9, method="ark", rng=0).x
    )


@pytest.mark.parametrize("options", [{"lstsq": True}, {"damp": 2.0}])
def test_least_squares(options):
    A, b, x0 = random((60, 20)), random(60, seed=1), random(20, seed=2)
    for result in compare(A, b, ALL, x0=x0, rtol=1e-10, **options).values():
        assert result.status is Status.LEAST_SQUARES
        assert_close(result.x, nearest(A, b, x0, options.get("damp", 0)), 1e-7)


def test_failures_are_shown_as_such():
    A, b = random((60, 20)), random(60, seed=1)
    assert {result.status for result in compare(A, b, ALL).values()} == {Status.INCONSISTENT}
    short = compare(*consistent(), ALL, maxiter=2)
    assert {(result.status, result.info) for result in short.values()} == {(Status.MAXITER, 2)}
    assert "cut off" not in str(short)
    assert all(result.success for result in compare(A, 0 * b, ALL).values())


def test_the_table_and_a_method_that_is_cut_off(monkeypatch):
    monkeypatch.setattr("kzlinop._compare.run.MIN_OPERATIONS", 0)
    A = with_spectrum(40, 40, np.repeat([1, 1e-3], 20))
    table = compare(A, random(40), ["rk", "cgnr"], rng=0)
    header, slow, quick = (line.split() for line in str(table).splitlines())
    assert " ".join(header) == "method status iterations passes operations seconds residual"
    assert (slow[:3], quick[:2]) == (["rk", "cut", "off"], ["cgnr", "converged"])
    assert float(quick[-1]) == pytest.approx(table["cgnr"].residual_norm, rel=0.01)
    assert table["rk"].status is Status.MAXITER
    ratio = table["rk"].history.operations[-1] / table["cgnr"].history.operations[-1]
    assert 50 < ratio < 55


def test_options_go_to_the_methods_that_take_them():
    A, b = consistent()
    table = compare(A, b, lam=0.01, relax=1.2)
    assert [result.lam for result in table.values()] == [None, 0.01, 0.01, None]
    with pytest.raises(ValueError, match="lam needs method"):
        compare(A, b, ["cgnr"], lam=0.01)
    with pytest.raises(ValueError, match="bounds needs method"):
        compare(A, b, bounds=(0, 1))
    with pytest.raises(ValueError, match="methods must be some of"):
        compare(A, b, ["gmres"])


def test_ark_beside_cg():
    A, b = consistent()
    seen = []
    x, info, table = ark(A, b, 1e-8, seen.append, lam=0.05, rng=0, compare=True)
    assert (info, list(table)) == (0, ["ark", "cgnr"])
    assert np.array_equal(x, ark(A, b, 1e-8, lam=0.05, rng=0)[0])
    assert len(seen) == table["ark"].iterations
    assert_solves(A, b, table["cgnr"].x, 1e-8)


@pytest.mark.parametrize(
    ("x", "field"), [("time", "elapsed"), ("passes",) * 2, ("operations",) * 2]
)
def test_plot(x, field):
    table, ax = compare(*consistent(), ["ark", "lsqr"]), Figure().subplots()
    assert table.plot(ax, x) is ax
    assert ax.get_yscale() == "log"
    for line, (name, result) in zip(ax.lines, table.items(), strict=True):
        assert line.get_label() == name
        assert np.array_equal(line.get_xdata(), getattr(result.history, field))
        assert np.array_equal(line.get_ydata(), result.history.residual_norm)
    with pytest.raises(ValueError, match="x must be one of"):
        table.plot(ax, "flops")


@pytest.mark.parametrize(
    "options", [{}, {"methods": ALL}, {"methods": ["rk", "cgnr"], "bounds": (0, 1)}]
)
def test_the_advice_on_noisy_data_works(options):
    A, b = random((60, 20)), random(60, seed=1)
    advice = str(compare(A, b, rng=0, **options)).splitlines()[-1]
    changes = eval(f"dict({advice.split(' pass ')[1].rstrip('.').replace(' and', ',')})")
    table = compare(A, b, rng=0, **{**options, **changes})
    best = lsq_linear(A, b, options.get("bounds", (-np.inf, np.inf)), "bvls").x
    for result in table.values():
        assert result.status is Status.LEAST_SQUARES
        assert_close(result.x, best, 1e-3)
    assert len(str(table).splitlines()) == 1 + len(table)


def test_advice_is_given_beside_ark_but_not_where_lstsq_is_refused():
    A, b = np.array([[1.0], [-1]]), [-1, -1]
    assert str(ark(A, b, compare=True)[2]).endswith("pass lstsq=True.")
    table = compare(A, b, ["rk"], inequalities=True)
    assert (table["rk"].status, "lstsq" in str(table)) == (Status.INCONSISTENT, False)
