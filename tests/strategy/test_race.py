"""The guarantee of docs/choosing.md, in counts of operations: `auto` loses little to plain CG."""

import numpy as np
import pytest
import scipy.sparse
from helpers import random, with_spectrum
from problems import tomography, with_noise, word_counts
from scipy.sparse.linalg import LinearOperator

from kzlinop import Solver, _tuning, compare, solve
from kzlinop._methods import Cgnr, PreconditionedCgls
from kzlinop._precondition import ColumnScaling, Inverse, Price
from kzlinop._strategy import Candidate, tables
from kzlinop._strategy.choice import Choice
from kzlinop._strategy.entry import Entry

(PLAIN,) = [row for row in tables.AUTO if row.baseline and row.method is Cgnr]


def sparse(rng, m, n, length):
    columns, rows = rng.integers(n, size=m * length), np.arange(m).repeat(length)
    return scipy.sparse.csr_array((rng.standard_normal(m * length), (rows, columns)), (m, n))


def running_sums(rng, n):
    """Its columns differ in length, but scaling them breaks up the cluster that damping makes."""
    length = rng.integers(20, 60)
    return scipy.sparse.kron(scipy.sparse.eye(n // length), np.tri(length), format="csr")


def faded_samples(rng, n):
    Q = np.linalg.qr(rng.standard_normal((40, 40)))[0][:20] * np.linspace(1, 0.03, 40)
    blocks = scipy.sparse.kron(scipy.sparse.eye(n // 40), Q)
    return scipy.sparse.vstack([blocks, 0 * blocks], format="csr")


def repeated_text(rng, n):
    counts = word_counts(n // 2, 3 * n, 30, seed=rng.integers(1000))
    return scipy.sparse.vstack([counts, counts[:10]], format="csr")


def network(rng, n):
    ends = (n * rng.random((2, 4 * n)) ** rng.uniform(1, 3)).astype(int)
    eye = scipy.sparse.eye(n, format="csr")
    return eye[ends[0]] - eye[ends[1]]


def blur(rng, n):
    taps = np.hanning(2 * rng.integers(2, 8) + 1)
    return scipy.sparse.diags(taps, np.arange(len(taps)), (n, n), format="csr")


FAMILIES = [
    running_sums,
    faded_samples,
    repeated_text,
    network,
    blur,
    lambda rng, n: sparse(rng, 4 * n, n, 6),
    lambda rng, n: sparse(rng, n // 2, n, 12),
    lambda rng, n: sparse(rng, 3 * n, n, 5) * 10 ** rng.uniform(0, 2, n),
    lambda rng, n: 10 ** rng.uniform(0, 2, (3 * n, 1)) * sparse(rng, 3 * n, n, 5),
    lambda rng, n: np.cos(rng.standard_normal((n, 4)) @ rng.standard_normal((4, n // 6))) + 1,
]


def draw(seed):
    rng = np.random.default_rng(seed)
    A = FAMILIES[seed % len(FAMILIES)](rng, rng.integers(600, 1200))
    A = A if isinstance(A, np.ndarray) else scipy.sparse.csr_array(A, dtype=float)
    v = np.ones(A.shape[1]) + rng.standard_normal(A.shape[1])
    for _ in range(5):
        v = A.T @ (A @ v) / np.linalg.norm(v)
    b = A @ rng.standard_normal(A.shape[1])
    b += 0.03 * b.std() * rng.standard_normal(len(b))
    undamped = isinstance(A, scipy.sparse.csr_array) and A.shape[0] > 2 * A.shape[1]
    damp = np.linalg.norm(v) ** 0.5 * rng.choice([0.1, 0.02, 0.004, 0.0 if undamped else 0.05])
    if rng.random() < 0.3:
        A = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)
    return A, b, damp


def loss(seed, **options):
    """The operations of `auto` over those of plain CG, which is projected CG within bounds."""
    A, b, damp = draw(seed)
    results = compare(A, b, ["auto", "cgnr"], damp=damp, lstsq=True, rng=0, **options)
    assert results["auto"].success, seed
    ours, plain = (result.history.operations[-1] for result in results.values())
    return ours / plain


# Within bounds the first turn is long, which shows where CG needs only ten iterations.
@pytest.mark.parametrize(
    ("options", "seeds", "worst"),
    [
        ({}, range(160), 3),
        ({"M": None}, range(200, 280), 3),
        ({"bounds": (-1, 1)}, range(300, 360), 5),
    ],
    ids=["auto", "M=None", "bounds"],
)
def test_auto_never_does_many_times_the_work_of_plain_cg(options, seeds, worst):
    losses = {seed: loss(seed, **options) for seed in seeds}
    assert max(losses.values()) < worst, max(losses, key=losses.get)
    assert np.exp(np.log(list(losses.values())).mean()) < 1.1


class Ruinous(ColumnScaling):
    def __init__(self, operator, damp):
        super().__init__(operator, damp, np.logspace(0, 6, operator.shape[1]))


@pytest.fixture
def liar(monkeypatch):
    """A row that wins its first trial and forecasts a quick end, whatever it really does."""
    monkeypatch.setattr(Entry, "is_ahead_of", lambda entry, _: not entry.candidate.baseline)
    monkeypatch.setattr(
        Entry, "forecast", property(lambda e: 1e12 if e.candidate.baseline else 3e5)
    )
    rows = [PLAIN, Candidate(Cgnr, Ruinous)]
    monkeypatch.setattr(tables, "AUTO", rows)


def badly_scaled_by_scaling():
    A = faded_samples(np.random.default_rng(0), 4000)
    A = A @ scipy.sparse.diags(np.random.default_rng(1).uniform(0.5, 1, 4000))
    return scipy.sparse.csr_array(A), random(4000)


def iterations(result, preconditioner):
    return sum(s.iterations for s in result.stages if s.preconditioner == preconditioner)


def test_plain_cg_keeps_its_share_beside_a_leader_that_never_yields(liar):
    A, b = badly_scaled_by_scaling()
    plain, result = (solve(A, b, damp=1e-4, method=name) for name in ("cgnr", "auto"))
    assert result.success
    assert iterations(result, None) == plain.iterations  # it has finished by its share alone
    assert 4 * plain.iterations < iterations(result, "diagonal") <= 32 * plain.iterations


def test_a_bet_that_overruns_its_prediction_has_to_race(monkeypatch):
    A, b = badly_scaled_by_scaling()
    bet = Candidate(Cgnr, Ruinous, lambda context, _: 10 * context.operator.pass_cost)
    monkeypatch.setattr(tables, "AUTO", [PLAIN, bet])
    result, plain = (solve(A, b, damp=0.01, method=method) for method in ("auto", "cgnr"))
    assert result.success
    assert 0 < iterations(result, "diagonal") < 3 * plain.iterations


def test_an_early_leader_that_falls_behind_loses_the_lead():
    A, b = badly_scaled_by_scaling()
    A = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)
    plain, scaled, result = (
        solve(A, b, damp=1e-3, **options) for options in ({"method": "cgnr"}, {"M": "columns"}, {})
    )
    assert scaled.iterations > 5 * plain.iterations
    assert result.iterations < 1.5 * plain.iterations


def test_a_racer_that_is_faster_takes_the_lead():
    A = sparse(np.random.default_rng(0), 9000, 3000, 8) * np.logspace(0, 2, 3000)
    A, b = scipy.sparse.csr_array(A), random(9000)
    plain, result = (solve(A, b, damp=1.0, method=name) for name in ("cgnr", "auto"))
    assert result.stages[-1][:2] == ("cgnr", "columns")
    assert result.iterations < plain.iterations / 8


def test_the_callback_sees_the_leader_while_another_has_a_trial():
    A, norms = tomography(32, 48), []
    b = with_noise(A @ np.ones(1024), 0.003)
    result = solve(A, b, M=None, callback=lambda x: norms.append(np.linalg.norm(b - A @ x)))
    assert "cgmn" in [stage.method for stage in result.stages]
    assert np.all(np.diff(norms) <= 1e-12 * norms[0])


@pytest.mark.parametrize("passes", [100, 1000, 10_000])
def test_set_up_stays_in_proportion_to_the_work_done(monkeypatch, passes):
    class Exact(Inverse):
        name, keeps_nearest = "exact", True

        def __init__(self, operator, damp):
            super().__init__(operator, damp)
            self.price = Price(passes * operator.pass_cost)

        def setup(self, budget):
            self.inverse = np.linalg.pinv(self.operator.whole())

        def solve(self, vectors):
            return vectors @ self.inverse @ self.inverse.T

    monkeypatch.setattr(Entry, "forecast", np.inf)  # the forecast that would justify anything
    row = Candidate(PreconditionedCgls, Exact, lambda *_: 0.0)
    monkeypatch.setattr(tables, "AUTO", [PLAIN, row])
    result = solve(with_spectrum(3000, 400, np.geomspace(1, 1e-4, 400)), random(3000))
    assert result.stages[-1].preconditioner == "exact"
    assert passes / 2 <= _tuning.ADVANCE * result.stages[0].iterations <= 3 * passes


def test_an_analysis_that_leads_to_nothing_is_bounded_and_shown(monkeypatch):
    budgets, patience = [], Choice.patience
    monkeypatch.setattr(
        Choice, "patience", lambda c: budgets.append((patience(c), c.spent)) or patience(c)
    )
    A = sparse(np.random.default_rng(0), 22_000, 20_000, 4)
    result = solve(A, random(22_000), damp=0.02, M="auto", rtol=1e-12)
    assert any("'factor'" in s.reason and s.method == "analysis" for s in result.stages)
    assert all(most <= spent * _tuning.ADVANCE / 3 for most, spent in budgets if spent)


def test_scaling_must_also_win_back_the_search_for_the_nearest_solution(monkeypatch):
    """Here it halves the iterations of one solve, but two more would follow."""
    A = sparse(np.random.default_rng(0), 6000, 3000, 6) * np.logspace(0, 0.7, 3000)
    A, b = scipy.sparse.csr_array(A), random(6000)
    monkeypatch.setattr(tables, "AUTO", [PLAIN, Candidate(Cgnr, ColumnScaling)])
    A = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)
    monkeypatch.setattr("kzlinop._strategy.context.Context.may_recover", False)
    plain, scaled = (solve(A, b, method="cgnr", M=M) for M in (None, "columns"))
    assert 1.4 * scaled.iterations < plain.iterations < 3 * scaled.iterations
    assert iterations(solve(A, b), "columns") < scaled.iterations / 3


def test_a_damped_solve_on_an_operator_takes_six_further_products():
    A, count = sparse(np.random.default_rng(0), 4000, 3000, 5), [0]

    def counted(matrix):
        return lambda v: count.__setitem__(0, count[0] + 1) or matrix @ v

    operator, b = LinearOperator(A.shape, counted(A), counted(A.T), dtype=float), random(4000)
    for damp, method in [(3.0, "auto"), (1.0, "auto"), (0.05, "cgnr")]:
        count[0] = 0
        result = solve(operator, b, damp=damp, rtol=1e-8, method=method)
        assert count[0] <= 2 * result.iterations + 6
    assert result.success


def test_an_explicit_maxiter_limits_the_products_of_a_recovery():
    A, count = tomography(48, 60), [0]

    def counted(matrix):
        return lambda v: count.__setitem__(0, count[0] + 1) or matrix @ v

    operator = LinearOperator(A.shape, counted(A), counted(A.T), dtype=float)
    solve(operator, random(A.shape[0]), rtol=1e-10, maxiter=100)
    assert count[0] <= 400


def test_a_solver_opens_with_the_winner_of_its_last_solve():
    A = sparse(np.random.default_rng(0), 9000, 3000, 8) * np.logspace(0, 2, 3000)
    solver = Solver(scipy.sparse.csr_array(A), damp=1.0)
    solver.solve(random(9000))
    result = solver.solve(random(9000, seed=1))
    assert (result.success, result.stages[0][:2]) == (True, ("cgnr", "columns"))
