"""All work shows in `stages` and counts against `maxiter`; a solve cut short is of use."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_close, consistent, nearest, preconditioners, random
from problems import fixed_effects, gaussian_blur, phantom, pose_graph, power_law, tomography
from scipy.sparse.linalg import lsqr

from kzlinop import RowOperator, Solver, Status, ark, compare, solve


def test_one_stage():
    result = solve(*consistent(), method="cgmn")
    (stage,) = result.stages
    assert (stage.method, stage.preconditioner) == ("cgmn", None)
    assert stage.iterations == result.iterations
    assert "tolerance" in stage.reason
    assert solve(np.eye(2), [0, 0]).stages == ()


def test_cg_on_unit_rows_can_be_told_from_plain_cg():
    A = np.random.default_rng(0).random((300, 600)) * np.logspace(0, 3, 300)[:, None]
    result = solve(A, A @ np.ones(600), rtol=1e-8, M=None)
    assert (result.stages[0][:2], result.stages[-1][:2]) == (("cgnr", None), ("cgnr", "rows"))


@pytest.mark.parametrize("maxiter", [20, 40, 200, None])
@pytest.mark.parametrize("lstsq", [False, "auto", True])
def test_no_pass_goes_unseen(method, maxiter, lstsq):
    A, b = random((600, 230)) * np.logspace(0, -1, 230), random(600, seed=1)
    fetched, seen = [], []
    operator = RowOperator(A.shape, lambda rows: (fetched.append(len(rows)), A[rows])[1])
    result = solve(
        operator, b, method=method, lstsq=lstsq, maxiter=maxiter, callback=seen.append, rng=0
    )
    assert sum(stage.iterations for stage in result.stages) == result.iterations == len(seen)
    assert result.iterations <= (maxiter or 1000)
    assert all(stage.reason for stage in result.stages)
    # Beyond the iterations, of which cgmn's take two passes, there are only set-up and checks.
    sweeps = sum(stage.iterations for stage in result.stages if stage.method == "cgmn")
    assert sum(fetched) / 600 <= 1.3 * (result.iterations + sweeps) + 25


def test_the_consistency_test_is_a_stage():
    A, b = random((600, 230)), random(600, seed=1)
    result = solve(A, b, method="ark", lstsq=False, rng=0)
    assert (result.status, result.stages[0].method) == (Status.INCONSISTENT, "ark")
    assert ("cgnr", "columns") in [stage[:2] for stage in result.stages]


def test_a_method_goes_on_where_it_was_after_that_test():
    A = power_law(220, 220, 2)
    b, states = random(220), []
    result = solve(
        A, b, rtol=1e-12, method="rk", sampling="cyclic", lstsq=False, maxiter=1500,
        callback=states.append, callback_type="state",
    )  # fmt: skip
    assert {stage.method for stage in result.stages} == {"rk", "cgnr"}
    own = [state.x for state in states if state.method == "rk"]
    x = np.zeros(220)
    step = np.linalg.solve(np.tril(A @ A.T).T, A).T  # a cyclic sweep is Gauss-Seidel on A Aᴴ
    for _ in own:
        x = x + step @ (b - A @ x)
    assert_close(own[-1], x, 1e-9)


@pytest.mark.parametrize("noise", [0.3, 30])
def test_least_squares_that_is_cut_short_has_made_progress(method, layout, noise):
    A = random((300, 100))
    b = A @ random(100) + noise * random(300, seed=1)
    result = solve(layout(A), b, lstsq=True, maxiter=8, method=method, rng=0)
    assert np.linalg.norm(A @ (result.x - nearest(A, b))) < 0.1 * np.linalg.norm(b)


@pytest.mark.parametrize("maxiter", [20, 100])
@pytest.mark.parametrize(
    "make", [lambda: fixed_effects(20_000, (2000, 300)), lambda: pose_graph(2000)]
)
def test_auto_cut_short_is_about_as_good_as_lsqr(make, maxiter):
    A, b = make()
    x = lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=maxiter)[0]
    assert solve(A, b, maxiter=maxiter).residual_norm <= 1.25 * np.linalg.norm(b - A @ x)


@pytest.mark.parametrize("n", [100, 500])
def test_early_stopping_regularizes(layout, n):
    A, truth = gaussian_blur(n), np.sin(np.arange(n) / 10)
    noise = 1e-3 * random(n)
    b = A @ truth + noise

    def stop_at_ten(state):
        if state.iteration == 10:
            raise StopIteration

    for options in [
        {"maxiter": 20},
        {"atol": 1.05 * np.linalg.norm(noise), "rtol": 0},
        {"callback": stop_at_ten, "callback_type": "state"},
    ]:
        result = solve(layout(A), b, **options)
        assert "factor" not in preconditioners(result)
        assert_close(result.x, truth, 0.1)


def test_a_noise_level_gets_the_iterate_of_plain_cg():
    A = tomography(24, 36)
    noise = 0.1 * random(A.shape[0])
    b, level = A @ phantom(24).ravel() + noise, np.linalg.norm(noise)
    solver = Solver(A)
    assert "factor" in preconditioners(solver.solve(b))
    for result in (solve(A, b, atol=level), solver.solve(b, atol=level)):
        assert (result.status, preconditioners(result)) == (Status.CONVERGED, [None])
        assert_close(result.x, lsqr(A, b, atol=0, btol=0, iter_lim=result.iterations)[0], 1e-6)
    assert "factor" not in preconditioners(solver.solve(b, maxiter=10))


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("tol", "rtol"),
        ("btol", "rtol"),
        ("iter_lim", "maxiter"),
        ("conlim", "damp"),
        ("show", "progress"),
        ("max_iter", "maxiter"),
    ],
)
def test_foreign_options_name_their_counterparts(name, remedy):
    A, b = scipy.sparse.eye(2), [1, 1]
    calls = [solve, compare, lambda A, b, **options: Solver(A).solve(b, **options)]
    for call in calls + [ark] * (name != "tol"):
        with pytest.raises(TypeError, match=f"'{name}'; use {remedy}"):
            call(A, b, **{name: 1})
