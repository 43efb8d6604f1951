"""Proximal Kaczmarz and the lasso's coordinate descent, through `solve`.

Each test also asks which stages ran, so that no other method can make it pass.
"""

import numpy as np
import problems
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_close
from scipy.optimize import LinearConstraint

from kzlinop import (
    L1,
    RowOperator,
    Status,
    Tikhonov,
    TotalVariation,
    _kernels,
    ark,
    differences,
    solve,
)
from kzlinop._driver import gap_tracker
from kzlinop._methods.packing import try_packing
from kzlinop._methods.proximal import passes, rows
from kzlinop._operators.stored import StoredRows
from kzlinop._precondition import Unsuitable
from kzlinop._precondition.overlap import OverlappingRows
from kzlinop._strategy import nonsmooth, tables

SIDE = 16
SHAPE, N = (SIDE, SIDE), SIDE * SIDE
SCAN = problems.tomography(SIDE, 10)
DATA = problems.with_noise(SCAN @ problems.phantom(SIDE).ravel(), 0.02)
TV = TotalVariation(0.05, SHAPE)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """A small problem would run on to rounding level, and never use the estimate of its gap."""
    monkeypatch.setattr(gap_tracker, "CHEAP_RUN", 0)


def by_ark(A, b, **options):
    result = solve(A, b, method="ark", rng=0, **options)
    assert result.success, result.message
    assert {(stage.method, stage.preconditioner) for stage in result.stages} == {("ark", None)}
    return result


def least(A, b, **options):
    """By the augmented Lagrangian with factorizations, which Clarabel referees elsewhere."""
    result = solve(A, b, M="factor", rtol=1e-10, **options)
    assert result.success
    assert {s.method for s in result.stages if s.iterations} == {"augmented Lagrangian"}
    return result


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("strength", [0.005, 0.05, 0.5])
@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_stops_within_the_tolerance_and_soon_after(isotropic, strength, rtol):
    options = {"penalty": TotalVariation(strength, SHAPE, isotropic), "bounds": (0, None)}
    result, best = by_ark(SCAN, DATA, rtol=rtol, **options), least(SCAN, DATA, **options)
    assert result.objective <= best.objective * (1 + rtol)
    early = solve(
        SCAN, DATA, method="ark", rng=0, rtol=0, maxiter=result.iterations // 3, **options
    )
    assert early.objective > best.objective * (1 + rtol)
    assert result.x.min() == 0


MASS = LinearConstraint(np.ones((1, N)), 30, 30)
RNG = np.random.default_rng(0)
COMBINATIONS = {
    "damp and prior": {"penalty": TV, "damp": 0.7, "prior": RNG.random(N)},
    "a damp for each unknown": {"penalty": TV, "damp": RNG.random(N)},
    "weights": {"penalty": TV, "weights": RNG.random(len(DATA)) * (RNG.random(len(DATA)) < 0.9)},
    "a start": {"penalty": TV, "x0": RNG.random(N), "bounds": (0.1, 0.8)},
    "three penalties": {"penalty": [L1(0.1), TV, Tikhonov(0.3, differences(SHAPE, 2))]},
    "L1 rows": {"penalty": L1(0.03, differences(SHAPE, 2))},
    "a volume": {"penalty": TotalVariation(0.05, (4, 8, 8))},
    "an equality": {"penalty": TV, "constraints": [MASS, MASS], "bounds": (0, None)},
    "inequalities": {"damp": 0.5, "constraints": LinearConstraint(differences(SHAPE), -0.3, 0.3)},
}


@pytest.mark.parametrize("name", COMBINATIONS)
def test_terms_combine(name):
    options = COMBINATIONS[name]
    result, best = by_ark(SCAN, DATA, rtol=1e-6, **options), least(SCAN, DATA, **options)
    assert result.objective == pytest.approx(best.objective, rel=1e-6)
    if name == "an equality":
        assert result.x.sum() == pytest.approx(30, rel=1e-6)
        assert result.multipliers.sum() == pytest.approx(best.multipliers.sum(), rel=1e-2)


