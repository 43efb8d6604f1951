"""For any shape, rank, scale, type and layout: LAPACK's answer, or a truthful refusal."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import verdicts
from helpers import (
    DTYPES,
    METHODS,
    STORAGES,
    assert_close,
    fit_error,
    nearest,
    of_rank,
    random,
    stored_as,
    with_spectrum,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from verdict_cases import KINDS, SHARES, Case, Dice, draw, hard_system, spectrum
from verdict_referee import WARNING, Referee

from kzlinop import Status, solve

seeded = settings(max_examples=400, derandomize=True, deadline=None, database=None)
methods = st.sampled_from([*METHODS, "auto"])


@st.composite
def systems(draw):
    m, n = draw(st.integers(1, 20)), draw(st.integers(1, 20))
    dtype, seed = draw(st.sampled_from(DTYPES)), draw(st.integers(0, 10**6))
    A = of_rank(m, n, draw(st.integers(1, min(m, n))), dtype, seed)
    if draw(st.booleans()):
        A = np.insert(A, draw(st.integers(0, m)), 0, axis=0)
    noisy = draw(st.booleans())
    b = random(len(A), dtype, seed + 2) if noisy else A @ random(n, dtype, seed + 2)
    return A, b, random(n, dtype, seed + 3) * draw(st.booleans())


@seeded
@given(
    systems(),
    methods,
    st.sampled_from([*STORAGES, "fortran"]),
    st.sampled_from([True, False, "auto"]),
    st.sampled_from([0, 0, 0.5]),
    st.floats(-0.3, 0.3),
    st.floats(-0.3, 0.3),
)
def test_answers_agree_with_lapack(system, method, storage, lstsq, damp, of_A, of_x):
    A, b, x0 = system
    info = np.finfo(A.dtype)
    rtol = 1e-4 if info.bits == 32 else 1e-10
    of_A, of_x = (2.0 ** round(share * info.maxexp) for share in (of_A, of_x))
    matrix = np.asfortranarray(A * of_A) if storage == "fortran" else stored_as(A * of_A, storage)
    result = solve(
        matrix, b * of_A * of_x, x0=x0 * of_x, damp=damp * of_A, rtol=rtol, method=method,
        lstsq=lstsq, maxiter=200_000, rng=0,
    )  # fmt: skip
    x, expected = result.x.astype(complex) / of_x, nearest(A, b, x0, damp)
    residual, least = np.linalg.norm(b - A @ x), np.linalg.norm(b - A @ expected)
    assert np.isfinite(x).all()
    if result.status is Status.CONVERGED:
        assert residual <= rtol * np.linalg.norm(b)
    if result.success:
        size = np.linalg.norm(expected) + np.linalg.norm(b)
        assert np.linalg.norm(x - expected) <= 200 * rtol * size
    elif result.status is Status.INCONSISTENT:
        assert lstsq is False
        assert least > 10 * info.eps * np.linalg.norm(b)
    else:
        # Only a tiny b beside a large x0 can put this tolerance out of reach.
        assert result.status is Status.STAGNATED
        assert rtol * np.linalg.norm(b) < 100 * info.eps * np.linalg.norm(x0)


@pytest.mark.parametrize("kind", KINDS)
def test_no_verdict_on_a_hard_system_is_false(kind):
    trials = list(verdicts.trials(4 * SHARES[KINDS[kind]], kind=kind))
    assert [str(trial) for trial in trials if trial.fault] == []
    # Refusing everything would be truthful too.
    assert [str(trial) for trial in trials if trial.failed and trial.auto] == []
    assert sum(trial.solvable and trial.auto for trial in trials) >= len(trials) / 8


RARE = {
    "a warm start is better than the minimum, beside rows that look heavy": (9009823, "priors"),
    "the residual is small only as it is rounded": (1011556, "plain"),
    "momentum piles up rounding in the null space": (1044356, "plain"),
    "CG stalls above a small singular value in single precision": (1060930, "plain"),
    "a stale gradient leads into the null space": (1079239, "plain"),
    "a stale gradient is zero": (1089054, "heavy"),
    "the second stage could fit the rounding in b": (1091265, "plain"),
    "clean rows are a little farther from x than the rest": (2021501, "outliers"),
    "only a damp for each unknown bounds the error": (2023385, "plain"),
    "x blows up behind an operator": (2021030, "weighted"),
    "the fit's tolerance is below the rounding in b": (2049365, "weighted"),
    "errors cancel in one combination of null vectors": (8224, "plain"),
    "the light rows are right before the unmet penalties are": (27450, "plain"),
    "one random product misses a heavy row": (64823, "heavy"),
    "a restart forgets what heavy rows hide": (3011130, "plain"),
    "beside a penalty, the light rows' slopes pass for rounding": (3083145, "heavy"),
    "only short columns tell two rows apart, at a loose rtol": (3095486, "plain"),
}


@pytest.mark.parametrize(("seed", "kind"), RARE.values(), ids=RARE)
def test_rare_traps(seed, kind):
    trial = verdicts.judge(seed, kind, draw(seed, kind))
    assert trial.fault is None
    assert trial.status in ("CONVERGED", "LEAST_SQUARES")


def test_restarts_do_not_go_round_in_a_circle():
    result = draw(1065629, "plain").solve()
    assert result.success
    assert result.iterations < 100


def test_one_long_column_does_not_make_rows_dependent():
    A, b = hard_system(Dice(53082))  # 3 x 14 in float32, of full rank, with one column of 7e4
    assert A.shape == (3, 14)
    case = Case(A, b, "dense", True, {"M": "factor", "lstsq": True, "rtol": 9.6e-5})
    result = case.solve()
    assert result.status is Status.CONVERGED
    assert Referee(case).fault(result) is None


def verdict_on(A, b, x, status, known=None, rejected=None, message="", **options):
    options = {"rtol": 1e-5, "method": "auto"} | options
    case = Case(np.array(A, float), np.array(b, float), "dense", False, options, **known or {})
    result = SimpleNamespace(x=np.array(x), status=status, rejected=rejected, message=message)
    return Referee(case).fault(result)


@pytest.mark.parametrize("status", [Status.CONVERGED, Status.LEAST_SQUARES, Status.INCONSISTENT])
def test_the_referee_catches_false_verdicts(status):
    assert verdict_on([[1, 1e-8], [1, -1e-8]], [2, 0], [1, 0], status)


def test_the_referee_catches_a_part_in_the_null_space():
    assert verdict_on([[1, 1]], [2], [1, 1], Status.CONVERGED) is None
    assert "nearest" in verdict_on([[1, 1]], [2], [1.001, 0.999], Status.CONVERGED)


@pytest.mark.parametrize("known", [{}, {"minimum": np.array([1.0, 0])}])
def test_the_referee_allows_no_rounding_for_an_x_that_blew_up(known):
    A, b = [[1, -1], [1, -1]], [0, 2]
    assert verdict_on(A, b, [0.5, -0.5], Status.LEAST_SQUARES, known) is None
    assert "fit" in verdict_on(A, b, [1e15 + 1.5, 1e15], Status.LEAST_SQUARES, known)


def test_the_referee_catches_unsolved_light_rows():
    known = {"minimum": np.ones(2), "light": np.array([1e-9, 1])}
    assert "light" in verdict_on(np.diag([1e9, 1]), [1e9, 1], [1, 0], Status.CONVERGED, known)


def test_the_referee_wants_a_warning_if_the_kept_rows_leave_x_open():
    A, b = [[1, 0], [1, 0], [1, 0], [0, 1]], [1, 1, 1, 5]
    known = {"minimum": np.ones(2), "corrupted": np.arange(4) == 3}
    arguments = A, b, [1, 0], Status.CONVERGED, known, np.arange(4) == 3
    assert "open" in verdict_on(*arguments, outliers=0.25)
    assert verdict_on(*arguments, WARNING, outliers=0.25) is None


def test_the_referee_counts_only_violations():
    system, mask = ([[1], [-1]], [2, -1]), np.ones(2, bool)
    known = {"minimum": np.array([1.5])}
    assert verdict_on(*system, [1.2], Status.CONVERGED, known, inequalities=mask) is None
    assert verdict_on(*system, [0.9], Status.CONVERGED, known, inequalities=mask)
    assert verdict_on(*system, [0.9], Status.INCONSISTENT, known, inequalities=mask)


@seeded
@given(st.integers(0, 10**6), st.floats(0, 10), st.sampled_from([0, 6]), st.sampled_from(STORAGES))
def test_auto_solves_a_small_system_at_any_condition_and_units(seed, digits, orders, storage):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 25)
    m = n + rng.integers(1, 60)
    A = with_spectrum(m, n, spectrum(rng, n, 10**digits), float, seed)
    A *= 10 ** rng.uniform(-orders, orders, n)
    b = random(m, seed=seed + 2)
    result = solve(stored_as(A, storage), b, rtol=1e-4)
    assert result.status is Status.LEAST_SQUARES
    assert fit_error(A, b, result.x) <= 1e-13 * 10**digits


@seeded
@given(st.data(), methods)
def test_any_csr_arrays_are_solved_or_refused(data, method):
    m, n, size = data.draw(st.tuples(st.integers(1, 5), st.integers(1, 5), st.integers(0, 12)))
    index_type = data.draw(st.sampled_from([np.int32, np.int64]))

    def integers(count, stop):
        return data.draw(st.lists(st.integers(0, stop - 1), min_size=count, max_size=count))

    indices = np.array(integers(size, n), index_type)
    indptr = np.array([0, *sorted(integers(m - 1, size + 1)), size], index_type)
    victim = data.draw(st.sampled_from([None, indices, indptr]))
    if victim is not None and victim.size:
        wild = st.integers(-2, 14) | st.sampled_from([-(2**31), 2**31 - 1])
        victim[data.draw(st.integers(0, victim.size - 1))] = data.draw(wild)
    A = scipy.sparse.csr_array((m, n))
    A.data, A.indices, A.indptr = np.arange(1.0, size + 1), indices, indptr

    offsets = indptr.tolist()
    sound = offsets[0] == 0 and offsets == sorted(offsets) and offsets[-1] <= size
    if not (sound and all(0 <= j < n for j in indices[: offsets[-1]])):
        with pytest.raises(ValueError, match="rebuild the matrix"):
            solve(A, np.ones(m), method=method)
        return
    dense = np.zeros((m, n))
    used = slice(offsets[-1])
    np.add.at(dense, (np.repeat(np.arange(m), np.diff(indptr)), indices[used]), A.data[used])
    result = solve(A, np.ones(m), rtol=1e-12, method=method, rng=0)
    assert result.success
    assert_close(result.x, nearest(dense, np.ones(m)), 1e-5)


def test_an_x_that_is_better_only_by_rounding_is_not_returned():
    case = draw(9045504, "plain")  # cgmn reaches 1e16 on a numerically singular matrix
    result = case.solve()
    assert not result.success
    assert Referee(case).fault(result) is None
