"""Every row of every table, alone: it gives the right answer, or it declines the problem.

A new row is tested here as soon as it is in a table. A new kind of problem needs a line in `CALLS`.
"""

import contextlib
import dataclasses
import itertools

import numpy as np
import penalized_cases
import pytest
import scipy.optimize
import scipy.sparse
from helpers import METHODS, assert_close, nearest, random
from penalized_verdicts import fault_of
from scipy.sparse.linalg import LinearOperator

from kzlinop import L1, Tikhonov, TotalVariation, _strategy, solve
from kzlinop._driver import Driver
from kzlinop._precondition import ColumnScaling, overlap
from kzlinop._strategy import nearest as last_stage
from kzlinop._strategy import nonsmooth, tables

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

# What makes a problem awkward. Each is tried by itself, and the last has all at once.
TRAITS = ["plain", "deficient", "damped", "damp for each", "weighted", "complex", "single", "many"]
TRAITS += ["smoothed", "deficient damped weighted complex many"]
SHAPES = {"tall": (200, 66), "square": (70, 70), "wide": (66, 150)}
FORMS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "products": lambda A: LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype),
}


class Case:
    """A well-conditioned problem with that trait, and its answer by LAPACK or SciPy."""

    def __init__(self, traits, shape, form, noisy, options):
        (m, n), columns = SHAPES[shape], (3,) if "many" in traits else ()
        dtype = complex if "complex" in traits else np.float32 if "single" in traits else float
        A = random((m, n), dtype, density=0.04) + 4 * np.resize(np.eye(n, dtype=dtype), (m, n))
        if m == n and form == "dense":
            A = A + A.conj().T  # for the rows that need a Hermitian matrix
        A[:, ::3] *= 1 if m == n else 5
        A += random((m, n), dtype, 5) / 16 if (form, shape) == ("dense", "wide") else 0
        if "deficient" in traits:
            A[:, :4], A[:4] = A[:, -4:], A[-4:] if m <= n else A[:4]
            A[:4, :4] = A[:4, -4:]
        self.options = dict(options, rtol=1e-3 if "single" in traits else 1e-9)
        self.x = np.abs(random((n, *columns), dtype, 1)).astype(dtype)
        self.b = A @ self.x + (random((m, *columns), dtype, 2) if noisy else 0)
        self.x0 = random((n, *columns), dtype, 3)
        self.roots = np.linspace(1, 2, m) if "weighted" in traits else np.ones(m)
        self.damp = np.linspace(1, 2, n) if "each" in traits else 1.5 * ("damped" in traits)
        self.options |= {"x0": self.x0, "damp": self.damp, "lstsq": noisy or "auto"}
        if "weighted" in traits:
            self.options["weights"] = self.roots**2
        if "inequalities" in options:
            self.b += 1  # so that the feasible set has an interior
        if "outliers" in options:
            self.b[20] += 50
        self.L = 0.7 * np.diff(np.eye(n), axis=0)[: n * ("smoothed" in traits)]
        if "smoothed" in traits:
            self.options["penalty"] = Tikhonov(1.0, scipy.sparse.csr_array(self.L))
        self.A, self.form = A, FORMS[form]

    def solve(self):
        return solve(self.form(self.A), self.b, rng=0, **self.options)

    def check(self, result):
        assert result.success, result.message
        tolerance, n = 300 * self.options["rtol"], self.A.shape[1]
        columns = (np.atleast_2d(v.T) for v in (result.x, self.b, self.x0, self.x))
        for x, b, x0, truth in zip(*columns, strict=True):
            b = self.A @ truth if "outliers" in self.options else b
            K = np.vstack([self.A * self.roots[:, None], np.eye(n) * self.damp, self.L])
            c = np.concatenate([b * self.roots, self.damp * x0, np.zeros(len(self.L))])
            if "inequalities" in self.options:
                assert np.max(K @ x - c) <= tolerance * np.linalg.norm(c)
            elif "bounds" in self.options:
                least = scipy.optimize.nnls(K.astype(float), c.astype(float))[1]
                assert x.min() >= 0
                assert np.linalg.norm(c - K @ x) <= least + tolerance * np.linalg.norm(c) / 100
            else:
                assert_close(x, nearest(K.astype(np.result_type(self.A, "f")), c, x0), tolerance)


class NonsmoothCase(Case):
    """Clarabel judges these."""

    def __init__(self, traits, shape, form, noisy, options):
        super().__init__(traits, shape, form, noisy, options)
        more = [self.options["penalty"]] if "smoothed" in traits else []
        self.options["penalty"] = [*options.get("penalty", []), *more]
        self.options |= {"rtol": max(self.options["rtol"], 1e-5), "lstsq": True}

    def check(self, result):
        assert result.success, result.message
        given = self.options.get("constraints")
        limits = () if given is None else (given.A, given.lb, given.ub)
        objectives = np.atleast_1d(result.objective)
        columns = (np.atleast_2d(v.T) for v in (result.x, self.b, self.x0))
        for x, b, x0, objective in zip(*columns, objectives, strict=True):
            case = penalized_cases.Case(
                "", self.A.astype(float), b.astype(float), self.roots**2, self.damp, x0, None,
                self.options["penalty"], *limits,
            )  # fmt: skip
            one = dataclasses.replace(result, x=x, objective=objective)
            assert fault_of(case, one, self.options["rtol"], penalized_cases.minimum(case)) is None


