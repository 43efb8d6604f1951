"""The kernels below the public calls."""

import functools
import itertools
import math

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, STORAGES, assert_close, random, stored_as, with_spectrum
from scipy.stats import chisquare

from kzlinop import _kernels, solve
from kzlinop._kernels import Batch, Estimates, Termination
from kzlinop._methods import Cgnr, ark
from kzlinop._operators import sliced
from kzlinop._operators.sliced import arrange
from kzlinop._options import Options
from kzlinop._precondition import ColumnScaling, RowScaling, Start
from kzlinop._solve import System


def matrix_of(A):
    if isinstance(A, np.ndarray):
        return _kernels.Matrix(*A.shape, A)
    return _kernels.Matrix(*A.shape, A.data, A.indices, A.indptr)


def threads(dtype):
    """One type is enough to test threads, which wait long for each other on a busy machine."""
    return 2 if dtype is np.float64 else 1


def cuts_for(kernel, start, stop):
    return np.linspace(start, stop, kernel.batch.parts + 1).astype(int).tolist()


def aimed(kernel, A, order=None):
    return kernel.aim(matrix_of(A), order, cuts_for(kernel, 0, A.shape[0]))


def run(kernel, A, storage, order=None, blocks=0):
    """One pass over a dense A: stored whole, or fetched in that many blocks."""
    if not blocks:
        return aimed(kernel, stored_as(A, storage), order)()
    edges = np.linspace(0, len(A), blocks + 1).astype(int)
    spans = list(itertools.pairwise(edges))[:: -1 if kernel.backward else 1]
    for span in spans:
        block = stored_as((A if order is None else A[order])[slice(*span)], storage)
        ends = span == spans[0], span == spans[-1]
        kernel.aim(matrix_of(block), order, cuts_for(kernel, *span), span[0], *ends)()


def filled(batch, length, seed):
    v = batch.zeros(length)
    v[...] = random(v.shape, batch.dtype, seed)
    return v


