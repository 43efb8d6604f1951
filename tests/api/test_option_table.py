"""The table in docs/options.md says truly which method takes which option."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from kzlinop import L1, Tikhonov, TotalVariation, solve

A = np.eye(6) + 0.1
FREE_FIRST = np.arange(6.0)
POSITIVE = {"bounds": (0, None)}
# For each row of the table, in its order.
OPTIONS = [
    [{"lstsq": True}, {"damp": 1}, {"bounds": (None, None)}],
    [{"weights": 1 + FREE_FIRST}, {"damp": FREE_FIRST}, {"penalty": Tikhonov(1, A)}, {"M": A[0]}],
    [
        {"penalty": L1(1)},
        {"penalty": TotalVariation(1, 6)},
        {"constraints": LinearConstraint(A[:1], 1, 1)},
        {"penalty": Tikhonov(1, A), **POSITIVE},
    ],
    [POSITIVE, {"damp": 1, **POSITIVE}],
    [{"damp": FREE_FIRST, **POSITIVE}, {"lstsq": True, **POSITIVE}],
    [{"inequalities": True}, {"outliers": 0.2}],
    [{"M": "factor"}, {"M": A}, {"normal_preconditioner": A}],
    [{"reorthogonalize": True}],
    [{"workers": 2}],
    [{"relax": 0.5}],
    [{"lam": 0.1}],
    [{"cycle": 2}],
]


def test_a_method_takes_just_the_options_that_are_ticked():
    page = (Path(__file__).parents[2] / "docs/options.md").read_text("utf-8")
    head, _, *rows = page[page.index("| option |") :].split("\n\n")[0].splitlines()
    methods = re.findall(r"`(\w+)`", head)
    for row, cases in zip(rows, OPTIONS, strict=True):
        for method, cell in zip(methods, row.split("|")[2:-1], strict=True):
            for options in cases:
                if "✓" in cell:
                    solve(A, np.ones(6), method=method, maxiter=2, **options)
                else:
                    with pytest.raises(ValueError, match="method"):
                        solve(A, np.ones(6), method=method, maxiter=2, **options)
