"""The passes of proximal Kaczmarz, held to their NumPy twin step for step."""

import numpy as np
import proximal_twin as twins
import pytest
import scipy.sparse
from helpers import assert_close
from scipy.optimize import LinearConstraint

from kzlinop import L1, TotalVariation, _kernels
from kzlinop._methods.proximal.passes import PIECES, Objective, Passes
from kzlinop._methods.proximal.rows import Part
from kzlinop._methods.proximal.terms import Term
from kzlinop._operators.stored import StoredRows
from kzlinop._terms.reading import read_terms


def variation(shape, isotropic, strength=3.0):
    penalty = TotalVariation(strength, shape, isotropic)
    return lambda rng, n: ([penalty], None, [twins.Variation(shape, strength, isotropic)])


def lasso(rng, n):
    caps = 20 * rng.random(n) * (rng.random(n) < 0.8)
    return [L1(caps)], None, [twins.Lasso(caps)]


def l1_rows(rng, n):
    L = rng.standard_normal((9, n)) * (rng.random((9, n)) < 0.2) * np.logspace(-2, 2, 9)[:, None]
    L[4] = 0
    return [L1(0.5, L)], None, [twins.Rows(L, 0.5)]


def constraints(rng, n):
    C = rng.standard_normal((5, n)) * np.logspace(-3, 3, 5)[:, None]
    lower, upper = np.array([0, -np.inf, 0.1, -1, 5]), np.array([0, -0.01, np.inf, 1, 5])
    return [], LinearConstraint(C, lower, upper), [twins.Rows(C, np.inf, lower, upper)]


def everything(rng, n):
    parts = [make(rng, n) for make in (variation((4, 6), True), l1_rows, constraints, lasso)]
    return [p for part in parts for p in part[0]], parts[2][1], [part[2][0] for part in parts]


TERMS = {
    "none": lambda rng, n: ([], None, []),
    "image": variation((4, 6), True),
    "image by axes": variation((6, 4), False),
    "volume": variation((2, 3, 4), True),
    "thin volume": variation((3, 8, 1), False),
    "lasso": lasso,
    "L1 rows": l1_rows,
    "constraints": constraints,
    "everything": everything,
}


def compare(make_terms, n, dtype, damp, bounded, passes, tolerance, m=45, dense=False):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < (1 if dense else 0.5))
    if np.dtype(dtype).kind == "c":
        A = A * np.exp(2j * np.pi * rng.random((m, n)))
    A = (A * 10 ** rng.uniform(0, 1, (m, 1))).astype(dtype)
    b, prior = (30 * rng.standard_normal(m)).astype(dtype), rng.standard_normal(n).astype(dtype)
    bounds = (-rng.random(n).astype(dtype), np.full(n, np.inf, dtype)) if bounded else None
    if bounded == "alike":
        bounds[0][:] = -0.25
    start = rng.random(n).astype(dtype)
    penalty, limits, twin_terms = make_terms(rng, n)

    rows = StoredRows(A if dense else scipy.sparse.csr_array(A), A.dtype, _kernels.active)
    rows.measure()
    nonsmooth = read_terms(penalty, limits, n)[1]
    terms = [Term(block) for block in nonsmooth.blocks] if nonsmooth else []
    objective = Objective(rows, [Part(rows)], b, damp, prior, bounds, terms)
    run = Passes(objective, start, np.random.SFC64(0))
    wide = np.result_type(dtype, float)
    twin = twins.Twin(A.astype(wide), b.astype(wide), damp, prior, bounds, twin_terms, start)

    first_rho = run.rho
    for _ in range(passes):
        run.run()
        for steps, term in zip(run.sweep_order, twin_terms, strict=True):
            if steps.sampler is not None:
                term.order = steps.sampler.order
        shares = [PIECES * steps.term.cost / run.rows_cost for steps in run.sweep_order]
        twin.run(run.row_steps[0].pieces, shares)
        assert_close(run.scaled_x() * run.scale, twin.x(), tolerance)
    assert run.rho * run.row_norm**2 == pytest.approx(twin.rho, rel=100 * tolerance)
    assert_close(run.residual_multipliers(), twin.y, tolerance)
    for steps, term in zip(run.sweep_order, twin_terms, strict=True):
        assert term.u.any()
        assert_close(steps.multipliers(run.curvature), term.u, 10 * tolerance)
    return run, first_rho


@pytest.mark.parametrize("bounded", [False, True, "alike"])
@pytest.mark.parametrize("damp", [0.0, 4.0])
@pytest.mark.parametrize("name", TERMS)
def test_the_iterates_are_the_twins(name, damp, bounded):
    compare(TERMS[name], 24, np.float64, damp, bounded, 7, 1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_rho_adapts_and_w_is_refreshed_alike(dtype, tolerance):
    run, first_rho = compare(everything, 24, dtype, 0.5, True, 34, tolerance)
    assert not 0.5 < run.rho / first_rho < 2


@pytest.mark.parametrize("isotropic", [False, True])
def test_a_long_line_is_swept_in_stretches(isotropic):
    compare(variation((2, 259), isotropic), 518, np.float64, 0.0, True, 2, 1e-10, m=16)


def test_cheap_terms_are_swept_again():
    run, _ = compare(variation((4, 6), True, 1e4), 24, np.float64, 0.0, True, 8, 1e-10, m=200)
    assert run.swept > 1.5 * 8 * PIECES * run.term_steps[0].term.cost


@pytest.mark.parametrize(
    ("name", "dtype", "tolerance"),
    [("everything", np.float32, 1e-4), ("none", np.complex64, 1e-4), ("none", complex, 1e-10)],
)
@pytest.mark.parametrize("dense", [False, True])
def test_other_types_and_dense_rows(name, dtype, tolerance, dense):
    compare(TERMS[name], 24, dtype, 1.0, name != "none", 5, tolerance, dense=dense)
