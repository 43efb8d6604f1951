"""A wage regression with survey weights and fixed effects, in raw units, with standard errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from kzlinop.compat import lsqr

# The effect of each regressor on the wage in dollars, from which the data are simulated.
EFFECTS = {"schooling (years)": 2500.0, "age (years)": 900.0, "age^2": -8.0, "hours a year": 14.0}


def survey(people: int = 20_000, towns: int = 400, years: int = 10) -> tuple[Any, Any, Any]:
    """The design matrix, the wages and the weights."""
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 65, people)
    regressors = np.column_stack(
        [rng.integers(8, 21, people), age, age**2, rng.normal(1800, 300, people)]
    )
    town = scipy.sparse.identity(towns, format="csr")[np.arange(people) % towns]
    year = scipy.sparse.identity(years, format="csr")[rng.integers(years, size=people)]
    X = scipy.sparse.hstack([regressors, town, year[:, 1:]], format="csr")  # year 0 is the base
    effects = np.concatenate([list(EFFECTS.values()), rng.normal(0, 4000, towns + years - 1)])
    weights = rng.uniform(0.2, 5, people)
    return X, X @ effects + rng.normal(0, 8000, people) / np.sqrt(weights), weights


def weighted_least_squares(X: Any, y: Any, weights: Any) -> tuple[Any, Any]:
    """The coefficients and their standard errors, for weights that are inverse variances."""
    roots = np.sqrt(weights)
    # In raw units a large condition number is no sign of trouble, so set no limit on it.
    fit = lsqr(scipy.sparse.diags(roots) @ X, roots * y, conlim=0, calc_var=True)
    coefficients, residual_norm, variances = fit[0], fit[3], fit[9]
    sigma = residual_norm / np.sqrt(X.shape[0] - X.shape[1])
    return coefficients, sigma * np.sqrt(variances)


if __name__ == "__main__":
    coefficients, errors = weighted_least_squares(*survey())
    print(f"{'':18}{'estimate':>10}{'std. error':>12}{'truth':>10}")
    for j, (name, truth) in enumerate(EFFECTS.items()):
        print(f"{name:18}{coefficients[j]:10.2f}{errors[j]:12.2f}{truth:10.2f}")
    print(f"and {len(coefficients) - len(EFFECTS)} fixed effects for towns and years")
