"""Given the same rows, the kernels follow NumPy twins of the algorithms."""

import numpy as np
import pytest
import reference
from helpers import DTYPES, STORAGES, assert_close, random, stored_as
from problems import banded, gaussian, least_eigenvalue, right_side

from kzlinop import _kernels, solve

PASSES = 12


def drawn_rows(m, sampling, odds=None, passes=PASSES):
    """The rows that a solve with rng=7 visits."""
    if sampling == "cyclic":
        return list(range(m)) * passes
    stream = np.random.SFC64(np.random.default_rng(7).bit_generator.random_raw(2))
    sampler = _kernels.Sampler(np.arange(m), stream, sampling != "shuffle", 0, odds)
    rows = []
    for _ in range(passes):
        sampler()
        rows += sampler.order.tolist()
    return rows


def iterates(A, b, x0, passes=PASSES, **options):
    seen = []
    solve(A, b, x0=x0, rtol=0, maxiter=passes, rng=7, lstsq=False, callback=seen.append, **options)
    assert len(seen) == passes
    return seen


def assert_follows(seen, steps, m, dtype=np.float64):
    for x, expected in zip(seen, list(steps)[m - 1 :: m], strict=True):
        assert x.dtype == dtype
        assert_close(x, expected, 3e4 * np.finfo(dtype).eps if x.real.itemsize == 8 else 1e-4)


def problem(dtype=np.float64, m=31, n=43):
    A = random((m, n), dtype, density=0.35) * np.logspace(-1, 1, m, dtype="f")[:, None]
    return A, random(m, dtype, 1), random(n, dtype, 2)


def widened(*arrays):
    return [array.astype(np.promote_types(array.dtype, float)) for array in arrays]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("sampling", ["shuffle", "uniform", "norm", "cyclic"])
