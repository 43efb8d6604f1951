"""`path` gives what separate solves would, for less work."""

import pickle
from unittest import mock

import numpy as np
import problems
import pytest
import scipy.sparse
from helpers import DTYPES, assert_close, random
from scipy.sparse.linalg import LinearOperator

from kzlinop import RowOperator, Status, path, solve
from kzlinop._factorization import supernodes
from kzlinop._path import freedom, shifts

A, B = random((90, 50), density=0.4), random((90, 17), seed=1)
b = A @ random(50) + B[:, 0]
SCALES = [1, 30, 0.1, 3, 0, 1, 0.3, 10]
FORMS = {
    "array": np.asarray,
    "coo": scipy.sparse.coo_array,
    "rows": lambda A: RowOperator(A.shape, A.__getitem__, A.dtype),
    "operator": lambda A: LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype),
    "no adjoint": lambda A: LinearOperator(A.shape, A.dot, dtype=A.dtype),
}
OPTIONS = {
    "plain": {},
    "x0": {"x0": np.ones(50), "damp": 0.5},
    "prior": {"x0": np.ones(50), "prior": -1.0},
    "free unknowns": {"damp": np.arange(50) % 25, "weights": np.resize([0, 1, 4.0], 90)},
    "bounds": {"bounds": (0, 1), "weights": np.resize([0, 1, 4.0], 90)},
}


def assert_as_separate_solves(A, b, found, tolerance, **options):
    damp = options.pop("damp", 1.0)
    for scale, result in zip(found.scales, found.results, strict=True):
        assert result.success, result.message
        assert_close(result.x, solve(A, b, damp=scale * damp, rtol=1e-11, **options).x, tolerance)


@pytest.mark.parametrize(
    ("form", "name"),
    [(form, name) for form in ("array", "operator") for name in OPTIONS]
    + [("coo", "x0"), ("rows", "free unknowns"), ("no adjoint", "plain")],
)
def test_each_result_is_that_of_its_own_solve(form, name):
    form, options = FORMS[form], OPTIONS[name]
    found = path(form(A), b, SCALES, rtol=1e-9, **options)
    assert found.scales.tolist() == SCALES
    assert found.best is found.results[SCALES.index(found.best_scale)]
    assert_as_separate_solves(A, b, found, 1e-6, **options)


@pytest.mark.parametrize("method", ["cgnr", "ark", "rk"])
@pytest.mark.parametrize(
    ("dtype", "free"), list(zip(DTYPES, [True, False, False, True], strict=True))
)
def test_methods_types_and_columns(method, dtype, free):
    A, B = random((40, 60), dtype, density=0.3), random((40, 3), dtype, 1)
    options = {"damp": np.minimum(np.arange(60), 2.0) if free else 2.0, "prior": random((60, 3))}
    found = path(A, B, np.logspace(1, -0.3, 6), method=method, rng=0, rtol=1e-4, **options)
    assert found.best.x.dtype == dtype
    wide = np.promote_types(dtype, float)
    assert_as_separate_solves(A.astype(wide), B.astype(wide), found, 2e-3, **options)


def test_columns_that_are_solved_together():
    assert_as_separate_solves(A, B, path(A, B, SCALES), 1e-9)


@pytest.mark.parametrize(
    ("unit", "rule"), [(1e100, "auto"), (1e-100, "lcurve"), (1e-100, "holdout")]
)
def test_the_choice_follows_the_units_of_a_and_not_those_of_b(unit, rule):
    expected = path(A, b, rule=rule).best_scale
    assert path(A * unit, b, rule=rule).best_scale == pytest.approx(expected * unit)
    assert path(A, b * unit * unit, rule=rule).best_scale == pytest.approx(expected)


@pytest.mark.parametrize("rule", ["auto", "lcurve", None])
def test_data_with_nothing_to_choose_by(rule):
    for matrix, data in (A, 0 * b), (0 * A, b), (A, A @ random(50)), (A[:2, :1], b[:2]):
        found = path(matrix, data, rule=rule)
        assert all(result.success for result in found.results)
        assert len(found.scales) < 80
        assert found.message in str(found)


@pytest.mark.parametrize(("method", "free"), [("cgnr", False), ("ark", False), ("ark", True)])
def test_twenty_damps_take_few_more_iterations_than_the_weakest(method, free):
    A = problems.tomography(20, 24)
    b = problems.with_noise(A @ problems.phantom(20).ravel(), 0.01)
    # With a limit, each solve makes its own iterations.
    options = {"method": method, "rng": 0, "reorthogonalize": False, "maxiter": 10_000}
    damp = np.minimum(np.arange(400), 1.0) if free else 1.0
    found = path(A, b, np.logspace(-0.7, 1.3, 20), rule=None, damp=damp, **options)
    alone = solve(A, b, damp=found.scales[0] * damp, **options)
    assert sum(result.iterations for result in found.results) < 2.6 * alone.iterations


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("rule", "most"), [(None, 1.8), ("gcv", 3.0)])
def test_behind_an_operator_all_damps_share_their_products(monkeypatch, dtype, rule, most):
    monkeypatch.setattr(freedom, "SVD_COST", 1e9)
    monkeypatch.setattr(freedom, "PROBED_ENTRIES", 1)
    spectrum = np.exp(-np.abs(np.fft.fftfreq(2048)) * 20)
    part = np.real if dtype is float else np.asarray
    blur = mock.Mock(wraps=lambda x: part(np.fft.ifft(spectrum * np.fft.fft(x))))
    A = LinearOperator((2048, 2048), blur, blur, dtype=dtype)
    b, options = (
        random(2048, dtype),
        {"weights": np.resize([1, 2.0], 2048), "prior": 1.0, "M": None},
    )
    assert solve(A, b, damp=0.02, reorthogonalize=False, **options).success
    alone, blur.call_count = blur.call_count, 0
    found = path(A, b, 0.02 * np.logspace(0, 2, 20), rule=rule, **options)
    assert all(result.success for result in found.results)
    assert blur.call_count < most * alone


