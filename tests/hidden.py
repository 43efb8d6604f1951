"""Operators that offer nothing but their products, and count them."""

import numpy as np
import scipy.sparse
from helpers import random
from scipy.sparse.linalg import LinearOperator


class Counted(LinearOperator):
    def __init__(self, shape, forward, backward=None, dtype=float):
        super().__init__(dtype, shape)
        self.forward, self.backward, self.products = forward, backward, 0

    def _matvec(self, x):
        self.products += 1
        return self.forward(x)

    def _rmatvec(self, y):
        if self.backward is None:
            raise NotImplementedError
        self.products += 1
        return self.backward(y)


def hidden(A, adjoint=True):
    return Counted(A.shape, A.dot, A.conj().T.dot if adjoint else None, A.dtype)


def scattered(m, n, length, dtype=float, seed=0):
    """About that many entries in a row."""
    rng, count = np.random.default_rng(seed), m * length
    where = rng.integers(m, size=count), rng.integers(n, size=count)
    return scipy.sparse.csr_array((random(count, dtype, seed + 1), where), shape=(m, n))


def stencil(side, centre=4.0):
    line = scipy.sparse.diags([-1, centre / 2, -1], [-1, 0, 1], (side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