def mapped(folder):
    np.save(folder / "A.npy", SCAN.toarray())
    return np.load(folder / "A.npy", mmap_mode="r")


FORMS = {
    "dense": lambda _: SCAN.toarray(),
    "single": lambda _: SCAN.astype(np.float32),
    "mapped": mapped,
    "row operator": lambda _: RowOperator(SCAN.shape, lambda rows: SCAN[rows], dtype=float),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_matrix(form, tmp_path):
    A = FORMS[form](tmp_path)
    result = by_ark(A, DATA.astype(A.dtype), penalty=TV, bounds=(0, None), rtol=1e-4)
    assert result.x.dtype == A.dtype
    best = least(SCAN, DATA, penalty=TV, bounds=(0, None))
    assert result.objective == pytest.approx(best.objective, rel=1e-4)


def test_each_right_hand_side_has_its_own_rho():
    B = DATA[:, None] * [1, 30, 0, 0.1]
    result = by_ark(SCAN, B, penalty=TV, rtol=1e-5)
    best = [least(SCAN, b, penalty=TV).objective if b.any() else 0 for b in B.T]
    assert result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("of_A", "of_x"), [(2.0**-200, 2.0**150), (2.0**100, 2.0**-60)])
def test_units_change_nothing(of_A, of_x):
    plain = by_ark(SCAN, DATA, penalty=TV, rtol=1e-4)
    penalty = TotalVariation(0.05 * of_A**2 * of_x, SHAPE)
    result = by_ark(of_A * SCAN, of_A * of_x * DATA, penalty=penalty, rtol=1e-4)
    assert result.iterations == plain.iterations
    assert_close(result.x / of_x, plain.x, 1e-9)


@pytest.mark.parametrize("first", [0.02, 50])
def test_a_poor_first_rho_costs_little(first, monkeypatch):
    usual = by_ark(SCAN, DATA, penalty=TV, rtol=1e-6).iterations
    monkeypatch.setattr(passes, "FIRST_RHO", first)
    assert by_ark(SCAN, DATA, penalty=TV, rtol=1e-6).iterations < 3 * usual
    monkeypatch.setattr(passes, "AGILITY", 0)
    fixed = solve(SCAN, DATA, method="ark", rng=0, penalty=TV, rtol=1e-6, maxiter=3 * usual)
    assert not fixed.success


def test_too_fast_a_centre_is_slowed_down(monkeypatch):
    monkeypatch.setattr(passes, "SPEED", 7.9)
    by_ark(SCAN, DATA, penalty=TV, rtol=1e-4, maxiter=400)


def test_denoising_does_not_pump_rho():
    """Its best ρ grows without limit, and one that swings with it undoes the progress."""
    image = problems.with_noise(problems.phantom(48).ravel() + 0.5, 0.05)
    A, penalty = scipy.sparse.identity(48 * 48, format="csr"), TotalVariation(0.03, (48, 48))
    by_ark(A, image, penalty=penalty, rtol=1e-7, maxiter=400)


