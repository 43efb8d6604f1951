"""A sample of what penalized_verdicts.py runs by the thousand."""

import dataclasses

import pytest
from penalized_cases import draw, minimum
from penalized_verdicts import SETTINGS, fault_of, judge

from kzlinop import Status, solve

pytest.importorskip("clarabel")


@pytest.mark.parametrize("setting", SETTINGS)
def test_clarabel_agrees(setting):
    first = 100 * list(SETTINGS).index(setting)
    count = 20 if setting in ("operator", "M=None") else 50
    trials = [judge(seed, setting) for seed in range(first, first + count)]
    assert [str(trial) for trial in trials if trial.fault or trial.failed] == []
    assert sum(trial.refereed for trial in trials) >= 0.9 * count


@pytest.mark.parametrize("seed", [0, 2, 6, 7])
def test_the_referee_sees_through_a_false_verdict(seed):
    case = draw(seed)
    early = solve(case.A, case.b, M=None, maxiter=2, **case.options())
    for status in Status.LEAST_SQUARES, Status.CONVERGED, Status.INCONSISTENT:
        claim = dataclasses.replace(early, status=status, success=status is not Status.INCONSISTENT)
        assert fault_of(case, claim, 1e-5, minimum(case))


def test_a_column_that_is_small_only_by_its_scaling_proves_no_contradiction():
    assert judge(404385, "M=None").fault is None