def test_rk(build, dtype, storage, sampling):
    A, b, x0 = problem(dtype)
    odds = np.linalg.norm(A.astype(complex), axis=1) ** 2 if sampling == "norm" else None
    seen = iterates(stored_as(A, storage), b, x0, method="rk", sampling=sampling, relax=1.3)
    rows = drawn_rows(len(A), sampling, odds)
    assert_follows(seen, reference.rk(*widened(A, b, x0), rows, 1.3), len(A), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("lam", [0, 0.02, 0.9])  # 0.9 folds every few passes
@pytest.mark.parametrize("method", ["ark", "sark"])
def test_algorithm_2(build, dtype, storage, lam, method):
    A, b, x0 = problem(dtype)
    seen = iterates(stored_as(A, storage), b, x0, method=method, sampling="uniform", lam=lam)
    steps = reference.ark(*widened(A, b, x0), drawn_rows(len(A), "uniform"), lam)
    assert_follows(seen, steps, len(A), dtype)


@pytest.mark.parametrize("lam", [0, 0.02])
def test_algorithm_3(layout, lam):
    A, b, x0 = problem()
    seen = iterates(layout(A), b, x0, method="ark", sampling="uniform", lam=lam)
    assert_follows(seen, reference.efficient_ark(A, b, x0, drawn_rows(31, "uniform"), lam), 31)


@pytest.mark.parametrize("lam", [0, 0.02])
@pytest.mark.parametrize("cycle", [1, 4, 31, 50, 10**6])
def test_algorithm_4(layout, lam, cycle):
    A, b, x0 = problem()
    seen = iterates(layout(A), b, x0, method="sark", sampling="uniform", lam=lam, cycle=cycle)
    assert_follows(seen, reference.sark(A, b, x0, drawn_rows(31, "uniform"), lam, cycle), 31)


@pytest.mark.parametrize("method", ["ark", "sark"])
def test_coefficients_after_they_settle(build, layout, method):
    A = gaussian(20, 21)
    b, x0 = right_side(A), np.zeros(21)
    seen = iterates(layout(A), b, x0, 150, method=method, lam=0.1)
    assert_follows(seen, reference.ark(A, b, x0, drawn_rows(20, "shuffle", passes=150), 0.1), 20)


@pytest.mark.parametrize("method", ["rk", "ark", "sark"])
def test_damping_adds_a_slack_variable_to_each_row(build, layout, method):
    A, b, _ = problem()
    m, n = A.shape
    options = {} if method == "rk" else {"lam": 0.01}
    seen = iterates(layout(A), b, None, method=method, damp=0.5, **options)
    twin = reference.rk if method == "rk" else reference.ark
    stacked = np.hstack([A, 0.5 * np.eye(m)])
    steps = twin(stacked, b, np.zeros(n + m), drawn_rows(m, "shuffle"), **options)
    assert_follows(seen, (x[:n] for x in steps), m)


@pytest.fixture
def known_lam(monkeypatch):
    monkeypatch.setattr("kzlinop._methods.lam.NEAR_FLOOR", np.inf)


def without_free(A, b, free):
    """The problem for the other unknowns, and the way back to all of x."""
    inverse = np.linalg.pinv(A[:, :free])
    P = np.eye(len(A)) - A[:, :free] @ inverse
    return P @ A[:, free:], P @ b, lambda x: np.r_[inverse @ (b - A[:, free:] @ x), x]


def damping(n, free):
    return np.where(np.arange(n) < free, 0, 0.5)


@pytest.mark.usefixtures("known_lam")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("free", [0, 2])
def test_damped_ark_draws_rows_by_their_norms(build, dtype, storage, free):
    A, b, _ = problem(dtype, m=21)
    seen = iterates(stored_as(A, storage), b, None, method="ark", damp=damping(43, free))
    A, b, restore = without_free(*widened(A, b), free)
    rows = drawn_rows(21, "shuffle", np.sqrt(reference.dual_of(A, 0.5)[1]))
    assert_follows(seen, map(restore, reference.weighted_ark(A, b, rows, 0.5, 0.85)), 21, dtype)


@pytest.mark.usefixtures("known_lam")
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("free", [0, 2])
@pytest.mark.parametrize(("m", "n", "block"), [(31, 143, 32), (90, 100, 46)])
def test_damped_ark_mixes_seldom_where_rows_are_alike(build, dtype, storage, free, m, n, block):
    A, b = random((m, n), dtype), random(m, dtype, 1)
    seen = iterates(stored_as(A, storage), b, None, method="ark", damp=damping(n, free))
    A, b, restore = without_free(A, b, free)
    L = reference.dual_of(A, 0.5)[1]
    steps = reference.block_ark(A, b, drawn_rows(m, "shuffle", L + L.mean()), 0.5, 0.85, block)
    assert_follows(seen, map(restore, steps), m, dtype)


@pytest.mark.parametrize("options", [{"method": "rk"}, {"method": "ark", "lam": 0.01}])
def test_free_columns_are_projected_out_of_the_rows(build, layout, options):
    A, b, _ = problem()
    seen = iterates(layout(A), b, None, damp=damping(43, 3), **options)
    A, b, restore = without_free(A, b, 3)
    twin = getattr(reference, options["method"])
    rest = [options["lam"]] if "lam" in options else []
    steps = twin(np.c_[A, 0.5 * np.eye(31)], b, np.zeros(71), drawn_rows(31, "shuffle"), *rest)
    assert_follows(seen, (restore(x[:40]) for x in steps), 31)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("bounds", [(0, np.inf), (np.linspace(-0.5, 0, 43), 0.3)])
def test_rk_with_bounds_and_damping_clips_as_it_reads(build, dtype, storage, bounds):
    A, b, x0 = problem(dtype)
    seen = iterates(stored_as(A, storage), b, x0, method="rk", bounds=bounds, damp=0.5, relax=0.8)
    steps = reference.clipped_rk(*widened(A, b, x0), drawn_rows(31, "shuffle"), 0.5, bounds, 0.8)
    assert_follows(seen, steps, 31, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES[1:])
def test_long_rows_that_are_prefetched_in_pieces(build, dtype, storage):
    A, b = (
        random((150, 1500), dtype, density=np.linspace(0.01, 0.9, 150)[:, None]),
        random((150, 3), dtype, 1),
    )
    rows, x0 = drawn_rows(150, "shuffle", passes=1), np.zeros(1500)
    for method, rest in [("rk", {}), ("ark", {"lam": 0.01}), ("sark", {"lam": 0.01})]:
        twin = reference.rk if method == "rk" else reference.ark
        *_, expected = twin(*widened(A, b[:, 0]), x0, rows, **rest)
        for given in (b[:, 0], b):
            (x,) = iterates(stored_as(A, storage), given, None, 1, method=method, **rest)
            assert_close(x.reshape(1500, -1)[:, 0], expected, 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_made_of_runs(build, dtype):
    A = banded(1500, 27).astype(dtype)  # large enough to be prefetched
    A.data[::97] = 0
    A.eliminate_zeros()
    dense, b = A.toarray().astype(float), random(1500, dtype)
    x0, rows = np.zeros(1500, dtype), drawn_rows(1500, "shuffle", passes=2)
    assert_follows(
        iterates(A, b, x0, 2, method="rk"), reference.rk(dense, b, x0, rows), 1500, dtype
    )
    seen = iterates(A, b, x0, 2, method="ark", lam=0.01)
    assert_follows(seen, reference.ark(dense, b, x0, rows, 0.01), 1500, dtype)


def test_zero_rows_do_not_count_in_m(layout):
    A, b, x0 = problem()
    padded, b_padded = np.insert(A, [0, 9, 31], 0, axis=0), np.insert(b, [0, 9, 31], 0)
    seen = iterates(layout(padded), b_padded, x0, method="ark", sampling="uniform", lam=0.02)
    assert_follows(seen, reference.ark(A, b, x0, drawn_rows(31, "uniform"), 0.02), 31)


def test_warmup_is_rk_and_then_ark_with_the_papers_estimate(layout):
    A = gaussian(30, 31)
    b, x0, m = right_side(A), np.zeros(31), 30
    rows = drawn_rows(m, "uniform", passes=150)
    warm = list(reference.rk(A, b, x0, rows[: 15 * m]))
    ratio = np.linalg.norm(A @ warm[-1] - b) / np.linalg.norm(A @ warm[5 * m - 1] - b)
    lam = m * (1 - ratio ** (0.5 / (10 * m)))
    seen = iterates(layout(A), b, x0, 150, method="ark", sampling="uniform", lam="warmup")
    for x, y in zip(
        seen, [*warm, *reference.ark(A, b, warm[-1], rows[15 * m :], lam)][m - 1 :: m], strict=True
    ):
        assert_close(x, y, 1e-9)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
def test_cgnr_and_cgmn(build, dtype, storage):
    A, b = random((31, 43), dtype, density=0.5), random(31, dtype, 1)
    tolerance = 1e3 * np.finfo(dtype).eps
    x = iterates(stored_as(A, storage), b, None, 5, method="cgnr")[-1]
    assert_close(x, reference.cgnr(*widened(A, b), 5), tolerance)
    x = iterates(stored_as(A, storage), b, None, 5, method="cgmn", relax=1.2)[-1]
    assert_close(x, reference.cgmn(*widened(A, b), 5, [list(range(31))], 1.2), tolerance)


def test_cgmn_adds_up_its_parts():
    A, b = random((30, 43)), random(30, seed=1)
    parts = np.arange(30).reshape(3, 10).tolist()
    x = iterates(A, b, None, 5, method="cgmn", workers=3)[-1]
    assert_close(x, reference.cgmn(A, b, 5, parts), 1e-12)


def test_bounds_hold_after_every_row_step(build, layout):
    A, b, x0 = problem()
    bounds = (np.linspace(-0.5, 0, 43), 0.3)
    seen = iterates(layout(A), b, x0, method="rk", bounds=bounds, relax=0.8)
    steps = reference.rk(A, b, np.clip(x0, *bounds), drawn_rows(31, "shuffle"), 0.8, bounds)
    assert_follows(seen, steps, 31)


@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
@pytest.mark.parametrize(("method", "share"), [("rk", 0), ("ark", 1), ("ark", 0), ("sark", 0.5)])
def test_mean_error_respects_the_papers_bounds(shape, method, share):
    A, m, passes = gaussian(*shape), shape[0], 40
    b, least = right_side(A), least_eigenvalue(A)
    solution, lam = np.linalg.pinv(A) @ b, share * least
    errors = np.zeros((100, passes))
    for seed, row in enumerate(errors):
        seen = []
        options = {} if method == "rk" else {"lam": lam}
        solve(
            A, b, method=method, sampling="uniform", rtol=0, maxiter=passes, rng=seed,
            callback=seen.append, **options,
        )  # fmt: skip
        row[:] = np.linalg.norm(np.array(seen) - solution, axis=1) ** 2
    steps = m * np.arange(1, passes + 1)
    start = solution @ np.linalg.pinv(A.T @ A, 1e-10) @ solution
    if method == "rk":
        bound = (1 - least / m) ** steps * (solution @ solution)
    elif lam == 0:
        bound = 4 * m**2 * start / steps**2
    else:
        half = np.sqrt(lam) / (2 * m)
        bound = 4 * lam * start / ((1 + half) ** steps - (1 - half) ** steps) ** 2
    assert np.all(errors.mean(axis=0) <= bound)


@pytest.mark.parametrize(("dtype", "power"), [("d", 600), ("d", -600), ("f", 80), ("f", -80)])
@pytest.mark.parametrize("method", ["rk", "ark", "sark", "cgnr", "cgmn"])
def test_iterates_do_not_depend_on_the_scale(layout, dtype, power, method):
    A, b, x0 = problem(dtype)
    plain = iterates(layout(A), b, x0, 4, method=method)
    scaled = iterates(layout(A * 2.0**power), b * 2.0**power, x0, 4, method=method)
    assert_close(np.array(scaled), np.array(plain), 200 * np.finfo(dtype).eps)