def badly_scaled(shape, dtype, sides="rows columns"):
    """A, with the scales whose squares leave its type's range, and the scaled matrix."""
    rng, (m, n) = np.random.default_rng(3), shape
    extreme = 25 if np.finfo(dtype).bits == 32 else 200
    rows = 10 ** rng.uniform(-3, 3, m) if "rows" in sides else np.ones(m)
    columns = 10 ** rng.uniform(-extreme, extreme, n) if "columns" in sides else np.ones(n)
    A = (random(shape, dtype, density=0.6) / rows[:, None] / columns).astype(dtype)
    A[m // 3] = 0
    scales = [rows if "rows" in sides else None, columns if "columns" in sides else None]
    for scale in scales:
        if scale is not None:
            scale[len(scale) // 2] = 0
    return A, scales, (A * columns * rows[:, None]).astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("layout", [(1, 1, 1), (1, 1, 3), (2, 1, 1), (1, 8, 2), (2, 8, 1)])
def test_products_at_every_row_length(build, dtype, storage, layout):
    for n in (1, 2, 7, 8, 17, 33, 70):
        A = np.tril(random((n + 6, n), dtype), -2)
        tolerance = 50 * np.finfo(dtype).eps
        batch, weights = (
            Batch(build, A.dtype, *A.shape, *layout, threads(dtype)),
            np.linspace(1, 2, len(A)),
        )
        norms = np.empty(len(A))
        run(_kernels.Scan(batch, norms), A, storage)
        assert_close(norms, np.linalg.norm(A, axis=1), tolerance)
        x, q, t = filled(batch, n, 1), batch.zeros(len(A)), batch.zeros(n)
        run(_kernels.Product(batch, weights, x, q, t), A, storage)
        C = weights[:, None] * A
        assert_close(q, C @ x, tolerance)
        assert_close(t, C.conj().T @ C @ x, tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("sides", ["rows", "columns", "rows columns"])
def test_scaled_products_and_norms(build, dtype, storage, sides):
    A, scales, C = badly_scaled((1300, 19), dtype, sides)
    close = functools.partial(assert_close, tolerance=100 * np.finfo(dtype).eps)
    for layout, blocks in itertools.product([(1, 1, 1), (2, 8, 3)], (0, 3)):
        batch = Batch(build, A.dtype, *A.shape, *layout, threads(dtype))
        x, q, t, b = (
            filled(batch, 19, 1),
            batch.zeros(1300),
            batch.zeros(19),
            filled(batch, 1300, 2),
        )
        run(_kernels.Product(batch, 0.5, x, q, t).scale(*scales), A, storage, blocks=blocks)
        close(q, C @ x / 2)
        close(t, C.conj().T @ q / 2)
        run(_kernels.Product(batch, 1.0, x, q, None, b).scale(*scales), A, storage, blocks=blocks)
        close(q, b - C @ x)
        weights = np.linspace(1, 2, 1300)
        run(_kernels.Product(batch, weights, None, b, t).scale(*scales), A, storage, blocks=blocks)
        close(t, C.conj().T * weights @ b)

        norms = np.empty(1300)
        run(_kernels.Scan(batch, norms).scale(*scales), A, storage, blocks=blocks)
        close(norms, np.linalg.norm(C, axis=1))


def row_steps(name, batch, weights, damp, dense):
    """A kernel of that name, and a function that gives its result."""
    m, unknowns = batch.m, batch.n + (batch.m if damp else 0)
    rhs, x = filled(batch, m, 1), filled(batch, unknowns, 2)
    system = (batch, weights, rhs, damp, Estimates(batch))
    if name == "Projections":
        return _kernels.Projections(*system, x, 0.9), lambda: x
    if name == "forward":
        return _kernels.Sweep(batch, weights, None, damp, x, 0.9, x.copy(), rhs), lambda: rhs
    if name == "backward":
        return _kernels.Sweep(batch, weights, rhs, damp, x, 0.9), lambda: x
    kernel = getattr(_kernels, name)(*system, m, dense if name == "Momentum" else 5)
    kernel.settle(m / 100)
    return kernel, kernel.iterate


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    "name", ["Projections", "forward", "backward", "Momentum", "CachedMomentum"]
)
def test_scaled_steps_are_those_on_the_scaled_matrix(build, dtype, storage, name):
    # test_paper_algorithms checks the unscaled steps. Each pass here takes several chunks.
    sweeps = name in ("forward", "backward")
    for shape, layout, damp, shuffled, blocks, sides in [
        ((1100, 5), (1, 1, 1), 0, False, 0, "rows columns"),
        ((333, 41), (1, 1, 3), 0, True, 0, "rows columns"),
        ((333, 41), (2, 8, 2), 0.5, True, 0, "rows columns"),
        ((333, 41), (2, 1, 1), 0, True, 2, "rows"),
        ((7, 33_000), (1, 1, 1), 0, False, 0, "columns"),
        ((700, 41), (1, 1, 2), 0, False, 0, "columns"),
        ((700, 41), (1, 1, 1), 0.5, True, 2, "columns"),
    ]:
        A, scales, C = badly_scaled(shape, dtype, sides)
        batch = Batch(
            build, A.dtype, *shape, *layout[:2], layout[2] if sweeps else 1, threads(dtype)
        )
        order = np.random.default_rng(0).permutation(len(A)) if shuffled else None
        weights = 1 / (1 + np.linalg.norm(C, axis=1).astype(float))
        if sweeps and shuffled:
            weights = weights[order]
        kernel, result = row_steps(name, batch, weights, damp, storage == "dense")
        run(kernel.scale(*scales), A, storage, order, blocks)
        kernel, expected = row_steps(name, batch, weights, damp, storage == "dense")
        run(kernel, C, storage, order)
        # Fused multiply-adds round the two differently, and momentum keeps each step's error.
        assert_close(result(), expected(), max(len(A), 500) * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("layout", "damp", "blocks"), [((1, 1), 0, 0), ((2, 8), 0.5, 0), ((2, 1), 0, 3)]
)
def test_momentum_by_blocks(build, dtype, storage, layout, damp, blocks):
    m, block, A = 45, 12, random((45, 37), dtype, density=0.5)
    C = np.hstack([A, damp * np.eye(m)]) if damp else A
    batch, weights = Batch(build, A.dtype, *A.shape, *layout), 1 / np.linalg.norm(C, axis=1)
    rhs, weights = filled(batch, m, 1), weights.astype(float)
    kernel = _kernels.BlockMomentum(batch, weights, rhs, damp, Estimates(batch), m, block)
    x = v = filled(batch, C.shape[1], 2)
    kernel.restart(x)
    for seed, lam in enumerate([0.5, 0.5, 0.1, 0.1]):
        order = np.random.default_rng(seed).permutation(m)
        kernel.settle(lam, 0.8)
        run(kernel, A, storage, order, blocks)
        rate, gamma = math.sqrt(lam / 0.8) / m, 1 / math.sqrt(lam * 0.8)
        share = (1 - ((1 - rate) / (1 + rate)) ** (m / 4)) / 2
        for position, i in enumerate(order):
            if position % block == 0:
                x, v = x + share * (v - x), v + share * (x - v)
            row = weights[i] * C[i]
            step = row.conj()[:, None] * (row @ x - rhs[:, i])[:, None]
            x, v = x - step, v - gamma * step
        assert_close(kernel.iterate(), x, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(120, 100), (100, 120), (300, 100)])
def test_blocks_cost_ark_few_passes_and_keep_the_nearest_solution(monkeypatch, shape):
    A = random(shape)
    b = A @ random(shape[1], seed=1)
    by_blocks = solve(A, b, method="ark", rtol=1e-13, rng=0)
    monkeypatch.setattr(ark, "SHORTEST_BLOCK", math.inf)
    by_steps = solve(A, b, method="ark", rtol=1e-13, rng=0)
    assert not np.array_equal(by_blocks.x, by_steps.x)
    assert by_blocks.iterations <= 1.15 * by_steps.iterations
    assert_close(by_blocks.x, np.linalg.pinv(A) @ b, 1e-11)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("sides", ["", "rows", "columns", "rows columns"])
def test_column_squares(build, dtype, storage, sides):
    for n, parts, blocks in [(1, 1, 0), (23, 1, 0), (23, 3, 0), (16, 2, 3)]:
        A, (rows, columns), _ = badly_scaled((51, n), dtype, sides)
        C = A.astype(complex) * (1 if columns is None else columns)
        C *= 1 if rows is None else rows[:, None]
        batch = Batch(build, A.dtype, *A.shape, 2, 1, parts, threads(dtype))
        for largest, expected in [
            (False, 0.5 + np.sum(np.abs(C) ** 2, axis=0)),
            (True, np.max([np.abs(C.real), np.abs(C.imag)], axis=(0, 1), initial=0.5)),
        ]:
            out = np.full(n, 0.5)
            kernel = _kernels.ColumnSquares(batch, out, largest).scale(rows, columns)
            run(kernel, A, storage, blocks=blocks)
            np.testing.assert_allclose(out, expected, rtol=1e-14)


def started_cg(build, A, b, shift=0.0, e=None, gradient=0.0):
    lanes = b.shape[1]
    batch = Batch(build, A.dtype, *A.shape, 1, lanes, 2)
    estimates = Estimates(batch)
    for column in range(lanes):
        estimates.watch(column, -1, gradient)
    cg = _kernels.OnePassCgls(batch, estimates, None, shift)
    cg.r[0] = b
    if e is not None:
        cg.e[0] = e
    cg.start(
        aimed(_kernels.Product(batch, 1.0, cg.p, cg.q, cg.t), A),
        aimed(_kernels.Product(batch, 1.0, None, cg.r, cg.s), A),
    )
    return cg, estimates


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("lanes", [1, 8])
def test_cg_with_a_diagonal_shift(build, dtype, lanes):
    A, b, e = random((60, 21), dtype), random((60, lanes), dtype, 1), random((21, lanes), dtype, 2)
    shift = np.linspace(0, 9, 21)
    cg, estimates = started_cg(build, A, b, shift, e, gradient=1e-300)
    for _ in range(100):
        cg()
    expected = np.linalg.lstsq(np.vstack([A, np.diag(shift)]), np.vstack([b, e]), rcond=None)[0]
    eps = np.finfo(dtype).eps
    assert_close(cg.iterate()[0], expected, 50 * eps)
    _, gradient, termination = estimates.read(0)
    assert termination == Termination.ORTHOGONAL
    assert gradient < 5 * eps * np.linalg.norm(A, 2)


def test_cg_estimates_its_spectrum_and_its_error(build):
    values = np.geomspace(0.05, 2, 80)
    A, b = with_spectrum(200, 80, values), random((200, 1))
    solution = np.linalg.lstsq(A, b, rcond=None)[0]
    cg, estimates = started_cg(build, A, b)
    assert cg.extreme_eigenvalues(0) == (np.inf, 0)
    basis = []
    while not estimates.due():
        s, p = cg.s.ravel().copy(), cg.p.ravel()
        assert cg.smoothed_gradient(0) == pytest.approx(s @ s / np.linalg.norm(p), 1e-3)
        assert np.linalg.norm(A @ (cg.x[0] - solution)) <= cg.smoothed_gradient(0) / values[0]
        basis.append(s / np.linalg.norm(s))
        cg()
        smallest, largest = cg.extreme_eigenvalues(0)
        if len(basis) <= 10:  # while the gradients are still orthogonal
            ritz = np.linalg.svd(A @ np.transpose(basis), compute_uv=False) ** 2
            slack = 1e-9 if len(basis) <= 2 else 0.2
            assert 1 - 1e-9 <= smallest / ritz[-1] <= 1 + slack
            assert 1 + 1e-9 >= largest / ritz[0] >= 1 - slack
    assert 1 <= smallest / values[0] ** 2 < 1.3
    assert 1 >= largest / values[-1] ** 2 > 0.8


@pytest.mark.parametrize("dtype", DTYPES)
def test_norm_at_any_scale(build, dtype):
    info = np.finfo(dtype)
    for size in (1, 5, 100, 10_000):
        v = random(size, dtype)
        for scale in (float(info.tiny) * 1e6, 1, float(info.max) / 1e6):
            expected = np.linalg.norm(v.astype(complex)) * scale
            assert build.norm(v * v.real.dtype.type(scale)) == pytest.approx(expected, 1e-5, 0)
        for bad in (np.nan, np.inf):
            v[size // 2] = bad
            assert math.isnan(build.norm(v))


@pytest.mark.parametrize("storage", ["csr32", "csr64"])
@pytest.mark.parametrize("columns", [None, np.ones(20)])
def test_scan_finds_a_fault_at_any_place(build, storage, columns):
    def finding(A):
        scan = _kernels.Scan(Batch(build, A.dtype, *A.shape), np.empty(700)).scale(None, columns)
        aimed(scan, A)()
        return scan.finding

    A = stored_as(random((700, 20), density=0.2), storage)
    row_of = np.repeat(np.arange(700), np.diff(A.indptr))
    for k in [*range(40), *range(40, A.nnz, 37), A.nnz - 1]:
        broken = A.copy()
        broken.indices, broken.indptr = A.indices.copy(), A.indptr
        for column in (-1, 20, np.iinfo(A.indices.dtype).min):
            broken.indices[k] = column
            assert finding(broken) == "bad index"
        if k and row_of[k] == row_of[k - 1]:
            broken.indices[k] = broken.indices[k - 1]
            assert finding(broken) == "unsorted"
    assert finding(A) == "sound"
    A.indptr[300] = A.nnz + 1
    assert finding(A) == "bad offset"


def draws(rows, passes, *settings):
    sampler = _kernels.Sampler(np.array(rows), np.random.SFC64(0), *settings)
    return np.array([(sampler(), sampler.order.copy())[1] for _ in range(passes)])


def test_shuffles_are_uniform_permutations():
    orders, counts = np.unique(draws([2, 3, 5, 7], 12_000, False, 0), axis=0, return_counts=True)
    assert len(orders) == 24
    assert np.all(np.sort(orders) == [2, 3, 5, 7])
    assert chisquare(counts).pvalue > 1e-3


def test_tiled_shuffles_keep_neighbours_together():
    orders = draws(range(103), 5, False, 8)
    assert np.all(np.sort(orders) == np.arange(103))
    assert np.all(np.count_nonzero(np.diff(orders // 8), axis=1) == 12)
    assert len(np.unique(orders[:, 0] // 8)) > 1


@pytest.mark.parametrize("odds", [None, np.array([9, 0.1, 1, 30, 2, 0.5, 1])])
def test_draws_follow_their_odds(odds):
    counts = np.bincount(draws(range(0, 14, 2), 8000, True, 0, odds).ravel())[::2]
    expected = None if odds is None else odds / odds.sum() * 56_000
    assert chisquare(counts, expected).pvalue > 1e-3


def test_arrays_that_do_not_fit_are_refused(build):
    batch = _kernels.Batch(build, np.dtype(float), 3, 2)
    for x in (np.zeros(3), np.zeros(2, "f"), np.zeros(4)[::2]):
        with pytest.raises(ValueError, match="contiguous values"):
            _kernels.Product(batch, 1.0, x, np.zeros(3), None)
    product = _kernels.Product(batch, 1.0, np.zeros(2), np.zeros(3), None)
    with pytest.raises(ValueError, match="does not fit"):
        product.aim(_kernels.Matrix(2, 3, np.zeros(6)), None, [0, 2])
    with pytest.raises(ValueError, match="do not fit"):
        product.aim(_kernels.Matrix(3, 2, np.zeros(6)), None, [0, 4])
    with pytest.raises(ValueError, match="contiguous values"):
        product.scale(np.ones(2), None)
    with pytest.raises(ValueError, match="scaled once"):
        product.scale(np.ones(3), None).scale(None, np.ones(2))


@pytest.mark.skipif(not _kernels.BOUNDS_CHECKS, reason="needs -Dbounds_checks=true")
def test_a_checked_build_catches_a_bad_index(build):
    A = scipy.sparse.csr_array(np.eye(3))
    product = _kernels.Product(Batch(build, A.dtype, 3, 3), 1.0, np.ones(3), np.ones(3), None)
    A.indices[1] = 3
    with pytest.raises(IndexError, match="bounds check"):
        aimed(product, A)()


def ragged(shape, dtype, storage="csr32"):
    """Sparse, with rows of 0 to 8 entries."""
    rng, (m, n) = np.random.default_rng(0), shape
    rows = np.repeat(np.arange(m), rng.integers(0, 9, m))
    places = rows, rng.integers(0, n, len(rows))
    A = scipy.sparse.csr_array((random(len(rows), dtype), places), shape)
    index = np.int32 if storage == "csr32" else np.int64
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("storage", ["csr32", "csr64"])
def test_sliced_products(build, dtype, storage):
    for shape, groups, parts in [
        ((1, 9), 1, 1),
        ((13, 5), 1, 4),
        ((203, 77), 2, 1),
        ((300, 1 << 16), 1, 3),
        ((300, 70_000), 1, 1),
    ]:
        A = ragged(shape, dtype, storage)
        batch = Batch(build, A.dtype, *shape, groups, 1, parts, threads(dtype))
        for adjoint, C in [(False, A / 2), (True, A.conj().T.tocsr() / 2)]:
            m, n = C.shape
            slices = arrange(np.diff(C.indptr))
            for t in (None, filled(batch, n, 3)):
                x, q = filled(batch, n, 1), filled(batch, m, 2)
                _kernels.SlicedProduct(batch, matrix_of(A), adjoint, 0.5, *slices, x, q, t)()
                assert_close(q[..., 0].T, C @ x[..., 0].T, 50 * np.finfo(dtype).eps)
                if t is not None:
                    assert_close(t[..., 0].T, C.conj().T @ q[..., 0].T, 50 * np.finfo(dtype).eps)


def banded(shape, dtype, constant):
    """Five diagonals, two of them in the corners, and a few stray entries."""
    (m, n), rng = shape, np.random.default_rng(0)
    offsets = sorted({k for k in (1 - m, -1, 0, 2, n - 1) if -m < k < n})
    values = random((len(offsets), 1 if constant else n), dtype) * np.ones(n, dtype)
    where = rng.integers(m, size=m // 50), rng.integers(n, size=m // 50)
    strays = scipy.sparse.csr_array((random(m // 50, dtype, 1), where), shape=shape)
    return scipy.sparse.csr_array(scipy.sparse.dia_array((values, offsets), shape=shape) + strays)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("constant", [False, True])
def test_products_by_diagonals(build, dtype, constant):
    for shape, groups, parts in [
        ((1, 9), 1, 1),
        ((13, 5), 1, 4),
        ((64, 64), 1, 1),
        ((203, 277), 2, 1),
        ((30_001, 30_000), 1, 3),
    ]:
        A = banded(shape, dtype, constant)
        batch = Batch(build, A.dtype, *shape, groups, 1, parts, threads(dtype))
        for C in (A, A.T.tocsr()):
            x, q = filled(batch, C.shape[1], 1), filled(batch, C.shape[0], 2)
            _kernels.DiagonalProduct(batch, _kernels.Diagonals(matrix_of(C), C.nnz), 0.5, x, q)()
            assert_close(q[..., 0].T, C @ x[..., 0].T / 2, 50 * np.finfo(dtype).eps)


def test_diagonals_that_do_not_fit_are_refused(build):
    A = scipy.sparse.csr_array(np.eye(40) + np.eye(40, k=1))
    batch = Batch(build, A.dtype, 40, 40)
    assert _kernels.Diagonals(matrix_of(A), 10).complete
    short = _kernels.Diagonals(matrix_of(A), 9)
    with pytest.raises(ValueError, match="do not fit"):
        _kernels.DiagonalProduct(batch, short, 1.0, batch.zeros(40), batch.zeros(40))
    A.indices[7] = 40
    assert not _kernels.Diagonals(matrix_of(A), 100).complete


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("weights", [0.25, np.linspace(1, 2, 403)], ids=["one", "for each row"])
def test_a_band_is_repacked_by_diagonals(dtype, weights):
    A = banded((403, 400), dtype, constant=False)
    rows, C = System(A).pose(random(403, dtype), None, Options()).setup.rows, A.toarray()
    batch, C = rows.batch(), (C.T * weights).T
    cg = _kernels.OnePassCgls(batch, Estimates(batch), None, 0.0)
    cg.p[:], cg.r[:] = filled(batch, 400, 1), filled(batch, 403, 2)
    for step in sliced.sliced_products(rows, batch, weights, cg):
        assert isinstance(step, _kernels.DiagonalProduct)
        step()
    assert_close(cg.q.ravel(), C @ cg.p.ravel(), 50 * np.finfo(dtype).eps)
    assert_close(cg.s.ravel(), C.conj().T @ cg.r.ravel(), 50 * np.finfo(dtype).eps)
    assert np.array_equal(A.data, banded((403, 400), dtype, constant=False).data)


def test_slices_sort_only_ragged_rows():
    even, uneven = 100 + np.arange(64) % 3, np.arange(64) % 8
    assert np.array_equal(arrange(even).rows, np.arange(64))
    assert arrange(uneven).starts[-1] == uneven.sum()


def test_slices_that_do_not_fit_are_refused(build):
    A = ragged((40, 30), float)
    batch, (rows, starts) = Batch(build, A.dtype, 40, 30), arrange(np.diff(A.indptr))
    vectors = batch.zeros(30), batch.zeros(40)
    for slices in [(rows + 1, starts), (rows, starts // 16 * 8), (rows, -starts)]:
        with pytest.raises(ValueError, match="do not fit"):
            _kernels.SlicedProduct(batch, matrix_of(A), False, 1.0, *slices, *vectors)
    A.indices[7] = 30
    with pytest.raises(ValueError, match="do not fit"):
        _kernels.SlicedProduct(batch, matrix_of(A), False, 1.0, rows, starts, *vectors)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("cached_bytes", [0, math.inf])
@pytest.mark.parametrize(
    ("kind", "damp"), [("plain", 0), ("plain", 0.5), ("columns", 0.5), ("rows", 0)]
)
def test_repacking_keeps_the_iterates_of_cg(monkeypatch, dtype, cached_bytes, kind, damp):
    monkeypatch.setattr(sliced, "CACHED_BYTES", cached_bytes)
    A, b = ragged((403, 150), dtype), random(403, dtype)
    setup = System(A).pose(b, None, Options(damp=damp)).setup
    if kind != "plain":
        scaling = (RowScaling if kind == "rows" else ColumnScaling)(setup.rows, damp)
        with np.errstate(divide="ignore"):
            scaling.setup()
        setup = setup._replace(preconditioner=scaling)
    start = Start(np.zeros(150, dtype), b, float(np.linalg.norm(b)))
    kept, repacked = Cgnr(setup, [start]), Cgnr(setup, [start])
    for method in (kept, repacked):
        method.estimates.watch(0, -1, 0)
        method.advance(3)
    repacked.repack(math.inf, math.inf)
    assert repacked.iteration_cost < kept.iteration_cost
    kept.advance(5)
    A.data[:] = 0  # only a copy can go on now
    repacked.advance(5)
    assert_close(repacked.iterate(), kept.iterate(), 500 * np.finfo(dtype).eps)


@pytest.mark.parametrize("cached_bytes", [0, math.inf])
@pytest.mark.parametrize("last", [3, 0.1, 2.0**-200])
def test_repacking_rounds_no_value(build, monkeypatch, cached_bytes, last):
    monkeypatch.setattr(sliced, "CACHED_BYTES", cached_bytes)
    A = ragged((403, 150), float)
    A.data = np.round(10 * A.data)
    A.data[-1] = last
    rows = System(A).pose(random(403), None, Options()).setup.rows
    batch = rows.batch()
    cg = _kernels.OnePassCgls(batch, Estimates(batch), None, 0.0)
    cg.p[0, A.indices[-1]] = 1 / 3
    sliced.sliced_products(rows, batch, 0.25, cg)[0]()
    assert np.array_equal(cg.q.ravel(), A @ cg.p.ravel() / 4)


@pytest.mark.parametrize(("shared", "steps"), [(0, 1), (3, 0)])
def test_slices_do_not_scatter_into_columns_that_all_rows_share(monkeypatch, shared, steps):
    monkeypatch.setattr(sliced, "CACHED_BYTES", 0)
    dummies = np.random.default_rng(0).permutation(np.tile(np.eye(100), (4, 1)))
    A = scipy.sparse.csr_array(np.c_[random((400, shared)), dummies])
    rows = System(A).pose(random(400), None, Options()).setup.rows
    batch = rows.batch()
    cg = _kernels.OnePassCgls(batch, Estimates(batch), None, 0.0)
    assert len(sliced.sliced_products(rows, batch, 0.25, cg)) == steps


def test_only_a_long_automatic_solve_repacks(monkeypatch):
    repack, repacked = Cgnr.repack, []

    def spy(method, *costs):
        before = method.iteration_cost
        repack(method, *costs)
        repacked.extend([method.cg.iterations] * (method.iteration_cost < before))

    monkeypatch.setattr(Cgnr, "repack", spy)
    A = ragged((5500, 5000), float)
    b, options = random(5500), {"damp": 0.05, "rtol": 1e-8}
    expected = solve(A, b, M=None, **options).x
    solve(A, b, method="cgnr", **options)
    solve(A, b, damp=5)
    assert not repacked
    x = solve(A, b, **options).x
    assert_close(x, expected, 1e-6)
    unwatched = repacked.copy()
    assert unwatched
    assert np.array_equal(solve(A, b, callback=lambda state: None, **options).x, x)
    assert repacked == 2 * unwatched
