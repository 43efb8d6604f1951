"""Guards in the tests of success that whole solves seldom need, each put to the test by itself."""

import ast
from pathlib import Path

import numpy as np
import pytest
from helpers import nearest, of_rank, random

import kzlinop
from kzlinop._options import Options
from kzlinop._precondition import DenseGram, DenseQr, build
from kzlinop._solve import System
from kzlinop._stopping import Evidence, Fit, Residual

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `solve` does


def problem_of(A, b, **options):
    return System(A).pose(b, None, Options(**options)).solutions[0].problem


def test_only_one_module_grants_a_success():
    """Elsewhere the two statuses may be compared with, or listed, but not handed out."""
    for path in Path(kzlinop.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        compared = {
            part
            for node in ast.walk(tree)
            if isinstance(node, ast.Compare)
            for part in ast.walk(node)
        }
        named = [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.Attribute) and node.attr in ("CONVERGED", "LEAST_SQUARES")
        ]
        assert path.name in ("success.py", "_result.py") or set(named) <= compared, path


@pytest.mark.parametrize("kind", [DenseGram, DenseQr])
def test_a_judge_sees_an_error_in_the_null_space_of_a_damped_problem(kind):
    A, b, damp = of_rank(40, 20, 15), random(40), 1e-8
    problem = problem_of(A, b, damp=damp, rtol=1e-10)
    build(judge := kind(problem.operator, damp))
    best, v = nearest(A, b), random(20, seed=1)
    test = Fit(Residual(), 1e-10, judge)
    assert test.check(problem, problem.measure(best)).met
    assert not test.check(problem, problem.measure(best + 100 * (v - nearest(A, A @ v)))).met


def test_an_x_that_has_blown_up_earns_no_allowance_for_rounding():
    """CG's own residual and gradient look perfect, but the true residual has drifted from them."""
    A, b = np.outer(random(30), [1.0, 1]), random(30, seed=1)
    problem, best = problem_of(A, b, rtol=1e-12), nearest(A, b)
    evidence = Evidence(b - A @ best, np.zeros(2), settled=True)
    test = Fit(Residual(), 1e-12, grants=False)
    assert test.check(problem, problem.measure(best), evidence).met
    wrong = best + 1e9 * np.array([1, -1]) + np.array([2e-7, 0])
    assert not test.check(problem, problem.measure(wrong), evidence).met


def test_a_bound_is_believed_only_with_a_residual_that_agrees():
    A, b = random((30, 10)), random(30, seed=1)
    problem, best = problem_of(A, b, damp=0.5), nearest(A, b, damp=0.5)
    test, evidence = Fit(Residual(), 1e-5), Evidence(b - A @ best, bound=0.0)
    assert test.check(problem, problem.measure(best), evidence).met
    assert not test.check(problem, problem.measure(1.01 * best), evidence).met
    assert not test.check(problem, problem.measure(1.01 * best), Evidence(bound=0.0)).met
