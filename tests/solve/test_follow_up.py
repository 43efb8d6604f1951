"""With `lstsq=True`, a residual within `rtol * |b|` does not end the solve."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, consistent, fit_error, nearest, of_rank, random, with_spectrum
from verdicts import FORMS

from kzlinop import Solver, Status, solve


def survey(seed=0, n=400):
    """Differences between stations that lie far from zero, and one station that is known."""
    rng, eye = np.random.default_rng(seed), scipy.sparse.identity(n, format="csr")
    A = scipy.sparse.vstack([eye[:1], *(eye[k:] - eye[:-k] for k in (1, 3, 7))]).toarray()
    x, errors = 4.5e6 + rng.uniform(0, 5e4, n), np.r_[1e-6, np.full(len(A) - 1, 0.005)]
    b = A @ x + errors * rng.standard_normal(len(A))
    return A, b, errors**-2, x + nearest(A / errors[:, None], (b - A @ x) / errors)


def with_offset():
    A = np.c_[np.ones(300), random((300, 80))]
    return A, A @ np.r_[1e6, random(80, seed=1)] + 0.1 * random(300, seed=2)


@pytest.mark.parametrize("form", ["csr", "opaque"])
@pytest.mark.parametrize("options", [{}, {"M": None}, {"bounds": (0, None)}], ids=str)
def test_a_survey_is_fitted_to_its_noise(form, options):
    A, b, weights, expected = survey()
    result = solve(FORMS[form](A), b, weights=weights, lstsq=True, **options)
    assert result.status is Status.CONVERGED
    assert np.abs(result.x - expected).max() < 1e-4


def test_an_offset_does_not_loosen_the_fit(method):
    A, b = with_offset()
    loose, fitted = (solve(A, b, method=method, lstsq=lstsq, rng=0) for lstsq in ("auto", True))
    assert fit_error(A, b, loose.x) > 0.5
    assert fitted.status is Status.CONVERGED
    assert fit_error(A, b, fitted.x) <= 1e-5


def test_each_column_goes_as_far_as_it_needs():
    A, b = with_offset()
    B = np.c_[b, random(300, seed=3), 0 * b, A @ np.ones(81)]
    result = Solver(A, lstsq=True, M=None).solve(B)
    assert [status.name[0] for status in result.status] == list("CLCC")
    assert max(fit_error(A, B[:, j], result.x[:, j]) for j in (0, 1)) <= 1e-5
    assert result.residual_norm[3] <= 1e-10 * np.linalg.norm(B[:, 3])


@pytest.mark.parametrize("damp", [1e-6, np.full(81, 1e-6)], ids=["one", "each"])
def test_the_damping_keeps_its_centre(damp):
    (A, b), x0 = with_offset(), random(81, seed=4)
    result = solve(A, b, damp=damp, x0=x0, lstsq=True, M=None)
    assert fit_error(A, b, result.x, 1e-6, x0) <= 1e-5


def test_a_damp_for_each_unknown_does_not_imply_it():
    A, b = with_offset()
    assert len(solve(A, b, damp=np.full(81, 1e-6), M=None).stages) == 1


def test_the_solution_is_still_the_nearest():
    A, x0 = of_rank(200, 100, 70) * np.logspace(0, 2, 100), random(100, seed=3)
    b = A @ random(100, seed=4) + 1e-6 * random(200, seed=5)
    assert_close(solve(A, b, x0=x0, lstsq=True).x, nearest(A, b, x0), 1e-7)


@pytest.mark.parametrize(("atol", "aim"), [(0, 1e-8), (1e-6, 1e-6), (1e-3, 1e-3)])
def test_it_ends_at_the_square_of_rtol_or_at_atol(atol, aim):
    A, b = consistent(300, 200)
    result = solve(A, b / np.linalg.norm(b), rtol=1e-4, atol=atol, lstsq=True, method="cgnr")
    assert aim / 10 < result.residual_norm <= aim


def test_it_ends_at_rounding_level():
    A, b = consistent(300, 200, np.float32)
    result = solve(A, b, rtol=1e-4, lstsq=True, M=None)
    assert result.status is Status.CONVERGED
    assert result.residual_norm <= 1e-5 * np.linalg.norm(b)
    assert result.iterations < 150


@pytest.mark.parametrize("halt", ["maxiter", "callback"])
def test_a_fit_that_is_cut_short_is_still_converged(halt):
    A = with_spectrum(200, 100, np.geomspace(1, 1e-2, 100))
    b, seen = A @ random(100, seed=2), []
    first = solve(A, b, rtol=1e-3, method="cgnr")
    limit = first.iterations + 20

    def callback(x):
        seen.append(x)
        if halt == "callback" and len(seen) == limit:
            raise StopIteration

    maxiter = limit if halt == "maxiter" else None
    result = solve(A, b, rtol=1e-3, method="cgnr", lstsq=True, maxiter=maxiter, callback=callback)
    assert (result.status, result.info, result.iterations) == (Status.CONVERGED, 0, limit)
    assert result.residual_norm < first.residual_norm
    assert np.array_equal(seen[-1], result.x)


def test_a_fit_that_is_out_of_reach_is_given_up_soon():
    A = with_spectrum(120, 100, np.geomspace(1, 1e-9, 100))
    result = solve(A, A @ random(100, seed=2), rtol=1e-2, lstsq=True, method="rk", rng=0)
    assert result.status is Status.CONVERGED
    assert result.iterations <= 11 * max(result.stages[0].iterations, 500)
    assert result.stages[-1].reason == "reached maxiter"
