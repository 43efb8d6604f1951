"""The claims of the paper's section 6, on the numbers that examples/experiments computes.

Most matrices are smaller than the paper's. docs/paper.md says which claims hold at full size,
and has those that rest on a clock.
"""

import math

import problems
import pytest
from experiments import winners
from experiments.convergence import Case, curves

RK, ARK, ARK_0, WARM_UP = "RK", "ARK(λmin)", "ARK(0)", "ARK(warm-up)"
SARK, CG = "SARK(warm-up)", "CG"


def costs(case, names, field="passes", runs=4):
    """What each variant has spent when it reaches the mark; infinity if it never does."""
    spent = {}
    for name, curve in curves(case, names, runs).items():
        k = curve.first_at(case.mark)
        spent[name] = getattr(curve, field)[k] if curve.residual[k] <= case.mark else math.inf
    return spent


@pytest.mark.parametrize("n", [50, 65, 80])
def test_passes_grow_as_one_over_lambda_for_rk_and_as_its_root_for_ark(n):
    A = problems.gaussian(100, n)
    passes, least = costs(Case("", A, 1500), [RK, ARK]), problems.least_eigenvalue(A)
    # In a pass, the paper's bounds on the squared error fall by exp(-λ) and exp(-√λ).
    squared_reduction = math.log(1e16)
    assert 0.3 < passes[RK] * least / squared_reduction < 1
    assert 0.3 < passes[ARK] * math.sqrt(least) / squared_reduction < 1


def test_ark_is_much_faster_than_rk_unless_a_is_very_well_conditioned():
    hard, easy = (
        Case("", problems.gaussian(100, 80), 1200),
        Case("", problems.gaussian(100, 30), 60),
    )
    passes, operations = (costs(hard, [RK, ARK], field) for field in ("passes", "operations"))
    assert 4 * passes[ARK] < passes[RK] < math.inf
    assert 2 * operations[ARK] < operations[RK]
    passes, operations = (costs(easy, [RK, ARK], field) for field in ("passes", "operations"))
    assert passes[ARK] == pytest.approx(passes[RK], rel=0.2)
    assert operations[RK] < operations[ARK]


def test_the_warm_up_is_nearly_as_good_as_lambda_min_and_zero_is_not():
    passes = costs(Case("", problems.gaussian(300, 240), 500), [ARK, WARM_UP, ARK_0])
    assert passes[WARM_UP] < 1.8 * passes[ARK]
    assert passes[ARK_0] > 2 * passes[WARM_UP]


def test_ark_with_lambda_zero_beats_rk_when_a_is_ill_conditioned():
    found = curves(Case("", problems.gaussian(100, 100), 800), [RK, ARK_0], runs=4)
    assert 3 * found[ARK_0].residual[-1] < found[RK].residual[-1]


def sparse_operations(m, n, density, passes, rk_passes, mark):
    case = Case("", problems.sparse_gaussian(m, n, density), passes, density, rk_passes, mark)
    return costs(case, [RK, WARM_UP, SARK], "operations", runs=2)


def test_ark_needs_the_fewest_operations_when_a_is_nearly_full():
    operations = sparse_operations(400, 340, 0.8, 400, 800, 1e-5)
    assert 1.3 * operations[WARM_UP] < min(operations[RK], operations[SARK]) < math.inf


def test_rk_and_sark_both_beat_ark_at_a_middle_density():
    operations = sparse_operations(400, 340, 0.08, 400, 1600, 1e-5)
    assert max(operations[RK], operations[SARK]) < operations[WARM_UP] < math.inf


def test_rk_needs_the_fewest_operations_when_a_is_very_sparse():
    operations = sparse_operations(1000, 850, 0.01, 600, 3000, 1e-4)
    assert 1.5 * operations[RK] < operations[SARK] < operations[WARM_UP] / 2 < math.inf


def test_rk_falls_behind_cg_as_the_spectrum_steepens_and_ark_keeps_up():
    found = [
        costs(Case("", problems.power_law(120, 120, exponent), limit), [RK, ARK, CG], runs=2)
        for exponent, limit in [(0.5, 200), (0.75, 1200), (0.9, 4000)]
    ]
    lags = [passes[RK] / passes[CG] for passes in found]
    assert 1 < lags[0] < lags[1] / 2 < lags[2] / 3 < math.inf
    assert all(passes[ARK] < 2.5 * passes[CG] for passes in found)


@pytest.mark.parametrize(
    ("density", "m", "winner"),
    [(0.9, 110, "ark"), (0.1, 110, "sark"), (0.02, 600, "rk"), (0.9, 400, "rk")],
)
def test_the_map_of_winners(density, m, winner):
    A = problems.sparse_gaussian(m, 100, density)
    least = problems.least_eigenvalue(A)
    by_count, _ = winners.measured(A, density, least, runs=2)
    assert winners.METHODS[by_count] == winners.METHODS[winners.predicted(density, least)] == winner