def is_allowed(traits, noisy, options):
    """Whether the interface takes this combination."""
    if "complex" in traits and options.keys() & {"bounds", "inequalities", *NONSMOOTH}:
        return False
    if options.keys() & NONSMOOTH:
        return noisy
    regularized = "damp" in traits or "smoothed" in traits
    return not (options.keys() & {"inequalities", "outliers"} and (noisy or regularized))


NONSMOOTH = {"penalty", "constraints"}
LIMITS = scipy.optimize.LinearConstraint(random((3, 66), seed=4), [1, -1, -np.inf], [1, 1, 0])

# The calls that lead to each table, with the shapes and forms that its rows need.
EVERY_SHAPE = list(itertools.product(SHAPES, ["dense", "sparse"]))
TALL = [("tall", "sparse")]
CALLS = {
    "auto": ({}, [*EVERY_SHAPE, ("tall", "products")]),
    "M=None": ({"M": None}, [*TALL, ("wide", "dense"), ("square", "dense")]),
    "bounds": ({"bounds": (0, None)}, [*TALL, ("tall", "dense"), ("tall", "products")]),
    "bounds, M=None": ({"bounds": (0, None), "M": None}, [*TALL, ("tall", "products")]),
    "inequalities": ({"inequalities": True}, TALL),
    "outliers": ({"outliers": 0.02}, TALL),
    "lasso": ({"penalty": [L1(2.0)]}, TALL),
    "total variation": ({"penalty": [TotalVariation(1.0, (6, 11))]}, TALL),
    "constraints": ({"constraints": LIMITS}, TALL),
    **{name: ({"method": name}, TALL) for name in METHODS},
}


@contextlib.contextmanager
def only_row(index, owner, name):
    """Cut the table down to one row. Yields the whole table, and the methods that ran for it."""
    table, ran, make, start = [], [], getattr(owner, name), Driver.start

    def one_row(context, **more):
        table[:] = make(context, **more)
        context.may_build &= context.operator.opaque is None  # recovery would be a fallback
        return table[index : index + 1]

    def spy(driver, stage, *more):
        ran.extend(row for row in table[index : index + 1] if row.method is stage.method)
        return start(driver, stage, *more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, one_row)
        patch.setattr(Driver, "start", spy)
        yield table, ran


def key(row):
    return row.method.__name__, row.preconditioner and row.preconditioner.__name__


@pytest.mark.parametrize("call", CALLS)
def test_each_row_is_right_by_itself_or_declines(call, monkeypatch):
    # This row would decline every small matrix.
    lifted = {"FEWEST_ENTRIES": 0, "SHORTEST_ROWS": 0, "LEAST_OVERLAP": 0, "LEAST_STABLE_RANK": 1}
    for name, value in (lifted | {"EVEN_COLUMNS": np.inf}).items():
        monkeypatch.setattr(overlap, name, value)
    monkeypatch.setattr(nonsmooth, "_is_small", lambda *_: False)  # which gives a shorter table
    options, kinds = CALLS[call]
    if is_nonsmooth := options.keys() & NONSMOOTH:
        pytest.importorskip("clarabel")
    offered, served = set(), set()
    cases = itertools.product(TRAITS, kinds, [False, True])
    for traits, (shape, form), noisy in cases:
        if not is_allowed(traits, noisy, options):
            continue
        case = (NonsmoothCase if is_nonsmooth else Case)(traits, shape, form, noisy, options)
        for index in itertools.count():
            with only_row(index, _strategy, "table_for") as (table, ran):
                table_of(case, table)
                if index >= len(table):
                    break
                row = table[index]
                offered.add(key(row))
                if (noisy or np.any(case.damp) or len(case.L)) and not row.minimizes:
                    continue
                result = case.solve()
            where = f"{key(row)}: {traits}, {shape}, {form}, noisy={noisy}"
            if result.success or (ran and not row.witness):
                try:
                    case.check(result)
                except AssertionError as error:
                    raise AssertionError(where) from error
            if ran:
                served.add(key(row))
    others = set() if call == "lasso" else {key(nonsmooth.LASSO)}
    assert offered - served <= FOR_SPECIAL_MATRICES | others


# Rows that none of these problems calls for. Each has its own tests.
FOR_SPECIAL_MATRICES = {("PreconditionedCgls", "RowScaledQr")}


class Enough(Exception):
    pass


def table_of(case, table):
    """Have the solve make its table, and stop it there."""

    def stop(plan, *_):
        raise Enough

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Enough):
        patch.setattr(_strategy.Plan, "run", stop)
        case.solve()


@pytest.mark.parametrize("traits", ["deficient", "deficient complex", "deficient weighted many"])
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_each_row_of_the_last_stage_finds_the_nearest_solution(
    monkeypatch, as_if_large, traits, form
):
    (scaled,) = [row for row in tables.AUTO if key(row) == ("Cgnr", "UnevenColumns")]
    monkeypatch.setattr(
        _strategy, "table_for", lambda context: [scaled._replace(preconditioner=ColumnScaling)]
    )
    monkeypatch.setattr(last_stage, "_probe", lambda *_: None)
    monkeypatch.setattr(last_stage.NullSpaceSearch, "suits", lambda *_: False)
    case, served = Case(traits, "tall", form, True, {}), 0
    for index in itertools.count():
        with only_row(index, last_stage, "nearest_table") as (table, ran):
            result = case.solve()
        if index >= len(table):
            break
        if ran or result.success:
            case.check(result)
        served += bool(ran)
    assert served >= 4
