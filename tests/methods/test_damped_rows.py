"""Row methods with damping: ARK's known rate, the duality gap, and rk within bounds."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import DTYPES, assert_close, fit_error, nearest, random
from problems import right_side, tfidf, tomography, with_noise, word_counts

from kzlinop import Status, _kernels, solve
from kzlinop._methods.damped_ark import capped, spread_of

pytestmark = pytest.mark.usefixtures("as_if_large")


def ran(result):
    return [stage.method for stage in result.stages if stage.iterations]


def gradient_bound(A, b, x, damp):
    """On the error of the fit, over the residual."""
    r = b - A @ x
    gradient = A.T @ r - damp**2 * x
    return np.linalg.norm(gradient) / damp / np.hypot(np.linalg.norm(r), damp * np.linalg.norm(x))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(150, 80), (80, 150)])
@pytest.mark.parametrize("name", ["rk", "ark", "sark", "cgmn"])
def test_the_duality_gap_is_a_bound_and_not_a_loose_one(form, dtype, shape, name):
    A, b = random(shape, dtype) + 1, random(shape[0], dtype, 1)
    x0, rtol = random(shape[1], dtype, 2), 1e-3 if A.real.itemsize == 4 else 1e-9
    result = solve(form(A), b, x0=x0, damp=6.0, method=name, rtol=rtol, rng=0)
    assert result.status is Status.LEAST_SQUARES
    assert ran(result) == [name]
    assert (rtol / 30 if name == "ark" else 0) < fit_error(A, b, result.x, 6.0, x0) <= rtol


def with_long_rows():
    return scipy.sparse.csr_array(
        random((300, 200), density=0.05) * np.r_[[100] * 3, [1] * 297][:, None]
    )


@pytest.mark.parametrize(
    "make", [lambda: word_counts(200, 500), lambda: tomography(20, 24), with_long_rows]
)
def test_the_passes_are_known_from_the_norms(make):
    A = make()
    b = with_noise(right_side(A), 0.1)
    spread = np.hypot(scipy.sparse.linalg.norm(A, axis=1), 1).mean()
    result = solve(A, b, damp=1.0, method="ark", rtol=1e-8, rng=0)
    assert fit_error(A, b, result.x, 1.0) <= 1e-8
    assert ran(result) == ["ark"]
    assert result.iterations < 1.3 * spread * np.log(1e8)


def test_rows_that_need_no_damping_are_not_slowed_by_a_small_one():
    A, b = random((100, 400)) * np.logspace(0, 2, 100)[:, None], random(100, seed=1)
    result = solve(A, b, damp=1e-2, method="ark", rtol=1e-8, rng=0)
    assert ran(result) == ["ark"]
    assert result.success
    assert result.iterations < 60


def test_an_iterate_that_has_drifted_from_its_dual_is_no_success(monkeypatch):
    """A null vector in x changes neither residual, so only the product with Aᴴ can show it."""
    from kzlinop._methods.damped_ark import DampedArk

    A, b = random((40, 90)), random(40, seed=1)
    null, iterate = np.r_[np.linalg.svd(A)[2][-1], np.zeros(40)][:, None], DampedArk.iterate
    monkeypatch.setattr(DampedArk, "iterate", lambda self: iterate(self) + 1e-4 * null)
    result = solve(A, b, damp=3.0, method="ark", rtol=1e-8, rng=0)
    assert len(result.stages) > 1
    assert fit_error(A, b, result.x, 3.0) <= 1e-8


def test_beyond_the_reach_of_single_precision_it_ends():
    A, b = random((150, 120), np.float32), random(150, np.float32, 1)
    result = solve(A, b, damp=2.0, method="ark", rtol=1e-12, rng=0)
    assert result.iterations < 3000
    assert fit_error(A, b, result.x, 2.0) < 1e-5


@pytest.mark.parametrize("power", [-500, 500])
def test_iterates_do_not_depend_on_the_scale(power):
    A, b, damp = random((50, 60)), random(50, seed=1), np.r_[0, np.full(59, 2.0)]
    for d in (2.0, damp):
        plain, scaled = (
            solve(A * c, b * c, damp=d * c, method="ark", rng=0) for c in (1, 2.0**power)
        )
        assert scaled.iterations == plain.iterations
        assert_close(scaled.x, plain.x, 1e-10)


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("spread", [0.9, 2, 15])
def test_a_cap_gives_the_spread_that_is_asked_for(blocks, spread):
    ratios = np.logspace(0, 2, 500)
    cut = capped(ratios, spread, blocks)
    assert spread_of(cut, blocks) == pytest.approx(spread)
    assert np.array_equal(cut, np.minimum(ratios, cut.max()))


@pytest.mark.parametrize("tile", [0, 8])
def test_each_row_gets_its_share_of_a_pass(tile):
    odds = np.linspace(0.1, 1.9, 100)
    sampler = _kernels.Sampler(np.arange(100), np.random.SFC64(0), False, tile, odds)
    counts = np.array([sampler() or np.bincount(sampler.order, minlength=100) for _ in range(999)])
    assert np.all((np.floor(odds) <= counts) & (counts <= np.ceil(odds)))
    assert np.abs(counts.mean(axis=0) - odds).max() < 0.06
    assert np.any(np.diff(sampler.order) < 0)


def test_overlapping_neighbours_do_not_slow_a_large_run():
    """Many short rows, which would go by tiles without damping."""
    line = scipy.sparse.diags([1.0, 3, 4, 3, 1], range(-2, 3), (130, 130)) / 12
    A, damp = scipy.sparse.kron(line, line, "csr"), 0.03
    b = with_noise(right_side(A), 0.02)
    result = solve(A, b, damp=damp, method="ark", rtol=1e-6, rng=0)
    assert gradient_bound(A, b, result.x, damp) < 1e-4
    assert result.iterations < 1.6 * 0.25 / damp * np.log(1e6)


@pytest.mark.parametrize("options", [{}, {"relax": 0.5}, {"sampling": "cyclic"}, {"M": "columns"}])
@pytest.mark.parametrize("bounds", [(0, np.inf), (0.1, np.linspace(0.2, 1, 50))])
def test_rk_reaches_the_minimum_within_bounds(form, options, bounds):
    A, B, x0 = random((40, 50)), random((40, 3), seed=1), random(50, seed=2)
    seen = []
    result = solve(
        form(A), B, x0=x0, damp=2.0, bounds=bounds, method="rk", rtol=1e-7, rng=0,
        callback=seen.append, **options,
    )  # fmt: skip
    assert result.success
    assert ran(result) == ["rk"]
    assert all(np.array_equal(x.T, np.clip(x.T, *bounds)) for x in seen)
    for b, x in zip(B.T, result.x.T, strict=True):
        stacked = np.vstack([A, 2 * np.eye(50)]), np.r_[b, 2 * x0]
        assert_close(x, scipy.optimize.lsq_linear(*stacked, bounds, "bvls", 1e-14).x, 1e-5)


def test_greedy_steps_find_no_bounded_minimum():
    with pytest.raises(ValueError, match="damp and greedy steps"):
        solve(np.eye(3), np.ones(3), damp=1.0, bounds=(0, 1), sampling="greedy")


class TestAuto:
    A = tfidf(word_counts(2500, 6000))
    b = random(2500)

    @pytest.mark.parametrize("workers", [1, 2])
    def test_text_is_for_ark(self, workers):
        counts = word_counts(2500, 6000)
        for A, damp in [(self.A, 1.0), (counts, 5.0)]:
            result = solve(A, self.b, damp=damp, rtol=1e-7, workers=workers)
            assert result.method == "ark"
            assert result.iterations - result.stages[-1].iterations <= 6
            assert gradient_bound(A, self.b, result.x, damp) < 1e-5

    def test_so_is_text_with_an_intercept(self):
        A = scipy.sparse.hstack([np.ones((2500, 1)), self.A], format="csr")
        result = solve(A, self.b + 5, damp=np.r_[0, np.ones(6000)], rtol=1e-7)
        assert ran(result) == ["ark"]
        assert abs((self.b + 5 - A @ result.x).sum()) < 1e-9

    def test_it_gives_way_where_dependent_rows_break_its_promise(self):
        A = word_counts(1500, 12_000)
        A = scipy.sparse.vstack([A, A[:100]], format="csr")
        result = solve(A, self.b[:1600], damp=1e-3, M=None, rtol=1e-6)
        assert result.success
        assert ran(result)[:3] == ["cgnr", "ark", "cgnr"]
        assert result.stages[1].iterations <= 128

    def test_unit_columns_that_do_not_help_do_not_keep_it_from_running(self):
        A = tomography(64, 120)
        A = A @ scipy.sparse.diags(np.where(np.arange(64 * 64) % 7, 1, 0.05))
        result = solve(A, with_noise(right_side(A), 0.05), damp=1.0, rtol=1e-6)
        assert result.method == "ark"
        assert sum(stage.iterations for stage in result.stages if stage.method != "ark") < 20

    def test_it_repeats_without_a_seed(self):
        first, second = (solve(self.A, self.b, damp=1.0) for _ in range(2))
        assert first.method == "ark"
        assert np.array_equal(first.x, second.x)

    @pytest.mark.parametrize("shape", [(1200, 300), (300, 1200)])
    def test_a_small_damp_on_a_well_conditioned_matrix_is_not(self, shape):
        A, b = random(shape), random(shape[0], seed=1)
        result = solve(A, b, damp=1.0, M=None, rtol=1e-8)
        assert ran(result) == ["cgnr"]
        assert_close(result.x, nearest(A, b, damp=1.0), 1e-6)