@pytest.mark.parametrize("seed", range(4))
def test_raw_units_are_slow_but_do_not_diverge(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((120, 30)) * 10 ** rng.uniform(-3, 3, 30)
    A *= 10 ** rng.uniform(-2, 0, (120, 1))
    b = A @ (rng.standard_normal(30) / np.linalg.norm(A, axis=0)) + 0.01 * rng.standard_normal(120)
    result = solve(A, b, method="ark", rng=0, penalty=L1(1e-6), rtol=1e-9, maxiter=600)
    assert result.stages[0].iterations > 100
    assert result.objective < b @ b / 2


def test_a_contradiction_is_found():
    constraints = [MASS, LinearConstraint(np.eye(N), -np.inf, 0.1)]
    assert solve(SCAN, DATA, method="ark", constraints=constraints).status is Status.INCONSISTENT


def test_watching_changes_nothing():
    seen = []
    watched = by_ark(SCAN, DATA, penalty=TV, rtol=1e-4, callback=seen.append, history=True)
    x, info = ark(SCAN, DATA, penalty=TV, rtol=1e-4, rng=0)
    assert info == 0
    assert len(seen) == watched.iterations
    np.testing.assert_array_equal(x, watched.x)


@pytest.mark.parametrize("option", [{"lam": 0.1}, {"sampling": "uniform"}])
def test_the_papers_parameters_are_refused(option):
    with pytest.raises(ValueError, match="lam and sampling"):
        solve(SCAN, DATA, penalty=TV, **option)


def stacked(L, strength):
    return np.vstack([SCAN.toarray(), strength * L.toarray()]), np.pad(DATA, (0, L.shape[0]))


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_smoothing_finds_the_solution_nearest_the_start(dtype):
    """A few rays, each measured twice, and the differences along one axis leave a null space."""
    A, L = problems.tomography(SIDE, 2)[np.arange(5, 14).repeat(2)], differences(SHAPE)[: N - SIDE]
    A = (A * (1 + 1j if dtype is complex else 1)).astype(dtype)
    b, start = (A @ RNG.random(N) + RNG.random(18)).astype(dtype), RNG.random(N).astype(dtype)
    stack = np.vstack([A.toarray(), 2 * L.toarray()])
    assert np.linalg.matrix_rank(stack) < N
    nearest = start + np.linalg.pinv(stack) @ (np.pad(b, (0, L.shape[0])) - stack @ start)
    rtol = 1e-3 if dtype is np.float32 else 1e-7
    result = solve(A, b, x0=start, method="ark", rng=0, penalty=Tikhonov(2, L), rtol=rtol)
    assert result.success
    assert result.stages[0].method == "ark"
    assert_close(result.x, nearest, 30 * rtol)


@pytest.mark.parametrize("damp", [0, 0.5])
def test_smoothing_within_bounds(damp):
    A, b = stacked(L := differences(SHAPE), 0.5)
    best = scipy.optimize.nnls(np.vstack([A, damp * np.eye(N)]), np.pad(b, (0, N)))[0]
    result = by_ark(SCAN, DATA, penalty=Tikhonov(0.5, L), damp=damp, bounds=(0, None), rtol=1e-6)
    assert_close(result.x, best, 1e-5)
    np.testing.assert_array_equal(result.x == 0, best == 0)


TEXT = problems.tfidf(problems.word_counts(400, 1500))
LABELS = np.sign(problems.right_side(TEXT))
LASSOS = {
    "plain": {},
    "not negative": {"bounds": (0, None)},
    "a box without zero": {"bounds": (np.where(np.arange(1500) % 50, -1.0, 0.1), 2.0)},
    "elastic net": {"damp": 0.3, "prior": 0.01},
    "a start": {"x0": RNG.standard_normal(1500)},
    "weights": {"weights": RNG.random(400)},
}


@pytest.mark.parametrize("free", [0, 3])
@pytest.mark.parametrize("name", LASSOS)
def test_the_lasso_by_coordinate_descent(name, free, monkeypatch):
    monkeypatch.setattr(tables, "nonsmooth_table", lambda _: [nonsmooth.LASSO])
    options, caps = LASSOS[name], np.where(np.arange(1500) < free, 0, 0.2)
    result = solve(TEXT, LABELS, penalty=L1(caps), rtol=1e-12, **options)
    assert result.success
    assert [stage.method for stage in result.stages] == ["coordinate descent"]
    # The conditions for a minimum: a proximal gradient step leaves x where it is.
    x = result.x
    slope = TEXT.T @ (options.get("weights", 1) * (LABELS - TEXT @ x))
    moved = x + slope - options.get("damp", 0) ** 2 * (x - options.get("prior", 0))
    lower, upper = options.get("bounds", (None, None))
    shrunk = np.sign(moved) * np.maximum(abs(moved) - caps, 0)
    shrunk = shrunk.clip(-np.inf if lower is None else lower, upper)
    assert_close(x, shrunk, 1e-6)
    np.testing.assert_array_equal(x == 0, shrunk == 0)
    assert 0.5 < np.mean(x == 0) < 1


@pytest.mark.parametrize(
    ("A", "penalty", "method"),
    [
        (TEXT, L1(0.2), "coordinate descent"),
        (problems.tomography(64, 16), TotalVariation(0.1, (64, 64)), "ark"),
    ],
)
def test_auto_opens_with_the_method_that_suits(A, penalty, method):
    result = solve(A, problems.right_side(A), penalty=penalty, rtol=1e-3)
    assert result.success
    assert result.stages[0].method == method


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("smooth", [False, True])
def test_packed_rows_give_the_same_iterates(smooth, dtype, monkeypatch):
    """`M=None` makes no packed copy."""
    A, shape, made = problems.tomography(40, 30).astype(dtype), (40, 40), []
    monkeypatch.setattr(rows, "try_packing", lambda *given: made.append(1) or try_packing(*given))
    b = problems.with_noise(A @ problems.phantom(40).ravel(), 0.02).astype(dtype)
    penalty = Tikhonov(2, differences(shape)) if smooth else L1(1.0)
    options = {"penalty": penalty, "bounds": (0, None), "weights": 1 + RNG.random(len(b))}
    packed, plain = (
        solve(A, b, method="ark", rng=0, rtol=0, maxiter=9, M=M, **options) for M in ("auto", None)
    )
    assert made == [1]
    assert_close(packed.x, plain.x, 1000 * np.finfo(dtype).eps)


def test_workers_share_a_pass_and_repeat_their_bits():
    A, penalty = problems.tomography(160, 24), TotalVariation(0.5, (160, 160))
    A = A[np.diff(A.indptr) > 130]
    b = problems.with_noise(A @ problems.phantom(160).ravel(), 0.02)
    one, two, again = (by_ark(A, b, penalty=penalty, rtol=1e-2, workers=k) for k in (1, 2, 2))
    np.testing.assert_array_equal(two.x, again.x)
    assert not np.array_equal(one.x, two.x)
    assert two.objective == pytest.approx(one.objective, rel=1e-2)
    assert two.iterations < 1.2 * one.iterations


def test_a_start_near_the_minimum_saves_passes():
    cold = by_ark(SCAN, DATA, penalty=TV, rtol=1e-4)
    assert by_ark(SCAN, DATA, penalty=TV, rtol=1e-4, x0=cold.x).iterations < 0.8 * cold.iterations


@pytest.fixture(scope="module")
def many_views():
    """A scan that is too large to factor quickly, with its smoothing penalty."""
    A = problems.tomography(72, 72)
    b = problems.with_noise(A @ problems.phantom(72).ravel(), 0.02)
    return A, b, differences((72, 72))


@pytest.mark.parametrize("by_hand", [False, True])
def test_auto_smooths_a_scan_in_fewer_passes_than_cg(many_views, by_hand):
    A, b, L = many_views
    stack = scipy.sparse.vstack([A, L], format="csr"), np.pad(b, (0, L.shape[0]))
    result = solve(*stack, M=None) if by_hand else solve(A, b, penalty=Tikhonov(1, L), M=None)
    by_cg = solve(*stack, method="cgnr", lstsq=True)
    assert result.status is by_cg.status is Status.LEAST_SQUARES
    assert result.method == "ark"
    assert result.iterations < 0.7 * by_cg.iterations
    assert_close(result.x, by_cg.x, 1e-4)


def test_auto_smooths_a_scan_within_bounds(many_views):
    A, b, L = many_views
    result = solve(A, b, penalty=Tikhonov(0.5, L), bounds=(0, None), M=None)
    assert (result.status, result.method, result.x.min()) == (Status.LEAST_SQUARES, "ark", 0)


@pytest.mark.parametrize("kind", ["few views", "one large singular value", "raw units"])
def test_the_analysis_leaves_other_matrices_to_cg(many_views, kind):
    A = problems.tomography(72, 8) if kind == "few views" else many_views[0].copy()
    if kind == "one large singular value":
        A = RNG.random((400, 50))
    elif kind == "raw units":
        A.data *= np.logspace(0, 2, A.shape[1])[A.indices]
    rows = StoredRows(A, A.dtype, _kernels.active)
    rows.measure()
    with pytest.raises(Unsuitable, match="scaling" if kind == "raw units" else "singular values"):
        OverlappingRows(rows, 0.0).analyse()
