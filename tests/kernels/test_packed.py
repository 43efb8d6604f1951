"""The steps on packed rows, against plain NumPy and against the kernels that read A in place."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close

from kzlinop import _kernels
from kzlinop._kernels import (
    BlockMomentum,
    Estimates,
    Momentum,
    PackedBlockMomentum,
    PackedMomentum,
    PackedProjections,
)
from kzlinop._kernels.cores import forget_losses
from kzlinop._methods import packing
from kzlinop._methods.packing import Layout, pack
from kzlinop._operators import scaled
from kzlinop._operators.stored import canonical_rows

M, DAMP = 61, 0.7


@pytest.fixture(params=_kernels.BUILDS, autouse=True)
def each_build(request):
    with _kernels.using(request.param):
        yield


class Case:
    """Rows of every length up to `longest`, with values that single precision holds exactly."""

    def __init__(self, n=700, longest=300, dtype=float, index=np.int32):
        self.rng = rng = np.random.default_rng(n + longest)
        lengths = np.r_[0, 1, 8, 9, longest, rng.integers(longest, size=M - 5)]
        columns = np.concatenate([np.sort(rng.choice(n, k, replace=False)) for k in lengths])
        values = rng.standard_normal(len(columns)).astype(np.float32).astype(dtype)
        self.A = A = sp.csr_array((values, columns, np.r_[0, np.cumsum(lengths)]), (M, n))
        A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
        self.rows = canonical_rows(A, np.dtype(dtype), _kernels.active)
        self.rows.measure()
        self.weights = 1 / np.hypot(self.rows.norms, DAMP)
        self.rhs = rng.standard_normal((1, M, 1))
        self.order = rng.integers(M, size=150).astype(np.intp)
        self.estimates = Estimates(self.rows.batch())

    def system(self, damp=DAMP):
        return self.weights, self.rhs, damp, self.estimates


def batched_steps(case, x, damp, packed, lower=-np.inf, upper=np.inf):
    """The twin. In each turn, each part takes a chunk of one batch's dot products, and then moves
    x by a chunk of the batch before the last, and so on. One part takes plain steps."""
    A, n, owners = case.A, case.A.shape[1], packed.owners()
    lower, upper = np.broadcast_to(lower, n), np.broadcast_to(upper, n)

    def step(i, dot):
        w = case.weights[i]
        size = w * (w * (dot + (damp * x[n + i] if damp else 0)) - case.rhs[0, i, 0])
        if damp:
            x[n + i] -= damp * size
        return size

    def read(columns):
        return x[columns].clip(lower[columns], upper[columns])

    def chunks(batch, part):
        for slot, i in enumerate(batch):
            own = np.arange(A.indptr[i], A.indptr[i + 1])
            own = own[owners[A.indices[own]] == part]
            for entries in np.split(own, np.arange(len(own) % 8 or 8, len(own), 8)):
                yield slot, A.indices[entries], A.data[entries]

    if packed.parts == 1:
        for i in case.order:
            row = A[[i]]
            x[row.indices] -= step(i, row.data @ read(row.indices)) * row.data
        return x
    batches = np.split(case.order, range(packed.batch, len(case.order), packed.batch))
    dots = [[], []]
    for measured, moved in zip([*batches, [], []], [[], [], *batches], strict=True):
        steps = [step(i, dot) for i, dot in zip(moved, dots[-2], strict=True)]
        dots.append(np.zeros(len(measured)))
        for part in range(packed.parts):
            reads, moves = list(chunks(measured, part)), list(chunks(moved, part))
            for k in range(max(len(reads), len(moves))):
                for slot, columns, values in reads[k : k + 1]:
                    dots[-1][slot] += values @ read(columns)
                for slot, columns, values in moves[k : k + 1]:
                    x[columns] -= steps[slot] * values
    return x


@pytest.mark.parametrize(("parts", "batch"), [(1, 1), (2, 4), (3, 16)])
@pytest.mark.parametrize(
    ("shape", "single", "damp", "bounds"),
    [
        ({}, False, DAMP, None),
        ({"dtype": np.float32, "index": np.int64}, True, 0.0, None),
        ({"n": 200_000}, True, DAMP, "each"),  # which needs 32-bit indices
        ({"n": 200_000}, False, DAMP, None),
        ({}, True, DAMP, "alike"),
        ({"longest": 10}, False, 0.0, None),
        ({"longest": 10}, True, DAMP, None),
    ],
)
def test_projections_match_their_twin(parts, batch, shape, single, damp, bounds):
    case = Case(**shape)
    n = case.A.shape[1]
    spread = case.rng.random((2, n)) if bounds == "each" else np.ones((2, n))
    limits = (-0.1 * spread[0], 0.2 * spread[1]) if bounds else ()
    packed = pack(case.rows, Layout(single, parts, batch))
    x = case.rng.standard_normal(n + (M if damp else 0))
    expected = batched_steps(case, x.copy(), damp, packed, *limits)
    PackedProjections(packed, *case.system(damp), x, *limits).aim(case.order)()
    assert_close(x, expected, 1e-12)


@pytest.mark.parametrize("blocks", [True, False])
@pytest.mark.parametrize("parts", [1, 2])
def test_momentum_matches_the_kernels_that_read_in_place(blocks, parts):
    case = Case()
    if parts > 1:  # batches change nothing if no two rows share a column
        A = sp.csr_array(sp.block_diag([case.A[[i]] for i in range(M)]))
        case.rows = canonical_rows(A, A.dtype, _kernels.active)
        case.rows.measure()
    rows = scaled(case.rows, 1 + case.rng.random(M), 1 + case.rng.random(case.rows.shape[1]))
    case.weights, order = 1 / np.hypot(rows.norms, DAMP), case.rng.permutation(M)
    packed, batch = pack(rows, Layout(False, parts, 3)), rows.batch()
    extra = {"coupling": 0.1 * case.rng.standard_normal((M, 2, 2))}
    theirs = (batch, *case.system()[:3], reference := Estimates(batch), M)
    if blocks:
        ours = PackedBlockMomentum(packed, *case.system(), M, 20, **extra)
        plain = BlockMomentum(*theirs, 20, **extra)
    else:
        extra["importance"] = 1 + case.rng.random((M, 2))
        ours = PackedMomentum(packed, *case.system(), M, **extra)
        plain = Momentum(*theirs, False, **extra)
    for kernel, step in ((ours, ours.aim(order)), (plain, rows.bind(plain, order))):
        kernel.follow_gap(2.0, 1.0)
        for lam in (0.5, 0.5, 0.2, 0.2, 0.2, 0.2):
            kernel.settle(lam, 0.9)
            step()
    x, n = ours.iterate(), rows.shape[1]
    assert_close(x, plain.iterate(), 1e-11)
    assert_close(ours.image(), rows.residual(x[0, :n, 0].copy(), None), 1e-11)
    assert_close(case.estimates.read(0)[0], reference.read(0)[0], 1e-9 if blocks else 0.1)
    ours.shift(change := case.rng.standard_normal(x.shape))
    assert_close(ours.iterate(), x + change, 1e-11)


@pytest.mark.parametrize("threads", [2, 3, 8])
def test_bits_do_not_depend_on_the_threads(monkeypatch, threads):
    # Eight threads are mostly more than there are cores, so their team disbands on the way.
    case, results = Case(), []
    order = np.tile(case.order, 40)
    for count in (1, threads):
        monkeypatch.setattr(packing, "cpu_count", lambda count=count: count)
        kernel = PackedBlockMomentum(pack(case.rows, Layout(True, 8, 3)), *case.system(), M, 2000)
        kernel.settle(0.5)
        for _ in range(5):
            forget_losses()
            kernel.aim(order)()
        results.append(kernel.iterate())
        assert bool(kernel.shared) == (count > 1 and _kernels.OPENMP)
    assert np.isfinite(results[0]).all()
    assert np.array_equal(*results)


def test_every_part_gets_its_share_of_columns_at_any_stride():
    owners = pack(Case(n=1 << 16).rows, Layout(True, 4, 3)).owners()
    for stride in (1, 32, 128, 250, 256):
        counts = np.bincount(owners[::stride], minlength=4)
        assert counts.max() < 1.5 * counts.min()
