"""Any mix of options, on any form of A, is solved or refused. None trips an internal assertion."""

import traceback

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator
from verdict_cases import FORMS, Dice

from kzlinop import L1, Solver, Tikhonov, TotalVariation, compare, differences, path, solve
from kzlinop._methods import METHODS

PER_SOLVE = "x0", "maxiter", "atol", "history"


def without_adjoint(A):
    return LinearOperator(A.shape, A.dot, dtype=A.dtype)


def choices(dice, m, n):
    L = differences((n,))
    return {
        "method": list(METHODS),
        "lstsq": [True, False],
        "damp": [0.3, dice.random(n) * (np.arange(n) > 0), np.zeros(n)],
        "prior": [0, dice.normals(n)],
        "x0": [dice.normals(n)],
        "weights": [dice.random(m) * (np.arange(m) > 1), np.zeros(m)],
        "bounds": [(0, None), (-0.1, 0.1), (None, None), (1, 1)],
        "M": [None, "columns", "factor", 1 + dice.random(n), np.eye(n) + np.eye(n, k=1) / 2],
        "outliers": [0.2],
        "inequalities": [True, np.arange(m) % 2 == 0],
        "penalty": [
            Tikhonov(0.5, L), Tikhonov(0.5, FORMS["opaque"](L)), L1(0.1), L1(0.1, L),
            TotalVariation(0.1, (n,)),
        ],
        "constraints": [LinearConstraint(np.ones((1, n)), 1, 1)],
        "sampling": ["uniform", "greedy", "cyclic"],
        "lam": [0.01, "warmup"],
        "reorthogonalize": [True],
        "atol": [0.5],
        "workers": [2],
        "history": [True],
    }  # fmt: skip


def try_a_mix(seed):
    """Whether it was solved."""
    dice = Dice(seed)
    m, n = dice.pick((12, 4), (4, 9), (40, 35))
    A = dice.normals((m, n), dice.type(), dice.pick(1, 1, 0.3, 0.3, 0))
    A = dice.pick(*FORMS.values(), FORMS["opaque"], without_adjoint, scipy.sparse.csc_array)(A)
    b = dice.normals(dice.pick(m, m, m, (m, 2), (m, 17)), dice.pick(A.dtype, float, dice.type()))
    b *= dice.pick(1, 1, 1, 1, 0)
    everything = choices(dice, m, n)
    names = dice.choice(list(everything), dice.integers(1, 6), replace=False)
    options = {str(name): dice.pick(*everything[name]) for name in names}
    options |= {"maxiter": dice.pick(1, 20, 80), "rng": 0}
    call = dice.pick(*["solve"] * 12, "Solver", "Solver", "covariance", "compare", "path")
    try:
        if call == "compare":
            return bool(compare(A, b, [options.pop("method", "auto"), "cgnr"], **options))
        if call == "path":
            return bool(path(A, b, [1, 0.1], **options))
        if call == "solve":
            result = solve(A, b, **options)
        else:
            each = {name: options.pop(name) for name in PER_SOLVE if name in options}
            solver = Solver(A, **options)
            if call == "covariance":
                return solver.covariance([0]).shape == (1, 1)
            solver.solve(b, **each)
            result = solver.solve(b, **each)
    except (ValueError, TypeError) as error:
        # A refusal is raised on purpose. Any other error has come from inside an expression.
        if "raise " not in "".join(traceback.format_tb(error.__traceback__, -1)):
            raise
        return False
    assert np.isfinite(result.x).all()
    return True


@pytest.mark.parametrize("first", [0, 150])
def test_mixes_are_solved_or_refused(first):
    assert sum(map(try_a_mix, range(first, first + 150))) > 50