def test_the_plan_takes_over_where_shared_steps_run_out(monkeypatch):
    monkeypatch.setattr(shifts, "MOST_STEPS", 12)
    assert_as_separate_solves(A, b, path(A, b, SCALES, method="cgnr", rtol=1e-9), 1e-6)


def test_a_factored_matrix_is_analysed_once(monkeypatch):
    spy = mock.Mock(wraps=supernodes.order_nodes)
    monkeypatch.setattr(supernodes, "order_nodes", spy)
    found = path(problems.convection_diffusion(40), random(1600), [0.1, 0.03, 0.01], M="factor")
    assert [result.stages[-1].preconditioner for result in found.results] == ["factor"] * 3
    assert spy.call_count == 1


def test_a_failure_is_marked_and_never_chosen():
    A = problems.gaussian_blur(60, 2.0)
    b = problems.with_noise(A @ np.ones(60), 1e-3)
    found = path(A, b, [3, 1, 1e-3, 1e-4], method="cgnr", maxiter=14)
    assert [result.success for result in found.results] == [True, True, False, False]
    assert np.isnan(found.scores).tolist() == [False, False, True, True]
    assert found.best_scale == 1
    assert str(found).count("MAXITER  (failed)") == 2
    assert "2 of 4 scales failed" in found.message
    nothing = path(A, b, [1e-3], method="cgnr", maxiter=2)
    assert nothing.best is nothing.best_scale is None
    assert not path(A, b, method="cgnr", maxiter=14).results[-1].success


def test_watchers_see_only_the_solves_that_give_results(capsys):
    pytest.importorskip("tqdm")
    seen, options = [], {"rule": "holdout", "method": "cgnr"}
    found = path(A, b, [9, 3, 1], callback=seen.append, history=True, progress=True, **options)
    assert len(seen) == sum(len(result.history) for result in found.results)
    assert np.array_equal(found.scores, path(A, b, [9, 3, 1], **options).scores)
    shown = capsys.readouterr().err
    assert "3/3" in shown
    assert shown.count("\n") == 1


def test_a_callback_can_stop_a_solve_and_ctrl_c_ends_the_path():
    found = path(A, b, [1], method="cgnr", callback=mock.Mock(side_effect=StopIteration))
    assert found.results[0].status is Status.STOPPED
    with pytest.raises(KeyboardInterrupt):
        path(A, b, callback=mock.Mock(side_effect=KeyboardInterrupt))


@pytest.mark.parametrize("rule", ["auto", "lcurve", None])
def test_the_plot_marks_the_choice(rule):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    found = pickle.loads(pickle.dumps(path(A, b, SCALES, rule=rule)))
    curve, score = found.plot(figure.subplots(1, 2))
    figure.draw_without_rendering()
    assert len(curve.lines[0].get_xdata()) == len(SCALES)
    if rule:
        marked = curve.lines[-1].get_xydata()[0]
        assert marked == pytest.approx([found.best.residual_norm, np.linalg.norm(found.best.x)])
        assert score.lines[-1].get_xdata() == [found.best_scale]
    with pytest.raises(TypeError, match="two matplotlib Axes"):
        found.plot(curve)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"scales": []}, ValueError, "scales is empty"),
        ({"scales": [1, -1]}, ValueError, r"scales\[1\] is -1"),
        ({"scales": [np.nan]}, ValueError, "scales must be finite"),
        ({"scales": [np.inf]}, ValueError, "scales must be finite"),
        ({"scales": 20}, TypeError, "scales must be a list"),
        ({"scales": [1j]}, TypeError, "scales must be a list"),
        ({"rule": "GCV"}, ValueError, "rule must be"),
        ({"rule": "discrepancy"}, ValueError, "needs noise"),
        ({"rule": "gcv", "noise": 1}, ValueError, "noise serves only"),
        ({"noise": 0}, ValueError, "noise must be"),
        ({"noise": b}, TypeError, "noise must be one"),
        ({"rule": "lcurve", "scales": [1, 2, 2]}, ValueError, "three different"),
        ({"rule": "gcv", "bounds": (0, None)}, ValueError, "use rule='holdout'"),
        ({"rule": "holdout", "weights": np.eye(90)[0]}, ValueError, "two rows"),
        ({"outliers": 0.1}, ValueError, "outliers"),
        ({"tol": 1}, TypeError, "use rtol"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        path(A, b, **arguments)
