"""The methods on a sparse factor of the free columns, by themselves."""

import weakref

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from bounded_problems import rows_of, started, x_of
from helpers import random

from kzlinop._methods.interior_point import InteriorPoint
from kzlinop._methods.projected_cg import ProjectedNewton
from kzlinop._precondition.bounded import ShiftedCholesky

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `solve` does

A = scipy.sparse.csr_array(scipy.sparse.diags([-1.0, 2.2, -1.0], [-1, 0, 1], (60, 60)))
B = random((6, 60))


class Counted(ShiftedCholesky):
    """It counts the factors that are alive, and runs out of memory at a given one."""

    def __init__(self, fails_at=0):
        super().__init__(rows_of(A), 0.0)
        self.alive, self.most, self.made, self.fails_at = weakref.WeakSet(), 0, 0, fails_at

    def inverse(self, *arguments):
        self.made += 1
        if self.made == self.fails_at:
            raise MemoryError
        inverse = super().inverse(*arguments)
        self.alive.add(inverse)
        self.most = max(self.most, len(self.alive))
        return inverse


def assert_minima(method):
    for column, b in enumerate(B):
        best = scipy.optimize.nnls(A.toarray(), b)[0]
        assert x_of(method, column) == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("kind", [ProjectedNewton, InteriorPoint])
def test_one_factor_at_a_time_serves_every_right_hand_side(kind):
    factor = Counted()
    method = started(kind, factor, A, B, 0.0, np.inf)
    for _ in range(60):
        method.advance(1)
    assert_minima(method)
    assert factor.most == 1


@pytest.mark.parametrize("kind", [ProjectedNewton, InteriorPoint])
def test_running_out_of_memory_leaves_points_to_go_on_from(kind):
    method = started(kind, Counted(fails_at=9), A, B, 0.0, np.inf)
    with pytest.raises(MemoryError):
        method.advance(60)
    for column, b in enumerate(B):
        assert method.evidence(column, True).residual == pytest.approx(b - A @ x_of(method, column))
    for _ in range(60):
        method.advance(1)
    assert_minima(method)
